"""From scenarios to risk: the P&L of contracts at a horizon, and the VaR and ES of their holders.

``scenario_set`` joins an engine to a valuation, and ``measures`` turns P&L into VaR and ES. The
packages inside apply both to a user's book.
"""
