"""The page of a book, and the tables that were made for it."""

from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from nsde_risk import hedge, value_at_risk
from nsde_risk.report.book_warnings import grouped_warnings
from nsde_risk.report.pnl_chart import PnlChart
from tests.frozen_model import BOOK, book, saved

NAME = "<script>alert(1)</script> & {{ 7 * 7 }}"


class Page(HTMLParser):
    def __init__(self, result, folder):
        super().__init__()
        self.tags = set()
        self.texts = []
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


def test_the_morning_comes_first_and_rescaled_days_say_so(tmp_path):
    first = value_at_risk(saved(), BOOK, date="2017-06-29")
    limits = pd.DataFrame({"measure": ["var"], "limit": 1})
    result = value_at_risk(saved(), BOOK, previous=first, limits=limits)
    texts = Page(result, tmp_path).texts
    headings = [
        "book",
        "Since the previous day",
        "Limits",
        "VaR against P&L",
        "What drives the risk",
    ]
    places = [texts.index(heading) for heading in headings]
    assert places == sorted(places) and "broken" in texts
    assert "Worst scenarios: past days, rescaled to today's volatility" in texts

    history = saved().histories["SYN1"]
    day = np.searchsorted(history.dates, np.datetime64(result.worst.date[0], "D"))
    assert f"{history.spot[day] / history.spot[day - 1] - 1:+.1%}" in texts
    unscaled = value_at_risk(saved(), BOOK, engine="hs_iv")
    assert "Worst scenarios: past days as they were" in Page(unscaled, tmp_path).texts


def test_warnings_are_grouped_and_ranked_by_the_risk_that_they_touch(tmp_path):
    file = tmp_path / "book.csv"
    file.write_text(
        "underlying,type,expiry,strike,quantity,multiplier\n"
        "SYN1,underlying,,,1000,1\nSYN2,put,2022-06-17,2000,-1,1\nTotal,,,,,\n"
    )
    result = value_at_risk(saved(), file, engine="fhs_iv", level=0.95)
    jumps = [f"{name}: a jump counts as a real move." for name in ("SYN2", "SYN1")]
    others = ("SYN2 is odd in some new way.", "SYN2 has no market on 2017-06-30.")
    groups = grouped_warnings(replace(result, warnings=(*result.warnings, *others, *jumps)))

    assert [group.texts for group in groups["leading"]] == [[others[1]]]
    assert ["holds totals" in group.texts[0] for group in groups["note"]] == [True]
    first, *rest = groups["warning"]
    assert first.texts == jumps[::-1] and first.share == pytest.approx(1)
    parts = result.positions.es_contribution.abs()
    assert [group.share for group in rest] == pytest.approx([parts[1] / parts.sum()] * 3)
    assert [bool(group.meaning) for group in rest] == [True, True, False]
