"""``fhs_heston``: filtered historical simulation of spot and of daily Heston parameters.

Each day's surface is fitted by Heston's ``v0, kappa, theta, sigma, rho``. The risk factors are
spot, ``v0``, ``theta``, ``kappa``, and the two parts of the volatility of variance::

    eta    = -sigma * rho               (the part that moves against spot)
    lambda = sigma * sqrt(1 - rho^2)    (the part that is independent of spot)

Their past log changes are rescaled from the EWMA volatility of their day to today's, and applied to
today's fit. By default, a scenario's implied volatility at each node is then::

    the market's today * Heston's after the change / Heston's today
"""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.rows import HEADROOM
from nsde_risk.engines.bounds import MoveBounds
from nsde_risk.engines.filtering import (
    DECAYS,
    HistoricalShocks,
    check_decay,
    check_history,
    check_window,
    wasserstein_decay,
)
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde_learner import PaperLearner
from nsde_risk.engines.protocols import Scenarios, SurfaceScenarios, Training
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Dates, Floats
from nsde_risk.pricing import black, heston
from nsde_risk.pricing.heston_calibration import LOWER, UPPER, HestonFit, Status, calibrate_days
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.surface import Surfaces

logger = logging.getLogger(__name__)

WASSERSTEIN = "wasserstein"
RISK_FACTORS = ("spot", "v0", "theta", "kappa", "eta", "lambda")
_ETA = 3
"""The place of eta among the five Heston risk factors, which follow spot."""
_V0, _KAPPA, _THETA, _SIGMA, _RHO = range(5)
"""The places of Heston's parameters, whose order is not that of the risk factors."""

_RUN_IN = 250
"""Days calibrated before the window, in which the fits and their EWMA settle."""
_CLEAR_LEVERAGE = -0.2
"""eta takes log changes only if no fitted rho lies above this."""
_MAX_FAILED_SHARE = 0.2
"""The job stops if more than this share of the calibrations fail."""
_LEAST_TIME_VALUE = 10 * heston.TOLERANCE
"""A smaller time value is within the pricer's error, and says nothing of volatility."""

# Scenarios may leave the bounds of the calibration, but not the region where pricing is safe.
_BEYOND_CALIBRATION = 1.5
_LARGEST_CORRELATION = 0.99
_LOWEST = np.append(LOWER[:_RHO] / _BEYOND_CALIBRATION, -_LARGEST_CORRELATION)[:, None]
_HIGHEST = np.append(UPPER[:_RHO] * _BEYOND_CALIBRATION, _LARGEST_CORRELATION)[:, None]


@dataclass(frozen=True, eq=False)
class HestonScenarios:
    """M scenarios that are priced by Heston's formula alone, and so have no surfaces.

    Attributes:
        parameters: (5, M) ``v0, kappa, theta, sigma, rho``. ``Scenarios`` describes the others.
    """

    log_return: Floats
    parameters: Floats
    flags: Mapping[str, float]
    dates: Dates | None = None
    surfaces = None
    origins = None

    def calls(self, tau: Floats, m: Floats) -> Floats:
        """Return the (C, M) normalised Heston prices of C calls, as ``Scenarios.calls`` asks."""
        return heston.heston_calls(self.parameters, tau, m, self.log_return)


