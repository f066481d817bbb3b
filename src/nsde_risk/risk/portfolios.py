"""What a backtest holds: any set of portfolios, and the paper's standard strategies."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Ints
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.vix import vix_weights
from nsde_risk.valuation.contracts import Contracts, Convention, Kind

SIDES = ("long", "short")
_HEDGED = ("butterfly", "delta_hedged", "strangle", "calendar", "vix")
FAMILIES = ("outright", "spread", "risk_reversal", *_HEDGED)
"""The families of the standard strategies, in the order in which they are reported."""
HEDGED_FAMILIES = (*_HEDGED, "conversion", "random_hedged")
"""The families that are no bet on spot, among the standard strategies and the listed ones."""

_WINGS = 3
"""The most strikes that are tested on each side of an expiry's middle one."""
_ATM_DELTA = 0.5
"""The delta at which the call on the middle strike is hedged."""


class Strategy(NamedTuple):
    """One portfolio of a family, which is struck afresh each day.

    Attributes:
        calls: the units held, by the call's node in the lattice.
        underlying: the units held of the underlying. By parity, a put is its call less one.
    """

    name: str
    calls: Mapping[int, float]
    underlying: float = 0.0


class PortfolioFamily:
    """The base class of a user's own strategies, which join the standard ones.

    Attributes:
        hedged: whether they count among the portfolios that are no bet on spot.
    """

    hedged: bool = False

    def strategies(self, lattice: Lattice) -> Iterable[Strategy]:
        """Return the family's strategies on this lattice. Each is tested long and short."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Positions:
    """What P portfolios hold on one day.

    Attributes:
        contracts: the C contracts that are alive.
        weights: (P, C) units held. A portfolio with an empty row is not scored on that day.
    """

    contracts: Contracts
    weights: csr_array


class PortfolioSet(Protocol):
    """P portfolios on one underlying."""

    @property
    def names(self) -> tuple[str, ...]:
        """(P,) distinct, readable names."""

    @property
    def families(self) -> tuple[str, ...]:
        """(P,) the group under which each is reported."""

    @property
    def two_sided(self) -> bool:
        """Whether each portfolio is also tested short. It is always tested long, as given."""

    @property
    def convention(self) -> Convention:
        """How options are valued."""

    def positions(self, history: SurfaceHistory) -> Positions:
        """Return what the portfolios hold on the last day of ``history``."""


@dataclass(frozen=True, eq=False)
class StandardPortfolios:
    """Strategies in calls on lattice nodes and in the underlying, struck afresh each day.

    Attributes:
        nodes: (C - 1,) the lattice nodes whose calls are held.
        weights: (P, C) units of those calls and, in the last column, of the underlying.
    """

    names: tuple[str, ...]
    families: tuple[str, ...]
    nodes: Ints
    weights: csr_array
    two_sided: bool = True
    convention: Convention = Convention.SPOT

    def positions(self, history: SurfaceHistory) -> Positions:
        """Strike the calls at their nodes' moneyness, on the last day of ``history``."""
        tau = history.lattice.tau[self.nodes]
        strike = history.lattice.k[self.nodes] * history.spot[-1] * history.forward_ratio(-1, tau)
        contracts = Contracts(
            kind=np.append(np.full(len(tau), Kind.CALL), Kind.UNDERLYING),
            strike=np.append(strike, 0.0),
            tau=np.append(tau, 0.0),
        )
        return Positions(contracts, self.weights)


def standard_portfolios(
    lattice: Lattice, own: Mapping[str, PortfolioFamily] | None = None
) -> StandardPortfolios:
    """Return the paper's strategies, on up to seven strikes an expiry around the middle one.

    Ten expiries of 13 deltas give 426 strategies, which long and short are its 852 portfolios.

    Args:
        own: the user's families by name, whose strategies follow the paper's.
    """
    by_family = _standard_strategies(lattice)
    for name, user_family in (own or {}).items():
        by_family[name] = _user_strategies(name, user_family, lattice)
    families: list[str] = []
    strategies: list[Strategy] = []
    for family, members in by_family.items():
        families += [family] * len(members)
        strategies += members

    nodes = np.array(sorted({node for strategy in strategies for node in strategy.calls}))
    weights = np.zeros((len(strategies), len(nodes) + 1))
    for row, strategy in enumerate(strategies):
        columns = np.searchsorted(nodes, np.array(list(strategy.calls), int))
        weights[row, columns] = list(strategy.calls.values())
        weights[row, -1] = strategy.underlying
    names = tuple(strategy.name for strategy in strategies)
    return StandardPortfolios(names, tuple(families), nodes, csr_array(weights))


