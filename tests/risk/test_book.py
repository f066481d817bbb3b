import numpy as np
import pandas as pd
import pytest

from nsde_risk.backtest.loop import forecast
from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import read_book
from nsde_risk.risk.books.holdings import book_portfolios, holdings
from tests.risk.markets import BlackEngine, black_history

HEADER = "underlying,type,expiry,strike,quantity,multiplier\n"
GOOD = "IDX,call,2018-06-15,100,2,10\n"


def read(tmp_path, text):
    """Read some text as the file ``book.csv``."""
    (tmp_path / "book.csv").write_text(text)
    return read_book(tmp_path / "book.csv")


def test_spellings_give_one_book(tmp_path):
    plain = read(tmp_path, HEADER + "IDX,put,2018-06-15,1000.5,-2,10\nIDX,underlying,,,3,1\n")
    other = read(
        tmp_path,
        "Positions\n\nSymbol;Put/Call;Expiration;Strike Price;Side;Qty;Contract Size\n"
        "^idx;P;15.06.2018;1.000,5;Sell;2;10\n idx ;Stock;;0;Buy;3;\n",
    )
    pd.testing.assert_frame_equal(
        plain.positions.drop(columns="row"), other.positions.drop(columns="row")
    )
    assert other.positions["row"].tolist() == [4, 5]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("IDX,call,2018-06-15,0,1,10", "'strike': '0' must be above zero"),
        ("IDX,put,2018-06-15,-5,1,10", "'strike': '-5' must be above zero"),
        ("IDX,put,2018-06-15,,1,10", "'strike': the value is missing"),
        ("IDX,future,,,1,10", "'expiry': the value is missing"),
        ("IDX,call,soon,100,1,10", "'expiry': 'soon' is not a date"),
        ("IDX,swap,2018-06-15,100,1,10", "'type': 'swap' is not one of"),
        (",call,2018-06-15,100,1,10", "'underlying': the value is missing"),
        ("IDX,call,2018-06-15,100,,10", "'quantity': the value is missing"),
        ("IDX,call,2018-06-15,100,inf,10", "'quantity': 'inf' is not a finite"),
        ("IDX,call,2018-06-15,100,1e200,10", "'quantity': '1e200' is above the limit"),
        ("IDX,call,2018-06-15,100,1,0", "'multiplier': '0' must be above zero"),
        ("IDX,call,2018-06-15,100,1,", "'multiplier': the value is missing, though other"),
    ],
)
def test_a_bad_cell_is_refused_by_file_row_and_column(tmp_path, row, message):
    with pytest.raises(InputError, match=f"book.csv, row 3, column {message}"):
        read(tmp_path, HEADER + GOOD + row + "\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER, "no rows"),
        ("underlying,type,expiry,strike\nIDX,call,2018-06-15,100\n", "no column 'quantity'"),
        ("underlying,type,quantity,side\nA,spot,-1,buy\n", "row 2.*the side is long"),
        ("underlying,type,quantity,side\nA,spot,-1,sell\nA,spot,1,sell\n", "row 3.*short side"),
    ],
)
def test_a_book_that_cannot_be_meant_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_column_that_is_not_used_is_reported(tmp_path, caplog):
    read(tmp_path, "underlying,type,quantity,multipler\nIDX,underlying,1,100\n")
    assert "not used: 'multipler'" in caplog.text


def test_a_portfolio_cannot_take_the_totals_name(tmp_path):
    book = read(tmp_path, "underlying,type,quantity,portfolio\nA,spot,1,total\nA,spot,2,\n")
    assert book.sub_books()[0] == ("total (all)", "total", "unassigned")


def test_equal_contracts_are_valued_once(tmp_path):
    rows = "IDX,underlying,,,5,1\n" + GOOD * 2 + "IDX,put,2018-06-15,100,1,10\n"
    held = holdings(read(tmp_path, HEADER + rows), "IDX")
    assert held.contract.tolist() == [2, 0, 0, 1]
    assert held.weights.toarray().tolist() == [[40, 10, 5]]


def test_a_backtest_holds_each_portfolio_until_it_expires(tmp_path):
    book = read(
        tmp_path,
        "portfolio,underlying,type,expiry,strike,quantity\n"
        "short,IDX,call,2018-01-04,100,1\nlong,IDX,underlying,,,3\nelse,OTHER,underlying,,,1\n",
    )
    history = black_history(8)
    held = book_portfolios(book, "IDX")
    assert held.names == ("total", "long", "short")
    (forecasts,) = forecast(BlackEngine(), "black", history, held, range(7), [1], [0.95])
    assert forecasts.held()[:, 2].tolist() == [True] * 3 + [False] * 4
    np.testing.assert_allclose(forecasts.pnl()[:, 1], 3 * np.diff(history.spot), rtol=1e-6)
    np.testing.assert_allclose(forecasts.pnl()[:, 0], forecasts.pnl()[:, 1:].sum(axis=1), atol=1e-5)
    with pytest.raises(InputError, match="holds nothing on SPX"):
        book_portfolios(book, "SPX")
