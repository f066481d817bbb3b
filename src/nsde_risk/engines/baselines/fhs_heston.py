"""``fhs_heston``: filtered historical simulation of spot and of daily Heston parameters."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.constraints import HEADROOM
from nsde_risk.engines.bounds import Bounds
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
from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.pricing import black, heston
from nsde_risk.pricing.heston_calibration import LOWER, UPPER, HestonFit, Status, calibrate_days
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.surface import Surfaces

logger = logging.getLogger(__name__)

WASSERSTEIN = "wasserstein"
RISK_FACTORS = ("spot", "v0", "theta", "kappa", "eta", "lambda")
_ETA = 3  # among the Heston risk factors, which follow spot

_RUN_IN = 250
"""Days calibrated before the window, in which the fits and their EWMA settle."""
_CLEAR_LEVERAGE = -0.2
"""eta takes log changes only if no fitted rho lies above this."""
_MAX_FAILED_SHARE = 0.2

# Scenarios may leave the bounds of the calibration, but not the region where pricing is safe.
_LOWEST = np.append(LOWER[:4] / 1.5, -0.99)[:, None]
_HIGHEST = np.append(UPPER[:4] * 1.5, 0.99)[:, None]


@dataclass(frozen=True, eq=False)
class HestonScenarios:
    """Scenarios priced by Heston's formula alone; ``parameters`` is (5, M)."""

    log_return: Floats
    parameters: Floats
    flags: Mapping[str, float]
    dates: Dates | None = None
    surfaces = None
    origins = None

    def calls(self, tau: Floats, m: Floats) -> Floats:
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
        self.window, self.decay, self.anchor, self.stiffness = window, decay, anchor, stiffness
        self._decay = 0.0
        self._calibrated: SurfaceHistory | None = None
        self._fits: list[HestonFit] = []

    @property
    def uses_model(self) -> bool:
        return self.decay == WASSERSTEIN

    def learner(self, settings: ModelSettings) -> PaperLearner | None:
        return PaperLearner.of(settings) if self.uses_model else None

    def fit(self, training: Training) -> None:
        history = training.history
        check_history(history)
        self._decay = _neural_decay(training) if self.uses_model else float(self.decay)
        days = history[-(self.window + _RUN_IN) :]
        inputs = (days.lattice, days.prices, days.vols, None, float(self.stiffness))
        self._fits = list(training.cached("heston", inputs, lambda: calibrate_days(*inputs)))
        self._calibrated = days
        _report(days, self._fits)

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        check_history(history)
        days = self._catch_up(history)
        today, lattice = self._fits[-1], days.lattice
        shocks, eta_in_logs = self._shocks(days)
        fitted, bounds = _heston_vols(lattice, today.parameters[:, None]), Bounds(history)
        result: dict[int, Scenarios] = {}
        for horizon, move in shocks.moves(horizons).items():
            moved = _move(today.parameters, move[1:], eta_in_logs)
            parameters = np.clip(moved, _LOWEST, _HIGHEST)
            flags = {
                "clipped": float((parameters != moved).any(axis=0).mean()),
                "calibration_failed": float(today.status is Status.FAILED),
                "poor_fit": float(today.status is Status.POOR_FIT),
            }
            dates = days.dates[shocks.day[: move.shape[1]] - 1]
            change = np.log(_heston_vols(lattice, parameters) / fitted)
            wanted = change.copy()
            log_return, bounded = bounds.apply(horizon, move[0], change)
            if self.anchor:
                surfaces = Surfaces(lattice, days.vols[-1][:, None] * np.exp(change))
                result[horizon] = SurfaceScenarios(
                    log_return, surfaces, flags | bounded, dates=dates
                )
                continue
            # Here a scenario is its parameters, so those go only part of the way.
            share = np.divide(change, wanted, out=np.ones(change.shape), where=change != wanted)
            moved = _move(today.parameters, move[1:] * share.min(axis=0), eta_in_logs)
            parameters = np.clip(moved, _LOWEST, _HIGHEST)
            result[horizon] = HestonScenarios(log_return, parameters, flags | bounded, dates)
        return result

    def tables(self) -> dict[str, pd.DataFrame]:
        """Each calibrated day's fit; and each move's shocks, with the volatilities behind them."""
        if (days := self._calibrated) is None:
            return {}
        parameters = np.array([fit.parameters for fit in self._fits]).T
        shocks, _ = self._shocks(days, len(days))
        dates = {"date": days.dates[shocks.day]}
        return {
            "heston_calibration": pd.DataFrame(
                {
                    "date": days.dates,
                    **dict(zip(RISK_FACTORS[1:], _risk_factors(parameters), strict=True)),
                    "sigma": parameters[3],
                    "rho": parameters[4],
                    "mape": [fit.mape for fit in self._fits],
                    "rmse": [fit.rmse for fit in self._fits],
                    "status": [fit.status.value for fit in self._fits],
                }
            ),
            "heston_volatility": pd.DataFrame(
                dates | dict(zip(RISK_FACTORS, shocks.volatility[:-1].T, strict=True))
            ).assign(decay=self._decay),
            "heston_shocks": pd.DataFrame(
                dates | dict(zip(RISK_FACTORS, shocks.shocks.T, strict=True))
            ),
        }

    def _catch_up(self, history: SurfaceHistory) -> SurfaceHistory:
        """Keep the fits of days that ``history`` repeats, and calibrate its later days."""
        if (known := self._calibrated) is None:
            raise RuntimeError("Call fit before asking for scenarios.")
        days = history[history.dates >= known.dates[0]]
        if len(days) < min(len(history), self.window + 1):
            days = history[-(self.window + _RUN_IN) :]
        offset = int(np.searchsorted(known.dates, days.dates[0]))
        known = known[offset : offset + len(days)]
        same = (known.prices == days.prices[: len(known)]).all(axis=1)
        kept = len(known) if same.all() else int(same.argmin())
        fits = self._fits[offset : offset + kept]
        previous = fits[-1].parameters if fits else None
        new = calibrate_days(
            days.lattice, days.prices[kept:], days.vols[kept:], previous, self.stiffness
        )
        self._calibrated, self._fits = days, fits + new
        if new:
            _report(days, self._fits, quiet=new[-1].status is not Status.FAILED)
        return days

    def _shocks(
        self, days: SurfaceHistory, window: int | None = None
    ) -> tuple[HistoricalShocks, bool]:
        """The shocks of all six risk factors, and whether eta's are log changes."""
        parameters = np.array([fit.parameters for fit in self._fits]).T
        factors = _risk_factors(parameters)
        eta_in_logs = bool(parameters[4].max() < _CLEAR_LEVERAGE)
        # Near or across zero eta has no useful log change; it then moves in units of sigma.
        eta_change = np.diff(factors[_ETA]) / parameters[3, :-1]
        if not eta_in_logs:
            factors[_ETA] = 1.0
        changes = np.diff(np.log(np.vstack([days.spot, factors])))
        if not eta_in_logs:
            changes[1 + _ETA] = eta_change
        return HistoricalShocks.of(days, changes.T, window or self.window, self._decay), eta_in_logs


