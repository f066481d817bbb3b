"""A comparison of runs, and its page."""

import base64
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import pandas as pd

from nsde_risk.backtest.recorded import PINBALL
from nsde_risk.backtest.statistics import SIGNIFICANCE
from nsde_risk.report.cells import cell_text, tabulate
from nsde_risk.report.latex import latex_tables
from nsde_risk.report.pages import FigureFormat, write_page
from nsde_risk.report.verdict_text import Conclusion, loss_name

_CASE = ["underlying", "engine", "horizon", "level"]
_RATIOS = ["ratio", "ratio_low", "ratio_high"]
COLUMNS = ["variant", *_CASE, *_RATIOS, "mcs_pvalue", "score", "reference"]
"""The columns of ``comparison.csv``. A ratio is to the engine ``reference``'s first variant."""


@dataclass(frozen=True, eq=False)
class Ranking:
    """The candidates on one question, and the answer.

    Attributes:
        rows: by name, ``seeds``, ``ratio``, ``ratio_low``, ``ratio_high``, ``mcs_pvalue``,
            ``breach_rate`` and ``too_many``. The first is the reference.
        baselines: such rows for engines that are no candidates.
        one_seed: the intervals leave out the luck of the seed, which is unknown.
        engine: the one whose variants are ranked; empty if the candidates are engines.
    """

    title: str
    answer: Conclusion
    rows: pd.DataFrame
    one_seed: bool
    engine: str = ""
    baselines: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def every_row(self) -> pd.DataFrame:
        """The candidates' rows, followed by the baselines'."""
        return pd.concat([self.rows, self.baselines]) if len(self.baselines) else self.rows

    def cells(self) -> pd.DataFrame:
        """Return the ranking's table with every cell as text."""
        rows = self.every_row
        ends = rows[["ratio_low", "ratio_high"]].to_numpy()
        intervals = [f"{low:.3f} to {high:.3f}" if low < high else "" for low, high in ends]
        interval_heading = "95% interval, dates only" if self.one_seed else "95% interval"
        could_be_best = [_could_be_best(pvalue) for pvalue in self.rows["mcs_pvalue"]]
        cells = {
            "": list(rows.index),
            "seeds": [str(int(count)) for count in rows["seeds"]],
            "ratio": [cell_text(value, "ratio") for value in rows["ratio"]],
            interval_heading: intervals,
            "could be best": could_be_best + ["baseline"] * len(self.baselines),
            "breach rate": [cell_text(value, "breach_share") for value in rows["breach_rate"]],
            "too many breaches": [cell_text(value, "overlap_fail") for value in rows["too_many"]],
        }
        if rows["breach_rate"].isna().all():  # whole scenarios have no breaches
            del cells["breach rate"], cells["too many breaches"]
        return pd.DataFrame(cells)


@dataclass(frozen=True, eq=False)
class Verdict:
    """What some runs say about their variants.

    Attributes:
        rankings: the headline first, then other engines, and horizons that disagree.
        ratios: the rows of ``comparison.csv``.
        factors: each variant's factor metrics as text, if there are no forecasts to rank.
        score: the name of the loss that is compared.
        failures: what the page says first, if some of a sweep's jobs did not finish.
    """

    title: str
    facts: str
    synthetic: bool
    rankings: list[Ranking]
    notes: list[str]
    ratios: pd.DataFrame
    factors: pd.DataFrame = field(default_factory=pd.DataFrame)
    score: str = PINBALL
    failures: list[str] = field(default_factory=list)

    @property
    def legend(self) -> str:
        """The sentences that say how to read the tables."""
        text = (
            f"The ratio is the {loss_name(self.score)} over the first row's, paired by date: below "
            "1 is better. Those that could be best are the 95% model confidence set."
        )
        if self.score == PINBALL:
            text += " Too many breaches is a share of portfolios."
        return text

    @property
    def answer(self) -> Conclusion:
        """The conclusion of the headline ranking."""
        if not self.rankings:
            return Conclusion("No verdict", "These runs have no forecasts that can be ranked.")
        return self.rankings[0].answer


def _could_be_best(mcs_pvalue: float) -> str:
    if pd.isna(mcs_pvalue):
        return ""
    return "yes" if mcs_pvalue >= SIGNIFICANCE else "no"


def verdict_latex(verdict: Verdict) -> str:
    """Return each ranking as a LaTeX float, whose caption has its answer."""
    tables = []
    for ranking in verdict.rankings:
        title = f"{ranking.title}. {ranking.answer.finding}"
        table = tabulate(ranking.cells(), title, f"{verdict.facts} {verdict.legend}")
        # The cells are text already. All but the names, which have no heading, are aligned right.
        tables.append(replace(table, numeric=[heading != "" for heading in table.headings]))
    if not tables and len(verdict.factors):
        tables.append(tabulate(verdict.factors, verdict.title))
    return latex_tables(tables, "comparison", verdict.synthetic)


def ranking_figure(verdict: Verdict, ranking: Ranking, kind: FigureFormat = "png") -> bytes:
    """Draw the ratios of one ranking with their intervals, and return the file's content."""
    # matplotlib is slow to import, and the terminal needs none of it
    from nsde_risk.report.charts.drawing import Chart, render
    from nsde_risk.report.charts.interval_charts import IntervalPanel, draw_intervals

    baseline_names = {name: f"{name} (baseline)" for name in ranking.baselines.index}
    rows = ranking.every_row.rename(baseline_names)
    luck = "dates only" if ranking.one_seed else "dates and seeds"
    label = f"{loss_name(verdict.score)} over the first row's, with 95% intervals over {luck}"
    panel = IntervalPanel("Lower is better", label, reference=1, estimates=rows[_RATIOS])
    could_be_best = list(rows["mcs_pvalue"] >= SIGNIFICANCE)
    draw = partial(draw_intervals, [panel], could_be_best)
    chart = Chart(name="", title=ranking.title, caption="", draw=draw)
    return render(chart, verdict.synthetic, kind)


def write_comparison(verdict: Verdict, path: Path) -> None:
    """Write the verdict as one page that holds its own pictures."""
    rankings = []
    for ranking in verdict.rankings:
        image = base64.b64encode(ranking_figure(verdict, ranking)).decode()
        rankings.append((ranking, tabulate(ranking.cells(), title=""), image))
    write_page(
        path,
        "comparison.html.j2",
        title=verdict.title,
        synthetic=verdict.synthetic,
        verdict=verdict,
        rankings=rankings,
        legend=verdict.legend,
        factors=tabulate(verdict.factors, title=""),
        ratios=tabulate(verdict.ratios.drop(columns="score"), title="", groups=_CASE),
    )
