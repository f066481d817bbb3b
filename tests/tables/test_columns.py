import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.names import underlying_name
from nsde_risk.io.tables.columns import ParseOptions
from nsde_risk.io.tables.sources import read_tables
from tests.data.made_up_quotes import write


def table(parse_options=None, **columns):
    return read_tables(pd.DataFrame(columns), list(columns), parse_options)[0]


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        (" 1.5e3 ", 1500),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1\xa0234,5", 1234.5),
        ("1'234.50", 1234.5),
        ("1,234,567", 1234567),
        ("12,34,567.5", 1234567.5),
        ("0,125", 0.125),
        ("1,5E-03", 0.0015),
        ("(12.5)", -12.5),
        ("12.5-", -12.5),
        ("\u221212.5", -12.5),
        ("-$1,200.00", -1200),
        ("\uff11\uff12", 12),
        (Decimal("2.125"), 2.125),
        ("#N/A N/A", np.nan),
        ("null", np.nan),
    ],
)
def test_numbers(cell, number):
    np.testing.assert_equal(table(x=[cell, "7"]).numbers("x"), [number, 7])


@pytest.mark.parametrize(
    "cell", ["inf", "1e999", "1_000", "0x10", "1,23.5", "--5", "5%", "10 20", True]
)
def test_what_is_not_a_number_is_refused_by_row(cell):
    with pytest.raises(InputError, match="row 2, column 'x'"):
        table(x=["7", cell]).numbers("x")


def test_one_column_cannot_use_both_decimal_marks():
    with pytest.raises(InputError, match="row 3, column 'x': '3,5'"):
        table(x=["1.5", "2.5", "3,5"]).numbers("x")


def test_three_digits_after_a_mark_are_settled_by_the_table_or_the_key(tmp_path):
    def strike(text, **parse_options):
        path = write(tmp_path, text)
        return read_tables(path, ["strike", "price"], ParseOptions(**parse_options))[0].numbers(
            "strike"
        )[0]

    assert strike("strike;price\n4.500;1,25\n") == 4500
    assert strike("strike;price\n4.500;1.25\n") == 4.5
    assert strike("strike,price\n4.500,1\n") == 4.5
    assert strike('strike,price\n"4,500",1.25\n') == 4500
    assert strike("strike;price\n4.500;1\n", decimal="comma") == 4500
    for text in ("strike;price\n4.500;1\n", 'strike,price\n"4,500",1\n'):
        with pytest.raises(InputError, match=r"row 2, column 'strike'.*dataset\.decimal=point"):
            strike(text)


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-15",
        "2024/3/15",
        "2024-03-15T23:30:00.5-05:00",
        "15/03/2024",
        "3/15/24 4:00 PM",
        "15.03.2024",
        "15-Mar-24",
        "15MAR2024",
        "March 15, 2024",
        "Fri, 15th March 2024",
        "2024年3月15日",
        "20240315",
        20240315.0,
        45366,
        "45366.75",
        1710518400,
        1710518400000,
        dt.date(2024, 3, 15),
        pd.Timestamp("2024-03-15 23:00", tz="America/New_York"),
    ],
)
def test_dates(cell):
    assert table(x=[cell]).dates("x")[0] == np.datetime64("2024-03-15")


@pytest.mark.parametrize("cell", ["2024-02-30", "Mar 2024", "2024", "0.25", "202403", "soon", ""])
def test_what_is_not_a_date_is_refused_by_row(cell):
    with pytest.raises(InputError, match="row 2, column 'x'"):
        table(x=["2024-01-02", cell]).dates("x")


def test_day_or_month_first_is_settled_by_the_table_or_the_key():
    february = np.datetime64("2024-02-01")
    january = np.datetime64("2024-01-02")
    assert table(x=["01/02/2024", "13/02/2024"]).dates("x")[0] == february
    assert table(x=["01/02/2024"], y=["02/16/2024"]).dates("x")[0] == january
    assert table(x=["01.02.2024"]).dates("x")[0] == february
    assert table(ParseOptions(day_first=False), x=["01/02/2024"]).dates("x")[0] == january
    with pytest.raises(InputError, match=r"row 2.*day or the month first. Set day_first=true"):
        table(ParseOptions(prefix=""), x=["01/01/2024", "01/02/2024"]).dates("x")
    with pytest.raises(InputError, match=r"row 2.*day first, as others are"):
        table(x=["13/02/2024", "02/14/2024"]).dates("x")
    with pytest.raises(InputError, match=r"as dataset\.day_first says"):
        table(ParseOptions(day_first=True), x=["02/14/2024"]).dates("x")


def test_columns_that_only_some_rows_need():
    book = table(Type=["Call", " FUTURE.", "p"], Strike=["10", "", ""], Name=[" ^spx", "Spx", 7.0])
    kinds = book.choices(book.require("type"), {"call": "call", "p": "put", "future": "future"})
    assert kinds.tolist() == ["call", "future", "put"]
    assert list(book.labels("Name", spell=underlying_name)) == ["SPX", "SPX", "7"]
    with pytest.raises(InputError, match="row 3, column 'Strike': the value is missing"):
        book.numbers("Strike", required=kinds != "future")
    with pytest.raises(InputError, match=r"no column 'quantity'\. Its columns are 'Type'"):
        book.require("quantity", "qty")
