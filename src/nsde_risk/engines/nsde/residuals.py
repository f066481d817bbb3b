"""Historical residuals: the shocks that would have made the model repeat history."""

import math

import numpy as np

from nsde_risk.engines.nsde.conditions import MarketConditions
from nsde_risk.engines.nsde.model import MarketModel, SdeCoefficients
from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints


def residuals(model: MarketModel, history: SurfaceHistory) -> Floats:
    """Return the (moves, 1 + d + q) residuals of ln S, the primary and the secondary factors.

    Each is ``sigma^-1 (move - mu dt) / sqrt(dt)``, as in the paper's section 3.5, and there is a
    row for each true entry of ``history.is_move``. A correct model gives them unit variance; the
    paper's Z is these times the root of the time step.
    """
    conditions = model.conditions(history)
    starts = np.flatnonzero(history.is_move)
    before = conditions[starts]
    coefficients = model.observed_coefficients(history.underlying, before.day.factors, before)
    return residuals_of_moves(model, history, conditions, starts, coefficients)


def residuals_of_moves(
    model: MarketModel,
    history: SurfaceHistory,
    conditions: MarketConditions,
    starts: Ints,
    coefficients: SdeCoefficients,
) -> Floats:
    """Return the (W, 1 + d + q) residuals of W daily moves whose coefficients are known.

    Args:
        conditions: those of every day of ``history``.
        starts: (W,) the rows of ``history`` on which the moves begin.
        coefficients: the drift and the diffusion on those W days.
    """
    d = model.factors.primary
    levels = np.column_stack([np.log(history.spot), conditions.all_factors])
    changes = levels[starts + 1] - levels[starts]

    sde_errors = (changes[:, : 1 + d] - coefficients.drift * STEP) / math.sqrt(STEP)
    sde_residuals = np.linalg.solve(coefficients.diffusion, sde_errors[..., None])[..., 0]

    before = conditions[starts]
    secondary_errors = changes[:, 1 + d :] - model.secondary.drift(before.all_factors[:, d:])
    secondary_residuals = secondary_errors / model.secondary_scale(before)
    return np.hstack([sde_residuals, secondary_residuals])
