"""The engine protocol, its engines and long simulated paths."""
