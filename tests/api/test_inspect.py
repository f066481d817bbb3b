import pandas as pd
import pytest

from nsde_risk.api.inspection import inspect
from nsde_risk.app.cli import dispatch
from tests.data.flat_market import CASES, DATE

BOOKS = ("book", "ibkr", "schwab", "tos")


@pytest.mark.parametrize("path", sorted(CASES.iterdir()), ids=lambda path: path.stem)
def test_books_are_told_from_quotes(path):
    found = inspect(path, dataset={"date": DATE})
    assert (found.tables.kind.item() == "book") == path.name.startswith(BOOKS)
    assert (found.error is None) == (path.stem not in ("fx_rr_bf", "nse_chain"))
    assert found.roles.column.iloc[-1] in str(found)


def test_quotes_show_their_roles_units_and_losses():
    found = inspect(CASES / "deribit_coin.csv", dataset={"date": DATE})
    assert found.tables.layout.item() == "Deribit"
    assert found.roles.set_index("column").loc["bid_price"].tolist()[1:] == [
        "bid",
        "times 3250 gives currency",
    ]
    assert found.underlyings.iloc[0].tolist()[:4] == ["BTC", 60, 1, pd.Timestamp(DATE)]
    for name, check, count in (
        ("stale_presplit", "stale_contract", 60),
        ("untraded_zero_price", "zero_price", 3),
    ):
        assert inspect(CASES / f"{name}.csv").findings.set_index("check")["count"][check] == count


def test_the_command_shows_what_it_understood_of_a_refused_file(capsys):
    words = ["inspect", str(CASES / "nse_chain.csv"), f"dataset.date={DATE}"]
    assert dispatch(words) == 1
    out, err = capsys.readouterr()
    assert "Call BID" in out
    assert "dataset.expiry" in err
    assert dispatch([*words, "dataset.expiry=2020-03-20"]) == 0
    assert "460.94" in capsys.readouterr().out


def test_the_command_takes_a_books_keys(capsys):
    assert dispatch(["inspect", str(CASES / "book_no_multiplier.csv"), "multiplier=250"]) == 0
    assert "250" in capsys.readouterr().out.splitlines()[-1]
    assert dispatch(["inspect", "example"]) == 0
    assert dispatch(["inspect"]) == 1
