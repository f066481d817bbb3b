"""Factor decoding, its quality metrics and the arbitrage-free polytope."""
