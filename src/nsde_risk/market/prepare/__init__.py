"""From parsed quotes to arbitrage-free histories on one lattice."""
