import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from nsde_risk import InputError, value_at_risk
from nsde_risk.engines.filtered import FilteredSde
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.factors.settings import FactorSettings
from nsde_risk.engines.registry import engine_names
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.io import limits
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.learning.context import Context
from nsde_risk.pricing import black
from tests import small_model
from tests.frozen_model import BOOK, LAST_DAY, book, saved, surfaces

QUICK_ENGINES = [name for name in engine_names() if name != "fhs_heston"]
CALL = ("SYN1", "call", "2017-10-20", 2350.0, 1)
INDICES = book(("SYN1", "underlying", None, None, 1), ("SYN2", "underlying", None, None, -1))


@cache
def with_filtered():
    """The frozen model, which is older than the filtered engine, trained for that too."""
    small = DynamicsSettings(epochs=4, width=8, index_width=4)
    settings = ModelSettings(FactorSettings(secondary=2), small)
    training = {name: saved().training(history) for name, history in saved().histories.items()}
    learned = FilteredSde().learner(settings).train(training, Context())
    return replace(saved(), learned={**saved().learned, "nsde_filtered": learned})


def model_for(engine):
    return with_filtered() if engine == "nsde_filtered" else saved()


def risk(positions=BOOK, market=None, model=None, **settings):
    settings = {"engine": "nsde"} | settings
    return value_at_risk(model or model_for(settings["engine"]), positions, market, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 10])
def test_a_long_call_with_a_short_put_has_the_risk_of_the_forward(horizon):
    pair = risk(book(CALL, ("SYN1", "put", "2017-10-20", 2350.0, -1)), horizon=horizon)
    future = risk(book(("SYN1", "future", "2017-10-20", None, 1)), horizon=horizon)
    forward = future.positions.price[0]
    left = 112 - (np.datetime64(pair.forecast.horizon_date) - np.datetime64(LAST_DAY)).astype(int)
    now, then = np.exp(-0.025 * np.array([112, left]) / 365)
    assert pair.value == pytest.approx(now * (forward - 2350))
    expected = then * (forward + future.scenarios.pnl - 2350) - pair.value
    np.testing.assert_allclose(pair.scenarios.pnl, expected, atol=1e-8)
    assert (pair.var, pair.es) == pytest.approx((future.var, future.es), rel=0.01)
    assert pair.summary["greeks"]["vega"] == pytest.approx(0, abs=1e-8)


def test_doubling_a_book_doubles_its_risk():
    positions = pd.read_csv(BOOK)
    once = risk()
    for twice in (
        positions.assign(quantity=2 * positions.quantity),
        positions.assign(multiplier=2 * positions.multiplier),
        [positions, positions],
    ):
        doubled = risk(twice)
        for measure in ("value", "var", "es", "var_error", "es_error"):
            assert getattr(doubled, measure) == pytest.approx(2 * getattr(once, measure))


@pytest.mark.parametrize("engine", QUICK_ENGINES)
def test_contributions_sum_to_es(engine):
    result = risk(engine=engine, horizon=5, level=0.975)
    assert 0 < result.var < result.es
    for table in (result.positions, result.portfolios[1:], result.underlyings):
        assert table.es_contribution.sum() == pytest.approx(result.es)
        assert table.value.sum() == pytest.approx(result.value)
    assert result.worst.pnl[0] == result.scenarios.pnl.min()
    assert result.worst.pnl.is_monotonic_increasing and result.worst.pnl.is_unique


@pytest.mark.slow
@pytest.mark.parametrize("engine", engine_names())
def test_draws_are_shared_across_underlyings_and_horizons(engine):
    """Although SYN2 has holidays of its own, which would shift every draw after them."""
    one, two = saved().histories.values()
    kept = np.arange(len(two))[::-1] % 25 != 7
    model = replace(model_for(engine), histories={"SYN1": one, "SYN2": two[kept]})
    day, week = (risk(INDICES, model=model, engine=engine, horizon=h).scenarios for h in (1, 4))
    actual = np.corrcoef(np.diff(np.log([one.spot, two.spot])))[0, 1]
    assert actual > 0.6
    assert day.spot_move_SYN1.corr(day.spot_move_SYN2) == pytest.approx(actual, abs=0.08)
    # Settling within the horizon relies on the first day being part of the same path.
    assert day.spot_move_SYN1.corr(week.spot_move_SYN1) > 0.35


def test_a_portfolio_has_the_risk_that_it_would_have_alone():
    positions = pd.read_csv(BOOK)
    whole = risk().portfolios.set_index("portfolio")
    for name, rows in positions.groupby("portfolio"):
        alone = risk(rows.drop(columns="portfolio"))
        assert whole.loc[name, ["var", "es"]].tolist() == pytest.approx([alone.var, alone.es])


