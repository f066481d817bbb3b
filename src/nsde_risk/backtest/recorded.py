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


def check_score(score: str, key: str) -> None:
    """Refuse a name that is not that of a recorded loss."""
    if score not in (PINBALL, *SCORES):
        raise InputError(f"{key} must be one of {PINBALL}, {', '.join(SCORES)}, not {score!r}.")


class Case(NamedTuple):
    """What is forecast. ``level`` is a fraction, or None for a score of whole scenarios."""

    underlying: str
    engine: str
    horizon: int
    level: float | None


@dataclass(frozen=True, eq=False)
class Recorded:
    """One case: T dates of K portfolios. Arrays are (T, K), and zero where nothing was held.

    A score of whole scenarios has one column of ``loss``, and its ``pnl`` is the market's move.
    """

    dates: Dates
    portfolios: pd.Index
    held: Bools
    pnl: Floats
    loss: Floats

    def faced_the_same(self, other: "Recorded") -> bool:
        """Whether both forecast the same outcomes, without which losses cannot be paired."""
        return (
            np.array_equal(self.dates, other.dates)
            and self.portfolios.equals(other.portfolios)
            and np.array_equal(self.held, other.held)
            and np.allclose(self.pnl, other.pnl)
        )


def recorded_cases(path: Path) -> list[Case]:
    """In the order of the file."""
    found: dict[Case, None] = {}
    try:
        with pq.ParquetFile(path, read_dictionary=Case._fields[:2]) as file:
            for batch in file.iter_batches(1 << 20, columns=Case._fields):
                rows = batch.to_pandas().drop_duplicates()
                found |= dict.fromkeys(Case(*row) for row in rows.itertuples(index=False))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    return list(found)


def read_scores(path: Path, score: str) -> dict[Case, Recorded]:
    """Every case of one score in a run's table of daily scores. Its lattice may not allow any."""
    names = {"underlying": unguard_formula, "engine": unguard_formula}
    try:
        days = pd.read_csv(path, converters=names)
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
        Case(underlying, engine, int(horizon), None): Recorded(
            dates=dates.loc[rows.index].to_numpy("datetime64[D]"),
            portfolios=pd.Index([score]),
            held=np.ones((len(rows), 1), bool),
            pnl=outcomes.loc[rows.index].to_numpy(),
            loss=losses.loc[rows.index].to_numpy(),
        )
        for (underlying, engine, horizon), rows in groups
    }


def read_case(path: Path, case: Case) -> Recorded:
    """The pinball losses of one case in a file of forecasts."""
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
    column, portfolios = groups.ngroup().to_numpy(), pd.Index(groups.size().index.tolist())
    held = np.zeros((len(dates), len(portfolios)), bool)
    pnl, var = np.zeros(held.shape), np.zeros(held.shape)
    held[day, column], pnl[day, column], var[day, column] = True, rows["pnl"], rows["var"]
    # A speck of loss for all makes the ratio of two perfect forecasts 1, and not 0 / 0.
    loss = scores.pinball_loss(pnl, var, case.level) + 1e-12 * scores.typical_size(pnl)
    return Recorded(dates.to_numpy("datetime64[D]"), portfolios, held, pnl, loss)
