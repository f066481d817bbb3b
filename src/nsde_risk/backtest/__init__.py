"""The forecast loop, statistical tests and scores."""