def _user_strategies(name: str, family: PortfolioFamily, lattice: Lattice) -> list[Strategy]:
    """Check a user's family, and return its strategies with its name before each of theirs."""
    key = f"backtest.families.{name}"
    if name in (*FAMILIES, *HEDGED_FAMILIES, "all"):
        raise InputError(f"backtest.families: the name {name} is taken. Choose another.")
    strategies = list(family.strategies(lattice))
    if not strategies or len({strategy.name for strategy in strategies}) < len(strategies):
        raise InputError(f"{key} must give at least one strategy, and each a name of its own.")
    for strategy in strategies:
        if not set(strategy.calls) <= set(range(len(lattice))):
            raise InputError(
                f"{key}: {strategy.name} must hold calls on the nodes 0 to {len(lattice) - 1}, "
                f"not {list(strategy.calls)}."
            )
        units = np.array([*strategy.calls.values(), strategy.underlying], float)
        if not (np.isfinite(units).all() and units.any()):
            raise InputError(f"{key}: {strategy.name} must hold finite units, and not all zero.")
    return [
        Strategy(f"{name}: {strategy.name}", dict(strategy.calls), strategy.underlying)
        for strategy in strategies
    ]


def _standard_strategies(lattice: Lattice) -> dict[str, list[Strategy]]:
    """Return the paper's strategies by family, in the order of ``FAMILIES``."""
    by_family: dict[str, list[Strategy]] = {family: [] for family in FAMILIES}

    def add(family: str, name: str, calls: dict[int, float], underlying: float = 0.0) -> None:
        by_family[family].append(Strategy(name, calls, underlying))

    label = _distinct_labels(lattice)
    middles = []
    for expiry in lattice.slices:
        nodes = _tested_nodes(lattice, expiry)
        middle = nodes[len(nodes) // 2]
        middles.append(middle)
        term = f"{lattice.days[middle]:g}-day"
        for node in nodes:
            add("outright", f"{term} call {label[node]}", {node: 1})
        for low, high in combinations(nodes, 2):
            add("spread", f"{term} spread {label[low]}/{label[high]}", {low: 1, high: -1})
        for low, high in zip(nodes[: len(nodes) // 2], reversed(nodes), strict=False):
            wings = f"{label[low]}/{label[high]}"
            # By parity, the put at the low strike is its call less the underlying.
            add("risk_reversal", f"{term} risk reversal {wings}", {high: 1, low: -1}, underlying=1)
            add("strangle", f"{term} strangle {wings}", {high: 1, low: 1}, underlying=-1)
            add("butterfly", f"{term} butterfly {wings}", {low: 1, middle: -2, high: 1})
        name = f"{term} delta-hedged call {label[middle]}"
        add("delta_hedged", name, {middle: 1}, underlying=-_ATM_DELTA)
    for near, far in combinations(middles, 2):
        name = f"{lattice.days[far]:g}/{lattice.days[near]:g}-day calendar {label[far]}"
        add("calendar", name, {far: 1, near: -1})
    strikes_of_first_expiry = lattice.starts[1]
    if strikes_of_first_expiry > 1:
        by_family["vix"].append(_variance_strip(lattice))
    return by_family


def _tested_nodes(lattice: Lattice, expiry: slice) -> list[int]:
    """Return an expiry's middle node, and up to ``_WINGS`` evenly spaced ones on either side."""
    first = expiry.start
    last = expiry.stop - 1
    # An even count has two middle strikes: take the one nearer the forward.
    middles = [(first + last) // 2, (first + last + 1) // 2]
    middle = min(middles, key=lambda node: abs(lattice.m[node]))
    reach = min(middle - first, last - middle)
    return sorted({middle + round(reach * step / _WINGS) for step in range(-_WINGS, _WINGS + 1)})


def _variance_strip(lattice: Lattice) -> Strategy:
    """Return the out-of-the-money options of the shortest expiry, weighted as in the VIX."""
    k = lattice.k[lattice.slices[0]]  # strikes over the forward
    weights = vix_weights(k, lattice.tau[0])
    # Each strike stands for a cell of strikes. The weight below the forward is held in puts,
    # which are calls less the underlying; without that leg the strip would be a bet on spot.
    lowest_edge = 1.5 * k[0] - k[1] / 2
    highest_edge = 1.5 * k[-1] - k[-2] / 2
    edges = np.concatenate([[lowest_edge], (k[:-1] + k[1:]) / 2, [highest_edge]])
    weight_in_puts = float(np.interp(1.0, edges, np.append(0.0, np.cumsum(weights))))
    name = f"{lattice.days[0]:g}-day variance strip"
    return Strategy(name, calls=dict(enumerate(weights)), underlying=-weight_in_puts)


def _distinct_labels(lattice: Lattice) -> tuple[str, ...]:
    """Return the nodes' labels, with their numbers added if two of one expiry are alike."""
    if len(set(zip(lattice.days, lattice.labels, strict=True))) == len(lattice):
        return lattice.labels
    return tuple(f"{label} (node {node})" for node, label in enumerate(lattice.labels))
