"""Books whose own prices, values or second symbols speak against how they might be read."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nsde_risk as nr
from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import read_book
from nsde_risk.io.contracts.settlement import expiry_after
from nsde_risk.io.contracts.symbols import parse_symbols
from tests import frozen_model
from tests.data.flat_market import CASES, DATE, EXPIRIES, FURTHER_CASES, VALUE, black, chain, occ

seeded = settings(max_examples=8, derandomize=True, database=None, deadline=None)


@cache
def model(name="SPX"):
    """Return the frozen model, with its first index under this name."""
    saved = frozen_model.saved()
    return replace(saved, histories={name: replace(saved.histories["SYN1"], underlying=name)})


def risk(book, market=CASES / "chain_ok.csv", name="SPX", **keys):
    """Return the risk of a book, which may be the name of a file among the further cases."""
    book = FURTHER_CASES / f"{book}.csv" if isinstance(book, str) else book
    return nr.value_at_risk(model(name), book, market, engine="hs_iv", level=0.95, **keys)


def contradictions(warnings):
    """Return the warnings that set a book's own figures against how it was read."""
    return [text for text in warnings if ": the book " in text or "another scale" in text]


def read(tmp_path, text, **keys):
    """Read some text as the file ``book.csv``."""
    (tmp_path / "book.csv").write_text(text)
    return read_book(tmp_path / "book.csv", **keys)


@pytest.mark.parametrize(
    ("book", "value"),
    [
        ("ibkr_change_in_accruals", 283_530),
        ("ibkr_open_accruals", 283_530),
        ("ibkr_held_with", 283_530),
        ("alpaca_positions", -31_720),
        ("degiro", VALUE),
        ("zerodha", VALUE),
        ("tws_future", -101_540),
    ],
)
def test_exports_have_their_known_value_and_draw_no_doubt(book, value):
    result = risk(book)
    assert result.value == pytest.approx(value, abs=1)
    assert contradictions(result.warnings) == []


def test_a_futures_multiplier_comes_from_its_market_value():
    future = read_book(FURTHER_CASES / "tws_future.csv", prices=True).positions
    assert future["type"].tolist() == ["put", "future"]
    assert future["root"].tolist() == ["SPXW", ""]
    assert future["multiplier"].tolist() == [100, 50]
    assert future["book_price"].tolist() == [101.54, 3257]


def test_a_euro_option_does_not_take_the_us_multiplier(tmp_path):
    assert risk("tws_eurex", chain(name="DAX"), "DAX").value == pytest.approx(-5077, abs=1)
    unknown = (FURTHER_CASES / "tws_eurex.csv").read_text().replace("DAX", "XYZ")
    assert read(tmp_path, unknown).positions["multiplier"].item() == 5
    with pytest.raises(InputError, match="multiplier of 5, but such a contract usually has 100"):
        read(tmp_path, unknown.replace(" @DTB", ""))


def test_a_nano_option_is_on_one_unit():
    book = read_book(pd.DataFrame({"symbol": ["NANOS 200619P00310000"], "quantity": 1}))
    assert book.positions["multiplier"].item() == 1


EVE = FURTHER_CASES / "chain_expiry_eve.csv"
LAST_TRADE = {"lastTradeDateOrContractMonth": "20200116", "right": "P", "strike": 3250}


@pytest.mark.parametrize(
    "book",
    [
        "tws_last_trading_day",
        pd.DataFrame({"Financial Instrument": ["SPX Jan16'20 3250 PUT"], "Position": -10}),
        pd.DataFrame(
            {"symbol": ["SPX"], "tradingClass": "SPX", "position": -10, "multiplier": 100}
            | LAST_TRADE
        ),
    ],
)
def test_the_last_trading_day_is_not_the_expiry(book):
    result = risk(book, EVE)
    assert result.value == pytest.approx(-8100, abs=1)
    assert result.var > 0


