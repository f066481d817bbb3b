"""From the networks' outputs to the drift and the diffusion of the adaptive SDE.

With outputs of zero these are the filters'. ``lightning_module`` has the same in torch.
"""

from collections.abc import Collection

import numpy as np
from scipy.special import softmax

from nsde_risk.engines.adaptive.filters import COVARIANCES
from nsde_risk.engines.adaptive.inputs import DRIFT_TERMS
from nsde_risk.numerics.arrays import Floats, kernel

# A coordinate's outputs. The first two and the mix are read from the index's row alone.
INDEX_SCALE, LEVERAGE, FACTOR_SCALE = 0, 1, 2
DRIFT = slice(3, 3 + DRIFT_TERMS)
MIX = slice(DRIFT.stop, DRIFT.stop + COVARIANCES)
OUTPUTS = MIX.stop

LEAST_MIX = 0.03
"""Added to the filter's weights, since a softmax cannot move a weight of zero."""


def output_units(learn: Collection[str]) -> Floats:
    """(15,) what one unit of each raw output is worth; zero for a part that is not learnt."""
    units = np.zeros(OUTPUTS)
    units[[INDEX_SCALE, FACTOR_SCALE]] = 0.3 * ("scale" in learn)
    units[DRIFT] = 0.1 * ("drift" in learn)
    units[DRIFT.start] *= 0.3  # returns are far harder to forecast than quote noise
    units[LEVERAGE], units[MIX] = 0.2 * ("correlation" in learn), "correlation" in learn
    return units


def diffusion(
    outputs: Floats, weight: float, covariances: Floats, mix: Floats, leverage: Floats
) -> Floats:
    """(T, n, n) lower-triangular matrices that turn standard shocks into errors.

    Args:
        outputs: (T, n, 15), of which the share ``weight`` is taken.
        covariances, mix: as in ``Filtered``.
        leverage: (n - 1,) the factors' usual move with the index, which the networks may rescale.
    """
    count, _, size, _ = covariances.shape
    learnt = softmax(np.log(mix + LEAST_MIX) + outputs[:, 0, MIX], axis=1)
    weights = (mix + weight * (learnt - mix))[:, None]
    mixed = weights @ covariances.reshape(count, COVARIANCES, -1)
    roots = np.linalg.cholesky(mixed.reshape(count, size, size))
    # The index has its own filter: here it only shifts the others, by its recent betas.
    roots[:, :, 0] /= roots[:, :1, 0]
    roots[:, 1:, 0] += weight * outputs[:, :1, LEVERAGE] * leverage
    log_scale = np.hstack([outputs[:, :1, INDEX_SCALE], outputs[:, 1:, FACTOR_SCALE]])
    roots *= np.exp(weight * log_scale)[:, None]
    return roots


@kernel
def standardised(roots: Floats, errors: Floats) -> Floats:
    """(T, n) the shocks that (T, n, n) lower-triangular ``roots`` turn into ``errors``."""
    shocks = np.empty(errors.shape)
    for t in range(len(errors)):
        for i in range(errors.shape[1]):
            rest = errors[t, i]
            for j in range(i):
                rest -= roots[t, i, j] * shocks[t, j]
            shocks[t, i] = rest / roots[t, i, i]
    return shocks
