"""Historical residuals: the shocks that would have made the model repeat history."""

import math

import numpy as np

from nsde_risk.engines.nsde.conditions import Conditions
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints


def residuals(model: MarketModel, history: SurfaceHistory) -> Floats:
    """(moves, 1 + d + q) residuals of ln S, the primary and the secondary factors.

    Each is ``sigma^-1 (move - mu dt) / sqrt(dt)``, as in the paper's section 3.5.
    There is a row for each true entry of ``history.is_move``. A correct model gives them unit
    variance; the paper's Z is these times the root of the time step.
    """
    starts = np.flatnonzero(history.is_move)
    days = model.conditions(history)[starts]
    drift, diffusion = model.observed_coefficients(history.underlying, days.day.factors, days)
    return residuals_given(model, history, starts, days, drift, diffusion)


def residuals_given(
    model: MarketModel,
    history: SurfaceHistory,
    starts: Ints,
    conditions: Conditions,
    drift: Floats,
    diffusion: Floats,
) -> Floats:
    """Those of the moves from the days ``starts``, given their conditions and coefficients."""
    d = model.factors.primary
    scores = model.factors.encode(history.prices)
    changes = np.diff(np.column_stack([np.log(history.spot), scores]), axis=0)[starts]
    errors = (changes[:, : 1 + d] - drift * STEP) / math.sqrt(STEP)
    primary = np.linalg.solve(diffusion, errors[..., None])[..., 0]
    secondary_errors = changes[:, 1 + d :] - model.secondary.drift(scores[starts, d:])
    return np.hstack([primary, secondary_errors / model.secondary_scale(conditions)])
