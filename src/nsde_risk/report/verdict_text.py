"""The verdict table in plain words. Every claim is computed from its numbers."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nsde_risk.backtest.assessment import BASELINE, ORACLE
from nsde_risk.backtest.statistics import SIGNIFICANCE

_MANY = 2 * SIGNIFICANCE
"""A share of failing portfolios above this is called out. Portfolios breach together, so this is
a rule of thumb and not a test."""
_FEW_BREACHES = 5


def measure(horizon: int, level: float, kind: str = "var") -> str:
    """A name such as ``1-day 99% VaR``."""
    return f"{horizon}-day {100 * level:g}% {'VaR' if kind == 'var' else 'ES'}"


def read_verdict(verdict: pd.DataFrame) -> list[str]:
    """Remarks on one underlying's rows, led by its shortest horizon and highest level.

    Only an interval, such as the column ``coverage_mean_high``, can make a remark a judgement.
    """
    horizon, level = verdict["horizon"].min(), verdict["level"].max()
    rows = verdict[(verdict["horizon"] == horizon) & (verdict["level"] == level)]
    days = int(rows["days"].max())
    expected = days * (1 - level)
    opening = (
        f"Over {days:,} forecast{'s' * (days > 1)}, a correct {measure(horizon, level)} is "
        f"breached about {expected:.1f} times per portfolio, and at most {SIGNIFICANCE:.0%} of "
        "portfolios are expected to fail the test for too many breaches."
    )
    if expected < _FEW_BREACHES:
        opening += " With so few breaches to count, only a gross error shows."
    return [
        opening,
        *(f"{_coverage(row)} {_loss(row)}".strip() for _, row in rows.iterrows()),
        *_ranking(verdict[verdict["engine"] != ORACLE], rows[rows["engine"] != ORACLE]),
    ]


def _coverage(row: pd.Series) -> str:
    share, rate = row["overlap_fail_upper"], 1 - row["coverage_mean"]
    text = (
        f"{row['engine']}{', which knows the true law,' if row['engine'] == ORACLE else ''} was "
        f"breached on {rate:.2%} of days, and too often in {share:.1%} of portfolios"
    )
    if (least := 1 - row.get("coverage_mean_high", np.nan)) > 1 - row["level"]:
        return f"{text}. It understates risk: the 95% interval of that rate starts at {least:.2%}."
    if share > _MANY:
        return f"{text}. That is many, though a few days that hit them together can explain it."
    return f"{text}."


def _loss(row: pd.Series) -> str:
    ratio, low, high = (row.get(f"pinball_ratio{end}", np.nan) for end in ("", "_low", "_high"))
    if row["engine"] == BASELINE or pd.isna(ratio):
        return ""
    text = f"Its pinball loss is {ratio:.3f} times that of {BASELINE}"
    if pd.isna(low):
        return f"{text}; the test window is too short for an interval."
    finding = "better" if high < 1 else "worse" if low > 1 else "no clear difference"
    return f"{text} (95% interval {low:.3f} to {high:.3f}): {finding}."


def _ranking(verdict: pd.DataFrame, headline: pd.DataFrame) -> Iterator[str]:
    if len(headline) < 2:
        return
    if "pinball_ratio" not in verdict:
        yield f"There are no loss ratios, because {BASELINE} is not among the engines."
    elif len(cases := verdict.groupby(["horizon", "level"])["pinball_ratio"].idxmin()) > 1:
        wins = verdict.loc[cases, "engine"].value_counts()
        tally = ", ".join(f"{engine} in {count}" for engine, count in wins.items())
        yield f"Of the {len(cases)} horizons and levels, the lowest loss is that of {tally}."
    if "mcs_pvalue" in headline and headline["mcs_pvalue"].notna().all():
        kept = headline.loc[headline["mcs_pvalue"] >= SIGNIFICANCE, "engine"]
        what = measure(headline["horizon"].iloc[0], headline["level"].iloc[0])
        yield (
            f"The {1 - SIGNIFICANCE:.0%} model confidence set for the {what}, which holds every "
            f"engine that could be the best, is: {', '.join(kept)}."
        )
