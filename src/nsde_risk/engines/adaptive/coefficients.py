"""From the networks' outputs to the drift and the diffusion of the adaptive SDE.

The SDE has n coordinates: the index, and then the factors of log volatility. The networks give 15
outputs for each coordinate. Outputs of zero leave the filters nearly as they are, since only
``LEAST_MIX`` then acts. ``lightning_module`` has the same formulas in torch, for training.
"""

from collections.abc import Collection

import numpy as np
from scipy.special import softmax

from nsde_risk.engines.adaptive.filters import COVARIANCES
from nsde_risk.engines.adaptive.inputs import DRIFT_TERMS
from nsde_risk.numerics.arrays import Floats

# Where each of a coordinate's outputs lies. INDEX_SCALE, LEVERAGE and MIX are read from the index's
# row alone, and FACTOR_SCALE from the rows of the factors.
INDEX_SCALE = 0
LEVERAGE = 1
FACTOR_SCALE = 2
DRIFT = slice(3, 3 + DRIFT_TERMS)
MIX = slice(DRIFT.stop, DRIFT.stop + COVARIANCES)
OUTPUTS = MIX.stop

LEAST_MIX = 0.03
"""Added to the filter's weights, since a softmax cannot move a weight of zero."""

# What a raw output of one adds to a log scale, to the multiple of a drift term, to the multiple of
# the leverage effect, and to the log weight of a covariance.
_SCALE_UNIT = 0.3
_DRIFT_UNIT = 0.1
_LEVERAGE_UNIT = 0.2
_MIX_UNIT = 1.0
_INDEX_DRIFT_SHARE = 0.3
"""The index gets this share of ``_DRIFT_UNIT``: returns are far harder to forecast than noise."""


def output_units(learn: Collection[str]) -> Floats:
    """Return the (15,) factors that turn raw outputs into corrections.

    Args:
        learn: the coefficients that the networks correct. The others' outputs get a factor of zero.
    """
    units = np.zeros(OUTPUTS)
    if "scale" in learn:
        units[INDEX_SCALE] = _SCALE_UNIT
        units[FACTOR_SCALE] = _SCALE_UNIT
    if "drift" in learn:
        units[DRIFT] = _DRIFT_UNIT
        units[DRIFT.start] *= _INDEX_DRIFT_SHARE
    if "correlation" in learn:
        units[LEVERAGE] = _LEVERAGE_UNIT
        units[MIX] = _MIX_UNIT
    return units


def diffusion(
    outputs: Floats, network_weight: float, covariances: Floats, mix: Floats, leverage: Floats
) -> Floats:
    """Return the (T, n, n) lower-triangular matrices L that turn standard shocks into errors.

    With w for ``network_weight``, each day's L is built in four steps:

    1. The covariances are averaged with the weights ``mix + w (learnt - mix)``, where ``learnt``
       is ``softmax(ln(mix + LEAST_MIX) + the MIX outputs)``. L is that average's Cholesky factor.
    2. The first column is divided by its first entry, so that it holds each coordinate's beta to
       the index. The index's scale has a filter of its own, which must not count twice.
    3. The factors' betas gain ``w * the LEVERAGE output * leverage``.
    4. Each column is multiplied by ``exp(w * its coordinate's scale output)``.

    Args:
        outputs: (T, n, 15) the networks' corrections.
        network_weight: the share of those corrections that is taken.
        covariances: (T, 4, n, n) the filters' four estimates of the covariance of the errors.
        mix: (4,) the filters' weights on those estimates.
        leverage: (n - 1,) the factors' usual move with the index.
    """
    days, _, coordinates, _ = covariances.shape
    learnt_mix = softmax(np.log(mix + LEAST_MIX) + outputs[:, 0, MIX], axis=1)
    weights = mix + network_weight * (learnt_mix - mix)
    mixed = weights[:, None] @ covariances.reshape(days, COVARIANCES, -1)
    roots = np.linalg.cholesky(mixed.reshape(days, coordinates, coordinates))

    roots[:, :, 0] /= roots[:, :1, 0]
    roots[:, 1:, 0] += network_weight * outputs[:, :1, LEVERAGE] * leverage

    log_scale = np.hstack([outputs[:, :1, INDEX_SCALE], outputs[:, 1:, FACTOR_SCALE]])
    roots *= np.exp(network_weight * log_scale)[:, None]
    return roots


def standardised(roots: Floats, errors: Floats) -> Floats:
    """Return the (T, n) shocks that solve ``roots[t] @ shocks[t] = errors[t]`` on each day t.

    This is forward substitution, on all days at once.

    Args:
        roots: (T, n, n) lower-triangular matrices. A further row, such as today's, is ignored.
    """
    roots = roots[: len(errors)]
    shocks = np.empty(errors.shape)
    for i in range(errors.shape[1]):
        explained = np.einsum("tj,tj->t", roots[:, i, :i], shocks[:, :i])
        shocks[:, i] = (errors[:, i] - explained) / roots[:, i, i]
    return shocks
