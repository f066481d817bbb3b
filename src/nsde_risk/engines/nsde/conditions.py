"""What the coefficients depend on beside today's factors, on past days and on simulated paths."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsde_risk.engines.activity import LEAST_VOL, ROOT_DAY, atm_weights, log_atm_volatility
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.formula import Averager, DailySeries
from nsde_risk.engines.nsde.inputs import NetworkInputs
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.numerics.ewma import exponential_average
from nsde_risk.pricing import black
from nsde_risk.pricing.surface import LARGEST_VOL

_LARGEST_VOLATILITY_CHANGE = 1
"""The most by which a simulated day moves the log of the volatility that scales a path. One wild
price, which repair will mend, must not set the scale of all later days."""


@dataclass(frozen=True, eq=False)
class _AtmNodes:
    """The few nodes, a in number, between which the at-the-money volatility is interpolated.

    Attributes:
        is_used: (N,) which nodes of the lattice they are.
        weights: (a, 1) their shares in the interpolation.
        m, root_tau: (a,) their log moneyness, and the square root of their years to expiry.
        loadings: (d + q, a) the change of their prices for one unit of each factor.
        lowest_prices, highest_prices: (a,) their normalised calls at the least and the largest
            volatility that is allowed.
    """

    is_used: Bools
    weights: Floats
    m: Floats
    root_tau: Floats
    loadings: Floats
    lowest_prices: Floats
    highest_prices: Floats

    @classmethod
    def from_factors(cls, factors: FactorModel) -> Self:
        """Pick the nodes out of the factors' lattice."""
        weights = atm_weights(factors.lattice)
        is_used = weights > 0
        m = factors.lattice.m[is_used]
        root_tau = np.sqrt(factors.lattice.tau[is_used])
        return cls(
            is_used=is_used,
            weights=weights[is_used, None],
            m=m,
            root_tau=root_tau,
            loadings=factors.loadings[:, is_used],
            lowest_prices=black.call_price(m, LEAST_VOL * root_tau),
            highest_prices=black.call_price(m, LARGEST_VOL * root_tau),
        )

    def log_volatility(self, prices: Floats) -> Floats:
        """Return the (M, 1) log at-the-money volatility that (M, a) simulated prices imply."""
        invertible_prices = np.clip(prices, self.lowest_prices, self.highest_prices)
        total_vols = black.implied_total_vol(self.m, invertible_prices)[0]
        log_vols = np.log(np.maximum(total_vols / self.root_tau, LEAST_VOL))
        return np.asarray(log_vols @ self.weights)


