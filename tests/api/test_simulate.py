import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nsde_risk import InputError, repair, simulate, simulate_arrays
from nsde_risk.api import paths as paths_module
from nsde_risk.api.paths import SimulatedPaths, surface_table
from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.engines.nsde.paths import simulate_paths
from nsde_risk.engines.paths import Paths, path_vols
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
        made = simulate_paths(saved().model, history, 20, 3, 4)
        read = market.histories[f"{name}_2"]
        assert str(read.dates[0]) == "2017-07-03" and np.is_busday(read.dates).all()
        np.testing.assert_allclose(read.spot, made.spot[1, 1:], rtol=1e-12)
        np.testing.assert_allclose(read.prices, made.prices[1, 1:], atol=1e-10)
        np.testing.assert_allclose(read.carry[-1], history.carry[-1], atol=1e-10)
        np.testing.assert_allclose(read.rate[-1], history.rate[-1], atol=1e-10)


def test_a_node_with_no_time_value_reads_back():
    history = saved().histories["SYN1"]
    lattice = history.lattice
    prices = history.prices[-3:].copy()
    wings = [0, lattice.starts[1] - 1]
    prices[2, wings] = black.intrinsic(lattice.m[wings])
    repair_surfaces(lattice_constraints(lattice), prices.T)
    paths = Paths(history.spot[None, -3:], np.empty(0), prices[None], {})
    arrays = SimulatedPaths(
        "SYN1", history.dates[-3:], paths.spot, path_vols(paths, history), lattice, {}
    )
    table = surface_table(arrays, history)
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


@pytest.mark.parametrize("engine", ["nsde", "nsde_adaptive"])
def test_arrays_start_at_the_last_market_and_hold_the_paths_of_the_table(engine, tmp_path):
    history = saved().histories["SYN2"]
    arrays = simulate_arrays(saved(), days=4, paths=3, underlying="syn2", engine=engine)
    assert arrays.spot.shape == (3, 5) and arrays.vols.shape == (3, 5, len(history.lattice))
    assert (arrays.spot[:, 0] == history.spot[-1]).all()
    assert (arrays.vols[:, 0] == history.vols[-1]).all()

    table = simulate(saved(), 4, 3, underlyings="SYN2", engine=engine)
    np.testing.assert_array_equal(table.iv, arrays.vols[:, 1:].ravel())
    np.testing.assert_array_equal(table.date.unique(), arrays.dates[1:])

    arrays.save(tmp_path / "paths.npz")
    with np.load(tmp_path / "paths.npz") as file:
        np.testing.assert_array_equal(file["vols"], arrays.vols)
        np.testing.assert_array_equal(file["m"], history.lattice.m)
        assert file["underlying"] == "SYN2" and file["dates"][0] == history.dates[-1]


def test_paths_do_not_jump_from_a_market_that_the_factors_fit_badly():
    history = saved().histories["SYN1"]
    lattice = history.lattice
    vols = history.vols.copy()
    vols[-1] *= 1 + 0.3 * np.abs(lattice.m) / np.abs(lattice.m).max()
    prices = black.call_price(lattice.m, vols * np.sqrt(lattice.tau))
    unusual = replace(history, vols=vols, prices=prices)

    def largest_jump(anchor):
        paths = simulate_paths(saved().model, unusual, 1, 2000, seed=0, anchor=anchor)
        return np.abs(path_vols(paths, unusual)[:, 1].mean(axis=0) / vols[-1] - 1).max()

    assert largest_jump(anchor=True) < 0.03 < largest_jump(anchor=False)


def test_batches_are_distinct_and_keep_memory_near_that_of_the_result(monkeypatch):
    monkeypatch.setattr(paths_module, "_BATCH_CELLS", 40_000)
    simulate_arrays(saved(), 2, underlying="SYN1")  # so that nothing is loaded while tracing
    tracemalloc.start()
    arrays = simulate_arrays(saved(), 10, 5000, underlying="SYN1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * (arrays.vols.nbytes + arrays.spot.nbytes)
    assert len(np.unique(arrays.spot[:, -1])) == 5000


def test_arrays_say_which_underlying_they_hold_and_refuse_too_much(caplog):
    assert simulate_arrays(saved(), 1).underlying == "SYN1"
    assert "paths of SYN1, the first of SYN1, SYN2" in caplog.text
    with pytest.raises(InputError, match="one underlying"):
        simulate_arrays(saved(), 1, underlying=["SYN1", "SYN2"])
    with pytest.raises(InputError, match="above the limit"):
        simulate_arrays(saved(), 252, 10**6)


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
