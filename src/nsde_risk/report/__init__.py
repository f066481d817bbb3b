"""Diagnostics, figures and the HTML report."""