class HestonFhs:
    """The paper's benchmark. Its risk factors are spot and ``v0, theta, kappa, eta, lambda``.

    Here ``eta = -sigma rho`` and ``lambda = sigma sqrt(1 - rho^2)``.

    Args:
        window: how many of the latest daily moves to use.
        decay: of the EWMA, or ``"wasserstein"`` for the decay at which the index's EWMA
            volatility is distributed most like the neural one on the training days.
        anchor: apply Heston's relative change of each implied volatility to today's market.
            Otherwise scenarios are Heston prices, and today's fit error counts as P&L.
        stiffness: scales the penalty on a day's move of the fitted parameters; zero removes it.
    """

    def __init__(
        self,
        window: int = 1000,
        decay: float | str = 0.95,
        anchor: bool = True,
        stiffness: float = 1.0,
    ) -> None:
        check_window(window, "window")
        if decay != WASSERSTEIN:
            check_decay(decay, f"decay, unless it is {WASSERSTEIN!r},")
        if not 0 <= stiffness < np.inf:
            raise InputError(f"stiffness must be 0 or more, not {stiffness}.")
        self.window = window
        self.decay = decay
        self.anchor = anchor
        self.stiffness = stiffness
        self._decay = 0.0  # the number that ``fit`` makes of ``decay``
        self._calibrated: SurfaceHistory | None = None
        self._fits: list[HestonFit] = []  # one for each day of ``_calibrated``

    @property
    def uses_model(self) -> bool:
        """Whether the decay is to be chosen by comparison with the paper's model."""
        return self.decay == WASSERSTEIN

    def learner(self, settings: ModelSettings) -> PaperLearner | None:
        """Return the learner of the paper's model, if the decay depends on that model."""
        return PaperLearner.of(settings) if self.uses_model else None

    def fit(self, training: Training) -> None:
        """Settle the decay, and calibrate the days of the window and of the run-in before it."""
        history = training.history
        check_history(history)
        self._decay = _decay_like_neural_model(training) if self.uses_model else float(self.decay)
        days = history[-(self.window + _RUN_IN) :]
        arguments = (days.lattice, days.prices, days.vols, None, float(self.stiffness))
        self._fits = list(training.cached("heston", arguments, partial(calibrate_days, *arguments)))
        self._calibrated = days
        _check_calibrations(days, self._fits)

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Calibrate any new days, and return a scenario for every run of h moves in the window."""
        check_history(history)
        days = self._calibrate_up_to(history)
        lattice = days.lattice
        today = self._fits[-1]
        fitted_vols = _heston_vols(lattice, today.parameters[:, None])
        shocks, eta_in_logs = self._shocks(days, self.window)
        bounds = MoveBounds(history)

        by_horizon: dict[int, Scenarios] = {}
        for horizon, moves in shocks.moves(horizons).items():
            factor_changes = moves[1:]
            parameters, is_clipped = _moved(today.parameters, factor_changes, eta_in_logs)
            unbounded_change = np.log(_heston_vols(lattice, parameters) / fitted_vols)
            log_vol_change = unbounded_change.copy()
            log_return, bound_flags = bounds.apply(horizon, moves[0], log_vol_change)
            flags = {
                "clipped": float(is_clipped.mean()),
                "calibration_failed": float(today.status is Status.FAILED),
                "poor_fit": float(today.status is Status.POOR_FIT),
                **bound_flags,
            }
            dates = days.dates[shocks.day[: len(log_return)] - 1]
            if self.anchor:
                surfaces = Surfaces(lattice, days.vols[-1][:, None] * np.exp(log_vol_change))
                by_horizon[horizon] = SurfaceScenarios(log_return, surfaces, flags, dates=dates)
            else:
                # Here a scenario is its parameters, so a bound lets those go only part of the way.
                share = _least_share_kept(log_vol_change, unbounded_change)
                parameters, _ = _moved(today.parameters, factor_changes * share, eta_in_logs)
                by_horizon[horizon] = HestonScenarios(log_return, parameters, flags, dates)
        return by_horizon

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return each calibrated day's fit, and each move's shocks and their volatilities."""
        days = self._calibrated
        if days is None:
            return {}
        parameters = self._daily_parameters()
        calibration = {
            "date": days.dates,
            **dict(zip(RISK_FACTORS[1:], _risk_factors(parameters), strict=True)),
            "sigma": parameters[_SIGMA],
            "rho": parameters[_RHO],
            "mape": [fit.mape for fit in self._fits],
            "rmse": [fit.rmse for fit in self._fits],
            "status": [fit.status.value for fit in self._fits],
        }
        shocks, _ = self._shocks(days, window=len(days))

        def by_move(values: Floats) -> pd.DataFrame:
            columns = dict(zip(RISK_FACTORS, values.T, strict=True))
            return pd.DataFrame({"date": days.dates[shocks.day], **columns})

        return {
            "heston_calibration": pd.DataFrame(calibration),
            "heston_volatility": by_move(shocks.volatility[:-1]).assign(decay=self._decay),
            "heston_shocks": by_move(shocks.shocks),
        }

    def _calibrate_up_to(self, history: SurfaceHistory) -> SurfaceHistory:
        """Bring the fits up to the last day of ``history``, and return the days that they cover.

        Fits are kept up to the first day whose prices differ from those that were calibrated, so
        a backtest calibrates one new day for each forecast.
        """
        calibrated = self._calibrated
        if calibrated is None:
            raise RuntimeError("Call fit before asking for scenarios.")
        days = history[history.dates >= calibrated.dates[0]]
        if len(days) < min(len(history), self.window + 1):  # the window begins before the fits
            days = history[-(self.window + _RUN_IN) :]

        first = int(np.searchsorted(calibrated.dates, days.dates[0]))
        overlap = calibrated[first : first + len(days)]
        is_same = (overlap.prices == days.prices[: len(overlap)]).all(axis=1)
        kept = len(overlap) if is_same.all() else int(is_same.argmin())
        kept_fits = self._fits[first : first + kept]

        previous = kept_fits[-1].parameters if kept_fits else None
        new_fits = calibrate_days(
            days.lattice, days.prices[kept:], days.vols[kept:], previous, self.stiffness
        )
        self._calibrated = days
        self._fits = kept_fits + new_fits
        if new_fits:
            _check_calibrations(days, self._fits, warn=new_fits[-1].status is Status.FAILED)
        return days

    def _daily_parameters(self) -> Floats:
        """Return the (5, T) parameters of the calibrated days."""
        return np.array([fit.parameters for fit in self._fits]).T

    def _shocks(self, days: SurfaceHistory, window: int) -> tuple[HistoricalShocks, bool]:
        """Return the filtered shocks of all six risk factors, and whether eta's are log changes.

        Near or across zero eta has no useful log change. It then moves in units of sigma.
        """
        parameters = self._daily_parameters()
        factors = _risk_factors(parameters)
        eta_in_logs = bool(parameters[_RHO].max() < _CLEAR_LEVERAGE)
        changes = [np.diff(np.log(days.spot))]
        for place, factor in enumerate(factors):
            if place == _ETA and not eta_in_logs:
                changes.append(np.diff(factor) / parameters[_SIGMA, :-1])
            else:
                changes.append(np.diff(np.log(factor)))
        shocks = HistoricalShocks.of(days, np.column_stack(changes), window, self._decay)
        return shocks, eta_in_logs


