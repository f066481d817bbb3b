import logging
from functools import partial

import numpy as np
import pytest

from nsde_risk.arbitrage import chain
from nsde_risk.arbitrage.chain import failing_rows
from nsde_risk.arbitrage.constraints import build_constraints, count_violations, expiry_ranks
from nsde_risk.arbitrage.highs import inner_costs, least_repair
from nsde_risk.arbitrage.rows import TOLERANCE
from nsde_risk.errors import InputError
from tests.arbitrage.oracle import ragged_lattice, smile


def listed(rng):
    """Twelve close expiries of eighty strikes at ticks, where some quotes have no spread."""
    tau = np.repeat(np.linspace(0.1, 0.3, 12), 80)
    k = np.tile(np.linspace(0.8, 1.2, 80), 12) * np.exp(-0.03 * tau)
    prices = np.round(smile(tau, k) + 5e-5 * rng.standard_normal(len(k)), 4)
    return tau, k, prices, tuple(rng.choice([np.nan, 0, 5e-5, 1e-4, 3e-4], (2, len(k))))


def cost(change, spreads):
    room, cheap = (np.where(change < 0, *sides) for sides in inner_costs(len(change), spreads))
    inside = np.minimum(np.abs(change), room)
    return (cheap * inside + np.abs(change) - inside).sum()


@pytest.mark.parametrize("use_spreads", [True, False])
def test_a_long_chain_costs_what_highs_finds(use_spreads, caplog):
    caplog.set_level(logging.INFO)
    for seed in range(4):
        tau, k, prices, spreads = listed(np.random.default_rng(seed))
        spreads = spreads if use_spreads else None
        repaired = chain.repair_chain(tau, k, prices, spreads)
        best = least_repair(prices, partial(failing_rows, expiry_ranks(tau, k), k), spreads)
        assert cost(repaired - prices, spreads) == pytest.approx(cost(best - prices, spreads), 1e-9)
        assert not count_violations(tau, k, repaired)[1].any()
        assert 50 < (repaired == prices).sum() < len(k) - 50
    assert "HiGHS" not in caplog.text


def test_highs_takes_over_a_repair_that_is_not_proved(monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    tau, k, prices, spreads = listed(np.random.default_rng(0))
    by_simplex = chain.repair_chain(tau, k, prices, spreads)
    monkeypatch.setattr(chain, "_STEPS_A_NODE", 0)
    by_highs = chain.repair_chain(tau, k, prices, spreads)
    assert "HiGHS took over" in caplog.text
    least = cost(by_simplex - prices, spreads)
    assert cost(by_highs - prices, spreads) == pytest.approx(least, 1e-9)


@pytest.mark.parametrize("use_spreads", [True, False])
def test_a_repair_that_costs_too_much_is_not_proved(use_spreads, monkeypatch):
    tau, k, prices, spreads = listed(np.random.default_rng(0))
    is_optimal = chain._is_optimal
    verdicts = []

    def judge_with_a_needless_move(costs, basis, repaired):
        dearer = repaired.copy()
        dearer[np.argmax(repaired == prices)] += 1e-3
        verdicts.extend([is_optimal(costs, basis, repaired), is_optimal(costs, basis, dearer)])
        return True

    monkeypatch.setattr(chain, "_is_optimal", judge_with_a_needless_move)
    chain.repair_chain(tau, k, prices, spreads if use_spreads else None)
    assert verdicts == [True, False]


def test_prices_that_are_not_finite_are_refused():
    with pytest.raises(InputError, match="not finite"):
        chain.repair_chain(np.ones(2), np.array([0.9, 1.0]), np.array([0.2, np.nan]))


def test_the_tally_agrees_with_the_stored_rows_on_shared_and_ragged_strikes():
    rng = np.random.default_rng(3)
    for _ in range(100):
        tau, k = ragged_lattice(rng)
        prices = smile(tau, k) + 0.02 * rng.standard_normal(len(k))
        rows = build_constraints(tau, k)
        failed = rows.slack(prices) < -TOLERANCE
        expected = [np.bincount(rows.family, weights, 6) for weights in (None, failed)]
        assert np.array_equal(count_violations(tau, k, prices), expected)