def _risk_factors(parameters: Floats) -> Floats:
    v0, kappa, theta, sigma, rho = parameters
    return np.array([v0, theta, kappa, -sigma * rho, sigma * np.sqrt(1 - rho**2)])


def _move(today: Floats, changes: Floats, eta_in_logs: bool) -> Floats:
    """(5, M) Heston parameters, after (5, M) changes of the risk factors."""
    factors = _risk_factors(today)
    v0, theta, kappa, eta, lam = factors[:, None] * np.exp(changes)
    if not eta_in_logs:
        eta = factors[_ETA] + today[3] * changes[_ETA]
    sigma = np.hypot(eta, lam)
    return np.array([v0, kappa, theta, sigma, -eta / sigma])


def _heston_vols(lattice: Lattice, parameters: Floats) -> Floats:
    """(N, M) implied volatilities; a time value within the pricer's error is held at its edge."""
    prices = heston.heston_calls(parameters, lattice.tau, lattice.m)
    least = black.intrinsic(lattice.m)[:, None] + 10 * heston.TOLERANCE
    guess = np.full(len(lattice), np.sqrt(parameters[[0, 2]].mean()))
    return Surfaces.from_prices(lattice, np.clip(prices, least, 1 - HEADROOM), guess).vols


def _neural_decay(training: Training) -> float:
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
            *(history.underlying, decay),
        )
    return decay


def _report(days: SurfaceHistory, fits: Sequence[HestonFit], quiet: bool = False) -> None:
    """Warn of bad calibrations, and refuse to go on if too many failed."""
    count = Counter(fit.status for fit in fits)
    summary = (
        f"{days.underlying}: of {len(fits)} Heston calibrations up to {days.dates[-1]}, "
        f"{count[Status.FAILED]} failed and {count[Status.POOR_FIT]} fit poorly."
    )
    if count[Status.FAILED] > _MAX_FAILED_SHARE * len(fits):
        raise NumericalError(f"{summary} Check the surfaces, or leave fhs_heston out of engines.")
    if not quiet and count[Status.FAILED] + count[Status.POOR_FIT]:
        logger.warning("%s See the table heston_calibration.", summary)
