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

_MANY_FAILING = 2 * SIGNIFICANCE
"""A share of failing portfolios above this is called out. Portfolios breach together, so this is
a rule of thumb and not a test."""
_FEW_BREACHES = 5
"""If a correct VaR would have fewer breaches than this, the text says that little can be seen."""
_FEW_BREACHES_TEXT = " With so few breaches to count, only a gross error shows."


def risk_label(horizon: int, level: float, kind: str = "var") -> str:
    """Return a name such as ``1-day 99% VaR``. ``kind`` is ``var`` or ``es``."""
    return f"{horizon}-day {100 * level:g}% {'VaR' if kind == 'var' else 'ES'}"


def loss_name(score: str) -> str:
    """Return what a sentence calls one of the losses on which runs are compared."""
    return "pinball loss" if score == PINBALL else SCORES[score]


class Conclusion(NamedTuple):
    """A finding in a few words, and the sentence that backs it.

    Attributes:
        winner: the candidate that is clearly the best, if the finding is that there is one.
    """

    finding: str
    detail: str
    winner: str | None = None

    def __str__(self) -> str:
        return f"{self.finding}. {self.detail}".strip()


def best_first(rows: pd.DataFrame) -> pd.DataFrame:
    """Sort candidates by rising ``ratio`` of losses, and equal ones by falling ``mcs_pvalue``."""
    return rows.sort_values(["ratio", "mcs_pvalue"], ascending=[True, False], kind="stable")


def which_is_best(
    rows: pd.DataFrame, reference: str, one_seed: bool = False, loss: str = "pinball loss"
) -> Conclusion:
    """Say which candidate is best. Only the model confidence set names a winner.

    Args:
        rows: by name, ``ratio`` to ``reference``, ``ratio_low``, ``ratio_high`` and ``mcs_pvalue``.
            Any may be NaN.
        one_seed: the seed matters, and its effect is unknown. Then nothing is called different.
        loss: what the ratios are of.
    """
    if len(rows) < 2:
        return Conclusion("Nothing to rank", "")
    ranked = best_first(rows)
    rival = _best_rival(ranked, reference)
    detail = _ratio_sentence(rival, reference, loss)
    if rows["mcs_pvalue"].isna().any():
        return Conclusion("No verdict: too few forecasts to tell luck from skill", detail)

    kept = [name for name, pvalue in ranked["mcs_pvalue"].items() if pvalue >= SIGNIFICANCE]
    rejected = [name for name in ranked.index if name not in kept]
    if not rejected:
        if rival["ratio_high"] < 1 or rival["ratio_low"] > 1:
            detail += f" Among {len(rows)} candidates, luck can give one such gap."
        return Conclusion("No clear difference", detail)
    if one_seed:
        doubt = (
            f"These dates count against {_join_with_and(rejected)}, but that may be the luck of a "
            "single seed"
        )
        return Conclusion("No clear difference yet", f"{detail} {doubt}: add seed=0,1,2.")
    if len(kept) == 1:
        return Conclusion(f"{kept[0]} is the best", detail, winner=kept[0])
    verb = "is" if len(rejected) == 1 else "are"
    detail = f"{detail} {_join_with_and(rejected)} {verb} clearly worse.".strip()
    return Conclusion(f"No clear difference between {_join_with_and(kept)}", detail)


def _best_rival(ranked: pd.DataFrame, reference: str) -> pd.Series:
    """Return the best row whose ratio says something, unlike the reference's own or a copy's."""
    rivals = ranked[ranked["ratio"] != 1]
    if len(rivals):
        return rivals.iloc[0]
    return ranked.iloc[1] if ranked.index[0] == reference else ranked.iloc[0]


def _ratio_sentence(row: pd.Series, reference: str, loss: str) -> str:
    """State a candidate's ratio of losses and its interval, as far as they are known."""
    if pd.isna(row["ratio"]):
        return ""
    text = f"The {loss} of {row.name} is {row['ratio']:.3f} times that of {reference}"
    if pd.notna(row["ratio_low"]):
        text += f" (95% interval {row['ratio_low']:.3f} to {row['ratio_high']:.3f})"
    return f"{text}."


