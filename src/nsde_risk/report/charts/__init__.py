"""The report's figures, a module a subject."""
