"""The part of a book that is on one underlying: its marks today, and its P&L at a horizon."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.judgement.faults import FAULT_NAMES, Fault
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, FAR_STRIKE, Lattice
from nsde_risk.risk.books.holdings import Holdings
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.risk.sensitivities import InstantMoves, greeks, instant_pnl, stress_grid
from nsde_risk.risk.volatility_futures import for_instant_moves
from nsde_risk.valuation.contracts import Convention
from nsde_risk.valuation.delivery import Delivery
from nsde_risk.valuation.lattice import LatticeValuation
from nsde_risk.valuation.listed.marks import model_sources
from nsde_risk.valuation.protocol import ALL_ROWS, Valuation
from nsde_risk.valuation.quoted import QuotedValuation

_STRESS_CELLS = 1_000_000
"""The most contracts times moves that are stressed at once."""
_FAR_EXPIRY = 1.5
"""An expiry is far outside the lattice beyond this factor from its first or last one."""
_PLACEHOLDER_TAU = 30 / DAYS_PER_YEAR
"""The expiry at which a volatility is looked up for a contract that does not depend on any."""


class OutOfRange(NamedTuple):
    """(C,) whether each option's strike, and its expiry, is far outside some range of data."""

    strike: Bools
    expiry: Bools

    @property
    def either(self) -> Bools:
        """(C,) whether one or both are."""
        return self.strike | self.expiry

    def labels(self) -> pd.api.extensions.ExtensionArray:
        """Return the (C,) words for which of the two are outside, or a blank for neither."""
        cases = [self.strike & self.expiry, self.strike, self.expiry]
        return pd.array(np.select(cases, ["strike and expiry", "strike", "expiry"], ""), "str")


class _MarkDetails(NamedTuple):
    """(C,) what a table of positions says of each mark besides its price. See ``Marks``."""

    vol: Floats
    source: np.ndarray
    premium: Floats
    fault: Ints


