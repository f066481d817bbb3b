"""The risk of a user's book on one day.

``holdings`` groups its positions into contracts, and an ``exposure`` marks those of one underlying.
``totals`` adds up their P&L in each scenario, and ``aggregation`` turns that into the ``result``.
"""
