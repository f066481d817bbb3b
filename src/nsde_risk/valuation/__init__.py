"""What contracts are worth, today and in scenarios.

There are two ways to mark them, behind the one ``protocol``: ``lattice`` reads every price off the
engines' grid, and ``quoted`` starts from the day's own quotes, with the steps in ``listed``.
"""
