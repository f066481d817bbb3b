"""The default data set: option surfaces of made-up indices, drawn from a known law."""

import datetime
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.market.synthetic import law, schedule
from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

RATE = 0.025
"""The interest rate, continuously compounded."""
_DIVIDEND_YIELDS = (0.035, 0.01)  # even and odd indices, so that carry takes both signs
_FIRST_SPOT = 2000.0
_BURN_IN_DAYS = 500
"""The state runs for so many days before the first date, to forget that it started at zero."""

# The numbers of each index's random streams. Those from 1 to 6 belong to ``law.SyntheticShocks``.
_QUOTE_NOISE_STREAM = 0
CHAIN_STREAM = 7
_EARNINGS_STREAM = 8


@dataclass(frozen=True)
class SyntheticSettings:
    """The surfaces to draw. A later ``end`` or another underlying changes no existing quote.

    Attributes:
        start, end: the first and last calendar date, as YYYY-MM-DD.
        underlyings: any of SYN1, SYN2, SYN3 and so on.
        days: calendar days to each expiry.
        deltas: forward call deltas quoted at each expiry.
        seed: the market's own. The default was picked for drawing two crises of ordinary length,
            from late 2004 and late 2012.
        earnings: give each index news every quarter, which makes it jump and which its options
            price. A run knows the dates.
        closures: close the market from 1 to 7 October, and let every closed day add variance.
    """

    start: str = "2002-01-01"
    end: str = "2019-12-31"
    underlyings: tuple[str, ...] = ("SYN1", "SYN2")
    days: tuple[int, ...] = (30, 60, 91, 122, 152, 182, 273, 365, 547, 730)
    deltas: tuple[float, ...] = tuple(percent / 100 for percent in range(20, 81, 5))
    seed: int = 11
    earnings: bool = field(default=False, kw_only=True)
    closures: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        for key in ("underlyings", "days", "deltas"):
            values = tuple(getattr(self, key))
            if not values or len(set(values)) < len(values):
                raise InputError(f"dataset.{key} needs at least one value, and no repeats.")
            object.__setattr__(self, key, values if key == "underlyings" else tuple(sorted(values)))
        if not all(re.fullmatch(r"SYN[1-9]\d?", str(name)) for name in self.underlyings):
            raise InputError(
                f"dataset.underlyings takes the names SYN1 to SYN99, not {list(self.underlyings)}."
            )
        if not all(1 <= days <= 1830 for days in self.days):
            raise InputError(f"dataset.days must lie between 1 and 1830, not {list(self.days)}.")
        if not all(0.01 <= delta <= 0.99 for delta in self.deltas):
            raise InputError(
                f"dataset.deltas must lie between 0.01 and 0.99, not {list(self.deltas)}."
            )
        if self.seed < 0:
            raise InputError(f"dataset.seed cannot be negative, but is {self.seed}.")
        if not len(self.dates):
            raise InputError(
                f"No trading day lies between dataset.start={self.start} and "
                f"dataset.end={self.end}."
            )

    @property
    def dates(self) -> Dates:
        """The trading days: weekdays, less six holidays a year and any closures."""
        first = _parse_date(self.start, "start")
        return schedule.trading_days(first, _parse_date(self.end, "end"), self.closures)

    def news(self, underlying: str) -> Dates:
        """Return the days after whose close an index has earnings, to beyond its last expiry."""
        if not self.earnings:
            return np.zeros(0, "datetime64[D]")
        last = _parse_date(self.end, "end") + 2 * max(self.days)
        return schedule.earnings_dates(
            _parse_date(self.start, "start"), last, index_number(underlying)
        )

    @property
    def tau(self) -> Floats:
        """The (E,) years to each expiry."""
        return np.array(self.days) / DAYS_PER_YEAR


