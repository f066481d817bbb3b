"""The daily losses in a run's files: of its VaR, or of its whole scenarios."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from nsde_risk.backtest import scores
from nsde_risk.backtest.simulator.scenario_scores import OUTCOMES, SCORES
from nsde_risk.errors import InputError
from nsde_risk.io.tables.text import unguard_formula
from nsde_risk.numerics.arrays import Bools, Dates, Floats

PINBALL = "pinball"
"""The loss of VaR. Any other on which runs are compared is one of ``SCORES``."""
_BATCH_ROWS = 2**20
"""So many rows of a file of forecasts are searched for their cases at once."""


def check_score(score: str, key: str) -> None:
    """Refuse a name that is not that of a recorded loss."""
    if score not in (PINBALL, *SCORES):
        raise InputError(f"{key} must be one of {PINBALL}, {', '.join(SCORES)}, not {score!r}.")


class ForecastCase(NamedTuple):
    """One series of forecasts. ``level`` is a fraction, or None for a score of whole scenarios."""

    underlying: str
    engine: str
    horizon: int
    level: float | None


@dataclass(frozen=True, eq=False)
class RecordedLosses:
    """The daily losses of one case, on T dates and K portfolios.

    A score of whole scenarios has one column of ``loss``, and its ``pnl`` is the market's move.

    Attributes:
        held: (T, K) where a portfolio held something.
        pnl: (T, K) what followed each forecast; zero where nothing was held.
        loss: (T, K) the score of each forecast, which counts only where something was held.
    """

    dates: Dates
    portfolios: pd.Index
    held: Bools
    pnl: Floats
    loss: Floats

    def faced_the_same(self, other: "RecordedLosses") -> bool:
        """Tell whether both forecast the same outcomes, without which losses cannot be paired."""
        return (
            np.array_equal(self.dates, other.dates)
            and self.portfolios.equals(other.portfolios)
            and np.array_equal(self.held, other.held)
            and np.allclose(self.pnl, other.pnl)
        )


def recorded_cases(path: Path) -> list[ForecastCase]:
    """Return the distinct cases in a file of forecasts, in the order in which they first come."""
    cases = []
    try:
        with pq.ParquetFile(path, read_dictionary=["underlying", "engine"]) as file:
            for batch in file.iter_batches(_BATCH_ROWS, columns=ForecastCase._fields):
                rows = batch.to_pandas().drop_duplicates()
                cases += [ForecastCase(*row) for row in rows.itertuples(index=False)]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    return list(dict.fromkeys(cases))


def read_scores(path: Path, score: str) -> dict[ForecastCase, RecordedLosses]:
    """Read every case of one score from a run's table of daily scores.

    There are none if the run's lattice does not allow that score, as one expiry has no term slope.
    """
    converters = {"underlying": unguard_formula, "engine": unguard_formula}
    try:
        days = pd.read_csv(path, converters=converters)
        groups = days.groupby(["underlying", "engine", "horizon"], sort=False)
        outcomes = days[list(OUTCOMES)].astype(float)
        dates = pd.to_datetime(days["date"], format="%Y-%m-%d")
        losses = days.filter(items=[score]).astype(float)
    except (ValueError, KeyError, OSError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    if dates.isna().any() or outcomes.isna().any(axis=None) or losses.isna().any(axis=None):
        raise InputError(f"{path} cannot be read: it has empty cells.")
    if score not in days:
        return {}
    return {
        ForecastCase(underlying, engine, int(horizon), None): RecordedLosses(
            dates=dates.loc[rows.index].to_numpy("datetime64[D]"),
            portfolios=pd.Index([score]),
            held=np.ones((len(rows), 1), bool),
            pnl=outcomes.loc[rows.index].to_numpy(),
            loss=losses.loc[rows.index].to_numpy(),
        )
        for (underlying, engine, horizon), rows in groups
    }


def read_case(path: Path, case: ForecastCase) -> RecordedLosses:
    """Read one case from a file of forecasts, and compute the pinball losses of its VaR."""
    assert case.level is not None
    labels = ["portfolio", "side"]
    rows = pq.read_table(
        path,
        columns=["date", *labels, "var", "pnl"],
        filters=[(name, "=", value) for name, value in case._asdict().items()],
        read_dictionary=labels,
    ).to_pandas()
    day, dates = pd.factorize(rows["date"], sort=True)
    groups = rows.groupby(labels, observed=True, sort=False)
    column = groups.ngroup().to_numpy()
    portfolios = pd.Index(groups.size().index.tolist())

    held = np.zeros((len(dates), len(portfolios)), bool)
    held[day, column] = True
    pnl = np.zeros(held.shape)
    pnl[day, column] = rows["pnl"]
    var = np.zeros(held.shape)
    var[day, column] = rows["var"]
    loss = scores.positive_pinball_loss(pnl, var, case.level)
    return RecordedLosses(dates.to_numpy("datetime64[D]"), portfolios, held, pnl, loss)
