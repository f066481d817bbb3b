"""Repeating a finished run: its record as a config, and what has changed since."""
