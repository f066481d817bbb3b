import numpy as np
import pandas as pd
import pytest

from nsde_risk import InputError, repair, simulate
from nsde_risk.api.paths import surface_table
from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.engines.nsde.paths import simulate_paths
from nsde_risk.engines.paths import Paths
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.io.tables.writing import write_table
from nsde_risk.market.prepare.histories import prepare_market, project_market
from nsde_risk.pricing import black
from tests.frozen_model import saved


def test_paths_read_back_with_their_prices_and_curves(tmp_path):
    write_table(simulate(saved(), 20, 3, seed=4), tmp_path / "paths.csv")
    market = project_market(read_quotes(tmp_path / "paths.csv"), saved().model.factors.lattice)
    assert list(market.histories) == [f"SYN{u}_{path}" for u in (1, 2) for path in (1, 2, 3)]
    assert not market.arbitrage.violated.any()
    for name, history in saved().histories.items():
        made, read = simulate_paths(saved().model, history, 20, 3, 4), market.histories[f"{name}_2"]
        assert str(read.dates[0]) == "2017-07-03" and np.is_busday(read.dates).all()
        np.testing.assert_allclose(read.spot, made.spot[1, 1:], rtol=1e-12)
        np.testing.assert_allclose(read.prices, made.prices[1, 1:], atol=1e-10)
        np.testing.assert_allclose(read.carry[-1], history.carry[-1], atol=1e-10)
        np.testing.assert_allclose(read.rate[-1], history.rate[-1], atol=1e-10)


def test_a_node_with_no_time_value_reads_back():
    history = saved().histories["SYN1"]
    lattice, prices = history.lattice, history.prices[-3:].copy()
    wings = [0, lattice.starts[1] - 1]
    prices[2, wings] = black.intrinsic(lattice.m[wings])
    repair_surfaces(lattice_constraints(lattice), prices.T)
    table = surface_table(Paths(history.spot[None, -3:], np.empty(0), prices[None], {}), history)
    assert (table.iv < 1e-6).any()
    market = prepare_market(read_quotes(table), None)
    np.testing.assert_allclose(market.lattice.m, lattice.m, atol=1e-12)
    np.testing.assert_allclose(market.histories["SYN1"].prices, prices[1:], atol=1e-9)


def test_paths_are_arbitrage_free_dependent_and_seeded():
    table = simulate(saved(), 200)
    assert not repair(table).summary.violated.any()
    returns = np.log(table.groupby(["date", "underlying"]).spot.first().unstack()).diff()
    assert returns.SYN1.corr(returns.SYN2) > 0.6
    pd.testing.assert_frame_equal(table, simulate(saved(), 200))
    assert not table.equals(simulate(saved(), 200, seed=1))


def test_one_underlying_from_an_earlier_date():
    table = simulate(saved(), 2, underlyings="syn2", date="2017-06-01")
    assert set(table.underlying) == {"SYN2"} and table.date[0] == pd.Timestamp("2017-06-02")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"days": 0}, "days must be"),
        ({"days": 10**6}, "days must be"),
        ({"days": 5, "paths": 0}, "paths must be"),
        ({"days": 250, "paths": 10**6}, "above the limit"),
        ({"days": 5, "underlyings": ["SPX"]}, "some of SYN1, SYN2"),
    ],
)
def test_bad_sizes_and_names_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        simulate(saved(), **settings)
