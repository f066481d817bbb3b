"""Decode factors one at a time, each from what the earlier ones leave."""

from collections.abc import Mapping

import numpy as np
import scipy
from scipy.sparse import csr_array

from nsde_risk.arbitrage.constraints import TOLERANCE, lattice_constraints
from nsde_risk.engines.nsde.factors.drift import no_arbitrage_drift
from nsde_risk.engines.nsde.factors.liquid import extended, liquid_nodes, on_nodes
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.factors.polytope import Polytope
from nsde_risk.engines.nsde.factors.settings import MAX_PRIMARY, Decoder, FactorSettings
from nsde_risk.errors import InputError
from nsde_risk.learning.training_setup import Part
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, kernel
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import Lattice

FACTOR_RANGE = 0.1
"""The boundary constants and the taming of the Euler scheme assume factors of this size."""
_LEAST_VEGA = 1e-8
_STATIC_COMPONENTS = 6
_TIE_BREAK_DAYS = 500


def decode_factors(
    histories: Mapping[str, SurfaceHistory], settings: FactorSettings
) -> FactorModel:
    """Fit one price basis to the pooled training days of all underlyings: the paper's section 3.2.

    Each primary factor is a unit direction in the (T, N) residual that the earlier ones leave:
    ``statistical`` minimises the error of prices, ``dynamic`` the drift that the basis cannot span,
    and ``static`` the days with arbitrage. Secondary factors are principal components of the rest.
    """
    if not settings.liquid_delta:
        return _decode(histories, settings)
    liquid = liquid_nodes(histories, settings.liquid_delta)
    factors = _decode(on_nodes(histories, liquid), settings)
    # A wing may have no vega at all, and here it only sets the unit of that node's basis.
    return extended(factors, histories, liquid, np.maximum(_mean_vega(histories), _LEAST_VEGA))


def _mean_vega(histories: Mapping[str, SurfaceHistory]) -> Floats:
    lattice = next(iter(histories.values())).lattice
    vols = np.vstack([history.vols for history in histories.values()])
    return np.asarray(black.vega(lattice.m, vols * np.sqrt(lattice.tau), lattice.tau).mean(axis=0))


def _decode(histories: Mapping[str, SurfaceHistory], settings: FactorSettings) -> FactorModel:
    lattice = next(iter(histories.values())).lattice
    prices = np.vstack([history.prices for history in histories.values()])
    vega = _mean_vega(histories)
    if (vega < _LEAST_VEGA).any():
        node = int(vega.argmin())
        raise InputError(
            f"The option at {lattice.days[node]:g} days, {lattice.labels[node]} has no time value "
            "in training, so it cannot be weighted by vega. Remove that point from the data."
        )
    mean = prices.mean(axis=0) / vega
    centred = prices / vega - mean
    if settings.decoder is None:
        kinds = tuple(settings.kinds)
        directions = np.empty((0, len(lattice)))
    else:
        directions = _own_directions(settings.decoder, centred, lattice)
        kinds = (settings.decoder.kind.__name__,) * len(directions)
    _check_rank(centred, len(kinds), settings.secondary)

    constraints = lattice_constraints(lattice).essential
    rows = constraints.to_matrix(len(lattice)).multiply(vega).tocsr()
    # Half the tolerance: a point on a face must still pass as arbitrage-free after rounding.
    slack = np.maximum(rows @ mean - constraints.bound, 0) + TOLERANCE / 2

    for kind in kinds[len(directions) :]:
        components = _principal_components(centred, directions)
        if kind == "statistical":
            direction = components[0]
        elif kind == "dynamic":
            z = np.vstack([no_arbitrage_drift(history) for history in histories.values()]) / vega
            direction = _principal_components(z - z.mean(axis=0), directions)[0]
        else:
            candidates = components[:_STATIC_COMPONENTS]
            direction = _static_direction(
                centred, mean, directions, candidates, rows, slack, settings.seed
            )
        directions = np.vstack([directions, direction])
    secondary = _principal_components(centred, directions)[: settings.secondary]
    directions = np.vstack([directions, secondary])

    # The sign of a component is arbitrary; make each factor raise prices on the whole.
    directions *= np.where(directions.sum(axis=1) < 0, -1, 1)[:, None]
    basis = directions * (np.ptp(centred @ directions.T, axis=0) / FACTOR_RANGE)[:, None]
    polytope = Polytope.around_origin(rows @ basis[: len(kinds)].T, slack)
    return FactorModel(lattice, kinds, vega, mean, basis, polytope)


