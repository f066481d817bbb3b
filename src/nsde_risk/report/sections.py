"""What the report of a run says, section by section."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import pandas as pd

from nsde_risk.backtest.day_kinds import KINDS
from nsde_risk.backtest.tables import KEY, headline_rows
from nsde_risk.report.backtest_tables import (
    CASE,
    paper_tables,
    score_table,
    sort_by_case,
    verdict_table,
)
from nsde_risk.report.cells import TextTable, tabulate
from nsde_risk.report.charts import (
    breach_charts,
    dynamics_charts,
    factor_charts,
    heston_charts,
    market_charts,
    path_charts,
    score_charts,
    simulator_charts,
)
from nsde_risk.report.charts.drawing import Chart
from nsde_risk.report.diagnostics.collect import Diagnostics
from nsde_risk.report.diagnostics.residual_tests import LAGS
from nsde_risk.report.headline import verdict_with_coverage
from nsde_risk.report.inputs import ReportInputs
from nsde_risk.report.simulator_tables import scenario_score_tables, scorecard_tables
from nsde_risk.report.verdict_text import read_verdict
from nsde_risk.study.backtest_results import Backtest

_WORST_PORTFOLIOS = 5
"""This many of the most breached portfolios are listed for each underlying and engine."""
_MAX_OPEN_DIAGNOSTIC_ROWS = 10
_MAX_OPEN_FLAG_ROWS = 30
"""Tables with more rows than these are folded."""
_DIAGNOSTIC_TITLES_AND_NOTES = {
    "volatility": (
        "Neural volatility against GARCH(1,1)",
        "Annualised fractions. A lower QLIKE loss is a better forecast.",
    ),
    "residuals": (
        "Residuals",
        f"Training days, but for test std. Ljung-Box tests take {LAGS} lags. A small p-value "
        "rejects normality or independence.",
    ),
    "cross_correlation": ("Correlations of residuals", "On the same day, and a day apart."),
    "simulation": (
        "Simulated against observed series",
        "The Wasserstein distance is in observed standard deviations; KS is Kolmogorov-Smirnov's.",
    ),
    "dependence": ("Simulated against observed correlations", ""),
    "distances": ("Joint distances, and shares of simulated days", ""),
}


@dataclass(frozen=True)
class ReportSection:
    """A titled part of the page: tables, then lists of remarks by heading, then figures."""

    title: str
    tables: list[TextTable] = field(default_factory=list)
    remarks: dict[str, list[str]] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)

    @property
    def anchor(self) -> str:
        """The id by which the page links to the section."""
        return self.title.lower().replace(" ", "-")

    @property
    def is_empty(self) -> bool:
        """Whether it has nothing to show, and so is left off the page."""
        return not (self.tables or self.remarks or self.charts)


def result_sections(study: ReportInputs) -> list[ReportSection]:
    """Return the verdict and the tables behind it. That on listed contracts comes first."""
    backtest = study.backtest
    if backtest is None:
        fewest_and_most = study.factor_metrics.iloc[[0, -1]].drop_duplicates()
        table = _factor_table(fewest_and_most, folded=False)
        return [ReportSection("Verdict", [table], {"": ["No engine was backtested in this run."]})]
    if backtest.listed:
        verdicts = [
            _listed_verdict_section(backtest.listed),
            _verdict_section("Verdict on the lattice", backtest.evaluation.tables),
        ]
    else:
        verdicts = [_verdict_section("Verdict", backtest.evaluation.tables)]
    return [
        *verdicts,
        ReportSection("Backtest tables", list(paper_tables(backtest))),
        ReportSection("Breakdowns", list(_breakdown_tables(study))),
    ]


def figure_sections(study: ReportInputs, diagnostics: Diagnostics) -> list[ReportSection]:
    """Return the figures, from the backtest back to the data, with the tables that go with them."""
    simulator_tables = []
    if study.backtest is not None:
        simulator_tables = [
            *scenario_score_tables(study.backtest),
            *scorecard_tables(study.backtest),
        ]
    factor_tables = [_factor_table(study.factor_metrics, folded=True)] if study.factors else []
    summaries = [record.summary for record in study.records.values() if len(record.summary)]
    dynamics_tables = []
    if summaries:
        dynamics_tables.append(tabulate(pd.concat(summaries).reset_index(), "Networks"))
    dynamics_tables += _diagnostic_tables(
        diagnostics, "volatility", "residuals", "cross_correlation"
    )
    path_tables = list(_diagnostic_tables(diagnostics, "dependence", "distances", "simulation"))
    return [
        ReportSection("Engines compared", charts=list(score_charts.charts(study))),
        ReportSection("Breaches", charts=list(breach_charts.charts(study))),
        ReportSection(
            "Engines as simulators", simulator_tables, charts=list(simulator_charts.charts(study))
        ),
        ReportSection("Market", charts=list(market_charts.charts(study))),
        ReportSection("Factors", factor_tables, charts=list(factor_charts.charts(study))),
        ReportSection(
            "Dynamics", dynamics_tables, charts=list(dynamics_charts.charts(study, diagnostics))
        ),
        ReportSection(
            "Simulation", path_tables, charts=list(path_charts.charts(study, diagnostics))
        ),
        ReportSection("Heston baseline", charts=list(heston_charts.charts(study))),
    ]


def quality_section(study: ReportInputs) -> ReportSection:
    """Return the days in the data, and what cleaning found."""
    spans = [
        {
            "underlying": name,
            "first": str(history.dates[0]),
            "last": str(history.dates[-1]),
            "days": len(history),
            "training_days": len(study.training.get(name, ())),
            "test_days": int((history.dates >= study.test_start).sum()),
        }
        for name, history in study.market.histories.items()
    ]
    tables = [tabulate(pd.DataFrame(spans), "Histories")]
    findings = study.market.quality
    if findings.empty:
        return ReportSection("Data quality", tables, {"": ["Cleaning found nothing to report."]})
    totals = findings.groupby(["underlying", "check", "action"], dropna=False).agg(
        findings=("count", "size"), count=("count", "sum"), first_case=("detail", "first")
    )
    tables.append(tabulate(totals.reset_index(), "What cleaning found", groups=["underlying"]))
    tables.append(tabulate(findings, "Each finding", folded=True))
    return ReportSection("Data quality", tables)


def flag_section(study: ReportInputs, failures: list[str]) -> ReportSection:
    """Return what engines had to correct, and what went wrong."""
    tables = []
    flags = study.table("flags").rename(columns={"mean": "mean_share", "max": "largest_share"})
    if len(flags):
        note = (
            "The share of scenarios that raised a flag, on the mean day and on the worst. A flag "
            "on a whole day counts as all of its scenarios."
        )
        is_long = len(flags) > _MAX_OPEN_FLAG_ROWS
        tables.append(
            tabulate(flags, "Engine flags", note, groups=["underlying", "engine"], folded=is_long)
        )
    skipped = [
        f"{run.underlying}: {run.skipped} {run.horizon}-day forecasts span a gap and are left out."
        for run in study.forecasts
        if run.skipped
    ]
    warnings = list(dict.fromkeys([*failures, *study.warnings, *skipped]))
    return ReportSection("Flags and failures", tables, {"Warnings": warnings or ["None."]})


def parameter_section(study: ReportInputs) -> ReportSection:
    """Return the job's config keys with their values."""
    rows = [(key, str(value)) for key, value in study.parameters.items()]
    tables = [tabulate(pd.DataFrame(rows, columns=["key", "value"]), title="")] if rows else []
    return ReportSection("Parameters", tables)