class Exposure:
    """Holdings of C contracts, marked on the lattice of the last day of a scenario set's history.

    P&L, values and cash Greeks are in the reporting currency, and prices in each contract's own.

    Attributes:
        is_live: (C,) whether each contract is an option that expires after today.
    """

    def __init__(self, holdings: Holdings, scenario_set: ScenarioSet) -> None:
        self.holdings = holdings
        self.scenario_set = scenario_set
        self.history = scenario_set.history
        self.scenarios = scenario_set.scenarios
        today = self.history.dates[-1]
        self.contracts = holdings.contracts(today)
        self._has_settled = holdings.expiry <= today
        self.is_live = self.contracts.is_option & ~self._has_settled

        currencies, currency_index = np.unique(holdings.currency, return_inverse=True)
        self._fx_rates = np.array([scenario_set.rate(name) for name in currencies])[currency_index]
        self.valuation = self._mark()
        # An option that is exercised at today's close has the risk of what it delivers.
        self._delivery = Delivery.among(self.valuation, self.history, holdings.expiry == today)
        self._shockable = for_instant_moves(self.valuation, self.history)

    @property
    def has_residuals(self) -> bool:
        """Whether some of its P&L comes from moves that no surface or curve explains."""
        return False

    def marks(self) -> pd.DataFrame:
        """Return each position's price and its source, its value, its Greeks and its flags.

        The table's index is that of the positions in the book.
        """
        amounts = self._unit_greeks()
        amounts.insert(0, "value", self._unit_values)
        in_money = amounts.columns.difference(["delta", "gamma"])
        amounts[in_money] = amounts[in_money].mul(self._fx_rates, axis=0)

        details = self._mark_details()
        is_american = self.contracts.is_american(self.history.style)
        exercise = np.select([is_american, self.contracts.is_option], ["american", "european"], "")
        prices = pd.DataFrame(
            {"price": self.valuation.price, "iv": np.where(self.is_live, details.vol, np.nan)}
        )
        by_contract = prices.join(amounts).assign(
            settles=self.holdings.expiry <= self.scenario_set.end,
            outside_lattice=self.outside(self.history.lattice).labels(),
            mark_source=pd.array(details.source, "str"),
            outside_history=self.outside_history().labels(),
            fx_rate=self._fx_rates,
            exercise=pd.array(exercise, "str"),
            exercise_premium=details.premium,
            quote_fault=pd.array(FAULT_NAMES[details.fault], "str"),
        )
        table = by_contract.iloc[self.holdings.contract].set_axis(self.holdings.rows)
        position_amounts = table[amounts.columns].mul(self.holdings.units, axis=0)
        table[amounts.columns] = position_amounts + 0.0  # no negative zeros
        return table

    def pnl(
        self,
        scenario_set: ScenarioSet | None = None,
        chosen: Ints | None = None,
        with_residuals: bool = True,
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield chunks of the contracts in order, each with the (chunk, M) P&L of one unit of each.

        Args:
            scenario_set: other scenarios from today, to use in place of the exposure's own.
            chosen: the indices of the scenarios that are wanted as columns, by default all.
            with_residuals: whether quotes also move in the ways that no surface explains.
        """
        scenario_set = scenario_set or self.scenario_set
        return scenario_set.pnl(self.valuation, with_residuals, chosen)

    def later_prices(self, path: SurfaceHistory) -> Floats:
        """Return the (C,) prices on the last day of ``path``, which begins today.

        They are found as a backtest finds them, with what has expired settled or delivered.
        """
        realised = self.valuation.realised(path, day=0, later=len(path) - 1)
        return self.valuation.price + realised.change

    def stress(self) -> Floats:
        """Return the (G,) P&L of all the holdings at each row of the stress grid."""
        return self.shocked(InstantMoves.at_grid_points(stress_grid()))

    def shocked(self, moves: InstantMoves) -> Floats:
        """Return the (G,) P&L of all the holdings under G instant moves."""
        weights = self._total_weights
        return np.asarray(sum(weights[rows] @ pnl for rows, pnl in self._unit_shocks(moves, {})))

    def group_shocked(
        self, groups: csr_array, moves: InstantMoves, fx_moves: Mapping[str, Floats] | None = None
    ) -> Floats:
        """Return the (K, G) P&L of K groups of the book's positions under G instant moves.

        Args:
            groups: as from ``position_groups``. Only positions on this underlying count.
            fx_moves: by currency, the (G,) relative moves of its exchange rate.
        """
        weights = (self.holdings.group_weights(groups) * self._fx_rates).tocsc()
        chunks = self._unit_shocks(moves, fx_moves or {})
        return np.asarray(sum(weights[:, rows] @ pnl for rows, pnl in chunks))

    def drivers(self, tail: Floats) -> dict[str, float]:
        """Return the holdings' mean loss in a tail if only ``spot``, ``time`` or ``fx`` moved.

        Args:
            tail: (M,) the scenarios' weights, as from ``tail_weights``.
        """
        scenario_set = self.scenario_set
        in_tail = np.flatnonzero(tail)
        spot_moves = np.expm1(self.scenarios.log_return[in_tail])
        spot_pnl = self.shocked(InstantMoves(spot=spot_moves, vol=np.zeros(len(in_tail))))

        decay = np.where(self._has_settled, 0.0, self.valuation.decay(scenario_set.elapsed))
        time_pnl = self._total_weights @ decay

        value = self._total_weights * self._unit_values
        fx_loss = 0.0
        for currency in scenario_set.rates.routes:
            mean_growth = scenario_set.fx(currency) @ tail / scenario_set.rate(currency)
            fx_loss += value[self.holdings.currency == currency].sum() * (1 - mean_growth)
        return {
            "spot": float(-spot_pnl @ tail[in_tail]),
            "time": float(-time_pnl),
            "fx": float(fx_loss),
        }

    def outside(self, points: Lattice) -> OutOfRange:
        """Say which live options lie far outside the strikes, or the expiries, of these points."""
        tau, m = self._surface_points()
        return OutOfRange(
            strike=points.beyond_strikes(tau, m, FAR_STRIKE) & self.is_live,
            expiry=points.beyond_expiries(tau, _FAR_EXPIRY) & self.is_live,
        )

    def outside_history(self) -> OutOfRange:
        """Say which live options lie far outside all the past data that the scenarios draw on."""
        return self.outside(self.history.lattice)

    def _mark(self) -> Valuation:
        return LatticeValuation(self.contracts, self.history, -1, Convention.MARKET)

    def _mark_details(self) -> _MarkDetails:
        """Describe marks on the lattice, which use no quote and allow no early exercise."""
        tau, m = self._surface_points()
        return _MarkDetails(
            vol=self.history.surface(-1).volatility(tau, m)[:, 0],
            source=model_sources(self.contracts.kind, self.is_live, on_lattice=True),
            premium=np.zeros(len(self.contracts)),
            fault=np.full(len(self.contracts), Fault.NONE),
        )

    @property
    def _total_weights(self) -> Floats:
        """(C,) what the whole book gains, in the reporting currency, from a point on each price."""
        total_units = self.holdings.weights[[0]].toarray()[0]
        return np.asarray(total_units * self._fx_rates)

    @property
    def _unit_values(self) -> Floats:
        """(C,) what one unit of each contract is worth, in its own currency."""
        return self.contracts.values(self.valuation.price)

    def _surface_points(self) -> tuple[Floats, Floats]:
        """Return the (C,) years to expiry and ln(K / F). All but live options sit at the money."""
        tau = np.where(self.is_live, self.contracts.tau, _PLACEHOLDER_TAU)
        forward = self.history.spot[-1] * self.history.forward_ratio(-1, tau)
        return tau, np.log(np.where(self.is_live, self.contracts.strike / forward, 1.0))

    def _unit_greeks(self) -> pd.DataFrame:
        """Return the Greeks of one unit of each contract, in its own currency.

        One that has settled has none, unless it delivers today: it then has those of its delivery.
        """
        table = greeks(self._shockable, self.history).mul(~self._has_settled, axis=0)
        delivery = self._delivery
        if delivery is not None:
            deliverable_greeks = greeks(delivery.deliverables, self.history).to_numpy()
            table.iloc[delivery.rows] = delivery.units(log_return=np.zeros(1)) * deliverable_greeks
        return table

    def _unit_shocks(
        self, moves: InstantMoves, fx_moves: Mapping[str, Floats]
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield chunks of the contracts, each with the (chunk, G) instant P&L of one unit of each.

        The P&L holds the effect of ``fx_moves``, but is still to be converted at today's rate.
        """
        values = self._unit_values
        tau, m = self._surface_points()
        delivering, delivery_pnl = self._delivery_shocks(moves)
        size = max(_STRESS_CELLS // len(moves.spot), 1)
        for first in range(0, len(values), size):
            rows = slice(first, first + size)
            vol_moves = moves.vol_moves(tau[rows], m[rows])
            pnl = instant_pnl(self._shockable, moves.spot, vol_moves, rows)
            pnl[self._has_settled[rows]] = 0.0
            is_in_chunk = (delivering >= first) & (delivering < first + size)
            pnl[delivering[is_in_chunk] - first] = delivery_pnl[is_in_chunk]
            for currency, fx_move in fx_moves.items():
                is_foreign = self.holdings.currency[rows] == currency
                shocked_value = pnl[is_foreign] + values[rows][is_foreign, None]
                pnl[is_foreign] += shocked_value * fx_move
            yield rows, pnl

    def _delivery_shocks(self, moves: InstantMoves) -> tuple[Ints, Floats]:
        """Return the D options that deliver today, and the (D, G) P&L of what they leave."""
        delivery = self._delivery
        if delivery is None:
            return np.zeros(0, np.int64), np.zeros((0, len(moves.spot)))
        no_vol_move = np.zeros((len(delivery.rows), len(moves.spot)))
        pnl = instant_pnl(delivery.deliverables, moves.spot, no_vol_move, ALL_ROWS)
        return delivery.rows, delivery.units(log_return=np.zeros(1)) * pnl


class QuotedExposure(Exposure):
    """An exposure that is marked on the book's prices, if it has any, or else the day's quotes."""

    valuation: QuotedValuation

    @property
    def has_residuals(self) -> bool:
        """Whether the history has residuals of quotes for its scenarios to replay."""
        return self.scenario_set.replay.has_residuals

    def outside_history(self) -> OutOfRange:
        """Say which live options lie far outside both the lattice and the past days' quotes."""
        lattice = self.outside(self.history.lattice)
        quoted = self.scenario_set.replay.coverage(self.valuation.marks, self.valuation.market)
        return OutOfRange(
            strike=lattice.strike & ~quoted.strike, expiry=lattice.expiry & ~quoted.expiry
        )

    def _mark(self) -> QuotedValuation:
        return QuotedValuation(self.contracts, self.history, self.holdings.price)

    def _mark_details(self) -> _MarkDetails:
        marks = self.valuation.marks
        return _MarkDetails(marks.vol, marks.source, marks.premium, marks.fault)


def own_scenario_sets(exposures: Mapping[str, Exposure]) -> dict[str, ScenarioSet]:
    """Return each underlying's scenario set, from its exposure."""
    return {name: exposure.scenario_set for name, exposure in exposures.items()}


def any_scenario_set(exposures: Mapping[str, Exposure]) -> ScenarioSet:
    """Return one underlying's scenario set, for what all share: dates, horizon and currencies."""
    return next(iter(exposures.values())).scenario_set
