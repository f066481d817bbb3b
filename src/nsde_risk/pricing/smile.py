"""One expiry's smile, fitted to noisy quotes.

Log volatility is a penalised cubic spline, so the smile is positive whatever the quotes are. Each
quote counts by its own uncertainty, and one that the others contradict is set aside. The fit is
then bent, where it must be, until it has no butterfly arbitrage between the remaining quotes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from nsde_risk.numerics.arrays import Bools, Floats

MIN_STRIKES = 3
"""Fewer quotes show neither a skew nor a curvature."""

FAR = 3.5
"""A quote is far from the others beyond this many times its uncertainty."""

_INTERVALS = 20
"""The spline has this many equal intervals, and so B = 23 B-splines."""
_CENTRES = np.arange(-1, _INTERVALS + 2)
"""The centre of each B-spline, counted in intervals from the lowest strike."""

_ROUGHNESS = 3.0
"""How much the curvature of log volatility usually changes over two standard deviations."""
_LARGEST_SHAPE = 3.0
"""A weak prior on level, skew and curvature, which matters only where the quotes are silent."""
_LEAST_SPAN = 0.25
"""The narrowest range of the spline's coordinate, below which its equations are ill-conditioned."""
_LEAST_ERROR = 1e-4
"""No quote counts as more certain than this share of its volatility."""
_NEAR_MONEY_QUOTES = 5
"""The at-the-money volatility is the median of this many quotes that lie nearest the forward."""
_STIFF_ERROR = 0.02
"""Quotes that are all at least this uncertain leave the spline too stiff to follow a few."""
_MOST_OUTLIERS = 0.25
"""If more than this share of the quotes disagree with the smile, the smile is in doubt too."""

_DENSITY_MARGIN = 2e-3
"""The density, as a share of Black's, at which a smile that had a negative one is held."""
_GRID_STEPS = 8
"""The density is checked on a grid with this many steps in each interval of the spline."""
_BENDING_STEPS = 40
"""The most iterations of the solver that bends a smile."""
_FLATTENING = 0.95
"""Each step of flattening keeps this share of a smile's departure from the flat one."""
_LARGEST_SWING = np.log(2.0)
"""Between quotes, log volatility stays within this of the highest and the lowest of them."""


class Density(NamedTuple):
    """A smile's risk-neutral density on a grid of G points, relative to Black's.

    Attributes:
        values: (G,) the density.
        derivatives: (G, B) its derivatives in the smile's coefficients.
    """

    values: Floats
    derivatives: Floats


@dataclass(frozen=True, eq=False)
class Smile:
    """The implied volatility between two strikes of one expiry.

    The spline is evenly spaced in ``u = arcsinh(m / width)``, with ``m = ln(K / F)``. That gives
    it most detail near the money, and least in the far wings.

    Attributes:
        tau: the years to expiry.
        width: two at-the-money standard deviations of ``m``.
        start, step: the first value of ``u``, and the length of each interval.
        coefficients: (B,) the weight of each B-spline in log volatility.
    """

    tau: float
    width: float
    start: float
    step: float
    coefficients: Floats

    def volatility(self, m: Floats) -> Floats:
        """Return (n,) annualised volatilities at ln(K / F), which are flat beyond the strikes."""
        return np.exp(self.basis(m) @ self.coefficients)

    def basis(self, m: Floats) -> Floats:
        """Return (n, B) the value of each B-spline at these values of ln(K / F)."""
        place = (np.arcsinh(m / self.width) - self.start) / self.step
        return _b_splines(np.clip(place, 0, _INTERVALS))

    def moneyness(self, share: Floats) -> Floats:
        """Return (n,) ln(K / F) at these shares, from 0 to 1, of the way across the smile."""
        return np.asarray(self.width * np.sinh(self.start + self.step * _INTERVALS * share))

    @cached_property
    def density(self) -> Density:
        """The risk-neutral density on a fine grid, and its derivatives in the coefficients.

        The density is relative to Black's at the same volatility, so it is Durrleman's
        function. A butterfly has a negative price exactly where that is negative. With f the log
        volatility and w the total variance, it is
        ``(1 - m f')^2 + w (f'' + f'^2) - (w f' / 2)^2``.
        """
        m = self.moneyness(_GRID_SHARES)
        # The chain rule turns derivatives in the place on the spline into derivatives in m.
        radius_squared = self.width**2 + m**2
        place_by_m = 1 / (self.step * np.sqrt(radius_squared))
        skew_basis = _GRID_SLOPES * place_by_m[:, None]
        curvature_basis = _GRID_CURVATURES * place_by_m[:, None] ** 2
        curvature_basis -= skew_basis * (m / radius_squared)[:, None]

        variance = self.tau * np.exp(2 * _GRID_VALUES @ self.coefficients)
        skew = skew_basis @ self.coefficients
        curvature = curvature_basis @ self.coefficients
        tilt = 1 - m * skew
        convexity = variance * (curvature + skew**2)
        density = tilt**2 + convexity - (variance * skew / 2) ** 2

        # The derivatives of the density in f and f'. That in f'' is the variance.
        by_level = 2 * convexity - (variance * skew) ** 2
        by_skew = -2 * m * tilt + variance * skew * (2 - variance / 2)
        derivatives = by_level[:, None] * _GRID_VALUES + by_skew[:, None] * skew_basis
        derivatives += variance[:, None] * curvature_basis
        return Density(density, derivatives)


