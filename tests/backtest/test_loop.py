"""The forecast loop, and the files in which it keeps its forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from nsde_risk.backtest import forecasts as storage
from nsde_risk.backtest import loop
from nsde_risk.backtest.forecasts import concatenate, load_forecasts, write_parquet
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.risk.portfolios import Positions, standard_portfolios
from nsde_risk.valuation.contracts import Contracts, Convention, Kind
from tests.risk.markets import BlackEngine, black_history

HISTORY = black_history(30)
STANDARD = standard_portfolios(HISTORY.lattice)


def run(engine=None, history=HISTORY, portfolios=STANDARD, days=range(10, 30), **options):
    """Backtest Black's model on the last 20 days, by default at one day and at five."""
    options = {"horizons": [1, 5], "levels": [0.99, 0.95]} | options
    return loop.forecast(engine or BlackEngine(), "black", history, portfolios, days, **options)


class Book:
    """The underlying until day 25, and a put that expires on day 20."""

    names = ("stock", "put")
    families = ("book", "book")
    two_sided = False
    convention = Convention.MARKET

    def positions(self, history):
        days = (HISTORY.dates[[25, 20]] - history.dates[-1]).astype(float)
        alive = days > 0
        kind = np.array([Kind.UNDERLYING, Kind.PUT])[alive]
        contracts = Contracts(kind, np.full(len(kind), 100.0), days[alive] / 365)
        return Positions(contracts, csr_array(np.diag([3.0, 1.0])[:, alive]))


def test_forecasts_stop_where_outcomes_do_and_engines_see_only_the_past():
    engine = BlackEngine()
    one, five = run(engine)
    np.testing.assert_array_equal(one.dates, HISTORY.dates[10:29])
    np.testing.assert_array_equal(five.dates, HISTORY.dates[10:25])
    assert engine.calls == [(date, (1, 5)) for date in one.dates]
    assert one.flags["repaired"].tolist()[:3] == [0.5, 0.0, 0.5]


def test_sides_are_mirror_images():
    one, _ = run()
    assert one.portfolios.iloc[1].tolist() == ["91-day call 90%", "outright", "short"]
    np.testing.assert_array_equal(one.pnl()[:, ::2], -one.pnl()[:, 1::2])
    assert (np.sign(one.pnl()[:, 0]) == np.sign(np.diff(HISTORY.spot)[10:])).mean() > 0.9
    assert (one.es(0.99) >= one.var(0.99)).all()
    assert (one.var(0.99) >= one.var(0.975)).all()
    assert (one.var(0.975) >= one.var(0.95)).all()


def test_later_data_change_no_earlier_forecast():
    later = np.arange(30) > 18
    changed = replace(
        HISTORY,
        spot=HISTORY.spot * (1 + later),
        vols=HISTORY.vols + 0.1 * later[:, None],
        carry=HISTORY.carry + 0.1 * later[:, None],
    )
    for before, after in zip(run(), run(history=changed), strict=True):
        np.testing.assert_array_equal(before.var(0.99)[:9], after.var(0.99)[:9])
        assert not np.allclose(before.var(0.99)[9], after.var(0.99)[9])


def test_horizons_that_span_a_gap_are_skipped_and_counted():
    one, five = run(history=HISTORY[np.r_[:16, 22:30]], days=range(10, 24))
    assert (one.skipped, len(one), five.skipped, len(five)) == (1, 12, 5, 4)
    assert HISTORY.dates[15] not in one.dates


