"""One made-up book, as brokers and desks export it."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import read_book
from tests.data.flat_market import CASES

OPTIONS = {("SPX", "put", "2020-06-19", 3100): -1000, ("SPX", "call", "2020-06-19", 3400): 500}
WITH_SHARES = OPTIONS | {("SPY", "underlying", "", 0): 30}

EXPORTS = {
    "fidelity": """\
Account Number,Account Name,Symbol,Description,Quantity,Last Price,Current Value,Cost Basis,Type
X1,Own,SPAXX**,HELD IN MONEY MARKET,,,$100.00,,Cash,
X1,Own,SPY,SPDR S&P500 ETF,30,$324.00,"$9,720.00",$9000,Cash,
X1,Own, -SPX200619P3100,"SPX JUN 19 2020 $3,100 PUT",-10,$101.00,-$101000.00,$1,Margin,
X1,Own, -SPXW200619C3400,"SPXW JUN 19 2020 $3,400 CALL",5,$119.00,$59500.00,$1,Margin,
X1,Own,Pending Activity,,,,$12.00,,,

"The data in this spreadsheet is for your own use."

"Date downloaded Jan-02-2020 4:10 p.m ET"
""",
    "schwab, two accounts": """\
"Positions for All-Accounts as of 04:00 PM ET, 01/02/2020"

"Individual ...123"
"Symbol","Description","Quantity","Price","Price Change %","Market Value","Security Type",
"SPX 06/19/2020 3100.00 P","PUT S&P 500 $3100 EXP 06/19/20","-10","$101","1%","-$101,000","Option",
"Cash & Cash Investments","--","--","--","--","$5.00","Cash and Money Market",
"Account Total","--","--","--","--","$5.00","--",

"Trades ...456"
"Symbol","Description","Quantity","Price","Price Change %","Market Value","Security Type",
"SPY","SPDR TOTAL RETURN","30","$324","1%","$9,720","ETFs & Closed End Funds",
"SPX 06/19/2020 3400.00 C","CALL S&P 500 $3400 EXP 06/19/20","5","$119","1%","$59,500","Option",
"Futures Cash","--","--","--","--","$0.00","--",
"Account Total","--","--","--","--","$5.00","--",
""",
    "thinkorswim statement": """\
Account Statement for 123 (margin) since 1/1/20 through 1/2/20

Cash Balance
DATE,TIME,TYPE,REF #,DESCRIPTION,AMOUNT,BALANCE
1/2/20,00:00:00,BAL,,Cash balance at the start of business day,,100.00

Account Trade History
,Exec Time,Spread,Side,Qty,Pos Effect,Symbol,Exp,Strike,Type,Price,Net Price,Order Type
,1/2/20 09:30:00,SINGLE,SELL,-10,TO OPEN,SPX,19 JUN 20,3100,PUT,3.50,1.50,LMT

Equities
Symbol,Description,Qty,Trade Price,Mark,Mark Value
SPY,SPDR S&P500,+30,300,324,"$9,720.00"
,OVERALL TOTALS,,,,"$9,720.00"

Options
Symbol,Option Code,Exp,Strike,Type,Qty,Trade Price,Mark,Mark Value
SPX,SPX200619P3100,19 JUN 20,3100,PUT,-10,.50,101,"($101,000.00)"
SPX,SPXW200619C3400,19 JUN 20,3400,CALL,+5,.50,119,"$59,500.00"
,OVERALL TOTALS,,,,,,,"($41,500.00)"

Profits and Losses
Symbol,Description,P/L Open,Mark Value
SPX,S&P 500 INDEX,$1.00,$2.00

Account Summary
Net Liquidating Value,"$1,000.00"
""",
    "interactive brokers statement": """\
Statement,Header,Field Name,Field Value
Statement,Data,Period,"January 2, 2020"
Mark-to-Market Performance Summary,Header,Asset Category,Symbol,Prior Quantity,Current Quantity
Mark-to-Market Performance Summary,Data,Stocks,SPY,30,30
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Close Price
Open Positions,Data,Summary,Stocks,USD,SPY,30,1,324
Open Positions,Data,Lot,Stocks,USD,SPY,30,,324
Open Positions,Total,,Stocks,USD,,,,
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Close Price
Open Positions,Data,Summary,Equity and Index Options,USD,SPX 19JUN20 3100 P,-10,100,101
Open Positions,Data,Summary,Equity and Index Options,USD,SPXW 19JUN20 3400 C,5,100,119
Open Positions,Total,,Equity and Index Options,USD,,,,
Forex Balances,Header,Asset Category,Currency,Description,Quantity,Cost Price
Forex Balances,Data,Forex,USD,EUR,100,1.1
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price
Trades,Data,Order,Stocks,USD,SPY,"2020-01-02, 10:00:00",30,320
""",
    "tastytrade": """\
