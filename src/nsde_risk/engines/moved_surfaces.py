"""From moves of spot and of log volatilities to scenarios that are bounded and arbitrage-free."""

import numpy as np

from nsde_risk.engines.activity import LEAST_VOL
from nsde_risk.engines.bounds import MoveBounds
from nsde_risk.engines.moved_surfaces_kernels import move_vols_in_place
from nsde_risk.engines.protocols import SurfaceScenarios
from nsde_risk.engines.vols import repair_vols, zero_volatility
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Dates, Floats, dense
from nsde_risk.pricing.surface import LARGEST_VOL, Surfaces


def bounded_scenarios(
    history: SurfaceHistory,
    horizon: int,
    log_return: Floats,
    log_vol_change: Floats,
    dates: Dates | None = None,
) -> SurfaceScenarios:
    """Apply M moves to the last day of ``history``, bounded and repaired as in ``nsde_adaptive``.

    Wild moves are cut, and beyond ten days returns are drawn towards what options imply. Any
    static arbitrage is then removed with the least change. The result's flags ``bounded`` and
    ``repaired`` give the shares of scenarios that were changed.

    Args:
        horizon: the trading days over which the moves happen.
        log_return: (M,) of spot.
        log_vol_change: (N, M) the change of ln(volatility) at each node of the lattice.
        dates: (M,) the past days on which the scenarios' first moves began.
    """
    log_return = np.asarray(log_return, float)
    log_vol_change = np.array(log_vol_change, float, order="C")  # a copy, to be overwritten
    nodes = len(history.lattice)
    if log_return.ndim != 1 or log_vol_change.shape != (nodes, log_return.size):
        raise InputError(
            f"log_return must have the shape (M,) and log_vol_change ({nodes}, M), with a column "
            f"for each scenario; got {log_return.shape} and {log_vol_change.shape}."
        )
    if not (np.isfinite(log_return).all() and np.isfinite(log_vol_change).all()):
        raise InputError(
            "log_return and log_vol_change must be finite. A history's volatility can be zero, "
            "and then has no logarithm."
        )
    log_return, bound_flags = MoveBounds(history).apply(horizon, log_return, log_vol_change)
    surfaces, repair_flags = repaired_surfaces(history, log_vol_change)
    return SurfaceScenarios(log_return, surfaces, repair_flags | bound_flags, dates=dates)


def repaired_surfaces(
    history: SurfaceHistory, log_vol_change: Floats
) -> tuple[Surfaces, dict[str, float]]:
    """Apply changes of log volatility to today's surface, and remove any static arbitrage.

    Args:
        log_vol_change: (N, M), which may be overwritten to spare a large array.

    Returns:
        The M surfaces, and the flags ``repaired`` and ``zero_volatility``.
    """
    today = history.vols[-1]
    largest_rise = np.log(LARGEST_VOL / np.maximum(today, LEAST_VOL))
    vols = dense(log_vol_change)
    move_vols_in_place(dense(today), vols, largest_rise)
    repaired_share = repair_vols(history.lattice, vols, guess=today)
    flags = {"repaired": repaired_share, "zero_volatility": zero_volatility(today)}
    return Surfaces(history.lattice, vols), flags