def test_chunks_change_nothing(monkeypatch):
    whole = risk(horizon=5)
    monkeypatch.setattr("nsde_risk.risk.horizon._CELLS", saved().scenarios)
    pd.testing.assert_frame_equal(risk(horizon=5).positions, whole.positions)


def test_a_book_with_no_risk_is_written(tmp_path):
    result = risk(book(CALL, (*CALL[:4], -1)))
    assert (result.value, result.var, result.es, result.var_error) == (0, 0, 0, 0)
    result.write(tmp_path)
    assert (tmp_path / "pnl.png").read_bytes().startswith(b"\x89PNG")


def test_files_agree_and_keep_text_as_text(tmp_path):
    result = risk(pd.read_csv(BOOK).assign(portfolio="=1+1"))
    result.write(tmp_path)
    summary = json.loads((tmp_path / "risk.json").read_text())
    pnl = np.sort(pd.read_csv(tmp_path / "scenarios.csv").pnl)
    assert (summary["var"], summary["es"]) == pytest.approx((-pnl[10], -pnl[:10].mean()))
    assert summary["synthetic"] and "synthetic" in str(result)
    for name in ("positions.csv", "portfolios.csv"):
        assert pd.read_csv(tmp_path / name).portfolio.iloc[-1] == "'=1+1"


def test_the_book_is_not_overwritten_by_the_result(tmp_path):
    book(CALL).to_csv(tmp_path / "positions.csv", index=False)
    with pytest.raises(InputError, match="would replace"):
        risk(tmp_path / "positions.csv").write(tmp_path)


@pytest.mark.slow
def test_the_example_book_suits_the_small_synthetic_market():
    model = small_model.saved(synthetic=True)
    result = risk("example", model=model)
    assert result.var > 0 and list(result.underlyings.underlying) == ["SYN1", "SYN2"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("SPX", *CALL[1:]), "'underlying': 'SPX' is not an underlying of the model.*SYN1, SYN2"),
        (("SYN1", "put", "2017-06-16", 2300, 1), "'expiry': '2017-06-16' has expired"),
        (("SYN1", "future", "2017-06-29", None, 1), "'expiry': '2017-06-29' has expired"),
    ],
)
def test_a_position_is_refused_by_file_and_row(tmp_path, row, message):
    book(CALL, row).to_csv(tmp_path / "book.csv", index=False)
    with pytest.raises(InputError, match=f"book.csv, row 3, column {message}"):
        risk(tmp_path / "book.csv")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"horizon": 1.5}, "horizon must be a whole number"),
        ({"level": 99}, "fraction"),
        ({"level": "high"}, "level must be a number"),
        ({"level": 0.9999}, "needs at least 10,000 scenarios"),
        ({"level": 0.999, "engine": "hs_iv"}, "needs at least 1,000 scenarios"),
        ({"scenarios": 10**9}, "above the limit"),
        ({"seed": -1}, "seed must be"),
        ({"engine": "oracle"}, "engine must be one of"),
        ({"date": "03/04/2017"}, "date must be a date like"),
        ({"date": "2017-03-01"}, "before the end of the model's training"),
        ({"date": "2017-06-24"}, "no usable market for SYN1 on 2017-06-24.*is 2017-06-23"),
        ({"date": "2017-07-03"}, "no usable market"),
        ({"dataset": {"iv_unit": "percent"}}, "no market is given"),
    ],
)
def test_bad_arguments_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        risk(**settings)


def test_an_engine_that_does_not_anchor_is_reported():
    model = replace(saved(), engines={"nsde": {"anchor": False}})
    assert "anchor=false" in risk(model=model).warnings[0]


def test_too_much_work_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_POSITION_CELLS", 5000)
    with pytest.raises(InputError, match="6 positions times 1,000 scenarios"):
        risk()


def restated(first, last=LAST_DAY):
    """The saved days as a user's file, so that no test depends on how the market was drawn."""
    frames = []
    for name, history in saved().histories.items():
        lattice = history.lattice
        for t in np.flatnonzero(history.dates >= np.datetime64(first)):
            forward = history.spot[t] * history.forward_ratio(t, lattice.tau)
            day = {"date": history.dates[t], "underlying": name, "spot": history.spot[t]}
            nodes = {"days": lattice.days, "strike": lattice.k * forward, "iv": history.vols[t]}
            curves = {"forward": forward, "discount": history.discount(t, lattice.tau)}
            frames.append(pd.DataFrame(day | nodes | curves))
    return pd.concat(frames).query("date <= @last")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["nsde", "fhs_iv"])
def test_a_market_continues_the_saved_history(engine):
    cut = {name: h.until(np.datetime64("2017-06-09")) for name, h in saved().histories.items()}
    stored = risk(engine=engine)
    given = risk(
        market=restated("2017-06-05"), model=replace(saved(), histories=cut), engine=engine
    )
    assert (given.value, given.var, given.es) == pytest.approx(
        (stored.value, stored.var, stored.es)
    )
    assert not any("gap" in warning for warning in given.warnings)


