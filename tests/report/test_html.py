import base64
import re
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest

from nsde_risk.engines.baselines.historical import HistoricalIv
from nsde_risk.engines.registry import EngineSpec
from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import read_book
from nsde_risk.report import sections
from nsde_risk.report.charts import (
    breach_charts,
    drawing,
    dynamics_charts,
    factor_charts,
    market_charts,
    path_charts,
    score_charts,
)
from nsde_risk.report.diagnostics.collect import Diagnostics, diagnose
from nsde_risk.report.headline import headlines
from nsde_risk.report.html import early_figures, write_report
from tests.report.studies import ENGINES, ODD, backtested, decoded, diagnosed, modelled, trained

pytestmark = pytest.mark.slow

PLAIN = EngineSpec(HistoricalIv, {"filtered": False})


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.links = []
        self.text = ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def draw(charts):
    """The names of the charts, each of which must render."""
    charts = list(charts)
    assert all(drawing.render(chart, False).startswith(b"\x89PNG") for chart in charts)
    return {chart.name.split("_FRAC")[0] for chart in charts}


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    study = replace(
        backtested(modelled(), ENGINES, levels=(0.99,)),
        parameters={"dataset.paths": ["<script>.csv"]},
        warnings=["<u>careful</u>"],
    )
    with matplotlib.rc_context({"text.usetex": True}):
        path = write_report(study, diagnosed(), tmp_path_factory.mktemp("report"))
    return study, path.parent, Page(path)


def test_figures_that_are_drawn_early_are_those_of_the_whole_report(full):
    study, folder, _ = full
    early = early_figures(study)
    assert {"polytope", "losses"} <= early.keys() and "index_volatility" not in early
    for name, image in early.items():
        assert image == (folder / "figures" / f"{name}.png").read_bytes()


def test_the_page_holds_every_figure_and_needs_nothing_else(full):
    study, folder, page = full
    files = sorted((folder / "figures").iterdir())
    wanted = {c.name for part in sections.figure_sections(study, diagnosed()) for c in part.charts}
    wanted |= {lead.chart.name for lead in headlines(study)}
    assert {file.stem for file in files} == wanted and len(files) == 33
    assert all(re.fullmatch(r"\w[\w .-]*\.png", file.name) for file in files)
    assert {path.name for path in folder.iterdir()} == {"figures", "report.html"}
    inline = {link for link in page.links if not link.startswith("#")}
    prefix = "data:image/png;base64,"
    assert inline == {prefix + base64.b64encode(file.read_bytes()).decode() for file in files}


