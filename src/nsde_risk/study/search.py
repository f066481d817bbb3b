"""A trial of a search: the window that it is scored on, and its score."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from nsde_risk.backtest.summary import Evaluation
from nsde_risk.backtest.tables import headline_rows
from nsde_risk.errors import InputError
from nsde_risk.market.history import MIN_TRAINING_DAYS
from nsde_risk.market.market import Market
from nsde_risk.market.prepare.period import BacktestPeriod

_VALIDATION_SHARE = 0.2
"""By default this share of the training days scores a trial, from about a month to a year."""
_FEWEST_DAYS = 20
_MOST_DAYS = 252


@dataclass(frozen=True)
class SearchSettings:
    """Each field is a ``search.*`` config key.

    Attributes:
        objective: to minimise, at the shortest horizon. ``pinball`` is the geometric mean over
            portfolios of that loss at the highest level, ``coverage`` the distance of the mean
            breach rate from its target there, and ``fz`` the Fissler-Ziegel loss of VaR and ES.
        engine: the one that is scored; None is the first that reads a searched key.
        validation_days: the last training days, which score a trial; None is a fifth, at most 252.
        trials: how many jobs are run.
    """

    objective: Literal["pinball", "coverage", "fz"] = "pinball"
    engine: str | None = None
    validation_days: int | None = None
    trials: int = 20

    def __post_init__(self) -> None:
        for key, least in ("trials", 1), ("validation_days", _FEWEST_DAYS):
            value = getattr(self, key)
            if value is not None and value < least:
                raise InputError(f"search.{key} must be at least {least}, not {value}.")


def validation_period(
    market: Market, test_start: np.datetime64, days: int | None
) -> BacktestPeriod:
    """Make the last training days a test window of their own, which cuts off all later data."""
    dates = np.unique(np.concatenate([history.dates for history in market.histories.values()]))
    dates = dates[dates < test_start]
    spare = len(dates) - MIN_TRAINING_DAYS
    if not days:
        share = int(_VALIDATION_SHARE * len(dates))
        days = max(min(share, _MOST_DAYS, spare), _FEWEST_DAYS)
    if days > spare:
        raise InputError(
            f"A search needs {MIN_TRAINING_DAYS} days to train and {days} to validate, and there "
            f"are {len(dates)} before {test_start}. Lower search.validation_days, or give a "
            "longer history."
        )
    return BacktestPeriod(str(dates[-days]), str(dates[-1]))


def score(evaluation: Evaluation, engine: str, objective: str) -> float:
    """Return one engine's ``objective``, with equal weights for the underlyings."""
    table = evaluation.tables["shortfall" if objective == "fz" else "portfolios"]
    rows = headline_rows(table[table["engine"] == engine])
    if rows.empty:
        raise InputError(f"{engine} has too few scenarios for search.objective={objective}.")
    underlyings = rows["underlying"]
    if objective == "pinball":
        mean_log_losses = np.log(rows["pinball"]).groupby(underlyings).mean()
        return float(np.exp(mean_log_losses.mean()))
    if objective == "coverage":
        mean_errors = (rows["coverage"] - rows["level"]).groupby(underlyings).mean()
        return float(mean_errors.abs().mean())
    return float(rows["fz_loss"].mean())
