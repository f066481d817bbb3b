"""The short cuts of a book's revaluation give what the long way does."""

from dataclasses import replace

import numpy as np
import pytest

from nsde_risk.engines.baselines.historical import HistoricalIv
from nsde_risk.risk import horizon
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.valuation.contracts import Contracts, Convention
from nsde_risk.valuation.lattice import LatticeValuation
from nsde_risk.valuation.listed.past_moves import lattice_moves, past_move
from nsde_risk.valuation.quoted import QuotedValuation
from tests import small_model


@pytest.fixture(scope="module")
def history():
    """Return a history of the lattice alone, with curves that move."""
    history = small_model.training()["SYN1"]
    rng = np.random.default_rng(0)
    carry, rate = 0.02 + rng.normal(0, 1e-4, (2, *history.carry.shape)).cumsum(axis=1)
    return replace(history, carry=carry, rate=rate, markets=None)


@pytest.fixture(scope="module")
def contracts(history):
    """Return random options and futures, some of which expire within five days."""
    rng = np.random.default_rng(1)
    days = np.sort(rng.choice([1, 2, 9, 45, 200, 900], 80))
    return Contracts(
        rng.integers(0, 3, 80), history.spot[-1] * rng.uniform(0.5, 1.6, 80), days / 365
    )


def stacked(runs):
    """Join chunks of P&L into one (C, M) array."""
    return np.vstack([pnl for _, pnl in runs])


@pytest.mark.parametrize("quoted", [True, False])
def test_a_scenarios_pnl_depends_on_neither_the_others_nor_the_threads(
    history, contracts, quoted, monkeypatch
):
    lattice = LatticeValuation(contracts, history, -1, Convention.MARKET)
    valuation = QuotedValuation(contracts, history) if quoted else lattice
    scenario_set = ScenarioSet(history, HistoricalIv(), 5)
    whole = stacked(scenario_set.pnl(valuation))
    assert whole.shape == (80, scenario_set.count) and whole.std(axis=1).max() > 10

    order = scenario_set.by_return
    for chosen in order[:1], order[-1:], order[::-7], np.arange(scenario_set.count):
        found = stacked(scenario_set.pnl(valuation, chosen=chosen))
        np.testing.assert_allclose(found, whole[:, chosen], rtol=0, atol=1e-9)

    monkeypatch.setattr(horizon, "_CELLS", 7 * scenario_set.count)
    one, three = (
        stacked(ScenarioSet(history, HistoricalIv(), 5, threads=n).pnl(valuation)) for n in (1, 3)
    )
    np.testing.assert_array_equal(three, one)
    np.testing.assert_allclose(one, whole, rtol=0, atol=1e-9)


def test_past_moves_of_the_lattice_taken_at_once_equal_those_taken_one_by_one(history):
    days = np.arange(0, 100, 7)
    for day, quick in zip(days, lattice_moves(history, days, days + 2), strict=True):
        slow = past_move(history, day, day + 2)
        assert quick.scaled_return == pytest.approx(slow.scaled_return)
        assert slow.residuals is None
        np.testing.assert_allclose(quick.days_left, slow.days_left)
        np.testing.assert_allclose(quick.curve_moves, slow.curve_moves, rtol=0, atol=1e-14)
        assert np.abs(slow.curve_moves).max() > 1e-6