def test_a_book_has_known_risk_and_is_dropped_once_it_has_expired(monkeypatch):
    engine = BlackEngine()
    one, _ = run(engine, portfolios=Book())
    assert one.held().sum(axis=0).tolist() == [15, 10]
    assert len(one.frame()) == 2 * 25
    np.testing.assert_allclose(one.pnl()[:15, 0], 3 * np.diff(HISTORY.spot)[10:25])
    worst = np.expm1(np.sort(engine.draws)[2])
    np.testing.assert_allclose(one.var(0.99)[:15, 0], -3 * HISTORY.spot[10:25] * worst)
    best = np.expm1(np.sort(engine.draws)[-3])
    np.testing.assert_allclose(one.spot_var[:15, 0], [[-worst, best]] * 15)
    monkeypatch.setattr("nsde_risk.risk.horizon._CELLS", 1)
    np.testing.assert_allclose(run(portfolios=Book())[0].es(0.95), one.es(0.95))


def test_a_contract_settles_on_its_expiry_day_in_forecast_and_outcome():
    history = replace(HISTORY, spot=np.r_[np.full(20, 100.0), 93.0, np.full(9, 120.0)])
    # Two days before the put expires, a horizon of five days adds nothing to its risk.
    two, five = run(history=history, portfolios=Book(), days=range(18, 19), horizons=[2, 5])
    assert five.var(0.99)[0, 1] == pytest.approx(two.var(0.99)[0, 1])
    premium = five.var(0.99)[0, 1]
    assert five.pnl()[0] == pytest.approx([3 * 20, 7 - premium])


def test_too_few_scenarios_refuse_a_chosen_level_but_only_drop_the_extra_one():
    with pytest.raises(InputError, match="at least 100 scenarios"):
        run(BlackEngine(50))
    one, _ = run(BlackEngine(30), levels=[0.95])
    assert not one.has_es_level
    with pytest.raises(InputError, match="no forecasts at level"):
        one.es(0.975)


def test_a_broken_engine_is_named():
    with pytest.raises(NumericalError, match="Engine black, 1-day"):
        run(BlackEngine(scale=np.nan))


def test_refits_streamed_to_disk_equal_one_run_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "BLOCK_CELLS", 3 * 190)
    pieces = []
    for i, days in enumerate([range(17, 27), range(10, 17), range(27, 30)]):
        run(days=days, folder=tmp_path / "work")
        pieces += load_forecasts((tmp_path / "work").rename(tmp_path / str(i)))
    for joined, whole in zip(concatenate(pieces), run(), strict=True):
        pd.testing.assert_frame_equal(joined.frame(), whole.frame())
        pd.testing.assert_frame_equal(joined.flags, whole.flags)
        np.testing.assert_array_equal(joined.spot_var, whole.spot_var)
        block = joined.es(0.975, slice(4, 12), np.array([7, 2]))
        np.testing.assert_array_equal(block, whole.es(0.975)[4:12, [7, 2]])
    with pytest.raises(InputError, match="overlap"):
        concatenate(pieces + pieces)


def test_a_cancelled_or_truncated_result_does_not_load(tmp_path):
    def cancel():
        raise KeyboardInterrupt

    run(folder=tmp_path)
    (tmp_path / "backtest_h5.npy").write_bytes((tmp_path / "backtest_h5.npy").read_bytes()[:-8])
    with pytest.raises(InputError, match="damaged"):
        load_forecasts(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        run(folder=tmp_path, on_day=cancel)
    with pytest.raises(InputError, match="incomplete"):
        load_forecasts(tmp_path)


def test_parquet_holds_the_documented_columns(tmp_path):
    one, five = run()
    path = tmp_path / "forecasts.parquet"
    write_parquet([one, five], path)
    table = pd.read_parquet(path)
    assert (
        " ".join(table) == "date underlying engine horizon level portfolio family side var es pnl"
    )
    assert len(table) == (19 + 15) * 190 * 2
    table = table[table["portfolio"] == one.portfolios["portfolio"][41]]
    rows = table.query("horizon == 5 and level == 0.95 and side == 'short'")
    np.testing.assert_array_equal(rows["date"].to_numpy("datetime64[D]"), five.dates)
    expected = [five.var(0.95)[:, 41], five.es(0.95)[:, 41], five.pnl()[:, 41]]
    np.testing.assert_array_equal(rows[["var", "es", "pnl"]].T, expected)
