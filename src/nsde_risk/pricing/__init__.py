"""Black, Heston and the implied-variance surface."""
