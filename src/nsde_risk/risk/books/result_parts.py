"""The parts of a book's result: what was forecast, the extras asked for, and the day's changes."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

PNL_PARTS = ("time", "spot", "volatility", "curves", "fx", "unexplained")
"""The causes among which the P&L since an earlier day is split."""
BASEL_DAYS = 250
"""The number of latest forecasts on which the Basel zone is judged."""


@dataclass(frozen=True)
class ForecastDetails:
    """What was forecast, and how. Dates are ISO text, and ``horizon`` is in trading days.

    Attributes:
        train_end: the last day on which the model was trained, if there is one.
        synthetic: whether the market is a made-up one.
        marks: where prices come from: ``quotes``, ``book`` or ``lattice``.
        currency: the one in which amounts are reported. It is blank if none is known.
        book: the book's name.
        rescaled: whether the engine scales past moves to today's market.
    """

    date: str
    horizon: int
    horizon_date: str
    level: float
    engine: str
    seed: int
    train_end: str | None
    synthetic: bool
    marks: str
    calendar: str
    currency: str
    book: str = "Book"
    rescaled: bool = True


@dataclass(frozen=True, eq=False)
class StressedRisk:
    """The risk of today's book under the moves of the past days from ``start`` to ``end``."""

    start: str
    end: str
    var: float
    es: float
    scenarios: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Hedge:
    """Trades, as a book with the ``price`` and ``cost`` of each, and the risk that they leave.

    Attributes:
        es_held_out: the ES when each scenario gets the trades that the other days would choose.
        cost: that of all the trades. It is not part of VaR or ES.
    """

    trades: pd.DataFrame
    var: float
    es: float
    es_held_out: float
    cost: float


@dataclass(frozen=True, eq=False)
class PnlAttribution:
    """What an earlier day's positions have made by today, and why.

    Attributes:
        breach: whether they lost more than that day's VaR. It is None if there was no VaR, or if
            its horizon is not the time that has passed.
        parts: ``PNL_PARTS`` by full revaluation. They add up to ``total``.
        greeks: what that day's theta, delta, gamma and vega make of the same moves.
        positions: all this for each of the earlier positions.
    """

    total: float
    breach: bool | None
    parts: Mapping[str, float]
    greeks: Mapping[str, float]
    positions: pd.DataFrame

    @property
    def verdict(self) -> str:
        """The breach in words."""
        if self.breach is None:
            return "not comparable with that day's VaR"
        return "a breach of that day's VaR" if self.breach else "within that day's VaR"


@dataclass(frozen=True)
class VarChange:
    """Today's VaR less an earlier day's, and ``parts`` that add up to it."""

    total: float
    parts: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class BreachRecord:
    """Earlier days' VaR against the P&L that followed.

    Attributes:
        forecasts: a row for each of those days.
        tested: how many count for the Basel zone: the latest 250 whose P&L covers their horizon,
            at the level and horizon of the last.
        breaches, expected: the breaches among those, and how many their level leads one to expect.
        zone: ``green``, ``yellow`` or ``red``; None until a forecast has been tested.
    """

    forecasts: pd.DataFrame
    tested: int
    breaches: int
    expected: float
    zone: str | None

    @property
    def text(self) -> str:
        """The record in one line."""
        if self.zone is None:
            return "No VaR has been tested yet"
        breaches = "1 breach" if self.breaches == 1 else f"{self.breaches:,} breaches"
        forecasts = "1 forecast" if self.tested == 1 else f"{self.tested:,} forecasts"
        text = f"{breaches} in {forecasts}, {self.expected:.2g} expected: Basel zone {self.zone}"
        return text if self.tested >= BASEL_DAYS else f"{text}, provisional until {BASEL_DAYS}"
