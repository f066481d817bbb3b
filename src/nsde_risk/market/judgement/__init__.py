"""One judgement of each of a day's quotes, which the lattice, the marks and the replay share."""
