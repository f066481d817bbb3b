"""Simulated markets: as arrays, or in the layout of a surface history."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from nsde_risk.api.arguments import Day, Keys, Model, as_model, as_whole_number, underlying_names
from nsde_risk.api.engines import fitted_engine
from nsde_risk.api.market import current_market
from nsde_risk.engines.learners import TrainedEngine
from nsde_risk.engines.paths import path_vols
from nsde_risk.engines.protocols import Simulates
from nsde_risk.errors import InputError
from nsde_risk.io import limits
from nsde_risk.io.tables.limits import MAX_ROWS, check_count
from nsde_risk.io.tables.sources import Source
from nsde_risk.io.tables.staging import staged
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.parallel import one_blas_thread
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.store.saved import EngineChoice, SavedModel

logger = logging.getLogger(__name__)

_LEAST_VOL = 1e-8
"""Written in place of zero, which readers take for a missing quote. The price is the same."""
_BATCH_CELLS = 4_000_000
"""Paths are drawn in batches of about this many volatilities, which bounds the working memory."""
_MAX_CELLS = 500_000_000
"""The most volatilities that ``simulate_arrays`` returns, which take 4 GB."""


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedPaths:
    """P paths of one underlying over D trading days. Day zero is the market that they start at.

    Attributes:
        dates: (D + 1,) by the underlying's calendar.
        spot: (P, D + 1) index points.
        vols: (P, D + 1, N) annualised implied volatilities.
        lattice: the N nodes, by their calendar ``days`` to expiry and their ``m = ln(K / F)``.
        flags: shares of the simulated days, such as those ``repaired`` of arbitrage.
    """

    underlying: str
    dates: Dates
    spot: Floats
    vols: Floats
    lattice: Lattice
    flags: Mapping[str, float]

    def save(self, path: str | Path) -> None:
        """Write a file for ``numpy.load``, in which the lattice is ``days`` and ``m``."""
        path = Path(path).expanduser()
        with staged(path.parent, path.name) as scratch, (scratch / path.name).open("wb") as file:
            np.savez(
                file,
                spot=self.spot,
                vols=self.vols,
                dates=self.dates,
                days=self.lattice.days,
                m=self.lattice.m,
                underlying=self.underlying,
            )

    def __repr__(self) -> str:
        paths, dates, nodes = self.vols.shape
        return (
            f"{paths:,} simulated paths of {self.underlying} on {nodes} nodes, "
            f"over {dates - 1:,} days from {self.dates[0]}"
        )


def simulate_arrays(
    model: Model,
    days: int,
    paths: int = 1,
    *,
    market: Source | None = None,
    date: Day | None = None,
    underlying: str | None = None,
    seed: int | None = None,
    dataset: Keys = None,
    engine: EngineChoice = "nsde",
) -> SimulatedPaths:
    """Return the paths of ``simulate`` as arrays, for machine learning.

    Drawing them takes little more memory than the result. ``simulate`` describes the arguments
    that are not listed here.

    Args:
        underlying: by default the model's first. With one seed, underlyings that have the same
            trading days replay the same past days, and so keep their dependence.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> simulated = nr.simulate_arrays(model, days=20, paths=100)
        >>> simulated.spot.shape, simulated.vols.shape == (100, 21, len(simulated.lattice))
        ((100, 21), True)
    """
    simulator = _Simulator.checked(model, engine, days, paths, seed)
    names = simulator.underlyings(underlying)
    if len(names) > 1:
        if underlying is not None:
            raise InputError(f"Arrays hold one underlying, not {', '.join(names)}.")
        logger.warning("These are paths of %s, the first of %s.", names[0], ", ".join(names))
    what = "The simulation (days x paths x nodes)"
    remedy = "Draw fewer paths at a time, each time with another seed."
    check_count(simulator.count_volatilities(names[:1]), _MAX_CELLS, what, "volatilities", remedy)
    (history,) = simulator.histories(names[:1], market, date, dataset)
    return simulator.draw(history)


def simulate(
    model: Model,
    days: int,
    paths: int = 1,
    *,
    market: Source | None = None,
    date: Day | None = None,
    underlyings: str | Sequence[str] | None = None,
    seed: int | None = None,
    dataset: Keys = None,
    engine: EngineChoice = "nsde",
) -> pd.DataFrame:
    """Simulate arbitrage-free surfaces for ``days`` trading days after the last day, or ``date``.

    Each path starts at that day's market, and takes daily steps of the engine's SDE on past days'
    residuals, as in the paper's section 3.6. For many paths, use ``simulate_arrays``.

    ``model``, ``market``, ``date``, ``dataset`` and ``engine`` are as in ``value_at_risk``. The
    engine is any whose name begins with ``nsde``, or one of your own that has ``paths``.

    Returns:
        ``date, underlying, path, spot, days, moneyness, iv, forward, discount``. With several
        paths each is an underlying of its own, such as ``SPX_1``, so that they can be read back.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> table = nr.simulate(model, days=20, paths=2)
        >>> table.groupby("underlying")["date"].nunique().to_dict()
        {'SYN1_1': 20, 'SYN1_2': 20}
    """
    simulator = _Simulator.checked(model, engine, days, paths, seed)
    names = simulator.underlyings(underlyings)
    what = "The simulation (days x paths x underlyings x nodes)"
    remedy = "Use fewer, or take arrays: simulate_arrays in Python, or out=FILE.npz."
    check_count(simulator.count_volatilities(names), MAX_ROWS, what, "rows", remedy)
    histories = simulator.histories(names, market, date, dataset)
    frames = [surface_table(simulator.draw(history), history) for history in histories]
    return pd.concat(frames, ignore_index=True)


@dataclass(frozen=True, eq=False)
class _Simulator:
    """An engine that can simulate, and the checked size of what it is asked for."""

    saved: SavedModel
    engine: TrainedEngine
    days: int
    paths: int
    seed: int

    @classmethod
    def checked(
        cls, model: Model, engine: EngineChoice, days: int, paths: int, seed: int | None
    ) -> "_Simulator":
        """Check the arguments of ``simulate``, and refuse an engine that cannot draw paths."""
        saved = as_model(model)
        days = as_whole_number(days, "days", least=1, most=limits.MAX_SIMULATED_DAYS)
        paths = as_whole_number(paths, "paths", least=1)
        seed = as_whole_number(saved.seed if seed is None else seed, "seed", least=0)
        engine_name, trained = saved.trained_engine(engine)
        if not _can_simulate(trained):
            others = [
                name for name, other in saved.usable_engines().items() if _can_simulate(other)
            ]
            choices = f" Choose from {', '.join(others)}." if others else ""
            raise InputError(f"engine={engine_name} simulates no paths.{choices}")
        return cls(saved, trained, days, paths, seed)

    def underlyings(self, requested: str | Sequence[str] | None) -> tuple[str, ...]:
        """Return the requested underlyings, or else all that the engine can serve."""
        known = self.engine.underlyings or self.saved.trained_on
        names = known if requested is None else tuple(dict.fromkeys(underlying_names(requested)))
        if not names or not set(names) <= set(known):
            raise InputError(f"underlyings must be some of {', '.join(known)}, not {list(names)}.")
        return names

    def count_volatilities(self, names: Sequence[str]) -> int:
        """Count the volatilities that simulating these underlyings would give."""
        nodes = sum(len(self.saved.histories[name].lattice) for name in names)
        return self.days * self.paths * nodes

    def histories(
        self, names: Sequence[str], market: Source | None, date: Day | None, dataset: Keys
    ) -> list[SurfaceHistory]:
        """Return the histories up to the day on which the paths start, and log their warnings."""
        current = current_market(self.saved, names, market, date, dataset)
        for warning in current.warnings:
            logger.warning("%s", warning)
        return list(current.histories.values())

    def draw(self, history: SurfaceHistory) -> SimulatedPaths:
        """Draw all paths from the last day of ``history``, a batch at a time."""
        nodes = len(history.lattice)
        spot = np.empty((self.paths, self.days + 1))
        vols = np.empty((self.paths, self.days + 1, nodes))
        flags: dict[str, float] = {}
        batch_size = max(_BATCH_CELLS // (self.days * nodes), 1)
        with one_blas_thread():
            fitted = fitted_engine(self.saved, self.engine, history, self.paths, self.seed)
            engine = cast(Simulates, fitted)
            for number, first in enumerate(range(0, self.paths, batch_size)):
                count = min(batch_size, self.paths - first)
                batch = engine.paths(history.rolled(), self.days, count, self._batch_seed(number))
                if batch.spot.shape != (count, self.days + 1):
                    raise InputError(
                        f"The engine was asked for {count} paths of {self.days} days after day "
                        f"zero, and gave spot the shape {batch.spot.shape}."
                    )
                vols[first : first + count] = path_vols(batch, history)
                spot[first : first + count] = batch.spot
                for flag, share in batch.flags.items():
                    flags[flag] = flags.get(flag, 0.0) + share * count / self.paths

        shares = ", ".join(f"{share:.2%} {flag}" for flag, share in flags.items())
        logger.info("%s: simulated days: %s.", history.underlying, shares)
        today = history.dates[-1]
        calendar = history.calendar or Calendar()
        dates = np.append(today, calendar.following(today, self.days))
        return SimulatedPaths(history.underlying, dates, spot, vols, history.lattice, flags)

    def _batch_seed(self, number: int) -> int:
        """Return the seed of one batch: the caller's for the first, and a drawn one for the rest.

        Counting up from the caller's seed would repeat the paths that the next seed gives.
        """
        if number == 0:
            return self.seed
        return int(np.random.default_rng([self.seed, number]).integers(2**31, 2**32))


def _can_simulate(engine: TrainedEngine) -> bool:
    return isinstance(engine.spec.build(), Simulates)


def surface_table(simulated: SimulatedPaths, history: SurfaceHistory) -> pd.DataFrame:
    """Return a row for each path, day after day zero, and node.

    Forwards and discount factors follow the curves of the last day of ``history``.
    """
    lattice = simulated.lattice
    spot = simulated.spot[:, 1:, None]
    vols = simulated.vols[:, 1:]
    paths, days, nodes = vols.shape
    forward_ratio = history.forward_ratio(-1, lattice.tau)
    # Each of these broadcasts to (paths, days, nodes).
    columns = {
        "date": simulated.dates[1:].astype("datetime64[s]")[:, None],
        "path": np.arange(1, paths + 1)[:, None, None],
        "spot": spot,
        "days": lattice.days,
        "moneyness": lattice.k * forward_ratio,
        "iv": np.maximum(vols, _LEAST_VOL),
        "forward": spot * forward_ratio,
        "discount": history.discount(-1, lattice.tau),
    }
    flat = {key: np.broadcast_to(values, vols.shape).flatten() for key, values in columns.items()}
    table = pd.DataFrame(flat, copy=False)
    names = pd.array(_path_names(history.underlying, paths), dtype="str")
    table.insert(1, "underlying", names.repeat(days * nodes))
    return table


def _path_names(underlying: str, paths: int) -> list[str]:
    """Name each of several paths as an underlying of its own, such as ``SPX_01`` to ``SPX_12``."""
    if paths == 1:
        return [underlying]
    digits = len(str(paths))
    return [f"{underlying}_{number:0{digits}}" for number in range(1, paths + 1)]