def _own_directions(part: Part, centred: Floats, lattice: Lattice) -> Floats:
    """(d, N) orthonormal rows, from those of a user's decoder."""
    decoder: Decoder = part.build("factors")
    given = np.asarray(decoder.directions(centred.copy(), lattice), np.float64)
    name = f"factors: {part.kind.__name__}.directions"
    if given.ndim != 2 or given.shape[1] != len(lattice) or not 1 <= len(given) <= MAX_PRIMARY:
        raise InputError(
            f"{name} must return 1 to {MAX_PRIMARY} rows of {len(lattice)} nodes, and not the "
            f"shape {given.shape}."
        )
    if not np.isfinite(given).all() or np.linalg.matrix_rank(given) < len(given):
        raise InputError(f"{name} must return finite rows, of which none is a mix of the others.")
    directions = np.linalg.qr(given.T)[0].T
    if np.linalg.matrix_rank(centred @ directions.T, 1e-9 * np.linalg.norm(centred)) < len(given):
        raise InputError(f"{name} gives a direction in which the training prices never move.")
    return np.asarray(directions)


def _check_rank(centred: Floats, primary: int, secondary: int) -> None:
    rank = len(_principal_components(centred, np.empty((0, centred.shape[1]))))
    room = rank - primary
    if room < secondary:
        shorten = ", and shorten factors.kinds" if room < 0 else ""
        raise InputError(
            f"{primary} primary and {secondary} secondary factors are too many: the training "
            f"surfaces ({centred.shape[1]} nodes) move in only {rank} directions. Set "
            f"secondary.count={max(room, 0)}{shorten}."
        )


def _principal_components(centred: Floats, removed: Floats) -> Floats:
    """Unit rows, largest first, of (T, N) data without the orthonormal ``removed`` rows."""
    residual = centred - centred @ removed.T @ removed
    variances, vectors = np.linalg.eigh(residual.T @ residual)
    floor = max(1e-13 * np.sum(centred**2), 1e-20 * centred.size)
    return vectors.T[variances > floor][::-1]


def _static_direction(
    centred: Floats,
    mean: Floats,
    earlier: Floats,
    candidates: Floats,
    rows: csr_array,
    slack: Floats,
    seed: int,
) -> Floats:
    """The unit mix of (K, N) candidates that leaves the fewest days with arbitrage.

    Ties go to the smaller MAPE, measured on at most a few hundred evenly spaced days.
    """
    known_scores, scores = earlier @ centred.T, candidates @ centred.T
    known_rows, candidate_rows = rows @ earlier.T, rows @ candidates.T
    sample = centred[:: 1 + len(centred) // _TIE_BREAK_DAYS]
    residual, relative = sample - sample @ earlier.T @ earlier, 1 / np.maximum(sample + mean, 1e-6)

    def loss(mix: Floats) -> float:
        mix = mix / np.linalg.norm(mix)
        points = np.vstack([known_scores, mix @ scores])
        faces = np.ascontiguousarray(np.column_stack([known_rows, candidate_rows @ mix]))
        direction = mix @ candidates
        mape = _relative_errors(residual, residual @ direction, direction, relative).mean()
        # The second term is below one, so it only breaks ties.
        return _count_outside(points, faces, slack) + float(mape / (1 + mape))

    first = np.eye(len(candidates))[0]
    bounds = [(0.0, 1.0)] + [(-1.0, 1.0)] * (len(candidates) - 1)
    best = scipy.optimize.differential_evolution(
        loss, bounds, x0=first, popsize=10, maxiter=100, tol=0, polish=False, rng=seed
    ).x
    return np.asarray(best / np.linalg.norm(best) @ candidates)


@kernel
def _relative_errors(
    residual: Floats, scores: Floats, direction: Floats, relative: Floats
) -> Floats:
    """(N,) the mean over T days of ``|residual - outer(scores, direction)| * relative``."""
    errors, share = np.zeros(len(direction)), 1 / len(scores)
    for t in range(len(scores)):
        for node in range(len(direction)):
            error = abs(residual[t, node] - scores[t] * direction[node])
            errors[node] += error * relative[t, node] * share
    return errors


@kernel
def _count_outside(points: Floats, faces: Floats, slack: Floats) -> int:
    """How many of the (d, T) points break any row of ``faces @ point + slack >= 0``."""
    size, days = points.shape
    block, count = 128, 0
    low, high = np.empty(size), np.empty(size)
    value, worst, bound = np.empty(block), np.empty(block), np.empty(len(slack))
    for first in range(0, days, block):
        width = min(block, days - first)
        # Neighbouring days are alike, so their bounding box clears most rows at once.
        for r in range(len(slack)):
            bound[r] = slack[r]
        for j in range(size):
            low[j] = high[j] = points[j, first]
            for t in range(first, first + width):
                low[j], high[j] = min(low[j], points[j, t]), max(high[j], points[j, t])
            for r in range(len(slack)):
                bound[r] += min(faces[r, j] * low[j], faces[r, j] * high[j])
        for t in range(width):
            worst[t] = 0.0
        for r in range(len(slack)):
            if bound[r] < 0:
                for t in range(width):
                    value[t] = slack[r]
                for j in range(size):
                    weight, part = faces[r, j], points[j, first : first + width]
                    for t in range(width):
                        value[t] += weight * part[t]
                for t in range(width):
                    worst[t] = min(worst[t], value[t])
        for t in range(width):
            count += worst[t] < 0
    return count
