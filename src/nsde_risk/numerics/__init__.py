"""Kernel decorators, fast mathematics and other tools that know nothing of markets."""
