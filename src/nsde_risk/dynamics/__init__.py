"""Neural SDEs for the factors and the index, and their training."""
