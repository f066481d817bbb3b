"""A small made-up chain market, and what can be worked out from its rows alone."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import norm

from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.calendars import choose_calendar
from nsde_risk.market.prepare.histories import project_market
from nsde_risk.market.synthetic import ChainSettings, synthetic_chains
from tests import frozen_model

SETTINGS = ChainSettings(start="2016-04-01", end="2017-09-29", strike_step=50, seed=1)
TEST_START = "2017-08-01"
KEY = ["expiry", "type", "strike"]


@cache
def _chains():
    rows = synthetic_chains(SETTINGS)
    return rows.assign(mid=(rows.bid + rows.ask) / 2)


def chains():
    """Return the quotes as a user would give them, with bids and asks."""
    return _chains().drop(columns="mid")


def mids():
    """Return every mid price, by date, expiry, type and strike."""
    return _chains().set_index(["date", *KEY]).mid.sort_index()


def day(date):
    """Return one day's quotes, with their ``mid``."""
    return _chains()[_chains().date == date].reset_index(drop=True)


@cache
def model():
    """The frozen model's networks, with this market as its history: no training needed."""
    saved = frozen_model.saved()
    history = project_market(read_quotes(chains()), saved.model.factors.lattice).histories["SYN1"]
    calendar = choose_calendar("SYN1", history.dates)
    history = replace(history, calendar=calendar, sessions=calendar.sessions(history.dates))
    return replace(saved, histories={**saved.histories, "SYN1": history})


def book_of(rows, quantity=1.0):
    """Return a book that holds the contract of each of these quotes."""
    return rows[["underlying", *KEY]].assign(quantity=quantity, multiplier=1)


def black(is_call, forward, strike, days, vol, discount=1.0):
    """Return Black's price by the textbook formula, without any of the package's code."""
    total = vol * np.sqrt(days / 365)
    d1 = np.log(forward / strike) / total + total / 2
    sign = np.where(is_call, 1, -1)
    return (
        discount * sign * (forward * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - total)))
    )


def flat_chain(date, spot, vols, strikes, **columns):
    """Black's prices with no carry, at one volatility for each number of days."""
    parts = [
        pd.DataFrame(
            {
                "expiry": pd.Timestamp(date) + pd.Timedelta(days=days),
                "strike": strikes,
                "type": kind,
                "price": black(kind == "call", spot, strikes, days, vol),
            }
        )
        for days, vol in vols.items()
        for kind in ("call", "put")
    ]
    return pd.concat(parts, ignore_index=True).assign(
        date=date, underlying="SYN1", spot=spot, **columns
    )
