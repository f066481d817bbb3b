"""The compiled loop that turns normalised calls into the prices of contracts on the lattice.

A backtest runs it for every day, engine and horizon. It is about four times as fast as NumPy.
"""

import numpy as np

from nsde_risk.numerics.arrays import Bools, Floats, kernel


def plain_combine_legs(
    calls: Floats, is_option: Bools, scale: Floats, linear: Floats, cash: Floats, growth: Floats
) -> Floats:
    """Return the (C, M) values ``growth * (scale * call + linear) + cash``.

    Args:
        calls: normalised prices, with a row for each option and a column for each scenario.
        is_option: (C,) which contracts have such a row. The others have no call.
        scale, linear, cash: (C,) the sizes of the call, of the leg that moves with spot, and of
            the leg that does not.
        growth: (M,) each scenario's spot over today's.
    """
    call = np.zeros((len(is_option), len(growth)))
    call[is_option] = calls
    return growth * (scale[:, None] * call + linear[:, None]) + cash[:, None]


@kernel
def combine_legs(
    calls: Floats,
    is_option: Bools,
    scale: Floats,
    linear: Floats,
    cash: Floats,
    growth: Floats,
    out: Floats,
) -> None:
    """Fill the (C, M) array ``out`` with the values of ``plain_combine_legs``, in one pass."""
    option = 0
    for c in range(len(is_option)):
        call_size = scale[c]
        linear_size = linear[c]
        constant = cash[c]
        values = out[c]
        if is_option[c]:
            call = calls[option]
            option += 1
            for i in range(len(growth)):
                values[i] = growth[i] * (call_size * call[i] + linear_size) + constant
        else:
            for i in range(len(growth)):
                values[i] = growth[i] * linear_size + constant
