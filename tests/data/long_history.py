"""Chains prepared at once and in pieces, and what it means for the two to be the same."""

import numpy as np
import pandas as pd

from nsde_risk.app.fingerprint import fingerprint
from nsde_risk.io.pieces import PieceRunner
from nsde_risk.io.quotes.piecewise import read_history
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.warning_log import recorded_warnings
from tests.data.made_up_market import DATES, chain


def noisy_chain(days=8):
    """Return quotes at ticks, which have arbitrage, and whose rates lean on earlier days."""
    frame = chain(half_spread=0.01)
    frame = frame[frame.date < DATES[days]]
    noise = np.exp(0.01 * np.random.default_rng(0).standard_normal(len(frame)))
    return frame.assign(bid=(frame.bid * noise).round(2), ask=(frame.ask * noise + 0.01).round(2))


def daily_files(frame, folder):
    """Write each day to a file of its own, and return the folder."""
    folder.mkdir(exist_ok=True)
    for date, day in frame.groupby("date"):
        day.to_csv(folder / f"idx_{date:%Y%m%d}.csv", index=False)
    return folder


def at_once(source, **settings):
    """Return the prepared market and the warnings, from reading the source whole."""
    with recorded_warnings() as records:
        market = prepare_market(read_quotes(source, ReadSettings(**settings)), None)
    return market, [record.getMessage() for record in records]


def in_pieces(source, work=None, **settings):
    """Return what ``at_once`` does, from reading in pieces. By default each day is a piece."""
    work = work or PieceRunner(rows=1)
    with recorded_warnings() as records:
        quotes = read_history(source, ReadSettings(**settings), work)
        market = prepare_market(quotes, None, work=work)
    return market, [record.getMessage() for record in records]


def assert_same(found, expected):
    """Assert that two markets and their warnings agree to the last bit."""
    assert found[1] == expected[1]
    for table in ("quality", "arbitrage", "moneyness"):
        ours, theirs = (getattr(market, table) for market, _ in (found, expected))
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    assert fingerprint(found[0].histories) == fingerprint(expected[0].histories)
