"""Portfolios, books and risk measures."""
