"""Strikes from deltas that are not plain forward deltas, as FX markets quote them.

With ``m = ln(K / F)``, total volatility ``s`` and ``w = +1`` for a call or ``-1`` for a put, the
forward delta is ``w N(w d1)``, and the premium-adjusted one is ``w exp(m) N(w d2)``. A spot delta
is either of them times the foreign discount factor, ``D F / S``.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nsde_risk.io.quotes.checks.log import Log, refuse

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Floats


def place_deltas(surfaces: pd.DataFrame, atm_convention: str, log: Log) -> pd.DataFrame:
    """Fill in ``strike`` from ``convention`` and ``signed_delta``, which is zero for ATM.

    A quote's own ``atm_label``, if the frame has that column, wins over ``atm_convention``.
    """
    labels = surfaces.get("atm_label", pd.Series("", surfaces.index)).fillna("")
    means_forward = labels.mask(labels == "", atm_convention) == "forward"
    wanted = surfaces.strike.isna() & surfaces.moneyness.isna() & surfaces.signed_delta.notna()
    at_forward = (surfaces.signed_delta == 0) & means_forward
    wanted &= (surfaces.convention != "forward") | at_forward
    rows = surfaces[wanted & (surfaces.iv > 0) & (surfaces.days > 0)]
    if rows.empty:
        return surfaces
    spot_delta, adjusted = (
        rows.convention.str.startswith("spot"),
        rows.convention.str.endswith("pa"),
    )
    foreign = (rows.discount * rows.forward / rows.spot).where(~rows.no_dividends)
    detail = (
        "these are spot deltas, but without strikes, or forwards and rates, they are placed as "
        "forward deltas, and strikes of long expiries can be off by 10% or more"
    )
    log.warn(rows[spot_delta & foreign.isna()], "delta", "assumed", detail)
    delta = (rows.signed_delta / foreign.where(spot_delta).fillna(1.0)).to_numpy()
    s = (rows.iv * np.sqrt(rows.days / 365)).to_numpy()
    m = _log_moneyness(delta, s, adjusted.to_numpy())
    neutral = np.where(adjusted, -0.5, 0.5) * s**2
    m[delta == 0] = np.where(at_forward[rows.index], 0.0, neutral)[delta == 0]
    problem = "no strike has this delta. Check dataset.delta_convention and the rates."
    refuse(rows[np.isnan(m) & (rows.signed_delta.abs() <= 0.5)], problem)
    detail = "no strike has so large a delta, under dataset.delta_convention"
    log.warn(rows[np.isnan(m)], "delta", "dropped", detail)
    # A forward delta needs no strike, which would tie it to a forward that is not known.
    keeps_delta = (rows.convention == "spot") & foreign.isna() & ~at_forward[rows.index]
    strike = (rows.forward.fillna(rows.spot) * np.exp(m))[~keeps_delta]
    placed = surfaces.assign(strike=surfaces.strike.fillna(strike))
    return placed.drop(rows.index[np.isnan(m)]).reset_index(drop=True)


def _log_moneyness(delta: Floats, s: Floats, adjusted: np.ndarray) -> Floats:
    """(n,) from signed forward deltas; NaN where there is no solution."""
    from scipy.special import log_ndtr, ndtri

    side, size = np.sign(delta), np.abs(delta)
    plain = s * s / 2 - side * s * ndtri(size)
    # The log of an adjusted delta is concave in m. From the plain strike, Newton's method
    # reaches a put's only root, and the higher of a call's two, which is the one that is quoted.
    m, error = plain, np.zeros(len(s))
    for _ in range(30 * adjusted.any()):
        d = side * (-m / s - s / 2)
        error = m + log_ndtr(d) - np.log(size)
        m = m - error / (1 - side / s * np.exp(-d * d / 2 - log_ndtr(d)) / np.sqrt(2 * np.pi))
    result = np.where(adjusted, np.where(np.abs(error) < 1e-9, m, np.nan), plain)
    return np.where(np.isfinite(result), result, np.nan)