def _verdict_section(title: str, tables: Mapping[str, pd.DataFrame]) -> ReportSection:
    verdict = verdict_with_coverage(tables)
    remarks = {name: read_verdict(rows) for name, rows in verdict.groupby("underlying", sort=False)}
    return ReportSection(title, [verdict_table(tables)], remarks)


def _listed_verdict_section(backtest: Backtest) -> ReportSection:
    """Return the verdict on listed contracts, with its families and the options left unquoted."""
    section = _verdict_section("Verdict on listed contracts", backtest.evaluation.tables)
    families = backtest.evaluation.tables["families"].query("side == 'all' and family != 'all'")
    families = families.drop(columns="pinball_ratio_hedged", errors="ignore")
    unquoted = dict.fromkeys(
        f"{run.underlying}, {run.horizon}-day: {run.unquoted:,} of {run.contracts:,} options."
        for run in backtest.forecasts
    )
    return ReportSection(
        section.title,
        tables=[*section.tables, score_table(families, ["family"], "By family")],
        remarks=section.remarks | {"With no later quote": list(unquoted)},
    )


def _breakdown_tables(study: ReportInputs) -> Iterator[TextTable]:
    """Yield the backtest by family, side, year, kind of day and portfolio, then ES and oracle."""
    families = study.table("families").drop(columns="pinball_ratio_hedged", errors="ignore")
    for key, summed_over in ("family", "side"), ("side", "family"):
        totals = families[families[summed_over] == "all"]
        for (name, horizon), rows in totals.groupby(["underlying", "horizon"]):
            yield score_table(rows, [key], f"By {key}: {name}, {horizon}-day")
    years = study.table("years")
    if years["year"].nunique() > 1:
        for (name, horizon), rows in years.groupby(["underlying", "horizon"]):
            yield score_table(rows, ["year", "days"], f"By year: {name}, {horizon}-day")
    yield from _calendar_tables(study)
    yield _most_breached_table(study)
    for key, title in ("shortfall", "Expected shortfall"), ("oracle", "Against the oracle"):
        table = study.table(key)
        if len(table):
            table = sort_by_case(table).drop(columns=["days", "portfolios"], errors="ignore")
            yield tabulate(table, title, groups=CASE, folded=True)