def test_a_weekly_expires_on_its_last_trading_day():
    weekly = pd.DataFrame({"symbol": ["SPX"], "tradingClass": "SPXW", "position": -10} | LAST_TRADE)
    spelled = pd.DataFrame(
        {"Financial Instrument": ["SPX Jan16'20 3250 PUT"], "Position": -10}
        | {"Symbol": "SPXW  200116P03250000"}
    )
    for book in (weekly, spelled):
        assert read_book(book).positions["expiry"].item() == pd.Timestamp("2020-01-16")


@pytest.mark.parametrize(
    ("root", "last_day", "expiry"),
    [
        ("SPX", "2025-04-16", "2025-04-17"),  # Good Friday brings both forward
        ("SPX", "2025-04-17", "2025-04-17"),
        ("SPX", "2020-01-09", "2020-01-09"),  # not the third week
        ("SPX", "2020-01-17", "2020-01-17"),
        ("VIX", "2020-06-16", "2020-06-17"),
        ("VIX", "2020-06-17", "2020-06-17"),
        ("SPY", "2020-01-16", "2020-01-16"),
    ],
)
def test_the_expiry_after_a_last_trading_day(root, last_day, expiry):
    found = expiry_after(pd.Series([root]), np.array([last_day], "datetime64[D]"))
    assert found[0] == np.datetime64(expiry)


def test_an_adjusted_contract_needs_its_deliverable():
    with pytest.raises(InputError, match=r"row 2.*adjusted root.*'deliverable'"):
        risk("book_adjusted_root")
    book = pd.read_csv(FURTHER_CASES / "book_adjusted_root.csv").assign(deliverable=90)
    # The put sells 90 units, worth 2,925 for each of the multiplier's 100, at a strike of 3,100.
    expected = -1000 * black(0.9 * 3250, 3100, 169 / 365, False)
    assert risk(book).value == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("marks", ["quotes", "book", "lattice"])
def test_pounds_are_not_taken_for_pence(marks):
    with pytest.raises(InputError, match=r"at 32\.5, but the market at 3,250"):
        risk("book_pounds_stock", marks=marks)
    with pytest.raises(InputError, match=r"strike of 31 .* another scale .* 3,250"):
        risk("book_pounds_strikes", marks=marks)


def test_pence_need_no_history_of_rates():
    pence = risk("book_gbx")
    pounds = risk("book_gbx", currency="GBP")
    assert pounds.value == pytest.approx(-414.70)
    assert pounds.es == pytest.approx(pence.es / 100)


def marked_book(strikes=(3100, 3400)):
    """Return two June options, each with its true price and value."""
    book = pd.DataFrame({"type": ["put", "call"], "strike": strikes, "quantity": [-10, 5]})
    book = book.assign(underlying="SPX", expiry=pd.Timestamp(EXPIRIES[1]), multiplier=100)
    price = black(3250, book["strike"], 169 / 365, book["type"] == "call").round(2)
    return book.assign(mark=price, market_value=100 * book["quantity"] * price)


STRIKES = st.tuples(*[st.sampled_from([3000, 3100, 3200]), st.sampled_from([3300, 3400, 3500])])
EVIDENCE = st.sampled_from([[], ["mark"]])
MARKS = st.sampled_from(["quotes", "lattice"])


def first_message(book, **keys):
    """Return the error that a book's risk raises, or else its first warning."""
    try:
        return risk(book, **keys).warnings[0]
    except InputError as error:
        return str(error)


@seeded
@given(STRIKES, st.sampled_from([1, 5, 10, 50, 125, 1000]), st.integers(0, 1), EVIDENCE, MARKS)
def test_a_changed_multiplier_is_named(strikes, multiplier, row, dropped, marks):
    book = marked_book(strikes).drop(columns=dropped)
    book.loc[row, "multiplier"] = multiplier
    message = first_message(book, marks=marks)
    assert f"row {row + 1}" in message
    assert f"multiplier of {multiplier:,}" in message


@seeded
@given(STRIKES, st.sampled_from([0.01, 0.05, 20, 100]), st.booleans(), MARKS)
def test_a_changed_price_unit_is_named(strikes, factor, strikes_too, marks):
    book = marked_book(strikes)
    book["mark"] *= factor
    book["strike"] *= factor if strikes_too else 1
    assert "unit" in first_message(book, marks=marks)


