"""How well factors reconstruct prices, by the three measures of the paper's section 3.2.

MAPE is the mean absolute percentage error, PDA the proportion of dynamic arbitrage, and PSAS the
proportion of statically arbitrageable samples.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.constraints import Constraints, lattice_constraints
from nsde_risk.engines.nsde.factors.drift import no_arbitrage_drift
from nsde_risk.engines.nsde.factors.liquid import on_nodes
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats

_WORTHLESS = 1e-8
"""A normalised price below this has no meaningful percentage error, and is left out of MAPE."""


def factor_metrics(
    factors: FactorModel,
    histories: Mapping[str, SurfaceHistory],
    since: np.datetime64 | None = None,
) -> pd.DataFrame:
    """Return a table with a row for each number of secondary factors, from none to all.

    Shares are fractions. With ``since``, only the days from then on are scored. Factors that were
    decoded on the liquid nodes are scored on those alone.

    Columns:
        mape: mean absolute error of reconstructed prices, relative to the price.
        pda: share of the variance of the no-arbitrage drift that the basis cannot span.
        psas: share of days whose reconstruction has static arbitrage.
        magnitude: range of the row's last factor over the first's, for unit basis vectors.
    """
    histories = on_nodes(histories, factors.liquid)
    factors = factors.on_liquid_nodes
    prices = np.vstack([history.prices for history in histories.values()])
    z = np.vstack([no_arbitrage_drift(history) for history in histories.values()]) / factors.vega
    if since is not None:
        is_scored = np.concatenate([history.dates >= since for history in histories.values()])
        prices = prices[is_scored]
        z = z[is_scored]
    z -= z.mean(axis=0)

    # The rows of the basis are orthogonal, so the shares of z that they span add up.
    basis_lengths = np.linalg.norm(factors.basis, axis=1)
    z_along_basis = z @ factors.basis.T / basis_lengths
    share_spanned = np.cumsum(np.sum(z_along_basis**2, axis=0)) / np.sum(z**2)
    scores = factors.encode(prices)
    ranges = np.ptp(scores, axis=0) * basis_lengths

    constraints = lattice_constraints(factors.lattice)
    rows = []
    for count in range(factors.primary, len(factors.basis) + 1):
        fit = reconstruction_metrics(prices, factors.decode(scores[:, :count]), constraints)
        rows.append(
            {
                "mape": fit["mape"],
                "pda": max(1 - share_spanned[count - 1], 0.0),
                "psas": fit["psas"],
                "magnitude": ranges[count - 1] / ranges[0],
            }
        )
    return pd.DataFrame(rows).rename_axis("secondary")


def reconstruction_metrics(
    prices: Floats, rebuilt: Floats, constraints: Constraints
) -> dict[str, float]:
    """Return the ``mape`` and the ``psas`` of (T, N) normalised calls rebuilt from factors."""
    has_value = prices > _WORTHLESS
    return {
        "mape": float(np.mean(np.abs(rebuilt[has_value] / prices[has_value] - 1))),
        "psas": float(constraints.violated(np.ascontiguousarray(rebuilt.T)).mean()),
    }
