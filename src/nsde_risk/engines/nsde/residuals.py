"""Historical residuals: the shocks that would have made the model repeat history."""

import math

import numpy as np

from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Floats


def residuals(model: MarketModel, history: SurfaceHistory) -> Floats:
    """(moves, 1 + d + q) residuals of ln S, the primary and the secondary factors.

    Each is ``sigma^-1 (move - mu dt) / sqrt(dt)``, as in the paper's section 3.5.
    There is a row for each true entry of ``history.is_move``. A correct model gives them unit
    variance; the paper's Z is these times the root of the time step.
    """
    d, scores = model.factors.primary, model.factors.encode(history.prices)
    changes = np.diff(np.column_stack([np.log(history.spot), scores]), axis=0)[history.is_move]
    before = scores[:-1][history.is_move]
    drift, diffusion = model.coefficients(history.underlying, model.interior(before[:, :d]))
    errors = (changes[:, : 1 + d] - drift * STEP) / math.sqrt(STEP)
    primary = np.linalg.solve(diffusion, errors[..., None])[..., 0]
    secondary = (changes[:, 1 + d :] - model.secondary.drift(before[:, d:])) / model.secondary.scale
    return np.hstack([primary, secondary])
