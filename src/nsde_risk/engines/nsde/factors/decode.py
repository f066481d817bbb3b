"""The decoding of factors, one at a time, each from what the earlier ones leave.

This is the paper's section 3.2. Prices are divided by their mean vega throughout, so that an error
in any of them counts like an error in volatility.
"""

from collections.abc import Mapping

import numpy as np

from nsde_risk.engines.nsde.factors.drift import no_arbitrage_drift
from nsde_risk.engines.nsde.factors.liquid import extend_to_all_nodes, liquid_nodes, on_nodes
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.factors.polytope import Polytope
from nsde_risk.engines.nsde.factors.settings import MAX_PRIMARY, Decoder, FactorSettings
from nsde_risk.engines.nsde.factors.static import CentredConstraints, static_direction
from nsde_risk.errors import InputError
from nsde_risk.learning.training_setup import Part
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import Lattice

FACTOR_RANGE = 0.1
"""Each factor is scaled to this range over the training days. The boundary constants and the taming
of the Euler scheme assume factors of this size."""

_LEAST_VEGA = 1e-8
"""A node whose mean vega is smaller has no time value, and cannot be divided by that vega."""
_STATIC_COMPONENTS = 6
"""A static factor is a mix of this many of the residual's first principal components."""
_LEAST_VARIANCE_SHARE = 1e-13
_LEAST_VARIANCE_PER_VALUE = 1e-20
"""A principal component is taken for rounding unless its sum of squares exceeds both that share of
the data's, and this much for each value in the data."""
_LEAST_MOVEMENT_SHARE = 1e-9
"""Prices count as still along a user's direction if no more than this share of their norm lies
along it."""


def decode_factors(
    histories: Mapping[str, SurfaceHistory], settings: FactorSettings
) -> FactorModel:
    """Fit one price basis to the pooled training days of all underlyings.

    Each primary factor is a unit direction in the (T, N) residual that the earlier ones leave:
    ``statistical`` minimises the error of prices, ``dynamic`` the drift that the basis cannot span,
    and ``static`` the days with arbitrage. Secondary factors are principal components of the rest.
    """
    if not settings.liquid_delta:
        return _decode_on_all_nodes(histories, settings)
    liquid = liquid_nodes(histories, settings.liquid_delta)
    liquid_factors = _decode_on_all_nodes(on_nodes(histories, liquid), settings)
    # A wing may have no vega at all, and here it only sets the unit of that node's basis.
    vega = np.maximum(_mean_vega(histories), _LEAST_VEGA)
    return extend_to_all_nodes(liquid_factors, histories, liquid, vega)


def _decode_on_all_nodes(
    histories: Mapping[str, SurfaceHistory], settings: FactorSettings
) -> FactorModel:
    """Choose the factors' directions, scale them, and find the polytope of the primary ones."""
    lattice = next(iter(histories.values())).lattice
    prices = np.vstack([history.prices for history in histories.values()])
    vega = _mean_vega(histories)
    _check_vega(vega, lattice)
    mean = prices.mean(axis=0) / vega
    centred = prices / vega - mean
    constraints = CentredConstraints.on_lattice(lattice, vega, mean)

    if settings.decoder is None:
        kinds = tuple(settings.kinds)
        _check_rank(centred, len(kinds), settings.secondary)
        primary = np.empty((0, len(lattice)))
        for kind in kinds:
            if kind == "statistical":
                direction = _principal_components(centred, primary)[0]
            elif kind == "dynamic":
                direction = _dynamic_direction(histories, vega, primary)
            else:
                candidates = _principal_components(centred, primary)[:_STATIC_COMPONENTS]
                direction = static_direction(
                    centred, mean, primary, candidates, constraints, settings.seed
                )
            primary = np.vstack([primary, direction])
    else:
        primary = _user_directions(settings.decoder, centred, lattice)
        kinds = (settings.decoder.kind.__name__,) * len(primary)
        _check_rank(centred, len(kinds), settings.secondary)

    secondary = _principal_components(centred, primary)[: settings.secondary]
    basis = _scaled_basis(np.vstack([primary, secondary]), centred)
    polytope = Polytope.around_origin(constraints.rows @ basis[: len(kinds)].T, constraints.slack)
    return FactorModel(lattice, kinds, vega, mean, basis, polytope)


