"""A user's book: reading it, and its risk on one day."""
