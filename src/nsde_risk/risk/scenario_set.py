"""One underlying at one horizon: an engine's scenarios, with all that is replayed beside them."""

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
from nsde_risk.valuation.contracts import Kind
from nsde_risk.valuation.delivery import Delivery
from nsde_risk.valuation.listed.replay import PastMoves, Replay
from nsde_risk.valuation.listed.repricing import lattice_surfaces
from nsde_risk.valuation.protocol import Valuation

_FX_DECAY = 0.95


def horizon_date(history: SurfaceHistory, horizon: int) -> np.datetime64:
    """``horizon`` trading days after the last day of ``history``."""
    return (history.calendar or Calendar()).following(history.dates[-1], horizon)[-1]


class ScenarioSet:
    """M markets, ``horizon`` trading days after the last day of ``history``.

    Args:
        engine: a fitted one.
        rates: in whose currency P&L is given; by default each contract's own.
        past: moves that earlier scenario sets on this underlying have worked out.
        scenarios: the engine's at this horizon, if it has been asked already.
        end: the day on which the horizon ends; by default as the calendar says.
        threads: that share a large book. No number depends on them.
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
        self.history, self.engine, self.horizon = history, engine, horizon
        self.rates, self.past = rates or ExchangeRates(), past or PastMoves()
        given = scenarios or engine.scenarios(history.rolled(), [horizon])[horizon]
        self.scenarios = complete(given)
        self.end = horizon_date(history, horizon) if end is None else end
        self.elapsed = int((self.end - history.dates[-1]).astype(int))
        self.threads, self._markets = threads, {horizon: self.scenarios}
        self._fx: dict[str, Floats] = {}

    @property
    def count(self) -> int:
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
    def replay(self) -> Replay:
        ordinary = self.events is not None
        return self.past.replay(self.history, self.scenarios, self.horizon, ordinary)

    @cached_property
    def by_return(self) -> Ints:
        """(M,) the scenarios in the order in which they are revalued most quickly."""
        return np.argsort(self.scenarios.log_return, kind="stable")

    def pnl(
        self, valuation: Valuation, gaps: bool = True, chosen: Ints | None = None
    ) -> Iterator[tuple[slice, Floats]]:
        """Runs of contracts, and the (run, M) P&L of one unit of each.

        Args:
            gaps: whether quotes also move in the ways that no surface explains.
            chosen: the scenarios that are wanted, best as they come in ``by_return``.
        """
        if chosen is None and valuation.sorts_scenarios:
            back = np.argsort(self.by_return)
            for rows, pnl in self.pnl(valuation, gaps, self.by_return):
                yield rows, pnl.take(back, axis=1)
            return
        for rows, pnl in self._in_own_currency(valuation, gaps, chosen):
            for currency, held in self._foreign(valuation, rows):
                later = self.fx(currency) if chosen is None else self.fx(currency)[chosen]
                pnl[held] = self._converted(valuation, rows, held, pnl, later, currency)
            yield rows, pnl

    def _in_own_currency(
        self, valuation: Valuation, gaps: bool, chosen: Ints | None
    ) -> Iterator[tuple[slice, Floats]]:
        """As ``pnl``, before any exchange rate. An option that is exercised on the way delivers."""
        steps = settlement_steps(valuation.contracts, self.history, self.horizon, self.elapsed)
        markets = self._paths(steps)
        if chosen is not None:
            markets = {step: _Chosen(market, chosen) for step, market in markets.items()}
        revaluation = valuation.revaluation(self, gaps, chosen)
        for rows, pnl in horizon_pnl(revaluation, markets, steps, self.elapsed, self.threads):
            step = int(steps[rows.start])
            if step == self.horizon:
                yield rows, pnl
                continue
            expired = np.zeros(len(steps), bool)
            expired[rows] = True
            delivery = Delivery.of(valuation, self.history, expired)
            if delivery is not None:
                runs = self._in_own_currency(delivery.underlying, gaps, chosen)
                change = np.concatenate([part for _, part in runs])
                pnl[delivery.rows - rows.start] = delivery.pnl(markets[step].log_return, change)
            yield rows, pnl

    @cached_property
    def surfaces(self) -> Surfaces:
        """The scenarios as volatilities on today's lattice."""
        return lattice_surfaces(self.scenarios, self.history.surface(-1))

    def realised(self, valuation: Valuation, change: Floats) -> Floats:
        """(C,) changes of price up to ``end`` as P&L, at the exchange rates that really came."""
        pnl, rows = change[:, None].copy(), slice(None)
        for currency, held in self._foreign(valuation, rows):
            later = self.rates.on(currency, np.array([self.end]))
            pnl[held] = self._converted(valuation, rows, held, pnl, later, currency)
        return pnl[:, 0]

    def vol_moves(self) -> Floats:
        """(M,) changes of the 30-day at-the-money volatility; NaN if the engine has no surface."""
        history, point = self.history, (np.array([30 / DAYS_PER_YEAR]), np.zeros(1))
        if (surfaces := self.scenarios.surfaces) is None:
            return np.full(self.count, np.nan)
        today = history.surface(-1)
        return np.asarray(surfaces.volatility(*point)[0] - today.volatility(*point)[0])

    def rate(self, currency: str) -> float:
        """Today's worth of one unit of a currency."""
        return float(self.rates.on(currency, self.history.dates[-1:])[0])

    def fx(self, currency: str) -> Floats:
        """(M,) its worth in each scenario."""
        if not self.rates.routes.get(currency):  # as for pence in pounds
            return np.full(self.count, self.rate(currency))
        if currency not in self._fx:
            self._fx[currency] = self.rate(currency) * np.exp(self._fx_moves(currency))
        return self._fx[currency]

    def _fx_moves(self, currency: str) -> Floats:
        """(M,) log moves over each scenario's own days, at today's volatility as ``fhs_iv`` has."""
        if (dates := self.dates) is None:
            raise InputError(
                "Exchange rates are drawn from the days that scenarios replay, and this engine "
                "names none. Choose another, or pass dates to its SurfaceScenarios."
            )
        days = self.history[self.history.dates >= dates.min()]
        changes = np.diff(np.log(self.rates.on(currency, days.dates)))[:, None]
        unscaled = isinstance(self.engine, Filters) and not self.engine.filtered
        decay = None if unscaled else _FX_DECAY
        past = HistoricalShocks.of(days, changes, len(days), decay)
        moves = (past.shocks * past.volatility[-1])[:, 0]
        first = np.searchsorted(days.dates[past.day - 1], dates)
        # As in the engines, a path that reaches the last day goes on with the first.
        return np.asarray(sum(moves.take(first + day, mode="wrap") for day in range(self.horizon)))

    def _paths(self, steps: Ints) -> dict[int, Scenarios]:
        new = np.setdiff1d(steps, list(self._markets))
        self._markets |= path_markets(self.engine, self.history, self.horizon, self.scenarios, new)
        return self._markets

    def _foreign(self, valuation: Valuation, rows: slice) -> Iterator[tuple[str, Ints]]:
        if (currencies := valuation.contracts.currency) is not None:
            for currency in self.rates.routes:
                if len(held := np.flatnonzero(currencies[rows] == currency)):
                    yield currency, held

    def _converted(
        self,
        valuation: Valuation,
        rows: slice,
        held: Ints,
        pnl: Floats,
        later: Floats,
        currency: str,
    ) -> Floats:
        """The later value at the later rate, less today's at today's. A future is worth nothing."""
        value = np.where(valuation.contracts.kind == Kind.FUTURE, 0.0, valuation.price)[rows][held]
        return np.asarray(pnl[held] * later + np.outer(value, later - self.rate(currency)))


