import numpy as np
import pandas as pd
import pytest

from nsde_risk.arbitrage.chain import repair_chain
from nsde_risk.arbitrage.constraints import build_constraints, count_violations
from nsde_risk.arbitrage.highs import repair_with_highs
from nsde_risk.arbitrage.rows import FAMILIES, TOLERANCE
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.errors import InputError
from tests.arbitrage.oracle import delta_lattice, ragged_lattice, smile, union_grid_cost


def all_repairs(tau, k, prices):
    constraints = build_constraints(tau, k)
    compiled = prices[:, None].copy()
    repair_surfaces(constraints, compiled)
    return compiled[:, 0], repair_with_highs(constraints, prices), repair_chain(tau, k, prices)


def test_every_repair_agrees_with_the_union_grid_oracle():
    rng = np.random.default_rng(0)
    costs = []
    for _ in range(150):
        tau, k = ragged_lattice(rng)
        prices = smile(tau, k) + rng.choice([0.001, 0.01, 0.1]) * rng.standard_normal(len(k))
        constraints, cost = build_constraints(tau, k), union_grid_cost(tau, k, prices)
        assert constraints.violated(prices[:, None])[0] == (cost > 1e-9)
        for repaired in all_repairs(tau, k, prices):
            assert np.abs(repaired - prices).sum() == pytest.approx(cost, abs=1e-10)
            assert constraints.slack(repaired).min() >= -TOLERANCE
        costs.append(cost)
    assert 10 < np.count_nonzero(np.array(costs) < 1e-9) < 75


def test_bid_ask_aware_repair_agrees_with_the_oracle():
    rng = np.random.default_rng(1)
    for _ in range(40):
        tau, k = ragged_lattice(rng)
        prices = smile(tau, k) + 0.02 * rng.standard_normal(len(k))
        bid, ask = rng.uniform(0.001, 0.03, (2, len(k)))
        edge, best = min(bid.min(), ask.min()), union_grid_cost(tau, k, prices, (bid, ask))
        for repaired in (
            repair_chain(tau, k, prices, (bid, ask)),
            repair_with_highs(build_constraints(tau, k), prices, (bid, ask)),
        ):
            e = repaired - prices
            pieces = [-e - bid + edge, -e * edge / bid, e * edge / ask, e - ask + edge]
            assert np.max(pieces, axis=0).sum() == pytest.approx(best, abs=1e-9)


def test_the_arbitragerepair_sample(shared_data):
    quotes = pd.read_csv(shared_data / "arbitrage_sample.csv").query("quote == 'mid'")
    quotes = quotes.sort_values(["expiry", "strike"])
    tau, k = quotes.expiry.to_numpy(), (quotes.strike / quotes.forward).to_numpy()
    prices = (quotes.call_fv / quotes.forward).to_numpy()
    rows, violated = count_violations(tau, k, prices)
    assert rows.sum() == len(build_constraints(tau, k)) == 3830
    found = {name: count for name, count in zip(FAMILIES, violated, strict=True) if count}
    assert found == {"calendar_vertical": 9, "calendar_butterfly": 126}
    for repaired in all_repairs(tau, k, prices):
        assert np.abs(repaired - prices).sum() == pytest.approx(0.0336818730644, abs=1e-11)


@pytest.mark.parametrize(
    ("family", "tau", "k", "prices"),
    [
        ("outright", [1], [1.2], [-0.01]),
        ("vertical_spread", [1], [0.8], [0.19]),
        ("vertical_spread", [1], [0.8], [1.0]),
        ("butterfly", [1, 1, 1], [0.9, 1.0, 1.1], [0.14, 0.1, 0.04]),
        ("calendar_spread", [1, 2], [1.0, 1.0], [0.1, 0.09]),
        ("calendar_vertical", [1, 2], [1.1, 1.0], [0.1, 0.09]),
        ("calendar_butterfly", [1, 2], [1.0, 1.02], [0.1, 0.05]),
    ],
)
def test_an_arbitrage_is_put_in_its_family(family, tau, k, prices):
    _, violated = count_violations(*(np.array(x, float) for x in (tau, k, prices)))
    assert violated.tolist() == [int(name == family) for name in FAMILIES]


def test_the_scan_and_the_tally_agree_with_the_matrix():
    tau, k = delta_lattice()
    constraints = build_constraints(tau, k)
    noise = np.random.default_rng(2).standard_normal((len(k), 203))
    prices = smile(tau, k)[:, None] * (1 + np.geomspace(1e-4, 2e-2, 203) * noise)
    failed = constraints.matrix @ prices < constraints.bound[:, None] - TOLERANCE
    assert 20 < failed.any(axis=0).sum() < 180
    assert np.array_equal(constraints.violated(prices), failed.any(axis=0))
    rows, violated = count_violations(tau, k, prices[:, -1])
    assert np.array_equal(rows, np.bincount(constraints.family, minlength=6))
    assert np.array_equal(violated, np.bincount(constraints.family, failed[:, -1], minlength=6))
    assert np.abs(constraints.weights).max(axis=1) == pytest.approx(1)


def test_nan_is_never_arbitrage_free():
    tau, k = delta_lattice()
    prices = np.tile(smile(tau, k), (2, 1)).T
    prices[40, 1] = np.nan
    assert build_constraints(tau, k).violated(prices).tolist() == [False, True]


@pytest.mark.parametrize("k", [[1.0, 0.9], [1.0, 1.0], [0.0, 1.0], [1.0, np.nan], [1.0]])
def test_bad_strikes_are_refused(k):
    with pytest.raises(InputError):
        build_constraints(np.ones(2), np.array(k))
