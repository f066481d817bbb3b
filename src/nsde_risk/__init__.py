"""Risk of option books with arbitrage-free neural-SDE market models."""