@seeded
@given(STRIKES, st.sampled_from(EXPIRIES[::2]), st.integers(0, 1), EVIDENCE, st.booleans())
def test_a_changed_expiry_is_named(strikes, expiry, row, dropped, has_symbol):
    book = marked_book(strikes).drop(columns=dropped)
    if has_symbol:
        book["local_symbol"] = occ(book)
    book.loc[row, "expiry"] = pd.Timestamp(expiry)
    message = first_message(book)
    assert f"row {row + 1}" in message
    assert "symbol's expiry" in message if has_symbol else "expiry near 2020-06-" in message


def test_a_lost_multiplier_is_restored_by_the_values():
    result = risk(marked_book().drop(columns="multiplier"))
    assert result.value == pytest.approx(VALUE, abs=1)
    assert contradictions(result.warnings) == []


def test_costs_other_currencies_and_other_days_draw_no_doubt():
    book = marked_book()
    paid = book.drop(columns=["mark", "market_value"]).assign(price=[30.0, 2500.0])
    in_euros = book.assign(market_value=book["market_value"] / 1.1215)
    earlier = book.assign(date="2019-12-02", mark=book["mark"] * 2).drop(columns="market_value")
    for each in (book, paid, in_euros, earlier):
        assert contradictions(risk(each, date=DATE).warnings) == []


def test_a_negative_value_shows_a_short_position():
    book = marked_book()
    warning = read_book(book.assign(quantity=book["quantity"].abs())).warnings[0]
    assert "row 1: the position is read as long" in warning


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("SPX   200918P03100000", "another expiry.*2020-09-18 against 2020-06-19"),
        ("SPX   200619C03100000", "another type"),
        ("SPX   200619P03200000", "another strike.*3200 against 3100"),
    ],
)
def test_two_symbols_of_a_row_must_agree(second, message):
    book = pd.DataFrame({"Symbol": ["SPX 06/19/2020 3100.00 P"], "Kennung": second, "Qty": 1})
    with pytest.raises(InputError, match=message):
        read_book(book)
    assert len(read_book(book, columns={"second_symbol": ""}).positions) == 1


@pytest.mark.parametrize(
    ("symbol", "terms"),
    [
        ("BAC 200619P25000", ("BAC", "2020-06-19", 25)),
        ("NDX 200619P25000", ("NDX", "2020-06-19", 25_000)),
        ("SPX 200619P3100", ("SPX", "2020-06-19", 3100)),
        ("NIFTY20D1713600CE", ("NIFTY", "2020-12-17", 13_600)),
        ("BANKNIFTY2020630900CE", ("BANKNIFTY", "2020-02-06", 30_900)),
        ("SPX (SPXW) Jun19'20 3100 PUT", ("SPXW", "2020-06-19", 3100)),
        ("P ODAX 20200619 3100 M", ("ODAX", "2020-06-19", 3100)),
    ],
)
def test_symbols(symbol, terms):
    parts = parse_symbols(pd.Series([symbol])).iloc[0]
    assert (parts["root"], f"{parts['expiry']:%F}", parts["strike"]) == terms


def test_short_strikes_in_thousandths_follow_their_root_or_their_column():
    symbols = pd.Series(["F 200619P5000", "F 200619P12500"])
    assert parse_symbols(symbols)["strike"].tolist() == [5, 12.5]
    book = read_book(pd.DataFrame({"symbol": symbols[:1], "strike": 5, "quantity": 1}))
    assert book.positions["strike"].item() == 5


@pytest.mark.parametrize("name", ["NIFTY20JUN10000PE", "NIFTY20JUNFUT", "TXO12000L0", "M2009C2800"])
def test_an_unknown_symbol_does_not_pass_for_a_share(name):
    with pytest.raises(InputError, match="not a symbol that can be read"):
        read_book(pd.DataFrame({"Instrument": [name], "Qty": 75}))


