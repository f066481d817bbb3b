"""One expiry's smile, fitted to noisy quotes.

Log volatility is a penalised cubic spline, so the smile is positive whatever the quotes are. Each
quote counts by its own uncertainty, and one that the others contradict is set aside. The fit is
then bent, where it must be, until it has no butterfly arbitrage between the remaining quotes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from nsde_risk.numerics.arrays import Bools, Floats

MIN_STRIKES = 3
"""Fewer quotes show neither a skew nor a curvature."""

FAR = 3.5
"""A quote is far from the others beyond this many times its uncertainty."""

_INTERVALS = 20
_CENTRES = np.arange(-1, _INTERVALS + 2)
"""The centre of each B-spline, counted in intervals from the lowest strike."""

_ROUGHNESS = 3.0
"""How much the curvature of log volatility usually changes over two standard deviations."""
_LARGEST_SHAPE = 3.0
"""A weak prior on level, skew and curvature, which matters only where the quotes are silent."""
_LEAST_SPAN = 0.25
"""The narrowest range of the spline's coordinate, below which its equations are ill-conditioned."""
_LEAST_ERROR = 1e-4
_STIFF_ERROR = 0.02
"""Quotes that are all at least this uncertain leave the spline too stiff to follow a few."""
_MOST_OUTLIERS = 0.25
"""If more than this share of the quotes disagree with the smile, the smile is in doubt too."""

_DENSITY_MARGIN = 2e-3
"""The density, as a share of Black's, at which a smile that had a negative one is held."""
_GRID_STEPS = 8
"""Of each interval of the spline, at which the density is checked."""
_BENDING_STEPS = 40
_LARGEST_SWING = np.log(2.0)
"""Between quotes, log volatility stays within this of the highest and the lowest of them."""


@dataclass(frozen=True, eq=False)
class Smile:
    """Implied volatility between two strikes of one expiry.

    The spline is evenly spaced in ``u = arcsinh(m / width)``, with ``m = ln(K / F)``. That gives
    it most detail near the money, and least in the far wings.

    Attributes:
        tau: the years to expiry.
        width: two at-the-money standard deviations of ``m``.
        start, step: the first value of ``u``, and the length of each interval.
        coefficients: the weight of each B-spline in log volatility.
    """

    tau: float
    width: float
    start: float
    step: float
    coefficients: Floats

    def volatility(self, m: Floats) -> Floats:
        """(n,) annualised volatilities at ln(K / F), which stay flat beyond the smile's strikes."""
        return np.exp(self.basis(m) @ self.coefficients)

    def basis(self, m: Floats) -> Floats:
        """(n, B) the value of each B-spline at these points."""
        place = (np.arcsinh(m / self.width) - self.start) / self.step
        return _b_splines(np.clip(place, 0, _INTERVALS))[0]

    def moneyness(self, share: Floats) -> Floats:
        """(n,) ln(K / F) at these shares, from 0 to 1, of the way across the smile."""
        return np.asarray(self.width * np.sinh(self.start + self.step * _INTERVALS * share))

    @cached_property
    def density(self) -> tuple[Floats, Floats]:
        """The risk-neutral density on a fine grid, and its derivatives in the coefficients.

        The (G,) density is relative to Black's at the same volatility, so it is Durrleman's
        function. A butterfly has a negative price exactly where that is negative. With f the log
        volatility and w the total variance, it is
        ``(1 - m f')^2 + w (f'' + f'^2) - (w f' / 2)^2``. The derivatives are (G, B).
        """
        m = self.moneyness(_GRID_SHARES)
        level_basis, by_place, by_place_twice = _GRID_BASIS
        radius_squared = self.width**2 + m**2
        place_by_m = 1 / (self.step * np.sqrt(radius_squared))
        skew_basis = by_place * place_by_m[:, None]
        curvature_basis = by_place_twice * place_by_m[:, None] ** 2
        curvature_basis -= skew_basis * (m / radius_squared)[:, None]

        variance = self.tau * np.exp(2 * level_basis @ self.coefficients)
        skew = skew_basis @ self.coefficients
        curvature = curvature_basis @ self.coefficients
        tilt = 1 - m * skew
        convexity = variance * (curvature + skew**2)
        density = tilt**2 + convexity - (variance * skew / 2) ** 2

        by_level = 2 * convexity - (variance * skew) ** 2
        by_skew = -2 * m * tilt + variance * skew * (2 - variance / 2)
        derivatives = by_level[:, None] * level_basis + by_skew[:, None] * skew_basis
        derivatives += variance[:, None] * curvature_basis
        return density, derivatives


