"""The premium that the right to exercise early adds to Black's price.

The forward to the expiry T is lognormal, and the underlying at an earlier time t is that forward
times today's ``F(t) / F(T)``. So any dividends, borrow costs and rates that the curves show are
priced. The premium is an American less a European put on one trinomial grid, whose errors then
largely cancel. A call is a put with the strike and the forward exchanged.
"""

import numpy as np

from nsde_risk.numerics.arrays import Bools, Floats, Ints, dense
from nsde_risk.pricing.early_exercise_kernels import STEPS, european_puts, fill_premiums

TIMES = np.linspace(0.0, 1.0, STEPS + 1)
"""The shares of an option's life at which it may be exercised."""


def exercise_premium(
    is_call: Bools, m: Floats, total_vol: Floats, path: Ints, growth: Floats, interest: Floats
) -> Floats:
    """Return (C, M) American less European prices, over ``D F`` as in ``black``.

    Args:
        is_call: (C,) each option's type.
        m, total_vol: (C, M) its ln(K / F) and sigma sqrt(tau) in each scenario. They broadcast.
        path: (C,) its row of ``growth`` and ``interest``.
        growth: (G, STEPS + 1) ``F(t) / F(T)`` at ``TIMES``. For an option on a future it is one.
        interest: (G, STEPS + 1) ``D(t) / D(T)`` at ``TIMES``, for the discount factor D.
    """
    # Options of one type on one path share their grids.
    group = 2 * np.asarray(path, np.int64) + is_call
    m, total_vol = np.broadcast_arrays(m, total_vol)
    premiums = np.array(m, float, order="C")
    fill_premiums(
        group=group,
        by_group=np.argsort(group, kind="stable"),
        cash_values=dense(interest),
        share_values=dense(interest * growth),
        european=european_puts(),
        total_vol=np.array(total_vol, float, order="C"),
        values=premiums,
    )
    return premiums
