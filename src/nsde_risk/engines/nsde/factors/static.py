"""The search for a ``static`` factor: the one that leaves the fewest days with static arbitrage."""

from typing import NamedTuple, Self

import numpy as np
import scipy
from scipy.sparse import csr_array

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.arbitrage.rows import TOLERANCE
from nsde_risk.engines.nsde.factors.kernels import count_outside, mean_relative_errors
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import Lattice

_TIE_BREAK_DAYS = 500
"""The error that breaks ties is measured on at most this many evenly spaced days."""
_LEAST_PRICE = 1e-6
"""In that error, a price over vega counts as at least this, since it divides."""
_POPULATION_PER_CANDIDATE = 10
_GENERATIONS = 100
"""The size of the differential evolution's population, and the most generations that it runs."""


class CentredConstraints(NamedTuple):
    """The R conditions against static arbitrage, as ``rows @ centred + slack >= 0``.

    They are the paper's ``A c >= b``, written in ``centred = c / vega - mean``.

    Attributes:
        rows: (R, N).
        slack: (R,) positive: how far the mean surface is from breaking each.
    """

    rows: csr_array
    slack: Floats

    @classmethod
    def on_lattice(cls, lattice: Lattice, vega: Floats, mean: Floats) -> Self:
        """Rewrite a lattice's conditions, given its (N,) vegas and mean prices over vega."""
        constraints = lattice_constraints(lattice).essential
        rows = constraints.to_matrix(len(lattice)).multiply(vega).tocsr()
        # Half the tolerance: a point on a face must still pass as arbitrage-free after rounding.
        slack = np.maximum(rows @ mean - constraints.bound, 0) + TOLERANCE / 2
        return cls(rows, slack)


def static_direction(
    centred: Floats,
    mean: Floats,
    earlier: Floats,
    candidates: Floats,
    constraints: CentredConstraints,
    seed: int,
) -> Floats:
    """Return the (N,) unit mix of the candidates that leaves the fewest days with arbitrage.

    A day's prices are rebuilt from the earlier factors and the new one. Ties go to the smaller
    MAPE. A count has no gradient, so the search is by differential evolution.

    Args:
        centred: (T, N) the training days' prices over vega, less their (N,) ``mean``.
        earlier: (j, N) the orthonormal directions of the factors that are already chosen.
        candidates: (K, N) orthonormal directions, at right angles to those.
    """
    earlier_scores = earlier @ centred.T
    candidate_scores = candidates @ centred.T
    earlier_rows = constraints.rows @ earlier.T
    candidate_rows = constraints.rows @ candidates.T

    sample = centred[:: 1 + len(centred) // _TIE_BREAK_DAYS]
    sample_residual = sample - sample @ earlier.T @ earlier
    inverse_prices = 1 / np.maximum(sample + mean, _LEAST_PRICE)

    def loss(mix: Floats) -> float:
        mix = mix / np.linalg.norm(mix)
        points = np.vstack([earlier_scores, mix @ candidate_scores])
        rows = np.ascontiguousarray(np.column_stack([earlier_rows, candidate_rows @ mix]))
        days_with_arbitrage = count_outside(points, rows, constraints.slack)

        direction = mix @ candidates
        scores = sample_residual @ direction
        mape = mean_relative_errors(sample_residual, scores, direction, inverse_prices).mean()
        # The second term is below one, so it only breaks ties.
        return days_with_arbitrage + float(mape / (1 + mape))

    # A direction and its opposite are the same factor, so the first weight need not be negative.
    bounds = [(0.0, 1.0)] + [(-1.0, 1.0)] * (len(candidates) - 1)
    first_candidate_alone = np.eye(len(candidates))[0]
    best_mix = scipy.optimize.differential_evolution(
        loss,
        bounds,
        x0=first_candidate_alone,
        popsize=_POPULATION_PER_CANDIDATE,
        maxiter=_GENERATIONS,
        tol=0,
        polish=False,
        rng=seed,
    ).x
    return np.asarray(best_mix / np.linalg.norm(best_mix) @ candidates)
