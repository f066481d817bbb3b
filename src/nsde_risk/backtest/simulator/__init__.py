"""Engines judged as simulators of markets: by their whole scenarios, and by their long paths."""
