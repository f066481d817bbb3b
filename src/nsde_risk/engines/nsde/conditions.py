"""What the coefficients depend on beside today's factors, on past days and on simulated paths."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.activity import LEAST_VOL, ROOT_DAY, atm_weights, log_atm_volatility
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.formula import Averager, Day
from nsde_risk.engines.nsde.inputs import Inputs
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.numerics.ewma import exponential_average
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.surface import LARGEST_VOL


@dataclass(frozen=True, eq=False)
class Conditions:
    """The market at the close of T days, or of one day on T paths.

    Attributes:
        day: the series that inputs are made of, each (T, 1) or (T, d).
        features: (T, k) the inputs that describe the path.
        averages: each (T, w), the exponential averages behind them, in the formulas' order.
        atm_prices: (T, a) normalised calls at the nodes that give the at-the-money volatility.
    """

    inputs: Inputs
    factors: FactorModel
    day: Day
    features: Floats
    averages: tuple[Floats, ...]
    atm_prices: Floats

    @classmethod
    def observed(cls, inputs: Inputs, factors: FactorModel, history: SurfaceHistory) -> Self:
        """On each day of ``history``. A day after a gap has no move, and changes no average."""
        has_move = np.append(False, history.is_move)

        def changes(levels: Floats) -> Floats:
            return np.where(has_move[:, None], np.diff(levels, axis=0, prepend=levels[:1]), 0.0)

        log_volatility = log_atm_volatility(history)[:, None]
        primary = factors.encode(history.prices)[:, : factors.primary]
        log_return = changes(np.log(history.spot)[:, None])
        day = _day(log_return, log_volatility, changes(log_volatility), primary, changes(primary))
        moves_so_far = np.cumsum(has_move)

        def average(values: Floats, decay: float, start: float) -> Floats:
            return exponential_average(values[has_move], decay, start)[moves_so_far]

        atm_prices = history.prices[:, atm_weights(factors.lattice) > 0]
        return cls(inputs, factors, day, *_features(inputs, day, average), atm_prices)

    def after(self, log_return: Floats, factor_changes: Floats) -> "Conditions":
        """A day later on M paths, given their (M,) returns and (M, d + q) moves of all factors."""
        lattice = self.factors.lattice
        atm_loadings = self.factors.loadings[:, atm_weights(lattice) > 0]
        atm_prices = self.atm_prices + factor_changes @ atm_loadings
        before = np.log(self.day.volatility)
        # One wild price, which repair will mend, must not set the scale of all later days.
        change = np.clip(_log_volatility(lattice, atm_prices) - before, -1, 1)
        primary_changes = factor_changes[:, : self.factors.primary]
        primary = self.day.factors + primary_changes
        day = _day(log_return[:, None], before + change, change, primary, primary_changes)
        earlier_averages = iter(self.averages)

        def average(values: Floats, decay: float, start: float) -> Floats:
            return decay * next(earlier_averages) + (1 - decay) * values

        features, averages = _features(self.inputs, day, average)
        return Conditions(self.inputs, self.factors, day, features, averages, atm_prices)

    def __getitem__(self, rows: slice | Ints) -> "Conditions":
        return Conditions(
            self.inputs,
            self.factors,
            Day(*(series[rows] for series in self.day)),
            self.features[rows],
            tuple(each[rows] for each in self.averages),
            self.atm_prices[rows],
        )

    @property
    def volatility(self) -> Floats:
        """(T,) at the money, annualised."""
        return np.asarray(self.day.volatility[:, 0])

    def network_inputs(self, points: Floats) -> Floats:
        """All that a network reads, where the primary factors are the (T, d) ``points``."""
        return np.hstack([points, self.features]) if self.inputs.factors else self.features


def _day(
    log_return: Floats,
    log_volatility: Floats,
    volatility_change: Floats,
    factors: Floats,
    factor_changes: Floats,
) -> Day:
    implied_before = np.exp(log_volatility - volatility_change) * ROOT_DAY
    return Day(
        log_return=log_return,
        standard_return=log_return / implied_before,
        volatility=np.exp(log_volatility),
        volatility_change=volatility_change,
        factors=factors,
        factor_changes=factor_changes,
    )


def _features(inputs: Inputs, day: Day, average: Averager) -> tuple[Floats, tuple[Floats, ...]]:
    """The (T, k) values of all formulas, and each average that they took."""
    averages = []

    def remembered(values: Floats, decay: float, start: float) -> Floats:
        averages.append(average(values, decay, start))
        return averages[-1]

    columns = [formula.evaluate(day, remembered) for formula in inputs.formulas]
    no_columns = np.empty((len(day.volatility), 0))
    return np.hstack([no_columns, *columns]), tuple(averages)


def _log_volatility(lattice: Lattice, atm_prices: Floats) -> Floats:
    """(M, 1) the log of the at-the-money volatility that (M, a) simulated prices imply."""
    weights = atm_weights(lattice)
    nodes = weights > 0
    m = lattice.m[nodes]
    root_tau = np.sqrt(lattice.tau[nodes])
    lowest = black.call_price(m, LEAST_VOL * root_tau)
    highest = black.call_price(m, LARGEST_VOL * root_tau)
    total_vols = black.implied_total_vol(m, np.clip(atm_prices, lowest, highest))[0]
    log_vols = np.log(np.maximum(total_vols / root_tau, LEAST_VOL))
    return np.asarray(log_vols @ weights[nodes, None])