def _mean_vega(histories: Mapping[str, SurfaceHistory]) -> Floats:
    """Return each node's vega, (N,), averaged over the days of all underlyings."""
    lattice = next(iter(histories.values())).lattice
    vols = np.vstack([history.vols for history in histories.values()])
    return np.asarray(black.vega(lattice.m, vols * np.sqrt(lattice.tau), lattice.tau).mean(axis=0))


def _principal_components(centred: Floats, removed: Floats) -> Floats:
    """Return the principal components of (T, N) data, as unit rows with the largest first.

    Args:
        removed: (j, N) orthonormal directions, whose parts are first taken out of the data.
    """
    residual = centred - centred @ removed.T @ removed
    sums_of_squares, vectors = np.linalg.eigh(residual.T @ residual)
    rounding = max(
        _LEAST_VARIANCE_SHARE * np.sum(centred**2), _LEAST_VARIANCE_PER_VALUE * centred.size
    )
    smallest_first = vectors.T[sums_of_squares > rounding]
    return smallest_first[::-1]


def _dynamic_direction(
    histories: Mapping[str, SurfaceHistory], vega: Floats, earlier: Floats
) -> Floats:
    """Return the (N,) direction that spans most of the no-arbitrage drift left by ``earlier``."""
    z = np.vstack([no_arbitrage_drift(history) for history in histories.values()]) / vega
    return np.asarray(_principal_components(z - z.mean(axis=0), earlier)[0])


def _user_directions(part: Part, centred: Floats, lattice: Lattice) -> Floats:
    """Run a user's decoder, check its rows, and return them orthonormalised as (d, N)."""
    decoder: Decoder = part.build("factors")
    rows = np.asarray(decoder.directions(centred.copy(), lattice), np.float64)
    name = f"factors: {part.kind.__name__}.directions"
    if rows.ndim != 2 or rows.shape[1] != len(lattice) or not 1 <= len(rows) <= MAX_PRIMARY:
        raise InputError(
            f"{name} must return 1 to {MAX_PRIMARY} rows of {len(lattice)} nodes, and not the "
            f"shape {rows.shape}."
        )
    if not np.isfinite(rows).all() or np.linalg.matrix_rank(rows) < len(rows):
        raise InputError(f"{name} must return finite rows, of which none is a mix of the others.")
    directions = np.linalg.qr(rows.T).Q.T
    least_movement = _LEAST_MOVEMENT_SHARE * np.linalg.norm(centred)
    if np.linalg.matrix_rank(centred @ directions.T, least_movement) < len(rows):
        raise InputError(f"{name} gives a direction in which the training prices never move.")
    return np.asarray(directions)


def _scaled_basis(directions: Floats, centred: Floats) -> Floats:
    """Scale (d + q, N) unit directions so that each factor spans ``FACTOR_RANGE`` in training."""
    # The sign of a component is arbitrary; make each factor raise prices on the whole.
    signs = np.where(directions.sum(axis=1) < 0, -1, 1)
    directions = directions * signs[:, None]
    ranges = np.ptp(centred @ directions.T, axis=0)
    return np.asarray(directions * (ranges / FACTOR_RANGE)[:, None])


def _check_vega(vega: Floats, lattice: Lattice) -> None:
    """Refuse a node whose prices cannot be divided by its vega."""
    if (vega < _LEAST_VEGA).any():
        node = int(vega.argmin())
        raise InputError(
            f"The option at {lattice.days[node]:g} days, {lattice.labels[node]} has no time value "
            "in training, so it cannot be weighted by vega. Remove that point from the data."
        )


def _check_rank(centred: Floats, primary: int, secondary: int) -> None:
    """Refuse more factors than there are directions in which the (T, N) prices move."""
    nodes = centred.shape[1]
    rank = len(_principal_components(centred, removed=np.empty((0, nodes))))
    room_for_secondary = rank - primary
    if room_for_secondary < secondary:
        shorten = ", and shorten factors.kinds" if room_for_secondary < 0 else ""
        raise InputError(
            f"{primary} primary and {secondary} secondary factors are too many: the training "
            f"surfaces ({nodes} nodes) move in only {rank} directions. Set "
            f"secondary.count={max(room_for_secondary, 0)}{shorten}."
        )