@pytest.mark.parametrize("name", ["KOSPI200", "SSE50ETF", "7203.T", "FTSE 100", "US8356993076"])
def test_a_name_with_digits_may_be_a_share(name):
    book = read_book(pd.DataFrame({"Instrument": [name], "Qty": 75}))
    assert book.positions["type"].item() == "underlying"


def test_degiro_in_another_language_with_the_currency_beside_the_amount(tmp_path):
    text = (
        "Producto,Symbol/ISIN,Cantidad,Precio de,Valor local,Valor en EUR\n"
        'CASH & CASH FUND & FTX CASH (EUR),,,,EUR 12.50,"12,50"\n'
        'XYZ C600.00 19JUN20,XX0000000001,-2,"4,50",EUR -900.00,"-900,00"\n'
    )
    position = read(tmp_path, text).positions.iloc[0]
    terms = position[["underlying", "quantity", "multiplier", "currency"]]
    assert terms.tolist() == ["XYZ", -2, 100, "EUR"]


POSITIONS = "Symbol,Qty,Mark\nSPY,30,324\n"


@pytest.mark.parametrize(
    "other",
    [
        "Income\nSymbol,Pay Date,Qty,Rate\nSPY,2020-01-31,30,1.5\n",
        "Securities Lent\nSymbol,Qty,Value\nSPY,30,9720\n",
        "Closed Positions\nSymbol,Qty,Mark\nSPY,30,324\n",
    ],
)
def test_only_sections_and_sheets_of_positions_count(tmp_path, other):
    book = read(tmp_path, f"Dividend account\n{POSITIONS}\n{other}")
    assert book.positions["quantity"].tolist() == [30]
    title, *lines = other.splitlines()
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        for name, rows in {"Mine": POSITIONS.splitlines(), title: lines}.items():
            cells = pd.DataFrame(row.split(",") for row in rows)
            cells.to_excel(writer, sheet_name=name, header=False, index=False)
    book = read_book(tmp_path / "book.xlsx")
    assert book.positions["quantity"].tolist() == [30]
    assert title in book.warnings[0]


def test_a_statement_without_positions_is_refused(tmp_path):
    lines = (FURTHER_CASES / "ibkr_open_accruals.csv").read_text().splitlines(keepends=True)
    with pytest.raises(InputError, match=r"no section of positions.*Open Dividend Accruals"):
        read(tmp_path, "".join(line for line in lines if not line.startswith("Open Positions")))


def test_inspect_shows_what_names_are_taken_to_mean():
    book = pd.DataFrame({"symbol": ["XND", "SPX.L"], "quantity": 1})
    text = str(nr.inspect(book))
    assert "XND: options on an index, European, settled in cash, in USD, calendar XNYS." in text
    assert "SPX.L: not in the table of known contracts" in text


def test_the_page_leads_with_a_contradiction_and_shows_what_was_assumed(tmp_path):
    risk(marked_book().assign(multiplier=5)).write(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert page.index("a multiplier of 5 and its price") < page.index("Expected shortfall")
    assert "SPX: options on an index, European" in page


@pytest.mark.parametrize("name", ["degiro", "tws_future"])
def test_spaces_after_separators_change_nothing(tmp_path, name):
    path = FURTHER_CASES / f"{name}.csv"
    cells = pd.read_csv(path, header=None, dtype=str).fillna("")
    cells = cells.map(lambda cell: f'"{cell}"' if "," in cell else cell)
    text = "\n".join(", ".join(row) for row in cells.to_numpy())
    spaced = read(tmp_path, text).positions.drop(columns="file")
    pd.testing.assert_frame_equal(spaced, read_book(path).positions.drop(columns="file"))


def test_indian_lots_are_not_taken_for_units():
    book = pd.DataFrame({"Instrument": ["NIFTY2061810000PE"], "Lots": 2, "LTP": 100.0})
    assert "have no multiplier" in read_book(book).warnings[0]
    assert read_book(book.assign(Value=15_000)).positions["multiplier"].item() == 75
