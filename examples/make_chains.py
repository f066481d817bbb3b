"""Write made-up listed options on the index SYN1: ``python examples/make_chains.py FILE``."""

import sys

import nsde_risk as nr

quotes = nr.synthetic_market(chains=True, start="2017-01-01", end="2019-03-29")
quotes.to_csv(sys.argv[1], index=False)