@dataclass(frozen=True, eq=False)
class MarketConditions:
    """The market at the close of T days, or of one day on T paths.

    It holds what the networks read, and enough besides to work that out again after a simulated
    move. Indexing it picks rows.

    Attributes:
        inputs: the formulas that give the features.
        day: the series that formulas are made of, each (T, 1) or (T, d).
        all_factors: (T, d + q) the primary factors, and then the secondary ones.
        features: (T, k) the values of the formulas.
        averages: the exponential averages that the formulas take, in their order, each of T rows.
        atm_prices: (T, a) normalised calls at the ``atm_nodes``.
    """

    inputs: NetworkInputs
    atm_nodes: _AtmNodes
    day: DailySeries
    all_factors: Floats
    features: Floats
    averages: tuple[Floats, ...]
    atm_prices: Floats

    @classmethod
    def observed(cls, inputs: NetworkInputs, factors: FactorModel, history: SurfaceHistory) -> Self:
        """Return the conditions on each day of ``history``.

        The first day and any day after a gap have changes of zero, and leave the averages alone.
        """
        ends_move = np.append(False, history.is_move)
        moves_so_far = np.cumsum(ends_move)

        def daily_changes(levels: Floats) -> Floats:
            changes = np.diff(levels, axis=0, prepend=levels[:1])
            return np.where(ends_move[:, None], changes, 0.0)

        def average(values: Floats, decay: float, start: float) -> Floats:
            return exponential_average(values[ends_move], decay, start)[moves_so_far]

        log_volatility = log_atm_volatility(history)[:, None]
        all_factors = factors.encode(history.prices)
        primary = all_factors[:, : factors.primary]
        day = _daily_series(
            log_return=daily_changes(np.log(history.spot)[:, None]),
            log_volatility=log_volatility,
            volatility_change=daily_changes(log_volatility),
            factors=primary,
            factor_changes=daily_changes(primary),
        )
        features, averages = _evaluate_formulas(inputs, day, average)
        atm_nodes = _AtmNodes.from_factors(factors)
        return cls(
            inputs=inputs,
            atm_nodes=atm_nodes,
            day=day,
            all_factors=all_factors,
            features=features,
            averages=averages,
            atm_prices=history.prices[:, atm_nodes.is_used],
        )

    def after(self, log_return: Floats, factor_changes: Floats) -> Self:
        """Return the conditions a day later on M paths.

        Args:
            log_return: (M,) each path's return on that day.
            factor_changes: (M, d + q) its moves of the primary and the secondary factors.
        """
        atm_prices = self.atm_prices + factor_changes @ self.atm_nodes.loadings
        log_volatility_before = np.log(self.day.volatility)
        volatility_change = np.clip(
            self.atm_nodes.log_volatility(atm_prices) - log_volatility_before,
            -_LARGEST_VOLATILITY_CHANGE,
            _LARGEST_VOLATILITY_CHANGE,
        )
        all_factors = self.all_factors + factor_changes
        primary = self.day.factors.shape[1]
        day = _daily_series(
            log_return=log_return[:, None],
            log_volatility=log_volatility_before + volatility_change,
            volatility_change=volatility_change,
            factors=all_factors[:, :primary],
            factor_changes=factor_changes[:, :primary],
        )

        # The formulas ask for their averages in the same order every day.
        earlier_averages = iter(self.averages)

        def average(values: Floats, decay: float, start: float) -> Floats:
            return decay * next(earlier_averages) + (1 - decay) * values

        features, averages = _evaluate_formulas(self.inputs, day, average)
        return replace(
            self,
            day=day,
            all_factors=all_factors,
            features=features,
            averages=averages,
            atm_prices=atm_prices,
        )

    def __getitem__(self, rows: slice | Ints) -> Self:
        return replace(
            self,
            day=DailySeries(*(series[rows] for series in self.day)),
            all_factors=self.all_factors[rows],
            features=self.features[rows],
            averages=tuple(average[rows] for average in self.averages),
            atm_prices=self.atm_prices[rows],
        )

    @property
    def volatility(self) -> Floats:
        """The (T,) annualised at-the-money volatility."""
        return np.asarray(self.day.volatility[:, 0])

    def network_inputs(self, points: Floats) -> Floats:
        """Return all that a network reads, where the primary factors are the (T, d) ``points``."""
        if self.inputs.factors:
            return np.hstack([points, self.features])
        return self.features


def require_conditions(conditions: MarketConditions | None) -> MarketConditions:
    """Return the conditions, or refuse their absence, for a model that cannot do without them."""
    if conditions is None:
        raise InputError(
            "This model's coefficients depend on the market's path, through dynamics.inputs, and "
            "so are no function of the factors alone. Draw its paths with simulate."
        )
    return conditions


def _daily_series(
    log_return: Floats,
    log_volatility: Floats,
    volatility_change: Floats,
    factors: Floats,
    factor_changes: Floats,
) -> DailySeries:
    """Complete a day's series with its volatility and its standard return."""
    daily_deviation_before = np.exp(log_volatility - volatility_change) * ROOT_DAY
    return DailySeries(
        log_return=log_return,
        standard_return=log_return / daily_deviation_before,
        volatility=np.exp(log_volatility),
        volatility_change=volatility_change,
        factors=factors,
        factor_changes=factor_changes,
    )


def _evaluate_formulas(
    inputs: NetworkInputs, day: DailySeries, average: Averager
) -> tuple[Floats, tuple[Floats, ...]]:
    """Return the (T, k) values of all formulas, and each average that they took on the way."""
    averages = []

    def average_and_keep(values: Floats, decay: float, start: float) -> Floats:
        averages.append(average(values, decay, start))
        return averages[-1]

    columns = [formula.evaluate(day, average_and_keep) for formula in inputs.formulas]
    no_columns = np.empty((len(day.volatility), 0))
    return np.hstack([no_columns, *columns]), tuple(averages)
