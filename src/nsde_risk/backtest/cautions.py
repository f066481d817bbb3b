"""What a backtest's averages hide, said in words."""

import math
from collections.abc import Iterator

import pandas as pd

from nsde_risk.backtest.tables import headline_rows
from nsde_risk.engines.protocols import OUTSIDE_TRAINING

_FEW = 0.05
"""Breaches are concentrated if this share of the portfolios holds most of them."""
_NO_CHANCE = 1e-4
"""In a short test a few portfolios have most breaches by chance, but not with this p-value."""
_OFTEN = 0.1
"""A negative VaR, or a market outside the training range, is mentioned from this share of days."""


def cautions(portfolios: pd.DataFrame, flags: pd.DataFrame) -> Iterator[str]:
    """Yield warnings about each engine's headline VaR, and about networks that extrapolate.

    Args:
        portfolios, flags: the backtest's tables of those names.
    """
    for (underlying, engine), rows in headline_rows(portfolios).groupby(["underlying", "engine"]):
        first = rows.iloc[0]
        subject = f"{underlying}, {engine}, {first.horizon}-day {100 * first.level:g}% VaR"
        for text in _concentrated_breaches(rows), _negative_var(rows):
            if text:
                yield f"{subject}: {text}."
    outside = flags[(flags["flag"] == OUTSIDE_TRAINING) & (flags["mean"] >= _OFTEN)]
    for row in outside.drop_duplicates(["underlying", "engine"]).itertuples():
        yield (
            f"{row.underlying} is outside the range that {row.engine} was trained on, on "
            f"{row.mean:.0%} of the test days. Its networks extrapolate there."
        )


def _concentrated_breaches(rows: pd.DataFrame) -> str:
    """Say that a few of one engine's portfolios hold most of its breaches, if they do."""
    worst = rows.nlargest(math.floor(_FEW * len(rows)), "breaches")
    worst = worst[worst["overlap_upper_p"] < _NO_CHANCE]
    if 2 * worst["breaches"].sum() <= rows["breaches"].sum():
        return ""
    share = worst["breaches"].sum() / rows["breaches"].sum()
    first = worst.iloc[0]
    return (
        f"{len(worst)} of {len(rows)} portfolios hold {share:.0%} of the breaches, led by "
        f"{first.side} {first.portfolio} on {first.breaches} of {first.days} days"
    )


def _negative_var(rows: pd.DataFrame) -> str:
    """Say that some of one engine's portfolios often have a negative VaR, if any do."""
    often = rows[rows["negative_var"] >= _OFTEN]
    if often.empty:
        return ""
    first = often.loc[often["negative_var"].idxmax()]
    return (
        f"{len(often)} of {len(rows)} portfolios often have a negative VaR, which promises a gain, "
        f"led by {first.side} {first.portfolio} on {first.negative_var:.0%} of days"
    )
