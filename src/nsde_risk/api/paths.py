"""Simulated markets, in the layout of a surface history."""

import logging
from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from nsde_risk.api.arguments import Day, Keys, Model, as_model, underlying_names, whole
from nsde_risk.api.engines import fitted_engine
from nsde_risk.api.market import current_market
from nsde_risk.engines.paths import Paths
from nsde_risk.engines.protocols import Simulates
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.io import limits
from nsde_risk.io.tables.limits import check_rows
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.pricing import black
from nsde_risk.store.saved import EngineChoice

logger = logging.getLogger(__name__)

_LEAST_VOL = 1e-8
"""Stands for zero, which readers take for a missing quote, and gives the same price."""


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
    """Arbitrage-free surfaces on the ``days`` trading days after the last day, or ``date``.

    Each path takes daily steps of the engine's SDE on past days' residuals, as in the paper's
    section 3.6.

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
    saved = as_model(model)
    days, paths = whole(days, "days", 1, limits.MAX_SIMULATED_DAYS), whole(paths, "paths", 1)
    seed = whole(saved.seed if seed is None else seed, "seed", 0)
    engine_name, trained = saved.trained_engine(engine)
    if not isinstance(trained.spec.build(), Simulates):
        usable = saved.usable_engines().items()
        able = [name for name, each in usable if isinstance(each.spec.build(), Simulates)]
        choices = f" Choose from {', '.join(able)}." if able else ""
        raise InputError(f"engine={engine_name} simulates no paths.{choices}")
    known = trained.underlyings or saved.trained_on
    names = known if underlyings is None else tuple(dict.fromkeys(underlying_names(underlyings)))
    if not names or not set(names) <= set(known):
        raise InputError(f"underlyings must be some of {', '.join(known)}, not {list(names)}.")
    rows = days * paths * len(names) * len(saved.histories[names[0]].lattice)
    check_rows(rows, "The simulation (days x paths x underlyings x nodes)")

    current = current_market(saved, names, market, date, dataset)
    for warning in current.warnings:
        logger.warning("%s", warning)
    frames = []
    for name, history in current.histories.items():
        with threadpool_limits(1, user_api="blas"):
            fitted = cast(Simulates, fitted_engine(saved, trained, history, paths, seed))
            simulated = fitted.paths(history.rolled(), days, paths, seed)
        shares = ", ".join(f"{share:.2%} {flag}" for flag, share in simulated.flags.items())
        logger.info("%s: simulated days: %s.", name, shares)
        frames.append(surface_table(simulated, history))
    return pd.concat(frames, ignore_index=True)


def surface_table(simulated: Paths, history: SurfaceHistory) -> pd.DataFrame:
    """The days after day zero, on the carry and rate curves of the last day of ``history``."""
    lattice, spot = history.lattice, simulated.spot[:, 1:, None]
    prices = np.maximum(simulated.prices[:, 1:], black.intrinsic(lattice.m))
    vols = black.implied_total_vol(lattice.m, prices)[0] / np.sqrt(lattice.tau)
    if not (np.isfinite(vols).all() and np.isfinite(spot).all() and spot.all()):
        raise NumericalError(f"A path of {history.underlying} has diverged. Simulate fewer days.")
    paths, days, nodes = prices.shape
    numbers, growth = np.arange(1, paths + 1), history.forward_ratio(-1, lattice.tau)
    suffixes = [f"_{n:0{len(str(paths))}}" for n in numbers] if paths > 1 else [""]
    names = pd.array([history.underlying + suffix for suffix in suffixes], dtype="str")
    dates = (history.calendar or Calendar()).following(history.dates[-1], days)
    columns = {
        "date": dates.astype("datetime64[s]")[:, None],
        "path": numbers[:, None, None],
        "spot": spot,
        "days": lattice.days,
        "moneyness": lattice.k * growth,
        "iv": np.maximum(vols, _LEAST_VOL),
        "forward": spot * growth,
        "discount": history.discount(-1, lattice.tau),
    }
    flat = {key: np.broadcast_to(values, prices.shape).flatten() for key, values in columns.items()}
    table = pd.DataFrame(flat, copy=False)
    table.insert(1, "underlying", names.repeat(days * nodes))
    return table
