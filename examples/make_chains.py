"""Write made-up listed options on the index SYN1: ``python examples/make_chains.py FILE [DAY]``.

Without a day it writes the history up to 2019-03-29, and with a later one that day's quotes alone.
"""

import sys

import nsde_risk as nr

day = sys.argv[2] if len(sys.argv) > 2 else None
quotes = nr.synthetic_market(chains=True, start="2017-01-01", end=day or "2019-03-29")
if day:
    quotes = quotes[quotes["date"] == day]
quotes.to_csv(sys.argv[1], index=False)
