"""From Hydra's configs and ``key=value`` words to checked settings."""
