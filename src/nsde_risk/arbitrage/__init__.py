"""Static-arbitrage constraints and their repair."""
