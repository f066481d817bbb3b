"""Engines that learn nothing: historical simulation, and the synthetic market's oracle."""
