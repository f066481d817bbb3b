"""Checks of a trained model against the data."""
