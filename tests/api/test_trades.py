"""What proposed trades do, and the hedge with the least ES."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from nsde_risk import InputError, hedge, value_at_risk
from nsde_risk.app.cli import dispatch
from nsde_risk.risk.trades.programme import least_shortfall
from tests.frozen_model import BOOK, FOLDER, book, saved

pytestmark = pytest.mark.slow

HELD = book(("SYN1", "put", "2017-10-20", 2250.0, -7), ("SYN2", "call", "2017-09-15", 1150.0, 3))
HELD["multiplier"] = 100
CONTRACTS = HELD.drop(columns="quantity")
TRADABLE = book(("SYN1", "put", "2017-09-15", 2300.0, 0), ("SYN1", "future", "2017-09-15", None, 0))
TRADABLE = TRADABLE.drop(columns="quantity").assign(multiplier=[100, 50], cost=[20.0, 2.0])


@pytest.mark.parametrize("engine", ["nsde_adaptive", "fhs_iv"])
def test_what_if_is_the_risk_of_the_book_with_the_trades(engine):
    trades = TRADABLE.drop(columns="cost").assign(quantity=[4, -3])
    keys = {"engine": engine}
    before = value_at_risk(saved(), HELD, what_if=trades, horizon=3, **keys)
    assert before.var == value_at_risk(saved(), HELD, horizon=3, **keys).var
    assert before.what_if.proposal[2] == "2: -3 SYN1 2017-09-15 future"
    for row, added in zip(
        before.what_if.itertuples(), (trades, trades[:1], trades[1:]), strict=True
    ):
        after = value_at_risk(saved(), [HELD, added], horizon=3, **keys)
        assert (row.value, row.var, row.es, row.var_change, row.es_change) == pytest.approx(
            (
                after.value - before.value,
                after.var,
                after.es,
                after.var - before.var,
                after.es - before.es,
            )
        )


def test_portfolios_of_trades_are_proposals():
    trades = pd.concat(
        [HELD.assign(portfolio="double"), HELD.assign(portfolio="close", quantity=[7, -3])]
    )
    result = value_at_risk(saved(), HELD, what_if=trades)
    assert result.what_if.proposal.tolist() == ["total", "double", "close"]
    np.testing.assert_allclose(result.what_if.es, np.array([1, 2, 0]) * result.es, atol=1e-8)
    assert result.summary["what_if"]["es_change"] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("engine", ["nsde_adaptive", "fhs_iv"])
def test_a_hedge_that_can_cancel_the_book_does(engine):
    result = hedge(saved(), HELD, pd.concat([CONTRACTS, TRADABLE]), engine=engine)
    np.testing.assert_allclose(result.hedge.trades.quantity, [7, -3, 0, 0], atol=1e-6)
    assert (result.hedge.es, result.hedge.es_held_out) == pytest.approx(
        (0, 0), abs=1e-6 * result.es
    )


def test_the_programme_finds_what_a_search_does():
    rng = np.random.default_rng(0)
    units = rng.standard_t(4, (2, 2000)) * [[1], [500]]
    pnl = 3 * units[0] - 0.004 * units[1] + rng.standard_t(4, 2000)
    cost = np.array([0.3, 40])

    def objective(x):
        return -np.sort(pnl + x @ units)[:50].mean() + cost @ np.abs(x)

    free = np.full(2, np.inf)
    found = least_shortfall(pnl, units, 0.975, cost, -free, free)
    searched = minimize(objective, [-3, 0.004], method="Nelder-Mead", options={"fatol": 1e-9})
    assert objective(found) == pytest.approx(searched.fun, rel=1e-5)


def test_a_riskless_gain_is_not_harvested():
    pnl = np.random.default_rng(0).normal(size=1000)
    free = np.full(2, np.inf)
    found = least_shortfall(
        pnl, np.array([pnl, np.full(1000, 0.01)]), 0.99, np.zeros(2), -free, free
    )
    np.testing.assert_allclose(found, [-1, 0], atol=1e-6)


def test_costs_and_limits_bind():
    def trades(max_cost=None, **terms):
        return hedge(saved(), HELD[:1], CONTRACTS[:1].assign(**terms), max_cost=max_cost).hedge

    alone = value_at_risk(saved(), HELD[:1]).es
    assert trades(cost=0.99 * alone / 7).trades.quantity[0] == pytest.approx(7)
    assert trades(cost=1.01 * alone / 7).trades.quantity[0] == 0
    assert trades(max=5).es == pytest.approx(2 / 7 * alone)
    assert trades(limit=4).trades.quantity[0] == 4
    assert trades(min=9).trades.quantity[0] == 9
    assert (trades(30, cost=10).cost, trades(30, cost=10).es) == pytest.approx((30, 4 / 7 * alone))


def test_a_hedge_that_fits_noise_says_so():
    strikes = np.arange(2000.0, 2600, 25)
    many = book(*(("SYN1", "put", "2017-08-18", strike, 0) for strike in strikes))
    result = hedge(saved(), HELD[1:], many.drop(columns="quantity"), engine="hs_iv")
    assert result.hedge.es_held_out > 1.25 * result.hedge.es
    assert "fitted to a few days" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("terms", "keys", "message"),
    [
        ({"min": 3, "max": 2}, {}, "row 1, column 'min'.*infeasible"),
        ({"min": 3}, {"max_cost": 50}, r"infeasible.*force cost 66\.00.*max_cost is 50\.00"),
        ({"max": "#N/A"}, {}, "row 1, column 'max'"),
        ({"cost": -1}, {}, "column 'cost'.*negative"),
        ({"expiry": "2017-01-20"}, {}, "has expired"),
        ({"underlying": "SPX"}, {}, "not an underlying of the model"),
        ({}, {"max_cost": -1}, "max_cost must be zero or more"),
        ({}, {"horizn": 2}, "Did you mean horizon"),
    ],
)
def test_a_hedge_that_cannot_be_made_is_refused(terms, keys, message):
    with pytest.raises(InputError, match=message):
        hedge(saved(), HELD, TRADABLE.assign(**terms), **keys)


def test_the_commands_trades_are_a_book_to_try(tmp_path, capsys):
    TRADABLE.to_csv(tmp_path / "instruments.csv", index=False)
    keys = [f"model={FOLDER}", f"book={BOOK}", f"out={tmp_path}", "level=0.975"]
    assert (
        dispatch(["hedge", *keys, f"instruments={tmp_path}/instruments.csv", "max_cost=1e6"]) == 0
    )
    assert "Hedged at a cost" in capsys.readouterr().out
    hedged = json.loads((tmp_path / "risk.json").read_text())
    assert dispatch(["var", *keys, f"what_if={tmp_path}/trades.csv"]) == 0
    tried = json.loads((tmp_path / "risk.json").read_text())
    assert (
        tried["what_if"]["es"] == pytest.approx(hedged["hedge"]["es"])
        and tried["what_if"]["es_change"] < 0
    )
    assert dispatch(["var", *keys]) == 0
    assert not (tmp_path / "what_if_risk.csv").exists()
    assert dispatch(["hedge", *keys, f"instruments={tmp_path}/trades.csv"]) == 1
    assert "would replace" in capsys.readouterr().err


FAR_PUT = book(("SYN1", "put", "2017-07-07", 1500.0, 0)).drop(columns="quantity")


@pytest.mark.parametrize("cost", [0.0, 35.0])
def test_a_worthless_instrument_is_named_and_not_traded(cost):
    plain = hedge(saved(), HELD, TRADABLE, engine="fhs_iv").hedge
    offered = pd.concat([TRADABLE, FAR_PUT.assign(multiplier=100, cost=cost)], ignore_index=True)
    result = hedge(saved(), HELD, offered, engine="fhs_iv")
    assert result.hedge.trades.quantity.tolist() == pytest.approx([*plain.trades.quantity, 0])
    assert result.hedge.es == pytest.approx(plain.es)
    assert any("row 3: the instrument is worth" in text for text in result.warnings)


def test_no_trade_is_out_of_proportion_to_the_book():
    strikes = np.arange(1500.0, 2300, 50)
    puts = book(*(("SYN1", "put", "2017-07-21", strike, 0) for strike in strikes))
    puts = puts.drop(columns="quantity").assign(multiplier=100, cost=0.0)
    result = hedge(saved(), HELD[:1], puts, engine="hs_iv")
    assert result.hedge.trades.quantity.abs().max() == 20 * 7
    assert any("only stopped at 20 times" in text for text in result.warnings)
    limited = hedge(saved(), HELD[:1], puts.assign(limit=500), engine="hs_iv")
    assert limited.hedge.trades.quantity.abs().max() > 20 * 7


def test_a_cost_out_of_all_scale_does_not_upset_the_solver():
    pnl = np.random.default_rng(0).normal(size=1000)
    free = np.full(2, np.inf)
    found = least_shortfall(pnl, np.array([pnl, 1e-30 * pnl]), 0.99, np.ones(2), -free, free)
    np.testing.assert_allclose(found, [-1, 0], atol=1e-6)


@pytest.mark.parametrize("budget", [np.inf, 0.5])
def test_whole_contracts_are_the_best_of_all_that_are_allowed(budget):
    rng = np.random.default_rng(1)
    units = rng.standard_t(4, 500) + 0.3 * rng.normal(size=(3, 500))
    pnl = np.array([1.4, 1.4, 0.45]) @ units + 0.1 * rng.normal(size=500)
    cost = np.array([0.1, 0.3, 0.05])
    every = np.array(list(product(range(-4, 5), repeat=3)))
    every = every[np.abs(every) @ cost <= budget + 1e-12]

    def objective(trades):
        return -np.sort(pnl + trades @ units)[..., :25].mean(axis=-1) + np.abs(trades) @ cost

    limit = np.full(3, 4.0)
    found = least_shortfall(pnl, units, 0.95, cost, -limit, limit, budget, whole=True)
    assert found.tolist() == every[objective(every).argmin()].tolist()


def test_the_command_trades_whole_contracts_within_limits(tmp_path):
    TRADABLE.assign(max=[3.7, None]).to_csv(tmp_path / "instruments.csv", index=False)
    keys = [f"model={FOLDER}", f"book={BOOK}", f"out={tmp_path}", "engine=fhs_iv", "whole=true"]
    assert dispatch(["hedge", *keys, f"instruments={tmp_path}/instruments.csv"]) == 0
    quantity = pd.read_csv(tmp_path / "trades.csv").quantity
    assert (quantity % 1 == 0).all() and quantity.any() and quantity[0] <= 3
    with pytest.raises(InputError, match=r"row 1.*no whole number"):
        hedge(saved(), HELD, TRADABLE.assign(min=0.2, max=0.8), engine="fhs_iv", whole=True)


def test_a_hedge_too_large_for_memory_is_refused():
    many = pd.concat([TRADABLE[:1]] * 10_000).assign(strike=np.linspace(2000, 2500, 10_000))
    with pytest.raises(InputError, match="10,000 instruments and 200,000 scenarios"):
        hedge(saved(), HELD[:1], many, scenarios=200_000)