@dataclass(frozen=True, eq=False)
class _Chosen:
    """Some of the scenarios ``every``, in a given order."""

    every: Scenarios
    chosen: Ints

    @cached_property
    def log_return(self) -> Floats:
        return np.asarray(self.every.log_return)[self.chosen]

    @property
    def flags(self) -> Mapping[str, float]:
        return self.every.flags

    def calls(self, tau: Floats, m: Floats) -> Floats:
        if self.surfaces is None:  # such scenarios can only be priced all together
            return np.take(self.every.calls(tau, m), self.chosen, axis=1)
        return self.surfaces.calls(tau, m, self.log_return)

    @property
    def dates(self) -> Dates | None:
        return None if self.every.dates is None else self.every.dates[self.chosen]

    @property
    def origins(self) -> Ints | None:
        return None if self.every.origins is None else self.every.origins[self.chosen]

    @cached_property
    def surfaces(self) -> Surfaces | None:
        if type(self.every) is not SurfaceScenarios:
            return None
        return self.every.surfaces.take(self.chosen)


def check_shared(scenario_sets: Sequence[ScenarioSet]) -> None:
    """Refuse to add up underlyings whose scenarios do not replay the same days."""
    first = scenario_sets[0]
    for other in scenario_sets[1:]:
        if other.count != first.count or not np.array_equal(other.dates, first.dates):  # type: ignore[arg-type]
            raise InputError(
                f"The engine draws other days for {other.history.underlying} than for "
                f"{first.history.underlying}, so their scenarios cannot be added."
            )