def fit_smile(m: Floats, vols: Floats, errors: Floats, tau: float) -> tuple[Smile, Bools]:
    """Fit one expiry's quotes.

    Args:
        m: (n,) ln(K / F), increasing.
        vols: (n,) positive implied volatilities.
        errors: (n,) how uncertain each volatility is, as a share of itself.
        tau: the years to expiry.

    Returns:
        The smile between the outermost quotes that it trusts, and (n,) which quotes those are.

    Example:
        >>> m = np.linspace(-0.2, 0.2, 9)
        >>> vols = np.where(np.arange(9) == 3, 0.3, 0.2)
        >>> smile, trusted = fit_smile(m, vols, errors=np.full(9, 0.01), tau=0.5)
        >>> np.flatnonzero(~trusted).tolist(), smile.volatility(m[3:4]).round(4).tolist()
        ([3], [0.2])
    """
    everything = np.ones(len(m), bool)
    fit = _Regression(m, vols, errors, tau)
    if fit.surprises().max() <= FAR:
        return fit.arbitrage_free(), everything
    # A close fit follows a run of bad quotes, and blames the good ones beside it. A stiff one does
    # not, so it goes first. What only it rejects is then let back in.
    trusted = _without_outliers(m, vols, np.hypot(errors, _STIFF_ERROR), tau, everything)[1]
    fit, trusted = _without_outliers(m, vols, errors, tau, trusted)
    cleared = ~trusted & (fit.distances(m, vols, errors) <= FAR)
    if cleared.any():
        fit, trusted = _without_outliers(m, vols, errors, tau, trusted | cleared)
    return fit.arbitrage_free(), trusted


def _without_outliers(
    m: Floats, vols: Floats, errors: Floats, tau: float, trusted: Bools
) -> tuple["_Regression", Bools]:
    """Set aside the most surprising of the ``trusted`` quotes, until none is far from the rest."""
    trusted = trusted.copy()
    fewest = max(MIN_STRIKES, int((1 - _MOST_OUTLIERS) * len(m)))
    while True:
        fit = _Regression(m[trusted], vols[trusted], errors[trusted], tau)
        surprises = fit.surprises()
        if surprises.max() <= FAR or len(surprises) <= fewest:
            return fit, trusted
        # One at a time, since a bad quote makes its good neighbours look surprising too.
        trusted[np.flatnonzero(trusted)[surprises.argmax()]] = False


def smile_through(m: Floats, vols: Floats, errors: Floats, tau: float) -> Smile:
    """As ``fit_smile``, for quotes that have been judged already and are all trusted."""
    return _Regression(m, vols, errors, tau).arbitrage_free()


