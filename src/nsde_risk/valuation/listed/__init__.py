"""Contracts marked on the day's own quotes, and their P&L under any engine's scenarios."""