Account,Symbol,Type,Quantity,Exp Date,DTE,Strike Price,Call/Put,Mark
5W1,SPY,STOCK,30,,,,,324
5W1,SPX   200619P03100000,OPTION,-10,"Jun 19, 2020",169d,3100,Put,101
5W1,SPXW  200619C03400000,OPTION,5,"Jun 19, 2020",169d,3400,Call,119
""",
    "etrade": """\
View Summary - All Positions
Symbol,Last Price $,Change $,Quantity,Price Paid $,Value $
SPY,324,1,30,300,9720
SPX Jun 19 '20 $3100 Put,101,1,-10,1,-101000
SPX Jun 19 '20 $3400 Call,119,1,5,1,59500
CASH,,,,,12.5
TOTAL,,,,,-31767.5,
Generated at Jan 2 2020 04:10 PM ET
""",
    "long and short columns": """\
Ticker,Type,Put/Call,Expiry,Strike,Long,Short,Multiplier,Price,Mark
SPY,Equity,,,,30,,,1,324
SPX,Option,P,2020-06-19,3100,2,12,100,1,101
SPX Total,,,,,2,12,,,
SPX,Index,C,2020-06-19,3400,5,0,100,1,119
""",
    "a type that is the side": """\
Symbol,Type,Qty,Last
SPY,Long,30,324
SPX200619P03100000,Short,10,101
SPX200619C03400000,Long,5,119
""",
    "a side that is the type, and an unlabelled total": """\
Symbol,Side,Expiry,Strike,Qty,Mult,Mark,Value
SPY,,,,30,1,324,9720
SPX,put,2020-06-19,3100,-10,100,101,-101000
SPX,call,2020-06-19,3400,5,100,119,59500
,,,,,,,-31780
""",
    "a position that is the side": """\
