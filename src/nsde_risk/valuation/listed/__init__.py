"""Contracts marked on the day's own quotes, and their P&L under any engine's scenarios.

An engine moves only the lattice. Three steps carry its scenarios to listed contracts:

1. ``marks`` gives each contract a price and an implied volatility from the day's quotes.
2. ``repricing`` prices it in each scenario, at the volatility that ``own_vols`` gives.
3. ``replay`` adds what the lattice missed on the past day that the scenario replays: the moves of
   forwards and rates, and the ``residuals`` of quotes. ``past_moves`` measures those.

``outcomes`` finds what a contract was really worth on a later day.
"""
