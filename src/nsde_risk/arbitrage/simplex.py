"""The least repair of static arbitrage in many surfaces that share one set of constraints.

Each surface moves by the least total absolute change that meets every row. ``simplex_kernels``
solves that linear programme exactly, and HiGHS takes over any surface on which it fails.
"""

import logging

import numpy as np

from nsde_risk.arbitrage.constraints import Constraints
from nsde_risk.arbitrage.highs import repair_with_highs
from nsde_risk.arbitrage.simplex_kernels import CLEAN, UNSOLVED, repair_in_place
from nsde_risk.errors import InputError
from nsde_risk.numerics.arrays import Bools, Floats

logger = logging.getLogger(__name__)

_STEPS_A_NODE = 50
"""A surface that needs more simplex steps than this for each node is left to HiGHS."""


def repair_surfaces(constraints: Constraints, prices: Floats) -> Bools:
    """Move each surface of (N, M) ``prices``, in place, to the nearest arbitrage-free one.

    A result of the simplex method counts only if its dual proves it optimal. Any other surface
    goes to HiGHS, and the log says how many did.

    Returns:
        (M,) whether each surface needed a repair.
    """
    constraints.check_shape(prices)
    contiguous = np.ascontiguousarray(prices, float)
    max_steps = _STEPS_A_NODE * constraints.size
    status = repair_in_place(constraints.essential.arrays, contiguous, max_steps)
    unsolved = np.flatnonzero(status == UNSOLVED)
    if len(unsolved):
        if not np.isfinite(contiguous[:, unsolved]).all():
            raise InputError("Prices that are not finite cannot be repaired.")
        logger.info("HiGHS took over the repair of %d of %d surfaces.", len(unsolved), len(status))
    for column in unsolved:
        contiguous[:, column] = repair_with_highs(constraints, contiguous[:, column])
    if contiguous is not prices:
        prices[...] = contiguous
    return np.asarray(status != CLEAN)
