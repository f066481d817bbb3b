"""One underlying at one horizon: an engine's scenarios, with all that is replayed beside them.

This is where scenarios become P&L, for a user's book and for a backtest alike. A contract in a
foreign currency, with today's value V and exchange rate X, and with the P&L p in its own currency,
makes ``(V + p) X' - V X`` when the rate goes to X'.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nsde_risk.engines.filtering import HistoricalShocks
from nsde_risk.engines.incomplete import complete
from nsde_risk.engines.protocols import Engine, EventEffect, Filters, Scenarios, SurfaceScenarios
from nsde_risk.errors import InputError
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.exchange_rates import ExchangeRates
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Dates, Floats, Ints
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.risk.horizon import horizon_pnl, path_markets, settlement_steps
from nsde_risk.valuation.delivery import Delivery
from nsde_risk.valuation.listed.replay import PastMoves, Replay
from nsde_risk.valuation.listed.repricing import lattice_surfaces
from nsde_risk.valuation.protocol import ALL_ROWS, Valuation

logger = logging.getLogger(__name__)

_FX_DECAY = 0.95
"""The daily decay of the average that brings past moves of exchange rates to today's volatility."""
_REPORTED_VOL_DAYS = 30
"""The expiry whose at-the-money volatility stands for the surface in a table of scenarios."""


def horizon_date(history: SurfaceHistory, horizon: int) -> np.datetime64:
    """Return the date that lies ``horizon`` trading days after the last day of ``history``."""
    return (history.calendar or Calendar()).following(history.dates[-1], horizon)[-1]


