"""The paper's standard strategies."""

from collections import Counter

import numpy as np
import pytest

from nsde_risk.pricing.lattice import Lattice
from nsde_risk.risk.portfolios import FAMILIES, HEDGED_FAMILIES, standard_portfolios
from nsde_risk.valuation.lattice import LatticeValuation
from tests.risk.markets import black_history, flat_scenarios, grid, paper_lattice


def test_counts_are_those_of_the_papers_appendix():
    portfolios = standard_portfolios(paper_lattice())
    counts = Counter(portfolios.families)
    assert [counts[family] for family in FAMILIES] == [70, 210, 30, 30, 10, 30, 45, 1]
    assert 2 * len(set(portfolios.names)) == 852
    assert 2 * len(set(standard_portfolios(grid()).names)) == 190


@pytest.mark.parametrize(
    ("name", "legs"),
    [
        ("60-day call 30d", {(60, "30d"): 1}),
        ("30-day spread 70d/40d", {(30, "70d"): 1, (30, "40d"): -1}),
        ("30-day risk reversal 80d/20d", {(30, "20d"): 1, (30, "80d"): -1, "S": 1}),
        ("30-day strangle 60d/40d", {(30, "40d"): 1, (30, "60d"): 1, "S": -1}),
        ("91-day butterfly 70d/30d", {(91, "70d"): 1, (91, "50d"): -2, (91, "30d"): 1}),
        ("91-day delta-hedged call 50d", {(91, "50d"): 1, "S": -0.5}),
        ("730/30-day calendar 50d", {(730, "50d"): 1, (30, "50d"): -1}),
    ],
)
def test_legs_and_their_signs(name, legs):
    lattice = paper_lattice()
    portfolios = standard_portfolios(lattice)
    row = portfolios.weights.toarray()[portfolios.names.index(name)]
    contracts = [(lattice.days[n], lattice.labels[n]) for n in portfolios.nodes] + ["S"]
    assert {contract: w for contract, w in zip(contracts, row, strict=True) if w} == legs


def test_calls_sit_on_the_lattice_and_hedged_families_have_little_delta():
    history = black_history(1, paper_lattice())
    portfolios = standard_portfolios(history.lattice)
    positions = portfolios.positions(history)
    valuation = LatticeValuation(positions.contracts, history, 0, portfolios.convention)
    spot = history.spot[0]
    expected = spot * np.append(history.prices[0, portfolios.nodes], 1)
    np.testing.assert_allclose(valuation.price, expected, atol=1e-5)

    bumped = valuation.pnl(flat_scenarios(history.lattice, [-1e-3, 1e-3]), 0)
    delta = positions.weights @ (bumped[:, 1] - bumped[:, 0]) / (2e-3 * spot)
    hedged = np.isin(portfolios.families, HEDGED_FAMILIES)
    assert np.abs(delta[hedged][:-1]).max() < 1e-4
    # The strip ends at the lattice's strikes, so its puts offset its calls only roughly.
    assert abs(delta[-1]) < 0.05 * abs(positions.weights.toarray()[-1, -1])
    assert delta[~hedged].min() > 0.09


@pytest.mark.parametrize("sizes", [(1,), (1, 2, 4), (6, 17, 3)])
def test_any_ragged_lattice_gives_distinct_portfolios(sizes):
    m = np.concatenate([np.linspace(-0.1, 0.12, size) for size in sizes])
    lattice = Lattice(np.repeat(30.0 * np.arange(1, len(sizes) + 1), sizes), m, ("x",) * len(m))
    portfolios = standard_portfolios(lattice)
    weights = portfolios.weights.toarray()
    assert len(set(portfolios.names)) == len(np.unique(weights, axis=0)) == len(weights)
    assert np.isfinite(weights).all()
    strikes = sum(min(size - 1 + size % 2, 7) for size in sizes)
    assert portfolios.families.count("outright") == strikes
