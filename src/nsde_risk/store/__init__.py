"""The saved model, and its migrations."""
