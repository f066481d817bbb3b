"""Calls under Heston's stochastic volatility, for many sets of parameters at once.

The variance v starts at ``v0`` and follows ``dv = kappa (theta - v) dt + sigma sqrt(v) dW``, where
W has the correlation ``rho`` with the underlying. Prices come from a Fourier integral whose grid
adapts to each set of parameters, since historical scenarios reach extremes at which a fixed grid
misprices. ``heston_kernels`` has the method.
"""

import numpy as np

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing import heston_kernels

PARAMETERS = ("v0", "kappa", "theta", "sigma", "rho")

TOLERANCE = 1e-9
"""The bound on each of a price's three errors, as a share of the forward.

They come from the law's two tails, and from cutting the integral off.
"""

_MAX_MONEYNESS = 20.0
"""The largest ln(K / F) that is priced. The integral's error is multiplied by ``sqrt(K / F)``."""


def heston_calls(parameters: Floats, tau: Floats, m: Floats, shift: Floats | None = None) -> Floats:
    """Return (C, M) normalised calls C / (D F), to better than 1e-8.

    Args:
        parameters: (5, M) ``v0, kappa, theta, sigma, rho`` of M models.
        tau: (C,) years to expiry; zero or less gives intrinsic value.
        m: (C,) ln(K / F).
        shift: (M,) each model's log return, so that model i prices the call at ``m - shift[i]``.

    Raises:
        NumericalError: if a model is too near degenerate for the integral to converge.

    >>> model = np.array([[0.0175, 1.5768, 0.0398, 0.5751, -0.5711]]).T
    >>> round(100 * heston_calls(model, np.ones(1), np.zeros(1)).item(), 5)
    5.78516
    """
    parameters = np.array(parameters, float, order="C")
    tau = np.array(tau, float)
    m = np.array(m, float)
    if parameters.ndim != 2 or len(parameters) != 5 or m.ndim != 1 or tau.shape != m.shape:
        raise InputError("Expected (5, M) Heston parameters, and (C,) expiries and moneynesses.")
    count = parameters.shape[1]
    shift = np.zeros(count) if shift is None else np.array(shift, float)
    if shift.shape != (count,) or not (np.isfinite(shift).all() and np.isfinite(tau).all()):
        raise InputError("Expected finite expiries, and one finite shift for each Heston model.")
    in_range = (parameters[:4] >= 0).all() and (np.abs(parameters[4]) <= 1).all()
    if not (in_range and np.isfinite(parameters).all()):
        raise InputError("Heston needs finite v0, kappa, theta, sigma >= 0, and rho in [-1, 1].")
    if not m.max(initial=-np.inf) - shift.min(initial=0.0) <= _MAX_MONEYNESS:
        raise InputError(f"ln(K / F) must be a number no greater than {_MAX_MONEYNESS:g}.")

    calls = np.empty((len(m), count))
    by_expiry = np.argsort(tau, kind="stable")
    failed = heston_kernels.fill_calls(parameters, tau, m, shift, by_expiry, TOLERANCE, calls)
    if failed != heston_kernels.NO_FAILURE:
        named = zip(PARAMETERS, parameters[:, failed], strict=True)
        model = ", ".join(f"{name}={value:g}" for name, value in named)
        raise NumericalError(
            f"The Heston integral does not converge for {model}. Keep the variances away from "
            "zero and rho away from -1 and 1."
        )
    return calls