class ScenarioSet:
    """M equally likely markets, ``horizon`` trading days after the last day of ``history``.

    Besides the engine's spot and surface, each has its forwards, rates, residuals of quotes and
    exchange rates, and the spot of the earlier days on which contracts expire.

    Args:
        engine: one that has been fitted.
        rates: convert P&L to their currency. By default it stays in each contract's own.
        past: a cache of past moves, to share with other scenario sets on this underlying.
        scenarios: the engine's at this horizon, if it has been asked for them already.
        end: the date on which the horizon ends. By default the calendar gives it.
        threads: how many share the revaluation of a large book. No number depends on this.

    Attributes:
        elapsed: the calendar days up to ``end``.
    """

    def __init__(
        self,
        history: SurfaceHistory,
        engine: Engine,
        horizon: int,
        rates: ExchangeRates | None = None,
        past: PastMoves | None = None,
        scenarios: Scenarios | None = None,
        end: np.datetime64 | None = None,
        threads: int = 1,
    ) -> None:
        self.history = history
        self.engine = engine
        self.horizon = horizon
        self.rates = rates or ExchangeRates()
        self.past = past or PastMoves()
        if scenarios is None:
            scenarios = engine.scenarios(history.rolled(), [horizon])[horizon]
        self.scenarios = complete(scenarios)
        self.end = horizon_date(history, horizon) if end is None else end
        self.elapsed = int((self.end - history.dates[-1]).astype(int))
        self.threads = threads
        self._markets_by_step = {horizon: self.scenarios}
        self._fx_by_currency: dict[str, Floats] = {}

    @property
    def count(self) -> int:
        """M, the number of scenarios."""
        return len(self.scenarios.log_return)

    @property
    def dates(self) -> Dates | None:
        """(M,) the day on which each scenario's first move began, if the engine says."""
        return self.scenarios.dates

    @property
    def events(self) -> EventEffect | None:
        """How events enter the scenarios, if the engine has allowed for any."""
        return self.scenarios.events if isinstance(self.scenarios, SurfaceScenarios) else None

    @cached_property
    def surfaces(self) -> Surfaces:
        """The scenarios as volatilities on today's lattice."""
        return lattice_surfaces(self.scenarios, self.history.surface(-1))

    @cached_property
    def replay(self) -> Replay:
        """The past moves of curves and quotes that the scenarios replay."""
        engine_adds_events = self.events is not None
        return self.past.replay(
            self.history, self.scenarios, self.horizon, skip_events=engine_adds_events
        )

    @cached_property
    def by_return(self) -> Ints:
        """(M,) the scenarios' indices in order of return, in which they are revalued fastest."""
        return np.argsort(self.scenarios.log_return, kind="stable")

    def pnl(
        self, valuation: Valuation, with_residuals: bool = True, chosen: Ints | None = None
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield chunks of the contracts in order, each with the (chunk, M) P&L of one unit of each.

        The P&L is in the currency of ``rates``. Chunks keep a large book from filling the memory.

        Args:
            with_residuals: whether quotes also move in the ways that no surface explains.
            chosen: the indices of the scenarios that are wanted as columns, by default all. It is
                fastest if they come in the order of ``by_return``.
        """
        if chosen is None and valuation.sorts_scenarios:
            original_order = np.argsort(self.by_return)
            for rows, pnl in self.pnl(valuation, with_residuals, chosen=self.by_return):
                yield rows, pnl.take(original_order, axis=1)
            return
        for rows, pnl in self._pnl_in_own_currency(valuation, with_residuals, chosen):
            for currency, foreign, value in self._foreign_contracts(valuation, rows):
                later_rate = self.fx(currency) if chosen is None else self.fx(currency)[chosen]
                pnl[foreign] = _converted(pnl[foreign], value, self.rate(currency), later_rate)
            yield rows, pnl

    def realised(self, valuation: Valuation, change: Floats) -> Floats:
        """Convert (C,) changes of price up to ``end`` to P&L, at the exchange rates that came."""
        pnl = change[:, None].copy()
        for currency, foreign, value in self._foreign_contracts(valuation, ALL_ROWS):
            later_rate = self.rates.on(currency, np.array([self.end]))
            pnl[foreign] = _converted(pnl[foreign], value, self.rate(currency), later_rate)
        return pnl[:, 0]

    def vol_moves(self) -> Floats:
        """Return the (M,) changes of the 30-day at-the-money volatility; NaN without surfaces."""
        surfaces = self.scenarios.surfaces
        if surfaces is None:
            return np.full(self.count, np.nan)
        tau = np.array([_REPORTED_VOL_DAYS / DAYS_PER_YEAR])
        at_the_money = np.zeros(1)
        vol_today = self.history.surface(-1).volatility(tau, at_the_money)[0]
        return np.asarray(surfaces.volatility(tau, at_the_money)[0] - vol_today)

    def rate(self, currency: str) -> float:
        """Return what one unit of a currency is worth today, in the reporting currency."""
        return float(self.rates.on(currency, self.history.dates[-1:])[0])

    def fx(self, currency: str) -> Floats:
        """Return (M,) what one unit of a currency is worth in each scenario."""
        if not self.rates.routes.get(currency):  # a fixed rate, as for pence in pounds
            return np.full(self.count, self.rate(currency))
        if currency not in self._fx_by_currency:
            growth = np.exp(self._fx_moves(currency))
            self._fx_by_currency[currency] = self.rate(currency) * growth
        return self._fx_by_currency[currency]

    def _fx_moves(self, currency: str) -> Floats:
        """Return the (M,) log moves of an exchange rate over the days that each scenario replays.

        They are rescaled to today's volatility, as ``fhs_iv`` rescales its moves, unless the engine
        itself replays moves unscaled.
        """
        if self.dates is None:
            raise InputError(
                "Exchange rates are drawn from the days that scenarios replay, and this engine "
                "names none. Choose another, or pass dates to its SurfaceScenarios."
            )
        window = self.history[self.history.dates >= self.dates.min()]
        changes = np.diff(np.log(self.rates.on(currency, window.dates)))[:, None]
        is_unscaled = isinstance(self.engine, Filters) and not self.engine.filtered
        decay = None if is_unscaled else _FX_DECAY
        past = HistoricalShocks.of(window, changes, len(window), decay)
        daily_moves = (past.shocks * past.volatility[-1])[:, 0]

        first_move = np.searchsorted(window.dates[past.day - 1], self.dates)
        total = np.zeros(self.count)
        for day in range(self.horizon):
            # As in the engines, a path that reaches the last day goes on with the first.
            total += daily_moves.take(first_move + day, mode="wrap")
        return total

    def _pnl_in_own_currency(
        self, valuation: Valuation, with_residuals: bool, chosen: Ints | None
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield the chunks of ``pnl`` before any exchange rate is applied.

        An option that is exercised on the way has the P&L of what it delivers from then on.
        """
        steps = settlement_steps(valuation.contracts, self.history, self.horizon, self.elapsed)
        markets = self._markets(steps)
        if chosen is not None:
            markets = {step: _ScenarioSubset(market, chosen) for step, market in markets.items()}
        revaluation = valuation.revaluation(self, with_residuals, chosen)
        for rows, pnl in horizon_pnl(revaluation, markets, steps, self.elapsed, self.threads):
            step = int(steps[rows.start])
            if step == self.horizon:
                yield rows, pnl
                continue
            is_expired = np.zeros(len(steps), bool)
            is_expired[rows] = True
            delivery = Delivery.among(valuation, self.history, is_expired)
            if delivery is not None:
                chunks = self._pnl_in_own_currency(delivery.deliverables, with_residuals, chosen)
                change = np.concatenate([chunk_pnl for _, chunk_pnl in chunks])
                pnl[delivery.rows - rows.start] = delivery.pnl(markets[step].log_return, change)
            yield rows, pnl

    def _markets(self, steps: Ints) -> dict[int, Scenarios]:
        """Return the ``path_markets`` of at least these steps. The engine gives each only once."""
        new_steps = np.setdiff1d(steps, list(self._markets_by_step))
        self._markets_by_step |= path_markets(
            self.engine, self.history, self.horizon, self.scenarios, new_steps
        )
        return self._markets_by_step

    def _foreign_contracts(
        self, valuation: Valuation, rows: slice
    ) -> Iterator[tuple[str, Ints, Floats]]:
        """Yield each foreign currency, its contracts' indices within ``rows``, and their values."""
        currencies = valuation.contracts.currency
        if currencies is None:
            return
        for currency in self.rates.routes:
            foreign = np.flatnonzero(currencies[rows] == currency)
            if len(foreign):
                values = valuation.contracts.values(valuation.price)
                yield currency, foreign, values[rows][foreign]


def _converted(pnl: Floats, value: Floats, rate: float, later_rate: Floats) -> Floats:
    """Return (C, M) P&L in the reporting currency, by the module's formula.

    Args:
        pnl, value: (C, M) the P&L and (C,) today's value, in the contracts' own currency.
        rate, later_rate: that currency's worth today, and (M,) in each scenario.
    """
    return np.asarray(pnl * later_rate + np.outer(value, later_rate - rate))


@dataclass(frozen=True, eq=False)
class _ScenarioSubset:
    """The ``Scenarios`` of ``whole`` that have the indices ``chosen``, in that order."""

    whole: Scenarios
    chosen: Ints

    @cached_property
    def log_return(self) -> Floats:
        """The chosen scenarios' returns."""
        return np.asarray(self.whole.log_return)[self.chosen]

    @cached_property
    def surfaces(self) -> Surfaces | None:
        """Their surfaces, or None unless those alone are known to give their prices."""
        if type(self.whole) is not SurfaceScenarios:
            return None
        return self.whole.surfaces.take(self.chosen)

    @property
    def flags(self) -> Mapping[str, float]:
        """The flags of the whole set, which are not kept by scenario."""
        return self.whole.flags

    @property
    def dates(self) -> Dates | None:
        """The chosen scenarios' dates, if the engine gives any."""
        return None if self.whole.dates is None else self.whole.dates[self.chosen]

    @property
    def origins(self) -> Ints | None:
        """The chosen scenarios' origins, if the engine gives any."""
        return None if self.whole.origins is None else self.whole.origins[self.chosen]

    def calls(self, tau: Floats, m: Floats) -> Floats:
        """Return the normalised prices of calls, with a column for each chosen scenario."""
        if self.surfaces is None:  # such scenarios can only be priced all together
            return np.take(self.whole.calls(tau, m), self.chosen, axis=1)
        return self.surfaces.calls(tau, m, self.log_return)


def check_shared(scenario_sets: Sequence[ScenarioSet]) -> None:
    """Refuse to add up underlyings whose scenarios do not replay the same days."""
    first = scenario_sets[0]
    for other in scenario_sets[1:]:
        same_dates = np.array_equal(np.asarray(other.dates), np.asarray(first.dates))
        if other.count != first.count or not same_dates:
            raise InputError(
                f"The engine draws other days for {other.history.underlying} than for "
                f"{first.history.underlying}, so their scenarios cannot be added."
            )


def warn_of_undated(scenario_sets: Sequence[ScenarioSet]) -> None:
    """Warn if several underlyings are added up on scenarios that ``check_shared`` cannot check."""
    if len(scenario_sets) > 1 and scenario_sets[0].dates is None:
        logger.warning(
            "The engine %s gives its scenarios no dates, so nothing checks that it draws the same "
            "days for every underlying. If it does not, the VaR misses their dependence. Pass "
            "dates to its SurfaceScenarios.",
            type(scenario_sets[0].engine).__name__,
        )
