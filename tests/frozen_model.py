"""The tiny saved model that every release must load, which also spares other tests a training."""

from functools import cache
from pathlib import Path

import pandas as pd

from nsde_risk import load_model, synthetic_market

FOLDER = Path(__file__).parent / "store" / "frozen"
BOOK = FOLDER / "book.csv"
LAST_DAY = "2017-06-30"


@cache
def saved():
    return load_model(FOLDER)


def surfaces(first, last=LAST_DAY, **settings):
    """Quotes of the market that the model was made from, on its own points unless told others."""
    points = {"days": (30, 91, 182), "deltas": (0.2, 0.35, 0.5, 0.65, 0.8)} | settings
    quotes = synthetic_market(start="2016-01-01", end=last, seed=1, **points)
    return quotes[quotes.date >= first].reset_index(drop=True)


def book(*rows):
    return pd.DataFrame(rows, columns=["underlying", "type", "expiry", "strike", "quantity"])
