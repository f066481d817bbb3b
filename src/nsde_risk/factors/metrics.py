"""How well factors reconstruct prices: MAPE, PDA and PSAS."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.factors.drift import no_arbitrage_drift
from nsde_risk.factors.model import FactorModel

_WORTHLESS = 1e-8
"""A normalised price below this has no meaningful percentage error, and is left out of MAPE."""


def factor_metrics(factors: FactorModel, histories: Mapping[str, SurfaceHistory]) -> pd.DataFrame:
    """One row for each number of secondary factors, from none to all. Shares are fractions.

    Columns:
        mape: mean absolute error of reconstructed prices, relative to the price.
        pda: share of the variance of the no-arbitrage drift that the basis cannot span.
        psas: share of days whose reconstruction has static arbitrage.
        magnitude: range of the row's last factor over the first's, for unit basis vectors.
    """
    prices = np.vstack([history.prices for history in histories.values()])
    z = np.vstack([no_arbitrage_drift(history) for history in histories.values()]) / factors.vega
    z -= z.mean(axis=0)
    scores, lengths = factors.encode(prices), np.linalg.norm(factors.basis, axis=1)
    spanned = np.cumsum(np.sum((z @ factors.basis.T / lengths) ** 2, axis=0)) / np.sum(z**2)
    ranges = np.ptp(scores, axis=0) * lengths
    constraints, priced = lattice_constraints(factors.lattice), prices > _WORTHLESS
    rows = []
    for count in range(factors.primary, len(factors.basis) + 1):
        rebuilt = factors.decode(scores[:, :count])
        rows.append(
            {
                "mape": np.mean(np.abs(rebuilt[priced] / prices[priced] - 1)),
                "pda": max(1 - spanned[count - 1], 0.0),
                "psas": constraints.violated(np.ascontiguousarray(rebuilt.T)).mean(),
                "magnitude": ranges[count - 1] / ranges[0],
            }
        )
    return pd.DataFrame(rows).rename_axis("secondary")
