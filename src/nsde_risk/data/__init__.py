"""From users' files, or the synthetic market, to surface histories on a lattice."""
