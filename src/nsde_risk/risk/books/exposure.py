"""The part of a book that is on one underlying: its marks today, and its P&L at a horizon."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from nsde_risk.io.contracts.settlement import MORNING, Settles
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.judgement.faults import FAULT_NAMES, Fault
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, FAR_STRIKE, Lattice
from nsde_risk.risk.books.holdings import Holdings
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.risk.sensitivities import Moves, greeks, instant_pnl, stress_grid
from nsde_risk.risk.volatility_futures import for_instant_moves
from nsde_risk.valuation.contracts import Convention, Kind
from nsde_risk.valuation.delivery import Delivery
from nsde_risk.valuation.lattice import LatticeValuation
from nsde_risk.valuation.listed.marks import mark
from nsde_risk.valuation.protocol import Valuation
from nsde_risk.valuation.quoted import QuotedValuation

_STRESS_CELLS = 1_000_000
"""Contracts times moves that are stressed at once."""
_FAR_EXPIRY = 1.5
"""An expiry is far outside the lattice beyond this factor from its first or last one."""
_REFERENCE_TAU = 30 / DAYS_PER_YEAR
_OUTSIDE = np.array(["", "strike", "expiry", "strike and expiry"])
_FAR_PRICE, _FAR_PRICE_OF_SPOT = 2.0, 0.002
"""A book's price is suspect beyond this factor from the market's, and this share of spot."""


class Exposure:
    """Holdings on the last day of the scenario set's history, marked on its lattice.

    P&L, values and cash Greeks are in the reporting currency, and prices in each contract's own.
    """

    def __init__(self, held: Holdings, scenario_set: ScenarioSet) -> None:
        self.held, self.scenario_set, self.history = held, scenario_set, scenario_set.history
        self.scenarios, date = scenario_set.scenarios, self.history.dates[-1]
        self._contracts = held.contracts(date)
        self._settles, self._settled = held.expiry <= scenario_set.end, held.expiry <= date
        currencies, place = np.unique(held.currency, return_inverse=True)
        self._rates = np.array([scenario_set.rate(currency) for currency in currencies])[place]
        self._valuation = self._value()
        # An option that is exercised at today's close has the risk of what it delivers.
        self._delivery = Delivery.of(self._valuation, self.history, held.expiry == date)
        self._instant = for_instant_moves(self._valuation, self.history)

    def _value(self) -> Valuation:
        return LatticeValuation(self._contracts, self.history, -1, Convention.MARKET)

    def pnl(
        self, scenario_set: ScenarioSet | None = None, chosen: Ints | None = None, gaps: bool = True
    ) -> Iterator[tuple[slice, Floats]]:
        """As ``ScenarioSet.pnl``, by default in the exposure's own."""
        return (scenario_set or self.scenario_set).pnl(self._valuation, gaps, chosen)

    @property
    def has_gaps(self) -> bool:
        """Whether some of its P&L comes from moves that no surface or curve explains."""
        return False

    def shocked(self, moves: Moves, fx: Mapping[str, Floats] | None = None) -> Floats:
        """(G,) the instant P&L of all the holdings. ``fx`` has (G,) relative moves by currency."""
        units = self._units
        return np.asarray(sum(units[rows] @ pnl for rows, pnl in self._unit_shocks(moves, fx)))

    def group_shocked(
        self, groups: csr_array, moves: Moves, fx: Mapping[str, Floats] | None = None
    ) -> Floats:
        """(K, G) as ``shocked``, for K groups of the book's positions."""
        units = (self.held.group_weights(groups) * self._rates).tocsc()
        return np.asarray(sum(units[:, rows] @ pnl for rows, pnl in self._unit_shocks(moves, fx)))

    def _unit_shocks(
        self, moves: Moves, fx: Mapping[str, Floats] | None
    ) -> Iterator[tuple[slice, Floats]]:
        """Runs of contracts, and the (run, G) instant P&L of one unit at today's exchange rate."""
        values = self._values
        tau, m = self._points()
        exercised, of_delivered = self._delivered_shocks(moves)
        size = max(_STRESS_CELLS // len(moves.spot), 1)
        for first in range(0, len(values), size):
            rows = slice(first, first + size)
            vol_moves = moves.of_volatility(tau[rows], m[rows])
            pnl = instant_pnl(self._instant, moves.spot, vol_moves, rows)
            pnl[self._settled[rows]] = 0.0
            is_here = (exercised >= first) & (exercised < first + size)
            pnl[exercised[is_here] - first] = of_delivered[is_here]
            for currency, move in (fx or {}).items():
                held = self.held.currency[rows] == currency
                pnl[held] += (pnl[held] + values[rows][held, None]) * move
            yield rows, pnl

    def _delivered_shocks(self, moves: Moves) -> tuple[Ints, Floats]:
        """The D options that deliver today, and the (D, G) instant P&L of what each leaves."""
        delivery = self._delivery
        if delivery is None:
            return np.zeros(0, np.int64), np.zeros((0, len(moves.spot)))
        no_vol_move = np.zeros((len(delivery.rows), len(moves.spot)))
        pnl = instant_pnl(delivery.underlying, moves.spot, no_vol_move, slice(None))
        return delivery.rows, delivery.units(np.zeros(1)) * pnl

    def _greeks(self) -> pd.DataFrame:
        """Of one unit of each contract."""
        amounts = greeks(self._instant, self.history).mul(~self._settled, axis=0)
        delivery = self._delivery
        if delivery is not None:
            of_delivered = greeks(delivery.underlying, self.history).to_numpy()
            amounts.iloc[delivery.rows] = delivery.units(np.zeros(1)) * of_delivered
        return amounts

    def later_prices(self, path: SurfaceHistory) -> Floats:
        """(C,) on the last day of ``path``, which begins with today, as a backtest finds them."""
        return self._valuation.price + self._valuation.realised(path, 0, len(path) - 1).change

    def stress(self) -> Floats:
        """(G,) the P&L of all the holdings at each row of the stress grid."""
        return self.shocked(Moves(*stress_grid().to_numpy().T))

    def drivers(self, tail: Floats) -> dict[str, float]:
        """The mean loss under (M,) weights if spot alone moved, or time, or exchange rates."""
        scenario_set, worst = self.scenario_set, np.flatnonzero(tail)
        spot = self.shocked(Moves(np.expm1(self.scenarios.log_return[worst]), np.zeros(len(worst))))
        worth = self._units * self._values
        fx = sum(
            worth[self.held.currency == name].sum()
            * (1 - scenario_set.fx(name) @ tail / scenario_set.rate(name))
            for name in scenario_set.rates.routes
        )
        time = self._units @ (self._valuation.decay(scenario_set.elapsed) * ~self._settled)
        return {"spot": float(-spot @ tail[worst]), "time": float(-time), "fx": float(fx)}

    @property
    def _units(self) -> Floats:
        """(C,) what the whole book gains from one point on each contract."""
        return np.asarray(self.held.weights[[0]].toarray()[0] * self._rates)

    @property
    def _values(self) -> Floats:
        # A future is margined daily, so it is worth nothing, whatever its price.
        return np.where(self.held.kind == Kind.FUTURE, 0.0, self._valuation.price)

    def marks(self) -> pd.DataFrame:
        """By position: its price and where that came from, its value, its Greeks and its flags."""
        price, held = self._valuation.price, self.held
        amounts = self._greeks()
        amounts.insert(0, "value", self._values)
        cash = amounts.columns.difference(["delta", "gamma"])
        amounts[cash] = amounts[cash].mul(self._rates, axis=0)
        vols, source = self._described()
        styles = [self._contracts.is_american(self.history.style), self._contracts.is_option]
        table = pd.DataFrame({"price": price, "iv": np.where(self._live, vols, np.nan)})
        table = table.join(amounts).assign(
            settles=self._settles,
            outside_lattice=_named(*self._outside(self.history.lattice)),
            mark_source=pd.array(source, "str"),
            outside_history=_named(*self._silent()),
            fx_rate=self._rates,
            exercise=pd.array(np.select(styles, ["american", "european"], ""), "str"),
            exercise_premium=self._premiums(),
            quote_fault=pd.array(FAULT_NAMES[self._faults()], "str"),
        )
        table = table.iloc[held.contract].set_axis(held.rows)
        table[amounts.columns] = table[amounts.columns].mul(held.units, axis=0) + 0.0
        return table

    def scenario_doubts(self) -> dict[str, Bools]:
        """As ``doubts``, but about what becomes of the contracts in the scenarios."""
        style = self.history.style
        contracts = self._contracts
        is_known = contracts.is_american(style) | contracts.on_future(style)
        is_assumed = contracts.is_delivered(style) & ~is_known & (style.delivered is None)
        expiry = self.held.expiry
        is_early = (expiry >= self.history.dates[-1]) & (expiry < self.scenario_set.end)
        text = (
            "They expire before the horizon ends, and are taken to deliver shares, as a stock's "
            "options do: {}. For an index, set dataset.delivered=false."
        )
        return {text: is_assumed & is_early}

    def doubts(self) -> dict[str, Bools]:
        """Warnings about the marks, each with the (C,) contracts that it is about."""
        text = (
            "Far outside the lattice, so valued on extrapolated volatilities: {}. See the "
            "positions' column outside_lattice."
        )
        contracts, style = self._contracts, self.history.style
        plain = (
            "marks=lattice values American options, and those on futures, as European ones on the "
            "underlying: {}. Use marks=quotes."
        )
        return {
            text: np.logical_or(*self._outside(self.history.lattice)),
            plain: self._live & (contracts.is_american(style) | contracts.on_future(style)),
        }

    @property
    def _live(self) -> Bools:
        return self._contracts.is_option & ~self._settled

    def _premiums(self) -> Floats:
        return np.zeros(len(self._contracts))

    def _faults(self) -> Ints:
        """(C,) the ``Fault`` for which each contract's quote is not its mark."""
        return np.full(len(self._contracts), Fault.NONE)

    def _points(self) -> tuple[Floats, Floats]:
        """(C,) tau and ln(K / F); what is not a live option sits at the money."""
        tau = np.where(self._live, self._contracts.tau, _REFERENCE_TAU)
        forward = self.history.spot[-1] * self.history.forward_ratio(-1, tau)
        return tau, np.log(np.where(self._live, self._contracts.strike / forward, 1.0))

    def _described(self) -> tuple[Floats, np.ndarray]:
        """(C,) each mark's implied volatility and source."""
        kinds = [self._live, self._contracts.is_option, self.held.kind == Kind.FUTURE]
        source = np.select(kinds, ["lattice", "intrinsic", "forward"], "spot")
        return self.history.surface(-1).volatility(*self._points())[:, 0], source

    def _outside(self, points: Lattice) -> tuple[Bools, Bools]:
        """(C,) whether each option's strike, and its expiry, is far outside these points."""
        tau, m = self._points()
        strike, expiry = (
            points.beyond_strikes(tau, m, FAR_STRIKE),
            points.beyond_expiries(tau, _FAR_EXPIRY),
        )
        return strike & self._live, expiry & self._live

    def _silent(self) -> tuple[Bools, Bools]:
        """As ``_outside``, for all of the history that scenarios draw on."""
        return self._outside(self.history.lattice)


class QuotedExposure(Exposure):
    """Marked on the book's prices where it has some, and otherwise on the day's quotes."""

    _valuation: QuotedValuation

    def _value(self) -> QuotedValuation:
        return QuotedValuation(self._contracts, self.history, self.held.price)

    @property
    def has_gaps(self) -> bool:
        return self.scenario_set.replay.has_gaps

    def scenario_doubts(self) -> dict[str, Bools]:
        marks = self._valuation.marks
        replay = self.scenario_set.replay
        name = self.history.underlying
        return super().scenario_doubts() | {
            "The history has nothing near their expiry or strike, so their shocks are the "
            "lattice's nearest, scaled by a rule: {}. See the positions' column "
            "outside_history.": np.logical_or(*self._silent()),
            f"The history of {name} shows no moves of forwards against spot, so there is no basis "
            "risk in these futures: {}. Train on data with forwards.": (marks.kind == Kind.FUTURE)
            & (not replay.moves_forwards),
            f"The history of {name} has too few days of listed quotes to show the noise of their "
            "moves, so the risk of tight hedges is understated: {}. Train on chains, or give more "
            "days in market.": (marks.source == "quote") & (not replay.has_chains),
        }

    def doubts(self) -> dict[str, Bools]:
        marks = self._valuation.marks
        market = self._valuation.market
        modelled = np.isin(marks.source, ["smile", "lattice"])
        doubts = {
            "Their quotes are not believed, so they are marked on the day's smile: {}. See the "
            "positions' column quote_fault.": marks.fault != Fault.NONE,
            "Far outside the day's quotes, so valued on extrapolated volatilities: {}. Give a "
            "market that quotes them, or their prices with marks=book.": modelled
            & np.logical_or(*self._outside(market.smile.lattice)),
        }
        if isinstance(market, DayChain):
            twins = (np.ceil(marks.days) - early for early in (0, MORNING))
            is_call = marks.kind == Kind.CALL
            both = np.all([market.find(d, marks.strike, is_call) >= 0 for d in twins], axis=0)
            text = (
                "Listed with both morning and afternoon settlement, and taken as the morning's: "
                "{}. Give the book a root column, or symbols such as SPXW."
            )
            doubts[text] = both & self._live & (self.held.settles == Settles.UNKNOWN)
            text = (
                "Marked on quotes that an earlier release saved without their bids and asks, so "
                "that bad ones cannot be told: {}. Give the day's quotes in market."
            )
            doubts[text] = (marks.source == "quote") & (not market.is_judged)
        if self.held.price is not None:
            doubts["No price in the book, so marked on the market: {}."] = self._live & (
                marks.source != "book"
            )
            pair = np.sort([marks.price, mark(self._contracts, market).price], axis=0)
            far = pair[1] > _FAR_PRICE * pair[0] + _FAR_PRICE_OF_SPOT * market.spot
            doubts["Priced in the book far from the market; is the price for one unit? {}."] = far
        return doubts

    def _premiums(self) -> Floats:
        return self._valuation.marks.premium

    def _faults(self) -> Ints:
        return self._valuation.marks.fault

    def _described(self) -> tuple[Floats, np.ndarray]:
        return self._valuation.marks.vol, self._valuation.marks.source

    def _silent(self) -> tuple[Bools, Bools]:
        strike, expiry = self._outside(self.history.lattice)
        near = self.scenario_set.replay.covers(self._valuation.marks, self._valuation.market)
        return strike & ~near[1], expiry & ~near[0]


def _named(strike: Bools, expiry: Bools) -> pd.api.extensions.ExtensionArray:
    return pd.array(_OUTSIDE[strike + 2 * expiry], "str")