def fit_smile(m: Floats, vols: Floats, errors: Floats, tau: float) -> tuple[Smile, Bools]:
    """Fit a smile to one expiry's quotes, and set aside those that the others contradict.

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
    stiff_errors = np.hypot(errors, _STIFF_ERROR)
    _, trusted = _without_outliers(m, vols, stiff_errors, tau, everything)
    fit, trusted = _without_outliers(m, vols, errors, tau, trusted)
    cleared = ~trusted & (fit.distances(m, vols, errors) <= FAR)
    if cleared.any():
        fit, trusted = _without_outliers(m, vols, errors, tau, trusted | cleared)
    return fit.arbitrage_free(), trusted


def _without_outliers(
    m: Floats, vols: Floats, errors: Floats, tau: float, trusted: Bools
) -> tuple["_Regression", Bools]:
    """Set aside the most surprising of the ``trusted`` quotes, until none is far from the rest.

    Returns:
        The fit of the quotes that remain, and (n,) which those are.
    """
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
    """Fit a smile to quotes that are all trusted. The arguments are those of ``fit_smile``."""
    return _Regression(m, vols, errors, tau).arbitrage_free()


class _Regression:
    """The weighted and penalised least-squares fit of (n,) log volatilities.

    It is read as a Bayesian regression: the penalty is a normal prior on the coefficients, and the
    inverse of the normal equations is their covariance. The arguments are those of ``fit_smile``.
    """

    def __init__(self, m: Floats, vols: Floats, errors: Floats, tau: float) -> None:
        log_vols = np.log(vols)
        weights = 1 / np.maximum(errors, _LEAST_ERROR) ** 2
        self._log_vols = log_vols
        self._weights = weights
        nearest = np.sort(log_vols[np.argsort(np.abs(m))[:_NEAR_MONEY_QUOTES]])
        self._at_the_money = float(nearest[len(nearest) // 2])
        layout = _blank_smile(m, np.exp(self._at_the_money), tau)

        self._basis = layout.basis(m)
        weighted = self._basis.T * weights
        self._precision = weighted @ self._basis + _penalty(layout.step)
        # The prior pulls towards a flat smile at the money's volatility.
        evidence = weighted @ (log_vols - self._at_the_money)
        self._covariance = np.linalg.inv(self._precision)
        self._smile = self._with_shape(layout, self._covariance @ evidence)

    def surprises(self) -> Floats:
        """Return (n,) how far each quote is from the fit of all the others, in standard errors."""
        residuals = self._log_vols - self._basis @ self._smile.coefficients
        leverage = self._weights * self._fit_variance(self._basis)
        residual_share = (1 - leverage).clip(min=1e-6)  # never zero
        return np.asarray(np.abs(residuals) * np.sqrt(self._weights / residual_share))

    def distances(self, m: Floats, vols: Floats, errors: Floats) -> Floats:
        """Return (n,) how far other quotes lie from the fit, in their and its errors together."""
        basis = self._smile.basis(m)
        residuals = np.log(vols) - basis @ self._smile.coefficients
        variance = errors**2 + self._fit_variance(basis)
        return np.asarray(np.abs(residuals) / variance**0.5)

    def arbitrage_free(self) -> Smile:
        """Return the nearest smile with a positive density, or failing that a flatter one."""
        if self._is_acceptable(self._smile):
            return self._smile
        candidates = [self._flattened(smile) for smile in (self._smile, self._bent())]
        return min(candidates, key=self._misfit)

    def _fit_variance(self, basis: Floats) -> Floats:
        """Return (n,) the variance of the fitted log volatility at points with this basis."""
        return np.asarray(((basis @ self._covariance) * basis).sum(axis=1))

    def _bent(self) -> Smile:
        """Return the least-squares fit under the constraint that the density keeps its margin."""
        # In these coordinates the loss of fit is the squared distance from the free optimum.
        to_coefficients = np.linalg.inv(np.linalg.cholesky(self._precision)).T

        def smile_at(point: Floats) -> Smile:
            change = np.clip(to_coefficients @ point, -_LARGEST_SHAPE, _LARGEST_SHAPE)
            return replace(self._smile, coefficients=self._smile.coefficients + change)

        constraint = {
            "type": "ineq",
            "fun": lambda point: smile_at(point).density.values - _DENSITY_MARGIN,
            "jac": lambda point: smile_at(point).density.derivatives @ to_coefficients,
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
            smile = self._with_shape(smile, _FLATTENING * (smile.coefficients - self._at_the_money))
        return smile

    def _misfit(self, smile: Smile) -> float:
        """Return how much more penalised squared error a smile has than the free optimum."""
        change = smile.coefficients - self._smile.coefficients
        return float(change @ self._precision @ change)

    def _is_acceptable(self, smile: Smile) -> bool:
        return self._is_near_quotes(smile) and _least_density(smile) > 0

    def _is_near_quotes(self, smile: Smile) -> bool:
        log_vols = _GRID_VALUES @ smile.coefficients
        lowest = self._log_vols.min() - _LARGEST_SWING
        highest = self._log_vols.max() + _LARGEST_SWING
        return bool(lowest <= log_vols.min() and log_vols.max() <= highest)

    def _with_shape(self, smile: Smile, shape: Floats) -> Smile:
        """Return the smile whose coefficients are the at-the-money level plus (B,) ``shape``."""
        return replace(smile, coefficients=self._at_the_money + shape)


def _blank_smile(m: Floats, at_the_money_vol: float, tau: float) -> Smile:
    """Return a smile whose intervals span these increasing strikes, with coefficients of zero."""
    width = 2 * at_the_money_vol * np.sqrt(tau)
    lowest, highest = np.arcsinh(m[[0, -1]] / width)
    span = max(highest - lowest, _LEAST_SPAN)
    start = (lowest + highest - span) / 2
    return Smile(tau, width, start, step=span / _INTERVALS, coefficients=np.zeros(len(_CENTRES)))


def _least_density(smile: Smile) -> float:
    """Return a lower bound on the density, which allows for dips between the grid's points."""
    # The density is smooth within each interval of the spline, so its bend there bounds a dip.
    intervals = sliding_window_view(smile.density.values, _GRID_STEPS + 1)[::_GRID_STEPS]
    bend = np.diff(intervals, 2, axis=1).max(axis=1).clip(min=0)
    return float((intervals.min(axis=1) - bend / 4).min())