Description,Symbol,Position,Contracts,Last
SPDR,SPY,Long,30,324
SPX 6/19/2020 Put $3100,SPX,Short,10,101
SPX 6/19/2020 Call $3400,SPX,Long,5,119
""",
}


def read(tmp_path, text, **keys):
    """Read some text as the file ``book.csv``."""
    (tmp_path / "book.csv").write_text(text)
    return read_book(tmp_path / "book.csv", **keys)


def units(book):
    """Return the units of the underlying that a book holds in each contract."""
    positions = book.positions
    contract = [
        positions.underlying,
        positions.type,
        positions.expiry.dt.strftime("%F").fillna(""),
        positions.strike.fillna(0),
    ]
    return (positions.quantity * positions.multiplier).groupby(contract).sum().to_dict()


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_load_as_saved(tmp_path, name):
    book = read(tmp_path, EXPORTS[name], prices=True)
    assert units(book) == WITH_SHARES
    assert sorted(book.positions.book_price) == [101, 119, 324]
    rows = list(csv.reader(io.StringIO(EXPORTS[name])))
    for position in book.positions.itertuples():
        assert position.underlying in "".join(rows[position.row - 1])
    pd.DataFrame(map(dict, map(enumerate, rows))).to_excel(
        tmp_path / "book.xlsx", header=False, index=False
    )
    assert units(read_book(tmp_path / "book.xlsx")) == WITH_SHARES


PLAIN = pd.read_csv(CASES / "book_ok.csv").drop(columns="portfolio")
UNSIGNED = PLAIN.assign(quantity=PLAIN.quantity.abs())
TWO_DAYS = pd.concat([PLAIN.assign(Stichtag=day) for day in ("2019-12-31", "2020-01-02")])


@pytest.mark.parametrize(
    ("frame", "role", "column"),
    [
        (UNSIGNED.assign(Richtung=["Sold", "Bought"]), "side", "Richtung"),
        (UNSIGNED.assign(Sign=[-1, 1]), "side", "Sign"),
        (PLAIN.rename(columns={"multiplier": "Price Factor"}), "multiplier", "Price Factor"),
        (PLAIN.rename(columns={"quantity": "Nominal"}), "quantity", "Nominal"),
        (TWO_DAYS, "date", "Stichtag"),
    ],
)
def test_a_column_that_changes_positions_is_not_passed_over(frame, role, column):
    with pytest.raises(InputError, match=rf"{column}.*columns\.{role}"):
        read_book(frame)
    assert (
        units(read_book(frame, columns={role: column}).on(np.datetime64("2020-01-02"))) == OPTIONS
    )


def test_a_table_without_the_named_column_falls_back_on_the_usual_header():
    assert units(read_book(PLAIN, columns={"quantity": "Nominal"})) == OPTIONS
    with pytest.raises(InputError, match=r"no column 'Richtung', which columns\.side names"):
        read_book(PLAIN, columns={"side": "Richtung"})


def test_other_columns_that_may_hold_the_sign():
    with pytest.raises(InputError, match="row 1, column 'is_short'"):
        read_book(UNSIGNED.assign(is_short=[True, False]))
    foreign = {"Richtung": ["Verkauf", "Kauf"]}
    assert "may change the sign" in read_book(UNSIGNED.assign(**foreign)).warnings[0]
    assert "sign" not in read_book(PLAIN.assign(**foreign)).warnings[0]


def test_a_second_currency_under_any_header():
    frame = PLAIN.assign(Devise=["USD", "EUR"])
    with pytest.raises(InputError, match=r"row 2.*columns\.currency"):
        read_book(frame)
    assert "currency of positions" in read_book(frame, columns={"currency": ""}).warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("symbol,asset class,qty\nSPY,Stock,1\nT 2 2030,Bond,5\n", "row 3.*cannot be valued"),
        ("symbol,qty\nSPY,1\nSPX JUN20 P3100,5\n", "row 3.*not a symbol"),
        ("symbol,security type,qty\nSPY,Equity,1\nSPX,Option,5\n", "row 3.*not a symbol"),
        ("symbol,qty,value\nSPY,1,$5\nDAX,1,€7\n", "row 3.*second currency"),
        ("symbol,underlying,qty\nESH0,SPX,1\n", "row 2.*not a symbol"),
        ("symbol,qty\nSPY,1\nSPX200619P03100000,\n", "row 3.*missing"),
        ("symbol,qty\nXYZ1200619P00050000,1\n", "row 2.*adjusted"),
        ("symbol,type,qty\nSPX200619P03100000,call,1\n", "row 2.*contradicts"),
        ("symbol,strike,qty\nSPX200619P03100000,3200,1\n", "row 2.*symbol's strike"),
        ("symbol,expiry,qty\nSPX200619P03100000,2020-09-18,1\n", "row 2.*symbol's expiry"),
        (
            "symbol,type,expiry,qty\nSPX200619P3100,,,1\nSPX,future,2020-03-20,1\n",
            "row 3.*multiplier",
        ),
        ("symbol,type,expiry,qty,lot size\nNIFTY,FUT,2020-03-26,150,75\n", "row 2.*count units"),
        ("symbol,type,expiry,qty,lots,mult\nNIFTY,FUT,2020-03-26,150,3,75\n", "row 2.*neither"),
    ],
)
def test_a_position_that_cannot_be_valued_is_refused_by_row(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_the_multiplier_is_for_contracts_that_have_none(tmp_path):
    text = "symbol,type,expiry,qty,mult\nA,stock,,1,\nA,fut,2020-03-20,1,\nA,fut,2020-06-19,1,5\n"
    book = read(tmp_path, text, multiplier=50)
    assert (book.positions.multiplier.tolist(), book.warnings) == ([1, 50, 5], ())
    with pytest.raises(InputError, match="multiplier must be"):
        read(tmp_path, text, multiplier=0)


@settings(max_examples=20, derandomize=True, database=None, deadline=None)
@given(
    st.lists(st.integers(0, 1), min_size=1, max_size=4),
    st.sampled_from(["lots", "days", "rows", "file"]),
)
def test_duplicated_positions_give_the_clean_book_or_are_named(rows, how):
    again = PLAIN.iloc[rows]
    source = {
        "lots": pd.concat([PLAIN.assign(Level="Summary"), again.assign(Level="Lot")]),
        "days": pd.concat([again.assign(as_of="2019-12-31"), PLAIN.assign(as_of="2020-01-02")]),
        "rows": pd.concat([PLAIN, again]),
        "file": [PLAIN, again],
    }[how]
    book = read_book(source).on(np.datetime64("2020-01-02"))
    if how in ("lots", "days"):
        assert units(book) == OPTIONS
    else:
        assert "duplicate positions" in book.warnings[0]


def test_a_book_of_several_dates_needs_one_of_them():
    book = read_book(CASES / "book_dated.csv")
    with pytest.raises(InputError, match=r"2 dates.*none of 2020-01-03"):
        book.on(np.datetime64("2020-01-03"))
    old = read_book(PLAIN.assign(date="2019-12-31")).on(np.datetime64("2020-01-02"))
    assert units(old) == OPTIONS
    assert "those of 2019-12-31" in old.warnings[0]


@pytest.mark.parametrize(
    ("known", "names"),
    [(["SPX"], ["SPX", "SPX"]), (["SPXW"], ["SPXW", "SPXW"]), (["SPX", "SPXW"], ["SPX", "SPXW"])],
)
def test_a_model_may_be_named_by_a_root(known, names):
    book = read_book(PLAIN.assign(underlying=["SPX", "SPXW"]))
    assert book.named(known).positions.underlying.tolist() == names