def _parse_date(text: str, key: str) -> np.datetime64:
    try:
        return np.datetime64(datetime.date.fromisoformat(str(text)), "D")
    except ValueError:
        raise InputError(f"dataset.{key} must be a date like 2002-01-01, not {text!r}.") from None


SMALL = SyntheticSettings(
    start="2016-01-01",
    end="2019-03-31",
    days=(30, 91, 182, 365),
    deltas=(0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8),
)
"""Three years to train on and a quarter to test on, for smoke runs."""


def index_number(underlying: str) -> int:
    """Return the number in an index's name, such as 2 for SYN2, which picks its random streams."""
    return int(underlying.removeprefix("SYN"))


def random_stream(settings: SyntheticSettings, underlying: str, stream: int) -> np.random.Generator:
    """Return a generator at the start of one of an index's own random streams."""
    return np.random.default_rng([settings.seed, stream, index_number(underlying)])


def true_states(settings: SyntheticSettings, underlying: str) -> Floats:
    """Return the (7, T) hidden state of one index on each of ``settings.dates``; see ``law``."""
    days = _BURN_IN_DAYS + len(settings.dates)
    shocks = law.SyntheticShocks.draw(
        days, paths=1, seed=settings.seed, index=index_number(underlying)
    )
    sizes = np.ones(days)
    if settings.closures:
        sizes[_BURN_IN_DAYS + 1 :] = schedule.move_sizes(settings.dates)
    states = np.empty((law.STATE_SIZE, days))
    state = np.zeros((law.STATE_SIZE, 1))
    for day in range(days):
        state = law.step(state, sizes[day] * shocks.moves[day], shocks.regime[day])
        states[:, day] = state[:, 0]
    states = states[:, _BURN_IN_DAYS:]
    states[law.LOG_SPOT] += np.log(_FIRST_SPOT) - states[law.LOG_SPOT, 0]
    rng = random_stream(settings, underlying, _EARNINGS_STREAM)
    for date in settings.news(underlying):
        states[law.LOG_SPOT, settings.dates > date] += schedule.jumps(rng, 1)
    return states


def synthetic_events(settings: SyntheticSettings) -> pd.DataFrame | None:
    """Return the market's earnings as ``read_events`` would give them, or None if it has none."""
    if not settings.earnings:
        return None
    return pd.concat(
        pd.DataFrame({"date": settings.news(name), "underlying": name, "after_close": True})
        for name in settings.underlyings
    )


def synthetic_surfaces(settings: SyntheticSettings) -> pd.DataFrame:
    """Draw a table of ``date, underlying, spot, days, delta, iv, rate, dividend_yield``."""
    tables = [_index_surfaces(settings, name) for name in settings.underlyings]
    return pd.concat(tables, ignore_index=True)


def _index_surfaces(settings: SyntheticSettings, underlying: str) -> pd.DataFrame:
    """Draw one index's quoted volatilities, by date, then expiry, then delta."""
    dates = settings.dates
    deltas = np.array(settings.deltas)
    states = true_states(settings, underlying)
    rng = random_stream(settings, underlying, _QUOTE_NOISE_STREAM)
    vols = law.true_volatility(states, settings.tau, deltas)
    news = settings.news(underlying)
    vols = schedule.with_lumps(vols, np.array(settings.days), dates, news)
    vols *= law.quote_noise(settings.tau, deltas, len(dates), rng)
    nodes = len(settings.days) * len(deltas)
    return pd.DataFrame(
        {
            "date": np.repeat(dates, nodes),
            "underlying": underlying,
            "spot": np.repeat(np.exp(states[law.LOG_SPOT]), nodes),
            "days": np.tile(np.repeat(settings.days, len(deltas)), len(dates)),
            "delta": np.tile(deltas, len(dates) * len(settings.days)),
            "iv": vols.transpose(2, 0, 1).ravel(),
            "rate": RATE,
            "dividend_yield": _DIVIDEND_YIELDS[index_number(underlying) % 2],
        }
    )
