"""The page of a book, and the tables that were made for it."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from nsde_risk import hedge, value_at_risk
from nsde_risk.report.pnl_chart import PnlChart
from tests.frozen_model import BOOK, book, saved

NAME = "<script>alert(1)</script> & {{ 7 * 7 }}"


class Page(HTMLParser):
    def __init__(self, result, folder):
        super().__init__()
        self.tags, self.texts = set(), []
        result.write(folder)
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, text):
        self.texts.append(text.strip())


def test_the_page_has_every_answer_and_warning_and_names_stay_text(tmp_path):
    held = pd.read_csv(BOOK).assign(**{NAME: 1})
    held.loc[0, "portfolio"] = NAME
    result = hedge(
        saved(),
        held,
        held[:2],
        stress_period="worst",
        shocks=pd.DataFrame({"name": [NAME], "spot": -0.1}),
        what_if=held,
    )
    page = Page(result, tmp_path)
    assert not page.tags & {"script", "img", "link"} and page.texts.count(NAME) >= 4
    assert set(result.warnings) <= set(page.texts)
    for amount in result.value, result.var, result.es, result.stressed.es, result.hedge.es:
        assert {f"{amount:,.0f}", f"{amount:.2f}"} & set(page.texts)
    assert f"{result.worst.date[0]:%F}" in page.texts and "Synthetic data." in page.texts


def test_a_large_book_makes_a_short_page(tmp_path):
    strikes = np.linspace(1500, 3000, 600)
    held = book(*(("SYN1", "put", "2017-12-15", strike, 1) for strike in strikes))
    result = value_at_risk(saved(), held.assign(portfolio=np.arange(600) % 100), engine="fhs_iv")
    assert any("of 600; positions.csv has all" in text for text in Page(result, tmp_path).texts)
    assert (tmp_path / "report.html").stat().st_size < 50_000


def test_a_book_without_options_has_no_vega(tmp_path):
    result = value_at_risk(saved(), book(("SYN1", "underlying", None, None, 1)))
    assert "Vega by expiry and strike" not in Page(result, tmp_path).texts


def test_vega_is_put_in_its_buckets():
    spot = saved().histories["SYN1"].spot[-1]
    options = [("2017-07-07", 1.0), ("2017-09-15", 0.85), ("2017-09-29", 0.88), ("2020-01-17", 1.5)]
    rows = [("SYN1", "call", expiry, share * spot, 1) for expiry, share in options]
    result = value_at_risk(saved(), book(*rows, ("SYN1", "future", "2017-09-15", None, 1)))
    each = result.positions.vega
    assert result.vega.set_index(["expiry", "strike"]).vega.to_dict() == pytest.approx(
        {
            ("1 week", "97-103%"): each[0],
            ("3 months", "80-90%"): each[1] + each[2],
            ("longer", "above 120%"): each[3],
        }
    )


def test_drivers_name_what_a_book_is_exposed_to():
    def shares(held, **keys):
        result = value_at_risk(saved(), held, **keys)
        return pd.Series(result.summary["drivers"]) / result.es

    share = book(("SYN1", "underlying", None, None, 1))
    assert shares(share)["spot"] == pytest.approx(1)
    dates = saved().histories["SYN1"].dates
    wild = np.exp(np.random.default_rng(0).normal(0, 0.1, len(dates)).cumsum())
    fx = pd.DataFrame({"date": dates, "pair": "EURUSD", "rate": wild})
    assert shares(share.assign(currency="EUR"), currency="USD", fx=fx)["fx"] > 0.95
    call = book(("SYN1", "call", "2017-12-15", 2300.0, 1))
    delta = value_at_risk(saved(), call).positions.delta[0]
    hedged = shares([call, share.assign(quantity=-delta)])
    assert hedged["volatility"] > 0.8 and hedged["time"] > 0 > hedged["spot"]


@pytest.mark.parametrize("currency", ["$$", r"$\frac$"])
def test_dollar_signs_in_the_title_of_the_chart_stay_text(currency):
    chart = PnlChart(f"Risk in {currency}", [-1.0, 0.0, 1.0], {"VaR": 0.5, "ES": 1.0})
    assert chart.png().startswith(b"\x89PNG")
    assert chart.figure().axes[0].get_title() == f"Risk in {currency}"
