"""Series and sample statistics that the diagnostics share."""

import numpy as np

from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats

MIN_SAMPLE = 20
"""Fewer test days than this get no statistics of their own."""


def factor_names(factors: FactorModel) -> list[str]:
    """Name the d primary and q secondary factors: ``xi1`` to ``xid``, then ``secondary1`` on."""
    primary = [f"xi{i + 1}" for i in range(factors.primary)]
    return primary + [f"secondary{i + 1}" for i in range(factors.secondary)]


def log_returns(history: SurfaceHistory) -> Floats:
    """Return the daily changes of ln(spot), with shape (moves,). One across a gap is left out."""
    return np.diff(np.log(history.spot))[history.is_move]


def correlation(x: Floats, y: Floats) -> float:
    """Return Pearson's correlation, or NaN if either series is constant."""
    return float(np.corrcoef(x, y)[0, 1]) if np.ptp(x) > 0 and np.ptp(y) > 0 else np.nan


def autocorrelation(series: Floats, lags: int) -> Floats:
    """Return the autocorrelations at lags one to ``lags``, with shape (lags,)."""
    from statsmodels.tsa.stattools import acf

    return np.asarray(acf(series, nlags=lags, fft=True)[1:])
