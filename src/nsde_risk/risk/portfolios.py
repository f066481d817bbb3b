"""What a backtest holds: any set of portfolios, and the paper's standard strategies."""

from collections.abc import Iterable, Iterator, Mapping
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
HEDGED_FAMILIES = (*_HEDGED, "conversion", "random_hedged")
"""Of the standard strategies, and of those in listed contracts."""

_WINGS = 3
"""Strikes on each side of an expiry's middle one."""

_Strategy = tuple[str, str, dict[int, float], float]
"""Family, name, calls held by lattice node, and units of the underlying."""


class Strategy(NamedTuple):
    """One portfolio of a family, which is struck afresh each day.

    Attributes:
        calls: the units held, by the call's node in the lattice.
        underlying: units of it. By parity, a put is its call less one unit.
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
        """Each is tested long and short."""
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
        """The holdings on the last day of ``history``."""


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
        tau = history.lattice.tau[self.nodes]
        strike = history.lattice.k[self.nodes] * history.spot[-1] * history.forward_ratio(-1, tau)
        kind = np.append(np.full(len(tau), Kind.CALL), Kind.UNDERLYING)
        contracts = Contracts(kind, np.append(strike, 0.0), np.append(tau, 0.0))
        return Positions(contracts, self.weights)


def standard_portfolios(
    lattice: Lattice, own: Mapping[str, PortfolioFamily] | None = None
) -> StandardPortfolios:
    """The paper's strategies on up to seven strikes an expiry, symmetric about the middle one.

    Ten expiries of 13 deltas give 426 strategies, which long and short are its 852 portfolios.

    Args:
        own: by name, the user's families, whose strategies follow.
    """
    strategies = sorted(_strategies(lattice), key=lambda strategy: FAMILIES.index(strategy[0]))
    for name, family in (own or {}).items():
        strategies += _own_strategies(name, family, lattice)
    families, names, calls, underlying = zip(*strategies, strict=True)
    nodes = np.array(sorted(set().union(*calls)))
    weights = np.zeros((len(names), len(nodes) + 1))
    for row, legs in zip(weights, calls, strict=True):
        row[np.searchsorted(nodes, np.array(list(legs), int))] = list(legs.values())
    weights[:, -1] = underlying
    return StandardPortfolios(names, families, nodes, csr_array(weights))


def _own_strategies(name: str, family: PortfolioFamily, lattice: Lattice) -> list[_Strategy]:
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
    # The family's name keeps these apart from all other portfolios.
    return [(name, f"{name}: {s.name}", dict(s.calls), s.underlying) for s in strategies]


def _strategies(lattice: Lattice) -> Iterator[_Strategy]:
    label = _distinct_labels(lattice)
    middles = []
    for expiry in lattice.slices:
        nodes = _tested_nodes(lattice, expiry)
        middle = nodes[len(nodes) // 2]
        middles.append(middle)
        term = f"{lattice.days[middle]:g}-day"
        for node in nodes:
            yield "outright", f"{term} call {label[node]}", {node: 1}, 0
        for low, high in combinations(nodes, 2):
            yield "spread", f"{term} spread {label[low]}/{label[high]}", {low: 1, high: -1}, 0
        for low, high in zip(nodes[: len(nodes) // 2], reversed(nodes), strict=False):
            wings = f"{label[low]}/{label[high]}"
            # By parity, the put at the low strike is its call less the underlying.
            yield "risk_reversal", f"{term} risk reversal {wings}", {high: 1, low: -1}, 1
            yield "strangle", f"{term} strangle {wings}", {high: 1, low: 1}, -1
            yield "butterfly", f"{term} butterfly {wings}", {low: 1, middle: -2, high: 1}, 0
        yield "delta_hedged", f"{term} delta-hedged call {label[middle]}", {middle: 1}, -0.5
    for near, far in combinations(middles, 2):
        name = f"{lattice.days[far]:g}/{lattice.days[near]:g}-day calendar {label[far]}"
        yield "calendar", name, {far: 1, near: -1}, 0
    if lattice.starts[1] > 1:
        yield _variance_strip(lattice)


def _tested_nodes(lattice: Lattice, expiry: slice) -> list[int]:
    first, last = expiry.start, expiry.stop - 1
    # An even count has two middle strikes: take the one nearer the forward.
    middle = min((first + last) // 2, (first + last + 1) // 2, key=lambda n: abs(lattice.m[n]))
    reach = min(middle - first, last - middle)
    return sorted({middle + round(reach * step / _WINGS) for step in range(-_WINGS, _WINGS + 1)})


def _variance_strip(lattice: Lattice) -> _Strategy:
    """Out-of-the-money options of the shortest expiry, weighted as in the VIX."""
    k = lattice.k[lattice.slices[0]]
    weights = vix_weights(k, lattice.tau[0])
    # Each strike stands for a cell of strikes. The weight below the forward is held in puts,
    # which are calls less the underlying; without that leg the strip would be a bet on spot.
    edges = np.concatenate(
        [[1.5 * k[0] - k[1] / 2], (k[:-1] + k[1:]) / 2, [1.5 * k[-1] - k[-2] / 2]]
    )
    puts = float(np.interp(1.0, edges, np.append(0.0, np.cumsum(weights))))
    return "vix", f"{lattice.days[0]:g}-day variance strip", dict(enumerate(weights)), -puts


def _distinct_labels(lattice: Lattice) -> tuple[str, ...]:
    if len(set(zip(lattice.days, lattice.labels, strict=True))) == len(lattice):
        return lattice.labels
    return tuple(f"{label} (node {node})" for node, label in enumerate(lattice.labels))