def test_the_market_wins_from_its_first_date():
    market = restated("2017-06-15", "2017-06-15").assign(iv=0.3)
    result = risk(book(CALL), market)
    assert result.forecast.date == "2017-06-15"
    assert result.positions.iv[0] == pytest.approx(0.3)


@pytest.mark.slow
@pytest.mark.parametrize("engine", QUICK_ENGINES)
def test_nothing_after_the_date_is_used(engine):
    market = restated("2017-06-12")
    changed = market.assign(iv=market.iv.where(market.date <= "2017-06-20", 0.5))
    first, second = (risk(market=m, date="2017-06-20", engine=engine) for m in (market, changed))
    pd.testing.assert_frame_equal(first.scenarios, second.scenarios, check_exact=True)
    assert first.var == pytest.approx(risk(date="2017-06-20", engine=engine).var, rel=1e-5)


def test_one_day_on_other_points_after_a_gap(caplog):
    market = surfaces("2017-08-01", "2017-08-01", days=(20, 60, 200), deltas=(0.1, 0.3, 0.5, 0.9))
    result = risk(INDICES, market)
    assert result.underlyings.spot.tolist() == market.groupby("underlying").spot.first().tolist()
    assert "SYN1 lacks the 21 trading days between 2017-06-30 and 2017-08-01" in caplog.text
    assert any("stale" in warning for warning in result.summary["warnings"])


def test_missing_days_are_reported_wherever_they_are():
    def gaps(market):
        return [warning for warning in risk(book(CALL), market).warnings if "gap" in warning]

    market = surfaces("2017-07-03", "2017-07-31")
    assert gaps(market) == gaps(market[market.date != "2017-07-12"]) == []
    (short,) = gaps(market[market.date == "2017-07-07"])
    assert "4 trading days between 2017-06-30 and 2017-07-07" in short
    (inner,) = gaps(market[~market.date.between("2017-07-10", "2017-07-21")])
    assert "10 trading days between 2017-07-07 and 2017-07-24" in inner and "stale" in inner


def test_a_listed_chain_with_no_date_column_prices_its_own_options():
    rows = []
    for expiry, days in ("2017-08-02", 30), ("2017-10-20", 109), ("2018-01-19", 200):
        forward = 2300 * np.exp(0.01 * days / 365)
        discount = np.exp(-0.02 * days / 365)
        for strike in np.arange(2000.0, 2601, 50):
            call = forward * black.call_price(np.log(strike / forward), 0.15 * (days / 365) ** 0.5)
            for kind, price in ("call", call), ("put", call - forward + strike):
                rows.append(("SYN1", 2300.0, expiry, strike, kind, discount * price))
    chain = pd.DataFrame(rows, columns=["underlying", "spot", "expiry", "strike", "type", "price"])
    quoted = chain.query("expiry == '2017-10-20' and strike == 2350 and type == 'call'").price
    assert risk(book(CALL), chain, date="2017-07-03").value == pytest.approx(
        quoted.item(), rel=1e-3
    )


def test_a_market_that_lacks_an_underlying_is_refused():
    market = restated(LAST_DAY).query("underlying == 'SYN1'")
    with pytest.raises(InputError, match="no quotes of SYN2, only of SYN1"):
        risk(market=market)


def test_an_underlying_that_ends_a_day_early_does_not_date_the_book_back():
    market = restated("2017-06-28").query("underlying == 'SYN1' or date < '2017-06-30'")
    result = risk(market=market)
    assert result.forecast.date == "2017-06-30"
    assert "SYN2 has no market on 2017-06-30" in result.warnings[0]


def test_a_market_that_ends_within_training_is_refused():
    with pytest.raises(InputError, match="before the end of the model's training"):
        risk(market=surfaces("2017-03-01", "2017-03-02"))


def test_saved_read_settings_apply_but_cannot_rescale_a_market_silently():
    settings = ReadSettings(columns={"iv": "Sigma"}, iv_unit="percent", zero_curve="gone.csv")
    model = replace(saved(), read_settings=settings)
    market = restated(LAST_DAY).rename(columns={"iv": "Sigma"})
    with pytest.raises(InputError, match=r"dataset\.iv_unit"):
        risk(market=market, model=model)
    result = risk(market=market, model=model, dataset={"iv_unit": "fraction"})
    assert result.var == pytest.approx(risk().var)


def test_lost_carry_and_a_change_of_scale_are_reported():
    market = surfaces("2017-07-03", "2017-07-03").drop(columns=["rate", "dividend_yield"])
    warnings = " ".join(risk(INDICES, market.assign(spot=market.spot / 10)).warnings)
    assert "zero carry and zero interest rate" in warnings and "same units" in warnings
