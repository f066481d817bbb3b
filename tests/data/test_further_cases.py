"""Markets and exchange rates in further layouts, and their right results."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nsde_risk as nr
from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import read_book
from nsde_risk.io.quotes.piecewise import read_history
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables import blocks
from nsde_risk.market.exchange_rates import read_exchange_rates
from tests import frozen_model
from tests.data.flat_market import CASES, DATE, FURTHER_CASES, assert_same_quotes, chain, occ
from tests.data.made_up_quotes import read, write

PLAIN = pd.read_csv(CASES / "chain_ok.csv", parse_dates=["expiry"])
QUOTES = chain()


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("chain_one_line.json", {}),
        ("chain_adjusted_root.csv", {}),
        ("polygon_day_aggs.csv", {}),
        ("schwab_api_flat.csv", {"date": DATE, "spot": 3250}),
        ("taifex.csv", {"encoding": "cp950"}),
    ],
)
def test_markets_hold_the_plain_chain(name, keys):
    chains = read(FURTHER_CASES / name, **keys).chains
    assert_same_quotes(chains, PLAIN, atol=0.006)
    assert set(chains.date) == {pd.Timestamp(DATE)}


def test_an_adjusted_root_is_named(caplog):
    read(FURTHER_CASES / "chain_adjusted_root.csv")
    assert "adjusted root SPX1" in caplog.text


@pytest.mark.parametrize("words", [{"call": "Kauf", "put": "Verkauf"}, {"call": 1, "put": -1}])
def test_a_key_gives_a_files_own_words_for_call_and_put(words):
    quotes = QUOTES.assign(type=QUOTES.type.map(words))
    with pytest.raises(InputError, match=r"dataset\.type_words"):
        read(quotes)
    assert_same_quotes(read(quotes, type_words=words).chains, QUOTES)


def test_a_chain_by_last_trading_days():
    eves = (QUOTES.expiry - pd.Timedelta(days=1)).dt.strftime("%Y%m%d")
    quotes = QUOTES.drop(columns="expiry").assign(lastTradeDateOrContractMonth=eves)
    assert_same_quotes(read(quotes.assign(tradingClass="SPX")).chains, QUOTES)
    weeklies = read(quotes.assign(tradingClass="SPXW")).chains
    assert set(weeklies.expiry.dt.day_name()) == {"Thursday"}


def json_documents():
    """Return the plain chain as JSON text, in each of the shapes that APIs and pandas give."""
    flat = QUOTES.assign(expiry=QUOTES.expiry.dt.strftime("%F"))
    rows = flat.assign(symbol=occ(QUOTES)).to_dict("records")

    def only(row, *names):
        return {name: row[name] for name in names}

    by_strike = {"callExpDateMap": {}, "putExpDateMap": {}}
    for row in rows:
        strikes = by_strike[f"{row['type']}ExpDateMap"].setdefault(row["expiry"], {})
        strikes[row["strike"]] = [only(row, "symbol", "bid", "ask")]
    nested = [
        {
            "details": {"contract_type": row["type"], "strike_price": row["strike"]}
            | {"expiration_date": row["expiry"]},
            "last_quote": only(row, "bid", "ask"),
            "underlying_asset": {"price": 3250, "ticker": "SPX"},
        }
        for row in rows
    ]
    sides = [
        {"expirationDate": expiry}
        | {
            f"{kind}s": part[["strike", "bid", "ask"]].to_dict("records")
            for kind, part in own.groupby("type")
        }
        for expiry, own in flat.groupby("expiry")
    ]
    documents = {
        "maps": {"underlyingPrice": 3250, "last": 3250} | by_strike,
        "nested": {"results": nested, "status": "OK"},
        "sides": {"result": [{"underlyingSymbol": "SPX", "options": sides}]},
        "by symbol": {"snapshots": {row["symbol"]: only(row, "bid", "ask") for row in rows}},
        "arrays": flat.to_dict("list") | {"s": "ok"},
    }
    texts = {name: json.dumps(document, indent=1) for name, document in documents.items()}
    texts |= {form: flat.to_json(orient=form) for form in ("columns", "index", "split", "table")}
    return texts | {"lines": flat.to_json(orient="records", lines=True)}


DOCUMENTS = json_documents()


@pytest.mark.parametrize("name", DOCUMENTS)
def test_json_as_apis_give_it(tmp_path, name):
    path = write(tmp_path, DOCUMENTS[name], "quotes.json")
    assert_same_quotes(read(path, date=DATE).chains, QUOTES)


def test_json_in_a_folder_packed_or_larger_than_a_block(tmp_path, monkeypatch):
    write(tmp_path, DOCUMENTS["lines"].encode("utf-16"), "quotes.json")
    assert_same_quotes(read(tmp_path).chains, QUOTES)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1024)
    packed = write(tmp_path, gzip.compress(DOCUMENTS["lines"].encode()), "quotes.json.gz")
    (part,) = read_history(packed, ReadSettings()).chains
    assert_same_quotes(part.load().assign(underlying=part.underlying), QUOTES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DOCUMENTS["nested"][:500], "damaged or incomplete JSON"),
        ('{"error": "rate limit"}', "holds no rows.*rate limit"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=["cut", "error", "deep"],
)
def test_json_without_a_table_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, text, "quotes.json"))


def test_positions_in_json(tmp_path):
    def position(symbol, kind, long, short):
        instrument = {"assetType": kind, "symbol": symbol}
        return {"longQuantity": long, "shortQuantity": short, "instrument": instrument}

    held = [position("SPX   200619P03100000", "OPTION", 0, 10), position("SPY", "EQUITY", 30, 0)]
    account = {"securitiesAccount": {"type": "MARGIN", "currency": "EUR", "positions": held}}
    positions = read_book(write(tmp_path, json.dumps([account]), "book.json")).positions
    assert positions[["underlying", "type", "quantity", "currency"]].to_numpy().tolist() == [
        ["SPX", "put", -10, ""],
        ["SPY", "underlying", 30, ""],
    ]


@pytest.mark.parametrize("piece", ["ab", '"strike":2800,"a":"b",', "\r"])
def test_long_lines_are_read_or_refused(tmp_path, piece):
    # Each of these took minutes while time grew with the square of a line.
    line = "x" + piece * (60_000 // len(piece))
    with pytest.raises(InputError, match="no rows of data"):
        read(write(tmp_path, line))
    titled = write(tmp_path, f"{line.strip()}\n{QUOTES.to_csv(index=False)}")
    if "," not in piece:
        assert_same_quotes(read(titled).chains, QUOTES)


@pytest.mark.parametrize(("label", "variance"), [("ATMF", 0), ("ATM", 0.5), ("DNS", 0.5)])
def test_atmf_is_struck_at_the_forward(label, variance):
    smile = pd.read_csv(CASES / "fx_rr_bf.csv").rename(columns={"ATM": label})
    smile = smile.assign(domestic_rate=0.05, foreign_rate=0.01)
    central = read(smile, delta_convention="spot").surfaces.query("delta == 0.5")
    tau = central.days / 365
    assert_allclose(central.strike, 1.12 * np.exp(0.04 * tau + variance * 0.07**2 * tau))


NEW_YEARS_EVE = np.array(["2019-12-31"], "datetime64[D]")
ECB = pd.read_csv(FURTHER_CASES / "fx_ecb_wide.csv").iloc[:, :3]


@pytest.mark.parametrize(
    "table",
    [
        FURTHER_CASES / "fx_ecb_wide.csv",
        ECB[["JPY", "USD", "Date"]].assign(CYP="N/A"),
        ECB.rename(columns={"USD": "EUR/USD", "JPY": "EURJPY=X"}).assign(Volume=7),
        ECB.assign(EUR=1 / ECB.USD, JPY=ECB.JPY / ECB.USD, USD=1),
    ],
)
def test_exchange_rates_with_a_column_for_each_currency(table):
    rates = read_exchange_rates(table, "USD", ["EUR", "JPY"])
    assert rates.on("EUR", NEW_YEARS_EVE) == pytest.approx(1.1215)
    assert rates.on("JPY", NEW_YEARS_EVE) == pytest.approx(1.1215 / 121.12)


@pytest.mark.parametrize("table", [ECB[["Date", "USD"]], ECB.assign(JPY=1 / ECB.JPY, EUR=1)])
def test_columns_of_currencies_need_a_known_base(table):
    with pytest.raises(InputError, match="Name each column by its pair"):
        read_exchange_rates(table, "USD", ["EUR"])


def test_pence_take_the_rate_of_pounds():
    table = pd.DataFrame({"date": NEW_YEARS_EVE, "pair": "GBPUSD", "rate": 1.32})
    assert read_exchange_rates(table, "USD", ["GBX"]).on("GBX", NEW_YEARS_EVE) == pytest.approx(
        0.0132
    )


def after_a_fall(factor, front_vol=1.0):
    """Return the risk of 100 units, once spot has fallen by ``factor`` on the last day but one."""
    market = frozen_model.surfaces("2017-07-03", "2017-10-31").query("underlying == 'SYN1'").copy()
    later = market.date >= "2017-10-30"
    market.loc[later, "spot"] /= factor
    market.loc[later & (market.days == 30), "iv"] *= front_vol
    book = frozen_model.book(("SYN1", "underlying", None, None, 100 * factor))
    return nr.value_at_risk(frozen_model.saved(), book, market, engine="fhs_iv")


@pytest.mark.parametrize(("terms", "factor"), [("5:4", 1.25), ("4:3", 4 / 3)])
def test_a_small_split_is_no_crash(terms, factor):
    result = after_a_fall(factor)
    assert result.es == pytest.approx(after_a_fall(1).es, rel=0.1)
    assert any(f"{terms} split" in text for text in result.warnings)


@pytest.mark.parametrize("front_vol", [0.85, 1.15])
def test_a_real_fall_of_a_fifth_is_no_split(front_vol):
    result = after_a_fall(1.25, front_vol)
    assert result.es > 2 * after_a_fall(1).es
    assert "split" not in set(result.quality["check"])


@pytest.mark.slow
def test_the_five_for_four_split_on_the_real_index():
    history = CASES.parents[3] / "shared" / "data" / "spx_surface.csv.gz"
    if not history.exists():
        pytest.skip("The real market data are not here.")
    past = pd.read_csv(history).query("date >= '2018'")

    def shortfall(book, surface):
        market = [past, FURTHER_CASES / f"{surface}.csv"]
        return nr.value_at_risk(None, book, market, engine="fhs_iv").es

    split = shortfall(FURTHER_CASES / "book_split_5_for_4.csv", "surface_split_5_for_4")
    assert split == pytest.approx(shortfall(CASES / "book_ok.csv", "surface_no_split"), rel=0.05)
