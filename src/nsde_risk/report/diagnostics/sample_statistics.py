"""Series and sample statistics that the diagnostics share."""

import numpy as np

from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats

MIN_SAMPLE = 20
"""Fewer test days than this get no statistics of their own."""


def factor_names(factors: FactorModel) -> list[str]:
    """``xi1`` to ``xid``, then ``secondary1`` to ``secondaryq``."""
    primary = [f"xi{i + 1}" for i in range(factors.primary)]
    return primary + [f"secondary{i + 1}" for i in range(factors.secondary)]


def log_returns(history: SurfaceHistory) -> Floats:
    """(moves,) daily changes of ln S; a change across a gap is left out."""
    return np.diff(np.log(history.spot))[history.is_move]


def correlation(x: Floats, y: Floats) -> float:
    """Pearson's; NaN if either series is constant."""
    return float(np.corrcoef(x, y)[0, 1]) if np.ptp(x) > 0 and np.ptp(y) > 0 else np.nan


def autocorrelation(series: Floats, lags: int) -> Floats:
    """(lags,) from lag one on."""
    from statsmodels.tsa.stattools import acf

    return np.asarray(acf(series, nlags=lags, fft=True)[1:])
