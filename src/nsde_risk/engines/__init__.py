"""The ways to draw tomorrow's markets, and the protocols that they and their learners follow."""
