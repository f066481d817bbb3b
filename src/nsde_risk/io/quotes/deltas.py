"""Strikes from deltas that are not plain forward deltas, as FX markets quote them.

With ``m = ln(K / F)``, total volatility ``s`` and ``w = +1`` for a call or ``-1`` for a put, the
forward delta is ``w N(w d1)``, and the premium-adjusted one is ``w exp(m) N(w d2)``. A spot delta
is either of them times the foreign discount factor, ``D F / S``.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nsde_risk.io.quotes.checks.log import QualityLog, refuse

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Bools, Floats

_NEWTON_STEPS = 30
_LOG_DELTA_TOLERANCE = 1e-9


def place_deltas(surfaces: pd.DataFrame, atm_convention: str, log: QualityLog) -> pd.DataFrame:
    """Fill in ``strike`` from ``convention`` and ``signed_delta``, which is zero for ATM.

    A quote's own ``atm_label``, if the frame has that column, wins over ``atm_convention``. Quotes
    with a delta in the money that no strike has are dropped.
    """
    labels = surfaces.get("atm_label", pd.Series("", surfaces.index)).fillna("")
    means_forward = labels.mask(labels == "", atm_convention) == "forward"
    at_forward = (surfaces.signed_delta == 0) & means_forward
    only_delta = surfaces.strike.isna() & surfaces.moneyness.isna() & surfaces.signed_delta.notna()
    needs_strike = only_delta & ((surfaces.convention != "forward") | at_forward)
    rows = surfaces[needs_strike & (surfaces.iv > 0) & (surfaces.days > 0)]
    if rows.empty:
        return surfaces
    at_forward = at_forward[rows.index]
    is_spot_delta = rows.convention.str.startswith("spot")
    is_adjusted = rows.convention.str.endswith("pa").to_numpy()

    foreign_discount = (rows.discount * rows.forward / rows.spot).where(~rows.no_dividends)
    detail = (
        "these are spot deltas, but without strikes, or forwards and rates, they are placed as "
        "forward deltas, and strikes of long expiries can be off by 10% or more"
    )
    log.warn(rows[is_spot_delta & foreign_discount.isna()], "delta", "assumed", detail)
    delta = (rows.signed_delta / foreign_discount.where(is_spot_delta).fillna(1.0)).to_numpy()

    s = (rows.iv * np.sqrt(rows.days / 365)).to_numpy()
    delta_neutral = np.where(is_adjusted, -0.5, 0.5) * s**2
    at_the_money = np.where(at_forward, 0.0, delta_neutral)
    m = np.where(delta == 0, at_the_money, _log_moneyness(delta, s, is_adjusted))
    is_unsolved = np.isnan(m)
    problem = "no strike has this delta. Check dataset.delta_convention and the rates."
    refuse(rows[is_unsolved & (rows.signed_delta.abs() <= 0.5)], problem)
    detail = "no strike has so large a delta, under dataset.delta_convention"
    log.warn(rows[is_unsolved], "delta", "dropped", detail)

    # A forward delta needs no strike, which would tie it to a forward that is not known.
    keeps_delta = (rows.convention == "spot") & foreign_discount.isna() & ~at_forward
    strike = rows.forward.fillna(rows.spot) * np.exp(m)
    placed = surfaces.assign(strike=surfaces.strike.fillna(strike[~keeps_delta]))
    return placed.drop(rows.index[is_unsolved]).reset_index(drop=True)


def _log_moneyness(delta: Floats, s: Floats, is_adjusted: Bools) -> Floats:
    """Return the (n,) ``m`` of signed forward deltas, with NaN where there is no solution."""
    from scipy.special import ndtri

    w = np.sign(delta)
    size = np.abs(delta)
    m = s * s / 2 - w * s * ndtri(size)
    if is_adjusted.any():
        m = np.where(is_adjusted, _adjusted_log_moneyness(size, w, s, start=m), m)
    return np.where(np.isfinite(m), m, np.nan)


def _adjusted_log_moneyness(size: Floats, w: Floats, s: Floats, start: Floats) -> Floats:
    """Solve ``exp(m) N(w d2) = size`` for ``m``, with NaN where there is no solution.

    The log of an adjusted delta is concave in m. From the unadjusted strike, Newton's method
    reaches a put's only root, and the higher of a call's two, which is the one that is quoted.
    """
    from scipy.special import log_ndtr

    m = start
    for _ in range(_NEWTON_STEPS):
        d = w * (-m / s - s / 2)
        error = m + log_ndtr(d) - np.log(size)
        derivative = 1 - w / s * np.exp(-d * d / 2 - log_ndtr(d)) / np.sqrt(2 * np.pi)
        m = m - error / derivative
    return np.where(np.abs(error) < _LOG_DELTA_TOLERANCE, m, np.nan)
