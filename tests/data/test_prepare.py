import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.errors import InputError
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.market.prepare.histories import prepare_market, project_market
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.pricing.black import call_price
from tests.data.made_up_market import (
    DATES,
    DIVIDEND,
    RATE,
    SPOT,
    chain,
    found,
    prepared,
    surface,
    vol_error,
)

MARKETS = {by: surface(by) for by in ("delta", "moneyness", "strike")}
MARKETS |= {"closes": chain(), "bid_ask": chain(0.01)}


def noisy(frame, size, seed=0):
    """Multiply each row's quotes by one plus normal noise with the deviation ``size``."""
    noise = 1 + size * np.random.default_rng(seed).standard_normal(len(frame))
    return frame.assign(**frame.filter(["iv", "price", "bid", "ask"]).mul(noise, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("name", MARKETS)
def test_the_true_surface_and_curves_are_recovered(name):
    market = prepared(MARKETS[name])
    history = market.histories["IDX"]
    assert len(history) == len(DATES)
    assert vol_error(history) < 3e-4
    assert history.spot == pytest.approx(SPOT)
    assert np.abs(history.carry - (RATE - DIVIDEND)).max() < 1e-8
    assert np.abs(history.rate - RATE).max() < 1e-8
    assert market.arbitrage.violated.sum() == 0
    assert np.diff(market.lattice.starts).tolist() == [7] * len(market.lattice.slices)


def test_the_lattice_is_the_median_of_training_days():
    frame = surface("moneyness").drop(columns=["rate", "dividend_yield"])
    frame["forward"] = frame.spot * np.exp(0.001 * DATES.get_indexer(frame.date))
    market = prepared(frame, test_day=11)
    assert market.lattice.m[:7] == pytest.approx(np.log(np.linspace(0.85, 1.15, 7)) - 0.005)
    assert market.lattice.labels[:3] == ("85%", "90%", "95%")
    assert (market.moneyness.q95 - market.moneyness.q05).to_numpy() == pytest.approx(0.009)


def test_without_forwards_carry_is_zero_and_quotes_are_untouched(caplog):
    frame = surface("moneyness", carry=False)
    with caplog.at_level(logging.INFO):
        market = prepared(frame)
    assert "carry is zero" in caplog.text
    assert found(market, "no_carry") == [(0, "set to zero", 40)]
    assert np.array_equal(market.histories["IDX"].vols.ravel(), frame.iv)


def test_strikes_at_round_shares_of_spot_are_fixed_points():
    frame = surface("moneyness")
    frame["strike"] = (frame.pop("moneyness") * frame.spot).round(2)
    assert prepared(frame).lattice.labels == prepared(surface("moneyness")).lattice.labels


def test_put_and_call_deltas_name_the_same_points():
    calls = MARKETS["delta"]
    puts = calls.assign(delta=calls.delta - 1)
    expected = prepared(calls).histories["IDX"].prices
    out_of_the_money = pd.concat([puts[calls.delta > 0.49], calls[calls.delta < 0.51]])
    for frame, repeats in ((out_of_the_money, 3), (pd.concat([calls, puts]), 21)):
        market = prepared(frame.sample(frac=1, random_state=0))
        assert market.histories["IDX"].prices == pytest.approx(expected, abs=1e-12)
        assert found(market, "repeated_key")[0] == (0, "median taken", repeats)


@pytest.mark.parametrize("other", ["delta", "moneyness", "closes"])
def test_underlyings_share_one_lattice_however_they_are_quoted(other):
    sources = [MARKETS["delta"], MARKETS[other].assign(underlying="ALT")]
    market = prepared(sources)
    assert list(market.histories) == ["ALT", "IDX"]
    assert vol_error(market.histories["ALT"]) < 1e-3
    assert len(market.lattice) >= 21


@pytest.mark.parametrize("name", MARKETS)
def test_noisy_quotes_end_arbitrage_free_and_the_repairs_are_counted(name):
    market = prepared(noisy(MARKETS[name], 0.04))
    history = market.histories["IDX"]
    lattice = market.lattice
    assert not lattice_constraints(lattice).violated(history.prices.T).any()
    rebuilt = call_price(lattice.m, history.vols * np.sqrt(lattice.tau))
    assert rebuilt == pytest.approx(history.prices, abs=1e-12)
    assert market.arbitrage.query("step == 'quotes'").violated.sum() > 0
    assert (market.arbitrage.cost > 1e-11).equals(market.arbitrage.violated > 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", MARKETS)
@pytest.mark.parametrize("last", [29, 33])
def test_later_quotes_change_nothing_up_to_a_date(name, last):
    frame = noisy(MARKETS[name], 0.01).sample(frac=0.97, random_state=1)
    column = frame.filter(["iv", "price", "bid", "ask"]).columns
    frame.loc[frame.date == DATES[last], column] *= 1.5  # a spike that only the next day shows
    past = frame[frame.date <= DATES[last]]
    future = frame[frame.date > DATES[last]]
    altered = noisy(future, 0.1, seed=2).sample(frac=0.6, random_state=3)
    first, *others = (prepared(f) for f in (frame, past, pd.concat([past, altered])))
    cut = DATES[last].to_datetime64()
    for market in others:
        assert np.array_equal(market.lattice.m, first.lattice.m)
        ours, theirs = (m.histories["IDX"].until(cut) for m in (market, first))
        assert ours.dates[-1] == cut
        for field in ("dates", "spot", "prices", "vols", "carry", "rate"):
            assert np.array_equal(getattr(ours, field), getattr(theirs, field))
        ours, theirs = (m.quality[m.quality.date <= cut] for m in (market, first))
        assert ours.to_numpy().tolist() == theirs.to_numpy().tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", MARKETS)
def test_projection_repeats_preparation_even_from_one_day(name):
    frame = MARKETS[name]
    market = prepared(frame)
    prices = market.histories["IDX"].prices
    whole = project_market(read_quotes(frame), market.lattice)
    assert np.array_equal(whole.histories["IDX"].prices, prices)
    today = project_market(read_quotes(frame[frame.date == DATES[-1]]), market.lattice)
    assert today.histories["IDX"].prices == pytest.approx(prices[-1:], abs=1e-9)


def test_a_market_that_does_not_reach_the_lattice_is_flagged():
    frame = MARKETS["delta"]
    market = project_market(read_quotes(frame[frame.days == 60]), prepared(frame).lattice)
    assert found(market, "outside_quotes")[0] == (0, "extrapolated", 14)


def test_chains_get_the_expiries_that_they_span_unless_told_otherwise():
    frame = MARKETS["closes"]
    assert np.unique(prepared(frame).lattice.days).tolist() == [30, 60, 91, 122, 152, 182]
    assert len(prepared(frame[frame.expiry < "2021-04-01"]).lattice.slices) == 3
    chosen = prepared(frame, lattice_days=(45, 100), lattice_deltas=(0.25, 0.5, 0.75)).lattice
    assert chosen.days.tolist() == [45] * 3 + [100] * 3
    assert chosen.labels[:3] == ("75d", "50d", "25d")


def test_parity_survives_stale_quotes():
    frame = chain()
    stale = np.random.default_rng(0).random(len(frame)) < 0.05
    frame["price"] = (frame.price * np.where(stale, 1.15, 1.0)).round(2)
    history = prepared(frame).histories["IDX"]
    assert np.abs(history.carry - (RATE - DIVIDEND)).max() < 2e-3
    assert np.abs(history.rate - RATE).max() < 1e-2


def test_smoothing_takes_noise_out_of_closing_prices():
    frame = noisy(chain(), 0.01).assign(rate=RATE, dividend_yield=DIVIDEND)
    raw, smooth = (prepared(frame, smoothing=h).histories["IDX"] for h in (0.0, 0.5))
    assert vol_error(smooth) < vol_error(raw)


def test_calls_alone_do_with_given_rates():
    frame = chain().query("type == 'call'").assign(rate=RATE, dividend_yield=DIVIDEND)
    assert vol_error(prepared(frame).histories["IDX"]) < 3e-4


def test_a_chain_without_spot_takes_it_from_the_nearest_forward():
    market = prepared(chain().drop(columns="spot"))
    assert market.histories["IDX"].spot == pytest.approx(SPOT, rel=2e-3)
    assert len(found(market, "no_spot")) == len(DATES)


def test_each_filter_is_recorded():
    frame = chain(0.01)
    rows = frame.index[(frame.date == DATES[3]) & (frame.expiry == "2021-06-30")][9:17:2]
    frame.loc[rows, ["bid", "ask"]] = [[0, 0.5], [2.0, 1.0], [0.1, 5.0], [np.nan, np.nan]]
    market = prepared(frame)
    for check in ("zero_bid", "crossed", "wide_spread", "missing_quote"):
        assert (3, "dropped", 1) in found(market, check)
    assert vol_error(market.histories["IDX"]) < 3e-4


def test_american_options_get_a_warning(caplog):
    prepare_market(read_quotes(MARKETS["closes"], ReadSettings(american=True)), None)
    assert "early exercise is taken out" in caplog.text


def test_unusable_data_are_refused_with_the_cause():
    with pytest.raises(InputError, match=r"no training days.*dataset\.test_start"):
        prepared(MARKETS["delta"], test_day=0)
    with pytest.raises(InputError, match=r"No day of IDX.*min_days"):
        prepared(MARKETS["closes"], min_days=500)


@pytest.mark.parametrize(
    "bad", [{"min_delta": 0.5}, {"max_days": 1}, {"lattice_deltas": [25]}, {"smoothing": np.nan}]
)
def test_a_bad_setting_names_its_key(bad):
    with pytest.raises(InputError, match=f"dataset.{next(iter(bad))}"):
        PrepareSettings(**bad)


@pytest.mark.slow
@pytest.mark.parametrize("name", MARKETS)
def test_damaged_quotes_give_a_sound_market_or_a_refusal(name):
    rng = np.random.default_rng(0)
    quotes = read_quotes(MARKETS[name])
    markets = 0
    kind = "chains" if len(quotes.chains) else "surfaces"
    frame = getattr(quotes, kind).query("date < @DATES[6]")
    for share in (0.004, 0.02, 0.1, 0.5, 1.0):
        damaged = frame.sample(frac=share, replace=True, random_state=rng)
        for column in damaged.filter(["iv", "price", "spot", "forward", "discount", "strike"]):
            factors = [1, 1.5, np.nan]
            if column in ("iv", "price"):
                factors.append(0)
            odds = [0.8] + [0.2 / (len(factors) - 1)] * (len(factors) - 1)
            damaged[column] *= rng.choice(factors, len(damaged), p=odds)
        try:
            market = prepare_market(replace(quotes, **{kind: damaged.reset_index(drop=True)}), None)
        except InputError:
            continue
        history = market.histories["IDX"]
        markets = markets + 1
        assert not lattice_constraints(market.lattice).violated(history.prices.T).any()
        assert all(
            np.isfinite(getattr(history, f)).all() for f in ("spot", "vols", "carry", "rate")
        )
    assert markets >= 2


@pytest.mark.slow
def test_the_50etf_chains_give_a_smooth_history(shared_data):
    quotes = read_quotes(shared_data / "sse50etf_chains.csv.gz")
    market = prepare_market(quotes, np.datetime64("2018-01-01"))
    history = market.histories["SSE50ETF"]
    assert len(history) >= 975
    assert np.diff(market.lattice.starts).tolist() == [7] * 5
    assert 0.05 < history.vols.min() < history.vols.max() < 1
    # Noise would show as moves that the next day takes back.
    moves = np.diff(np.log(history.vols), axis=0)
    assert min(np.corrcoef(node[1:], node[:-1])[0, 1] for node in moves.T) > -0.1
    assert market.quality.query("check == 'missing_quote'")["count"].sum() == 806
