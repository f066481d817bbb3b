"""A quick pass through a ReLU network, for points that lie close together.

Paths that set out from one market stay near each other for days. Over such a cluster most units
are off at every point, or on at every point, and so are linear. Only the few that *bend* within it
add anything new. So the values that enter each layer's ReLU are kept in the form::

    mix @ basis

The rows of ``basis`` are a constant one, the inputs, and the bending units of earlier layers. A
layer's weights then multiply the narrow matrix ``mix``, and not every point.

The plain twin is ``Network.plain_forward``. The two agree to the rounding of single precision.
"""

import math
from collections.abc import Sequence

import numpy as np

from nsde_risk.learning.program import Singles

_GROUP = 750
"""About this many points share a basis. With more, more units bend."""
_LARGEST_SPREAD = 0.4
"""Beyond this standard deviation of standardised inputs, the plain pass is as quick."""


def is_cluster(inputs: Singles) -> bool:
    """Tell whether (T, d) standardised inputs are many and close enough for this pass to pay."""
    return len(inputs) >= _GROUP and bool(inputs.std(axis=0).max() < _LARGEST_SPREAD)


def clustered_forward(
    weights: Sequence[Singles], biases: Sequence[Singles], inputs: Singles
) -> Singles:
    """Return the (T, outputs) outputs at (T, d) inputs.

    Args:
        weights, biases: (out, in) and (out,) for each of two or more linear layers. A ReLU lies
            between each and the next.
    """
    outputs = np.empty((len(inputs), len(biases[-1])), np.float32)
    along_first_input = np.argsort(inputs[:, 0])
    for group in np.array_split(along_first_input, math.ceil(len(inputs) / _GROUP)):
        outputs[group] = _forward_group(weights, biases, inputs[group])
    return outputs


def _forward_group(
    weights: Sequence[Singles], biases: Sequence[Singles], inputs: Singles
) -> Singles:
    """Take neighbouring points through the layers, with one basis for them all."""
    basis = np.vstack([np.ones(len(inputs), np.float32), inputs.T])
    mix = np.column_stack([biases[0], weights[0]])
    for weight, bias in zip(weights[1:-1], biases[1:-1], strict=True):
        values = mix @ basis
        is_on = values.min(axis=1) >= 0
        is_off = values.max(axis=1) <= 0
        bends = ~is_on & ~is_off

        basis = np.vstack([basis, values[bends].clip(0, np.inf)])
        through_linear_units = weight @ (mix * is_on[:, None])
        mix = np.hstack([through_linear_units, weight[:, bends]])
        mix[:, 0] += bias
    last_hidden = mix @ basis
    last_hidden.clip(0, np.inf, out=last_hidden)
    return (weights[-1] @ last_hidden).T + biases[-1]
