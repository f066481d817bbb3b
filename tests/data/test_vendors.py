"""One made-up market, as further vendors, exchanges and desks write it."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.symbols import parse_symbols
from nsde_risk.io.quotes.history import QuoteHistory
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.surface_days import normalise_surfaces
from tests.data.flat_market import DATE, assert_same_quotes, black, chain, occ
from tests.data.made_up_quotes import read, write

CLEAN = chain()
MID = (CLEAN.bid + CLEAN.ask) / 2
CALLS, PUTS = (CLEAN[CLEAN.type == side].reset_index(drop=True) for side in ("call", "put"))


@pytest.mark.parametrize(
    "symbol",
    [
        "SPX   200605P03102500",
        "spx200605p03102500",
        "O:SPX200605P03102500",
        ".SPX200605P3102.5",
        " -SPX200605P3102.5",
        "SPX 200605P3102.5",
        "SPX 200605P3102500\0",
        "SPX_060520P3102.5",
        "SPX 06/05/2020 3102.50 P",
        "SPX 6/5/2020 Put $3,102.50",
        "SPX Jun 5 '20 $3102.5 Put",
        "SPX Jun05'20 3102.5 PUT @CBOE",
        "SPX JUN 05 2020 $3,102.5 PUT",
        "SPX 05JUN20 3102.5 P",
        "SPX 100 (Weeklys) 5 JUN 20 3102.5 PUT",
        "$SPX|20200605|3102.50P",
        "SPX US 06/05/20 P3102.5 Index",
        "SPX-5JUN20-3102.5-P",
        "SPX_USDC-5JUN20-3102d5-P",
        "SPX-USD-200605-3102.5-P",
    ],
)
def test_spellings_of_one_contract(symbol):
    parts = parse_symbols(pd.Series(["SPX", symbol, None, "SPX201345P03100000"]))
    assert parts.iloc[1, :4].tolist() == ["SPX", pd.Timestamp("2020-06-05"), 3102.5, "P"]
    assert parts["type"].tolist() == ["", "P", "", ""]


def deribit(frame):
    dates = frame.expiry.dt.strftime("%d%b%y").str.upper()
    return "SPX-" + dates + "-" + frame.strike.astype(int).astype(str) + "-" + frame.type.str[0]


def beside(left, right, title=""):
    names = ["bid", "ask"]
    frame = pd.concat([left[["expiry", *names, "strike"]], right[names]], axis=1)
    return title + frame.to_csv(index=False)


FORWARD = 3250 * np.exp(0.01 * (CLEAN.expiry - pd.Timestamp(DATE)).dt.days / 365)
VENDORS = {
    "polygon": pd.DataFrame(
        {"ticker": "O:" + occ(CLEAN, "SPXW"), "bid_price": CLEAN.bid, "ask_price": CLEAN.ask}
    ),
    "alpaca": pd.DataFrame(
        {"underlying_symbol": "SPX", "symbol": occ(CLEAN), "bid": CLEAN.bid, "ask": CLEAN.ask}
    ),
    "dolthub": CLEAN.drop(columns="spot").rename(
        columns={"underlying": "act_symbol", "type": "call_put"}
    ),
    "weeklies": CLEAN.assign(underlying=np.where(CLEAN.strike > 3200, "SPXW", "$SPX")),
    "thousandths": CLEAN.assign(strike=CLEAN.strike * 1000),
    "symbols and thousandths": CLEAN.assign(strike=CLEAN.strike * 1000, contract=occ(CLEAN)).drop(
        columns="spot"
    ),
    "vague expiries": CLEAN.assign(expiry=CLEAN.expiry.dt.strftime("%B %d"), contract=occ(CLEAN)),
    "udiff": pd.concat(
        [
            pd.DataFrame(
                {
                    "XpryDt": CLEAN.expiry,
                    "StrkPric": CLEAN.strike,
                    "OptnTp": CLEAN.type.str[0].str.upper() + "E",
                    "SttlmPric": MID,
                }
            ),
            pd.DataFrame({"XpryDt": CLEAN.expiry, "SttlmPric": FORWARD}).drop_duplicates(),
        ]
    ).assign(TradDt=DATE, TckrSymb="SPX", UndrlygPric=3250),
    "coin by symbol": pd.DataFrame(
        {"instrument_name": deribit(CLEAN), "mark_price": MID / 3250, "underlying_price": 3250}
    ),
    "coin with an index": pd.DataFrame(
        {
            "instrument_name": deribit(CLEAN),
            "mark_price": MID / 3250,
            "mark_iv": 20,
            "underlying_price": FORWARD,
            "index_price": 3250,
        }
    ),
    "volatilities": CLEAN.drop(columns=["bid", "ask"]).assign(
        iv=20.0, rate=0.02, dividend_yield=0.01
    ),
    "volatilities of both sides": CALLS[["expiry", "strike", "spot"]].assign(
        call_iv=0.2, put_iv=0.2, rate=0.02, dividend_yield=0.01
    ),
    "bid and ask volatilities": CLEAN.drop(columns=["bid", "ask"]).assign(
        bid_iv=19, ask_iv=21, rate=0.02, dividend_yield=0.01
    ),
    "a side that is the type": CLEAN.rename(columns={"type": "side"}),
    "side by side": beside(CALLS, PUTS),
    "puts on the left": beside(PUTS, CALLS, "PUTS,,,,CALLS\n"),
    "side by side through pandas": pd.read_csv(io.StringIO(beside(CALLS, PUTS))),
    "prefixed sides": pd.DataFrame(
        {
            "expirDate": CALLS.expiry,
            "strike": CALLS.strike,
            "callBidPrice": CALLS.bid,
            "callAskPrice": CALLS.ask,
            "putBidPrice": PUTS.bid,
            "putAskPrice": PUTS.ask,
        }
    ),
}


@pytest.mark.parametrize("name", VENDORS)
def test_chains_of_other_vendors(tmp_path, name):
    source = VENDORS[name]
    path = write(
        tmp_path, source if isinstance(source, str) else source.to_csv(index=False), "spx.csv"
    )
    assert_same_quotes(read(path, date=DATE).chains, CLEAN)


def test_sides_that_are_the_other_way_round_with_no_sign_of_it(tmp_path):
    with pytest.raises(InputError, match="swapped"):
        read(write(tmp_path, beside(PUTS, CALLS)), date=DATE)


def test_premiums_in_coin_on_each_expirys_future():
    frame = VENDORS["coin with an index"].drop(columns="index_price")
    quotes = read(frame, date=DATE).chains
    assert_allclose(quotes.forward, FORWARD)
    assert_allclose(quotes.price, frame.mark_price * FORWARD)


def test_last_prices_of_earlier_days_are_no_quotes():
    traded = np.where(CLEAN.strike == 2800, "2019-12-20 15:00:00+00:00", f"{DATE} 20:59:00+00:00")
    frame = CLEAN.assign(bid=0.0, ask=0.0, lastPrice=MID, lastTradeDate=traded)
    assert_same_quotes(read(frame).chains, CLEAN[CLEAN.strike > 2800])


def test_the_days_of_last_trades_follow_the_files_order():
    traded = np.where(CLEAN.strike == 2800, "01/02/2020", "02/03/2020")
    frame = CLEAN.assign(bid=0.0, ask=0.0, lastPrice=MID, lastTradeDate=traded, date="02/03/2020")
    kept = read(frame.assign(lastTradeDate=np.char.replace(traded, "01/02", "28/02"))).chains
    assert set(kept.strike[kept.price > 0]) == set(CLEAN.strike) - {2800}
    frame["lastTradeDate"] = np.where(CLEAN.strike == 2800, "02/02/2020", "01/03/2020")
    kept = read(frame.assign(date="01/03/2020"), day_first=True).chains
    assert set(kept.strike[kept.price > 0]) == set(CLEAN.strike) - {2800}


def test_a_model_that_is_named_by_a_root_keeps_its_quotes():
    quotes = QuoteHistory.from_quotes(read(VENDORS["polygon"], date=DATE))
    assert quotes.named(["SPXW"]).underlyings == ["SPXW"]
    assert quotes.named(["SPX"]).underlyings == ["SPX"]


SMILE = {"date": DATE, "pair": "USDJPY", "spot": 108.5, "tenor": "1Y"}
SMILE |= {"domestic_rate": 0.01, "foreign_rate": 0.05}
VOLS = {"10C": 8.6, "25C": 8.6, "ATM": 9.0, "25P": 10.0, "10P": 11.4}
SPREADS = {"ATM": 9.0, "RR25": -1.4, "25D Fly": 0.3, "10 delta RR": -2.8, "BF 10": 1.0}
SMILES = {
    "columns": [SMILE | VOLS],
    "spreads in columns": [SMILE | SPREADS],
    "fractions": [SMILE | {label: vol / 100 for label, vol in SPREADS.items()}],
    "rows": [SMILE | {"delta": label, "iv": vol} for label, vol in VOLS.items()],
    "spreads in rows": [SMILE | {"pillar": label, "vol": vol} for label, vol in SPREADS.items()],
}


@pytest.mark.parametrize("name", SMILES)
def test_fx_smiles_in_any_shape(name):
    quotes = read(pd.DataFrame(SMILES[name]), delta_convention="spot").surfaces.sort_values("delta")
    assert quotes.delta.tolist() == [0.1, 0.25, 0.5, 0.75, 0.9]
    assert_allclose(quotes.iv * 100, list(VOLS.values()))
    assert set(quotes.underlying) == {"USDJPY"}


@pytest.mark.parametrize("atm", ["delta_neutral", "forward"])
@pytest.mark.parametrize("convention", ["spot", "forward", "spot_pa", "forward_pa"])
def test_fx_strikes_agree_with_quantlib(convention, atm):
    ql = pytest.importorskip("QuantLib")
    quote = ql.DeltaVolQuote
    kind = {
        "spot": quote.Spot,
        "forward": quote.Fwd,
        "spot_pa": quote.PaSpot,
        "forward_pa": quote.PaFwd,
    }
    expected = []
    for (label, vol), delta in zip(VOLS.items(), (0.1, 0.25, 0, -0.25, -0.1), strict=True):
        side = ql.Option.Put if delta < 0 else ql.Option.Call
        solver = ql.BlackDeltaCalculator(
            side, kind[convention], 108.5, np.exp(-0.01), np.exp(-0.05), vol / 100
        )
        at = quote.AtmFwd if atm == "forward" else quote.AtmDeltaNeutral
        expected.append(solver.atmStrike(at) if label == "ATM" else solver.strikeFromDelta(delta))
    quotes = read(pd.DataFrame([SMILE | VOLS]), delta_convention=convention, atm_convention=atm)
    placed = normalise_surfaces(quotes.surfaces, Findings(""))[0].sort_values("delta")
    assert_allclose(placed.forward * np.exp(placed.m), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"), [({"ATM": 0.09}, "one unit"), ({"BF 10": None}, "need each other")]
)
def test_fx_spreads_that_make_no_smile(change, message):
    frame = pd.DataFrame([SMILE | SPREADS | change]).dropna(axis=1)
    with pytest.raises(InputError, match=message):
        read(frame, delta_convention="spot")


def test_optionmetrics_deltas_are_spot_deltas(caplog):
    frame = pd.DataFrame({"delta": [25, -25], "cp_flag": ["C", "P"], "impl_volatility": 0.2})
    frame = frame.assign(date=DATE, ticker="SPX", close=3250, days=730)
    strikes = read(frame.assign(rate=0.02, dividend_yield=0.03)).surfaces.strike
    assert not caplog.text
    up, down = (black(3250 + h, strikes, 2, np.array([1, 0]), dividend=0.03) for h in (0.01, -0.01))
    assert_allclose((up - down) / 0.02, [0.25, -0.25], atol=1e-7)
    assert read(frame).surfaces.strike.isna().all()
    assert "spot deltas" in caplog.text