def _risk_factors(parameters: Floats) -> Floats:
    """Turn (5, ...) Heston parameters into the risk factors ``v0, theta, kappa, eta, lambda``."""
    v0, kappa, theta, sigma, rho = parameters
    return np.array([v0, theta, kappa, -sigma * rho, sigma * np.sqrt(1 - rho**2)])


def _moved(today: Floats, changes: Floats, eta_in_logs: bool) -> tuple[Floats, Bools]:
    """Apply (5, M) changes of the risk factors to today's (5,) Heston parameters.

    Returns:
        The (5, M) parameters, cut to where pricing is safe, and the (M,) scenarios that were cut.
    """
    factors = _risk_factors(today)
    v0, theta, kappa, eta, lambda_ = factors[:, None] * np.exp(changes)
    if not eta_in_logs:
        eta = factors[_ETA] + today[_SIGMA] * changes[_ETA]
    sigma = np.hypot(eta, lambda_)
    rho = -eta / sigma
    parameters = np.array([v0, kappa, theta, sigma, rho])
    clipped = np.clip(parameters, _LOWEST, _HIGHEST)
    return clipped, np.asarray((clipped != parameters).any(axis=0))


def _least_share_kept(bounded: Floats, unbounded: Floats) -> Floats:
    """Return the (M,) least share of its (N, M) change that any node kept within the bounds."""
    shares = np.divide(bounded, unbounded, out=np.ones(bounded.shape), where=bounded != unbounded)
    return np.asarray(shares.min(axis=0))


def _heston_vols(lattice: Lattice, parameters: Floats) -> Floats:
    """Return the (N, M) implied volatilities, all positive, of (5, M) Heston parameters."""
    prices = heston.heston_calls(parameters, lattice.tau, lattice.m)
    least_prices = black.intrinsic(lattice.m)[:, None] + _LEAST_TIME_VALUE
    prices = np.clip(prices, least_prices, 1 - HEADROOM)
    guess = np.full(len(lattice), np.sqrt(parameters[[_V0, _THETA]].mean()))
    return Surfaces.from_prices(lattice, prices, guess).vols


def _decay_like_neural_model(training: Training) -> float:
    """Return the decay whose EWMA volatility of the index is distributed most like the model's."""
    history = training.history
    returns = np.diff(np.log(history.spot))[history.is_move]
    neural = training.require_model().index_volatility(history)[:-1][history.is_move]
    decay = wasserstein_decay(returns, neural * np.sqrt(STEP))
    logger.info("%s: the Wasserstein distance picks EWMA decay %.3f.", history.underlying, decay)
    if decay in (DECAYS[0], DECAYS[-1]):
        logger.warning(
            "%s: the Wasserstein distance picks EWMA decay %g, an end of its range, so no decay "
            "matches the neural volatility and the Heston baseline may be weak. Train for longer, "
            "or give engine.fhs_heston.decay a number.",
            history.underlying,
            decay,
        )
    return decay


def _check_calibrations(days: SurfaceHistory, fits: Sequence[HestonFit], warn: bool = True) -> None:
    """Refuse to go on if too many calibrations failed, and otherwise ``warn`` of any bad ones."""
    count = Counter(fit.status for fit in fits)
    summary = (
        f"{days.underlying}: of {len(fits)} Heston calibrations up to {days.dates[-1]}, "
        f"{count[Status.FAILED]} failed and {count[Status.POOR_FIT]} fit poorly."
    )
    if count[Status.FAILED] > _MAX_FAILED_SHARE * len(fits):
        raise NumericalError(f"{summary} Check the surfaces, or leave fhs_heston out of engines.")
    if warn and (count[Status.FAILED] or count[Status.POOR_FIT]):
        logger.warning("%s See the table heston_calibration.", summary)