def _most_breached_table(study: ReportInputs) -> TextTable:
    portfolios = headline_rows(study.table("portfolios"))
    ranked = portfolios.sort_values(["underlying", "engine", "coverage"], kind="stable")
    worst = ranked.groupby(["underlying", "engine"]).head(_WORST_PORTFOLIOS)
    columns = [*KEY, "portfolio", "side", "days", "breaches", "coverage", "zone"]
    return tabulate(worst[columns], "Most breached portfolios", groups=KEY, folded=True)


def _calendar_tables(study: ReportInputs) -> Iterator[TextTable]:
    """Yield the breaches by kind of day, and the events and closures behind those kinds."""
    day_kinds = study.table("day_kinds")
    if len(day_kinds):
        note = (
            "A forecast counts under the first kind that its horizon holds. After event means the "
            "five days that follow one. The last column is the share of all the engine's breaches."
        )
        rows = headline_rows(day_kinds)
        rows = rows.assign(kind_order=rows["kind"].map(KINDS.index))
        rows = rows.sort_values(["underlying", "kind_order"], kind="stable")
        rows = rows[[*CASE, "kind", "days", "engine", "breach_rate", "breach_share"]]
        is_routine = not rows["kind"].isin(["event", "long_closure"]).any()
        yield tabulate(rows, "By kind of day", note, groups=[*CASE, "kind"], folded=is_routine)
    calendar = study.table("calendar")
    if len(calendar):
        title = "Events and closures in the test window"
        yield tabulate(calendar.drop(columns="holidays"), title, groups=["underlying"], folded=True)


def _diagnostic_tables(diagnostics: Diagnostics, *names: str) -> Iterator[TextTable]:
    """Yield those of the named tables of the diagnostics that were made."""
    for name in names:
        table = diagnostics.tables.get(f"diagnostics_{name}")
        if table is not None:
            title, note = _DIAGNOSTIC_TITLES_AND_NOTES[name]
            is_long = len(table) > _MAX_OPEN_DIAGNOSTIC_ROWS
            yield tabulate(table, title, note, groups=["underlying"], folded=is_long)


def _factor_table(metrics: pd.DataFrame, folded: bool) -> TextTable:
    title = "Reconstruction of the training days, by number of secondary factors"
    return tabulate(metrics.reset_index(), title, folded=folded)