class _Regression:
    """The weighted and penalised least-squares fit of (n,) log volatilities."""

    def __init__(self, m: Floats, vols: Floats, errors: Floats, tau: float) -> None:
        log_vols = np.log(vols)
        weights = 1 / np.maximum(errors, _LEAST_ERROR) ** 2
        self._log_vols = log_vols
        self._weights = weights
        nearest = np.sort(log_vols[np.argsort(np.abs(m))[:5]])
        self._at_the_money = float(nearest[len(nearest) // 2])
        width = 2 * np.exp(self._at_the_money) * np.sqrt(tau)
        lowest, highest = np.arcsinh(m[[0, -1]] / width)
        span = max(highest - lowest, _LEAST_SPAN)
        start = (lowest + highest - span) / 2
        flat = Smile(tau, width, start, span / _INTERVALS, np.zeros(len(_CENTRES)))

        self._basis = flat.basis(m)
        weighted = self._basis.T * weights
        self._precision = weighted @ self._basis + _penalty(flat.step)
        # The prior pulls towards a flat smile at the money's volatility.
        evidence = weighted @ (log_vols - self._at_the_money)
        self._covariance = np.linalg.inv(self._precision)
        self._smile = self._with(flat, self._covariance @ evidence)

    def surprises(self) -> Floats:
        """(n,) how far each quote lies from the fit of all the others, in standard errors."""
        residuals = self._log_vols - self._basis @ self._smile.coefficients
        leverage = self._weights * ((self._basis @ self._covariance) * self._basis).sum(axis=1)
        return np.asarray(np.abs(residuals) * np.sqrt(self._weights / (1 - leverage).clip(1e-6)))

    def distances(self, m: Floats, vols: Floats, errors: Floats) -> Floats:
        """How far other quotes lie from this fit, in their own and its standard errors together."""
        basis = self._smile.basis(m)
        variance = errors**2 + ((basis @ self._covariance) * basis).sum(axis=1)
        return np.asarray(np.abs(np.log(vols) - basis @ self._smile.coefficients) / variance**0.5)

    def arbitrage_free(self) -> Smile:
        """The nearest smile with a positive density, or failing that a flatter one."""
        if self._is_acceptable(self._smile):
            return self._smile
        candidates = [self._flattened(smile) for smile in (self._smile, self._bent())]
        return min(candidates, key=self._misfit)

    def _bent(self) -> Smile:
        """The least-squares fit under the constraint that the density keeps its margin."""
        # In these coordinates the loss of fit is the squared distance from the free optimum.
        to_coefficients = np.linalg.inv(np.linalg.cholesky(self._precision)).T

        def smile_at(point: Floats) -> Smile:
            change = np.clip(to_coefficients @ point, -_LARGEST_SHAPE, _LARGEST_SHAPE)
            return replace(self._smile, coefficients=self._smile.coefficients + change)

        constraint = {
            "type": "ineq",
            "fun": lambda point: smile_at(point).density[0] - _DENSITY_MARGIN,
            "jac": lambda point: smile_at(point).density[1] @ to_coefficients,
        }
        solution = scipy.optimize.minimize(
            lambda point: (point @ point / 2, point),
            np.zeros(len(_CENTRES)),
            jac=True,
            method="SLSQP",
            constraints=constraint,
            options={"maxiter": _BENDING_STEPS, "ftol": _DENSITY_MARGIN / 10},
        )
        return smile_at(np.nan_to_num(solution.x))

    def _flattened(self, smile: Smile) -> Smile:
        """Shrink a smile towards a flat one, which is always acceptable, until it is too."""
        while not self._is_acceptable(smile):
            smile = self._with(smile, 0.95 * (smile.coefficients - self._at_the_money))
        return smile

    def _misfit(self, smile: Smile) -> float:
        change = smile.coefficients - self._smile.coefficients
        return float(change @ self._precision @ change)

    def _is_acceptable(self, smile: Smile) -> bool:
        return self._is_near_quotes(smile) and _least_density(smile) > 0

    def _is_near_quotes(self, smile: Smile) -> bool:
        log_vols = _GRID_BASIS[0] @ smile.coefficients
        lowest = self._log_vols.min() - _LARGEST_SWING
        highest = self._log_vols.max() + _LARGEST_SWING
        return bool(lowest <= log_vols.min() and log_vols.max() <= highest)

    def _with(self, smile: Smile, shape: Floats) -> Smile:
        return replace(smile, coefficients=self._at_the_money + shape)


def _least_density(smile: Smile) -> float:
    """A lower bound that allows for dips between the points of the grid."""
    # The density is smooth within each interval of the spline, so its bend there bounds a dip.
    intervals = sliding_window_view(smile.density[0], _GRID_STEPS + 1)[::_GRID_STEPS]
    bend = np.diff(intervals, 2, axis=1).max(axis=1).clip(min=0)
    return float((intervals.min(axis=1) - bend / 4).min())


def _penalty(step: float) -> Floats:
    """(B, B) the precision of the coefficients before any quote is seen."""
    first, second, third = _SQUARED_DIFFERENCES
    shape = (first / step + second / step**3) / _LARGEST_SHAPE**2
    level = np.eye(len(_CENTRES)) / (len(_CENTRES) * _LARGEST_SHAPE**2)
    return np.asarray(level + shape + third / (_ROUGHNESS**2 * step**5))


def _b_splines(place: Floats, derivatives: int = 0) -> list[Floats]:
    """(n, B) cubic B-splines at places counted in intervals, and up to two of their derivatives."""
    offset = place[:, None] - _CENTRES
    outer = np.maximum(2 - np.abs(offset), 0.0)
    inner = np.maximum(outer - 1, 0.0)
    values = [(outer * outer * outer - 4 * inner * inner * inner) / 6]
    if derivatives:
        values += [np.sign(offset) * (2 * inner**2 - outer**2 / 2), outer - 4 * inner]
    return values


_GRID_SHARES = np.linspace(0, 1, _GRID_STEPS * _INTERVALS + 1)
_GRID_BASIS = _b_splines(_INTERVALS * _GRID_SHARES, derivatives=2)
_DIFFERENCES = [np.diff(np.eye(len(_CENTRES)), order, axis=0) for order in (1, 2, 3)]
_SQUARED_DIFFERENCES = [difference.T @ difference for difference in _DIFFERENCES]
