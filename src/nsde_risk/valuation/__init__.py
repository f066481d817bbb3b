"""What contracts are worth: on the lattice, or on the day's quotes with their replayed noise."""