def _penalty(step: float) -> Floats:
    """Return (B, B) the precision of the coefficients before any quote is seen.

    It weighs their level, and their first, second and third differences. The powers of the
    intervals' length ``step`` make those sums approximate integrals of squared derivatives.
    """
    first, second, third = _SQUARED_DIFFERENCES
    shape = (first / step + second / step**3) / _LARGEST_SHAPE**2
    level = np.eye(len(_CENTRES)) / (len(_CENTRES) * _LARGEST_SHAPE**2)
    return np.asarray(level + shape + third / (_ROUGHNESS**2 * step**5))


def _b_splines(place: Floats) -> Floats:
    """Return (n, B) the cubic B-splines at (n,) places, which are counted in intervals."""
    outer = np.maximum(2 - np.abs(place[:, None] - _CENTRES), 0.0)
    inner = np.maximum(outer - 1, 0.0)
    return (outer * outer * outer - 4 * inner * inner * inner) / 6


def _b_spline_derivatives(place: Floats) -> tuple[Floats, Floats]:
    """Return the (n, B) first and second derivatives of ``_b_splines`` in the place."""
    offset = place[:, None] - _CENTRES
    outer = np.maximum(2 - np.abs(offset), 0.0)
    inner = np.maximum(outer - 1, 0.0)
    return np.sign(offset) * (2 * inner**2 - outer**2 / 2), outer - 4 * inner


# The grid on which the density is checked, and the B-splines on it, are the same for every smile.
_GRID_SHARES = np.linspace(0, 1, _GRID_STEPS * _INTERVALS + 1)
_GRID_VALUES = _b_splines(_INTERVALS * _GRID_SHARES)
_GRID_SLOPES, _GRID_CURVATURES = _b_spline_derivatives(_INTERVALS * _GRID_SHARES)

_DIFFERENCES = [np.diff(np.eye(len(_CENTRES)), order, axis=0) for order in (1, 2, 3)]
_SQUARED_DIFFERENCES = [difference.T @ difference for difference in _DIFFERENCES]