def does_it_hold(row: pd.Series) -> Conclusion:
    """Say whether one engine's VaR is breached as often as it should be, by the rate's interval."""
    target = 1 - row["level"]
    failing = row["overlap_fail_upper"]
    rate = 1 - row["coverage_mean"]
    rate_low = 1 - row.get("coverage_mean_high", np.nan)
    rate_high = 1 - row.get("coverage_mean_low", np.nan)
    interval = "" if pd.isna(rate_low) else f" (95% interval {rate_low:.2%} to {rate_high:.2%})"
    detail = (
        f"It was breached on {rate:.2%} of days{interval}, against a target of "
        f"{100 * target:.3g}%. {failing:.1%} of portfolios have too many breaches."
    )
    subject = f"The VaR of {row['engine']}"
    if pd.isna(rate_low):
        return Conclusion(f"{subject} cannot be judged on so few forecasts", detail)
    if rate_low > target:
        return Conclusion(f"{subject} does not hold: it understates risk", detail)
    if failing > _MANY_FAILING:
        return Conclusion(f"{subject} is in doubt: many portfolios breach it too often", detail)
    if row["days"] * target < _FEW_BREACHES:
        detail += _FEW_BREACHES_TEXT
    if rate_high < target:
        return Conclusion(f"{subject} holds, and is cautious", detail)
    return Conclusion(f"{subject} holds", detail)


def _join_with_and(names: list[str]) -> str:
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def read_verdict(verdict: pd.DataFrame) -> list[str]:
    """Return remarks on one underlying's rows, led by its shortest horizon and highest level.

    Only an interval, such as the column ``coverage_mean_high``, can make a remark a judgement.
    """
    rows = headline_rows(verdict)
    horizon = rows["horizon"].iloc[0]
    level = rows["level"].iloc[0]
    days = int(rows["days"].max())
    expected = days * (1 - level)
    noun = "forecasts" if days > 1 else "forecast"
    opening = (
        f"Over {days:,} {noun}, a correct {risk_label(horizon, level)} is "
        f"breached about {expected:.1f} times per portfolio, and at most {SIGNIFICANCE:.0%} of "
        "portfolios are expected to fail the test for too many breaches."
    )
    if expected < _FEW_BREACHES:
        opening += _FEW_BREACHES_TEXT
    remarks = [opening]
    for _, row in rows.iterrows():
        remarks.append(f"{_coverage_remark(row)} {_loss_remark(row)}".strip())
    remarks += _ranking_remarks(
        verdict[verdict["engine"] != ORACLE], rows[rows["engine"] != ORACLE]
    )
    return remarks


def _coverage_remark(row: pd.Series) -> str:
    """Say how often one engine's VaR was breached, and whether that is too often."""
    failing = row["overlap_fail_upper"]
    rate = 1 - row["coverage_mean"]
    rate_low = 1 - row.get("coverage_mean_high", np.nan)
    subject = row["engine"]
    if subject == ORACLE:
        subject += ", which knows the true law,"
    text = (
        f"{subject} was breached on {rate:.2%} of days, and too often in {failing:.1%} of "
        "portfolios"
    )
    if rate_low > 1 - row["level"]:
        return (
            f"{text}. It understates risk: the 95% interval of that rate starts at {rate_low:.2%}."
        )
    if failing > _MANY_FAILING:
        return f"{text}. That is many, though a few days that hit them together can explain it."
    return f"{text}."


def _loss_remark(row: pd.Series) -> str:
    """Compare one engine's pinball loss with the baseline's, if it has such a ratio."""
    ratio = row.get("pinball_ratio", np.nan)
    low = row.get("pinball_ratio_low", np.nan)
    high = row.get("pinball_ratio_high", np.nan)
    if row["engine"] == BASELINE or pd.isna(ratio):
        return ""
    text = f"Its pinball loss is {ratio:.3f} times that of {BASELINE}"
    if pd.isna(low):
        return f"{text}; the test window is too short for an interval."
    if high < 1:
        finding = "better"
    elif low > 1:
        finding = "worse"
    else:
        finding = "no clear difference"
    return f"{text} (95% interval {low:.3f} to {high:.3f}): {finding}."


def _ranking_remarks(verdict: pd.DataFrame, headline: pd.DataFrame) -> Iterator[str]:
    """Count each engine's wins over all horizons and levels, and name the headline's best set."""
    if len(headline) < 2:
        return
    if "pinball_ratio" not in verdict:
        yield f"There are no loss ratios, because {BASELINE} is not among the engines."
    else:
        best_rows = verdict.groupby(["horizon", "level"])["pinball_ratio"].idxmin()
        cases = len(best_rows)
        if cases > 1:
            wins = verdict.loc[best_rows, "engine"].value_counts()
            tally = ", ".join(f"{engine} in {count}" for engine, count in wins.items())
            yield f"Of the {cases} horizons and levels, the lowest loss is that of {tally}."
    if "mcs_pvalue" in headline and headline["mcs_pvalue"].notna().all():
        kept = headline.loc[headline["mcs_pvalue"] >= SIGNIFICANCE, "engine"]
        label = risk_label(headline["horizon"].iloc[0], headline["level"].iloc[0])
        yield (
            f"The {1 - SIGNIFICANCE:.0%} model confidence set for the {label}, which holds every "
            f"engine that could be the best, is: {', '.join(kept)}."
        )