@pytest.mark.parametrize(("kind", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_a_figure_is_the_same_vector_file_each_time(full, kind, start):
    chart = next(headlines(full[0])).chart
    first, second = (drawing.render(chart, True, kind) for _ in range(2))
    assert first.startswith(start) and first == second and b"/Type3" not in first


def test_names_from_users_stay_text(full):
    *_, page = full
    assert not page.tags & {"b", "i", "u", "script"}
    for text in ODD, "<i>title</i>", "<u>careful</u>", "dataset.paths", "<script>.csv":
        assert text in page.text


def test_the_page_opens_on_two_answers_about_the_engine_with_the_lowest_loss(full):
    study, folder, page = full
    best = study.table("verdict").query("horizon == 1").sort_values("pinball_ratio").iloc[0]
    opening = page.text[: page.text.index("Run: ")]
    assert "VaR backtest of" in opening and f"The VaR of {best.engine} " in opening
    assert f"breached on {1 - best.coverage_mean:.2%} of days" in opening
    source = (folder / "report.html").read_text()
    assert source.count('class="answer"') == 2 and source.index("<img") < source.index("<table")


def test_no_ring_of_the_diffusion_leaves_the_polytope():
    study = modelled()
    charts = dynamics_charts.charts(study, diagnosed())
    figure = next(chart for chart in charts if chart.name == "drift_diffusion").draw()
    rings = np.concatenate(figure.axes[1].collections[-1].get_segments())
    assert len(rings) > 500 and study.factors.polytope.distances(rings).min() > 0


def test_the_verdict_comes_first_with_the_backtests_numbers(full):
    study, _, page = full
    lead = page.text[: page.text.index("Coverage ratio median")]
    assert "Synthetic data." in lead
    for row in study.table("verdict").itertuples():
        assert f"{row.coverage_mean:.4f}" in lead and f"{row.pinball_ratio:.3f}" in lead


def test_the_heat_maps_mark_every_breach_on_its_day(full):
    study = full[0]
    run = next(run for run in study.forecasts if (run.engine, run.horizon) == ("nsde", 1))
    chart = next(c for c in breach_charts.charts(study) if c.name.endswith("_nsde"))
    marked = np.concatenate([ax.lines[0].get_xdata() for ax in chart.draw().axes[:2]])
    assert len(marked) > 0
    np.testing.assert_array_equal(np.sort(marked), run.dates.repeat(run.breaches(0.99).sum(axis=1)))


def test_the_underlying_is_drawn_with_its_own_breaches(full):
    study = full[0]
    run = next(run for run in study.forecasts if (run.engine, run.horizon) == ("nsde", 1))
    # The long side is breached below -1%, and the short side above 0.5%.
    run = replace(run, spot_var=np.broadcast_to([0.01, 0.005], run.spot_var.shape))
    study = replace(study, backtest=replace(study.backtest, forecasts=[run]))
    *_, chart = breach_charts.charts(study)
    spot = study.market.histories[ODD].spot[-len(run) - 1 :]
    returns = spot[1:] / spot[:-1] - 1
    expected = run.dates[(returns < -0.01) | (returns > 0.005)]
    assert 0 < len(expected) < len(run)
    np.testing.assert_array_equal(chart.draw().axes[2].lines[-1].get_xdata(), expected)


def test_the_underlying_is_drawn_over_trading_days_and_not_rows(full):
    study = full[0]
    history = study.market.histories[ODD]
    holed = history[np.arange(len(history)) != len(history) - 3]
    market = replace(study.market, histories={ODD: holed})
    study = backtested(replace(study, market=market), {"fhs_iv": ENGINES["fhs_iv"]}, horizons=(5,))
    (run,) = study.forecasts
    *_, chart = breach_charts.charts(study)
    days = np.searchsorted(history.dates, run.dates)
    drawn = [line[1, 1] for line in chart.draw().axes[2].collections[0].get_segments()]
    np.testing.assert_allclose(drawn, 100 * (history.spot[days + 5] / history.spot[days] - 1))


def test_factors_alone_make_a_report_and_a_broken_figure_is_named(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(market_charts, "_draw_lattice", lambda study: 1 / 0)
    study = replace(decoded(("statistical",), 0), synthetic=False)
    page = Page(write_report(study, Diagnostics(), tmp_path))
    assert "No engine was backtested" in page.text and "Synthetic" not in page.text
    assert "lattice could not be drawn" in page.text and "ZeroDivisionError" in caplog.text
    assert page.text.count("could not be drawn") == 1
    assert (tmp_path / "figures" / "polytope.png").exists()


def test_a_folder_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "figures").touch()
    with pytest.raises(InputError, match="cannot be written"):
        write_report(decoded(), Diagnostics(), tmp_path)
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize("kinds", [("statistical",), ("dynamic", "statistical", "static")])
def test_any_number_of_factors_is_drawn(kinds):
    study = trained(decoded(kinds, 0), joint=len(kinds) > 1)
    checks = diagnose(study, 100)
    assert not checks.failures
    charts = [
        *factor_charts.charts(study),
        *dynamics_charts.charts(study, checks),
        *path_charts.charts(study, checks),
    ]
    assert not any(chart.name.startswith("simulated_secondary") for chart in charts)
    shaped = ("polytope", "drift_diffusion", "residual_scatter", "simulated_factors")
    assert draw(chart for chart in charts if chart.name.startswith(shaped)) == set(shaped)


@pytest.mark.parametrize("kinds", [("statistical",), ("statistical", "static")])
def test_vertices_lie_where_faces_meet(kinds):
    polytope = decoded(kinds, 0).factors.polytope
    distances = polytope.distances(factor_charts.vertices(polytope))
    assert len(distances) == len(polytope.offsets) and distances.min() > -1e-12
    assert ((distances < 1e-12).sum(axis=1) == len(kinds)).all()


def test_one_forecast_without_the_baseline():
    start = decoded().market.histories[ODD].dates[-2]
    study = backtested(decoded(), {"mine": PLAIN}, start, horizons=(1,), levels=(0.95,))
    assert "Over 1 forecast" in sections.result_sections(study)[0].remarks[ODD][0]
    names = draw([*score_charts.charts(study), *breach_charts.charts(study)])
    assert names == {"trough_to_peak", "var_pnl", "breaches"}


def test_a_book_with_refits_and_an_oracle():
    spot = decoded().market.histories[ODD].spot[-1]
    positions = pd.DataFrame(
        {"expiry": ["2019-01-10", "2019-09-20"], "portfolio": ["$x_{$", "<desk>"]}
    ).assign(underlying=ODD, type="put", strike=spot, quantity=-3)
    engines = {"fhs_iv": ENGINES["fhs_iv"], "oracle": PLAIN}
    study = backtested(decoded(), engines, book=read_book(positions), horizons=(2,), refit_every=20)
    titles = [table.title for part in sections.result_sections(study) for table in part.tables]
    assert "Against the oracle" in titles and f"By year: {ODD}, 2-day" in titles
    names = draw([*score_charts.charts(study), *breach_charts.charts(study)])
    assert {"oracle", "coverage_years", "breaches"} <= names


def test_an_engine_keeps_its_colour_whatever_runs_beside_it():
    styles = drawing.engine_styles(["mine", "hs_iv", "nsde", "yours"])
    assert styles["nsde"] == drawing.engine_styles(["nsde"])["nsde"]
    assert len({style["color"] for style in styles.values()}) == 4
