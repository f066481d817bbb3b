"""The verdict table in plain words. Every claim is computed from its numbers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsde_risk.backtest.assessment import BASELINE, ORACLE
from nsde_risk.backtest.recorded import PINBALL
from nsde_risk.backtest.simulator.scenario_scores import SCORES
from nsde_risk.backtest.statistics import SIGNIFICANCE
from nsde_risk.backtest.tables import headline_rows

_MANY = 2 * SIGNIFICANCE
"""A share of failing portfolios above this is called out. Portfolios breach together, so this is
a rule of thumb and not a test."""
_FEW_BREACHES = 5


def measure(horizon: int, level: float, kind: str = "var") -> str:
    """A name such as ``1-day 99% VaR``."""
    return f"{horizon}-day {100 * level:g}% {'VaR' if kind == 'var' else 'ES'}"


def loss_name(score: str) -> str:
    """What a sentence calls one of the losses on which runs are compared."""
    return "pinball loss" if score == PINBALL else SCORES[score]


class Answer(NamedTuple):
    """A finding in a few words, and the sentence that backs it.

    Attributes:
        winner: the candidate that is clearly the best, if the finding is that there is one.
    """

    finding: str
    detail: str
    winner: str | None = None

    def __str__(self) -> str:
        return f"{self.finding}. {self.detail}".strip()


def which_is_best(
    rows: pd.DataFrame, reference: str, one_seed: bool = False, loss: str = "pinball loss"
) -> Answer:
    """Only the model confidence set names a winner.

    Args:
        rows: by name, ``ratio`` to ``reference``, ``ratio_low``, ``ratio_high`` and ``mcs_pvalue``.
            Any may be NaN.
        one_seed: the seed matters, and its effect is unknown. Then nothing is called different.
        loss: what the ratios are of.
    """
    if len(rows) < 2:
        return Answer("Nothing to rank", "")
    order = rows.sort_values(["ratio", "mcs_pvalue"], ascending=[True, False], kind="stable")
    best = order.index[0]
    # The reference's own ratio says nothing, nor does that of a copy, so a rival's is given.
    rivals = order[order["ratio"] != 1]
    shown = rivals.iloc[0] if len(rivals) else order.iloc[int(best == reference)]
    detail = ""
    if pd.notna(shown["ratio"]):
        detail = f"The {loss} of {shown.name} is {shown['ratio']:.3f} times that of {reference}"
        ends = f" (95% interval {shown['ratio_low']:.3f} to {shown['ratio_high']:.3f})"
        detail += f"{ends if pd.notna(shown['ratio_low']) else ''}."
    if rows["mcs_pvalue"].isna().any():
        return Answer("No verdict: too few forecasts to tell luck from skill", detail)
    kept = [name for name, p in order["mcs_pvalue"].items() if p >= SIGNIFICANCE]
    out = _listed([name for name in order.index if name not in kept])
    if len(kept) == len(rows):
        if shown["ratio_high"] < 1 or shown["ratio_low"] > 1:
            detail += f" Among {len(rows)} candidates, luck can give one such gap."
        return Answer("No clear difference", detail)
    if one_seed:
        doubt = f"These dates count against {out}, but that may be the luck of a single seed"
        return Answer("No clear difference yet", f"{detail} {doubt}: add seed=0,1,2.")
    if len(kept) == 1:
        return Answer(f"{kept[0]} is the best", detail, kept[0])
    worse = f"{out} {'is' if len(rows) - len(kept) == 1 else 'are'} clearly worse."
    return Answer(f"No clear difference between {_listed(kept)}", f"{detail} {worse}".strip())


def does_it_hold(row: pd.Series) -> Answer:
    """Whether one engine's VaR is breached as often as it should be, by the rate's interval."""
    target, rate = 1 - row["level"], 1 - row["coverage_mean"]
    low, high = (1 - row.get(f"coverage_mean_{end}", np.nan) for end in ("high", "low"))
    ends = "" if pd.isna(low) else f" (95% interval {low:.2%} to {high:.2%})"
    detail = (
        f"It was breached on {rate:.2%} of days{ends}, against a target of {100 * target:.3g}%. "
        f"{row['overlap_fail_upper']:.1%} of portfolios have too many breaches."
    )
    subject = f"The VaR of {row['engine']}"
    if pd.isna(low):
        return Answer(f"{subject} cannot be judged on so few forecasts", detail)
    if low > target:
        return Answer(f"{subject} does not hold: it understates risk", detail)
    if row["overlap_fail_upper"] > _MANY:
        return Answer(f"{subject} is in doubt: many portfolios breach it too often", detail)
    if row["days"] * target < _FEW_BREACHES:
        detail += " With so few breaches to count, only a gross error shows."
    return Answer(f"{subject} holds{', and is cautious' if high < target else ''}", detail)


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def read_verdict(verdict: pd.DataFrame) -> list[str]:
    """Remarks on one underlying's rows, led by its shortest horizon and highest level.

    Only an interval, such as the column ``coverage_mean_high``, can make a remark a judgement.
    """
    rows = headline_rows(verdict)
    horizon, level = rows["horizon"].iloc[0], rows["level"].iloc[0]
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
