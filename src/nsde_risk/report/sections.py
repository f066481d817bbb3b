"""What the page says, section by section."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import pandas as pd

from nsde_risk.backtest.day_kinds import KINDS
from nsde_risk.backtest.tables import KEY, headline_rows
from nsde_risk.report.backtest_tables import CASE, by_case, paper_tables, score_table, verdict_table
from nsde_risk.report.cells import Table, tabulate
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
from nsde_risk.report.inputs import Study
from nsde_risk.report.simulator_tables import scenario_score_tables, scorecard_tables
from nsde_risk.report.verdict_text import read_verdict
from nsde_risk.study.backtesting import Backtest

_WORST = 5
_DIAGNOSTICS = {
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
class Section:
    """Tables, then lists of remarks by heading, then figures."""

    title: str
    tables: list[Table] = field(default_factory=list)
    remarks: dict[str, list[str]] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)

    @property
    def anchor(self) -> str:
        return self.title.lower().replace(" ", "-")


def results(study: Study) -> list[Section]:
    """The verdict, and the tables behind it."""
    if study.backtest is None:
        table = _factor_table(study.factor_metrics.iloc[[0, -1]].drop_duplicates(), False)
        return [Section("Verdict", [table], {"": ["No engine was backtested in this run."]})]
    listed = study.backtest.listed
    return [
        *([_listed(listed)] if listed else []),
        _verdict(
            "Verdict on the lattice" if listed else "Verdict", study.backtest.evaluation.tables
        ),
        Section("Backtest tables", list(paper_tables(study))),
        Section("Breakdowns", list(_breakdowns(study))),
    ]


def _listed(backtest: Backtest) -> Section:
    section = _verdict("Verdict on listed contracts", backtest.evaluation.tables)
    families = backtest.evaluation.tables["families"].query("side == 'all' and family != 'all'")
    families = families.drop(columns="pinball_ratio_hedged", errors="ignore")
    unquoted = dict.fromkeys(
        f"{run.underlying}, {run.horizon}-day: {run.unquoted:,} of {run.contracts:,} options."
        for run in backtest.forecasts
    )
    return Section(
        section.title,
        [*section.tables, score_table(families, ["family"], "By family", "", True)],
        section.remarks | {"With no later quote": list(unquoted)},
    )


def _verdict(title: str, tables: Mapping[str, pd.DataFrame]) -> Section:
    verdict = verdict_with_coverage(tables)
    remarks = {name: read_verdict(rows) for name, rows in verdict.groupby("underlying", sort=False)}
    return Section(title, [verdict_table(tables)], remarks)


def figures(study: Study, diagnostics: Diagnostics) -> list[Section]:
    """The figures, from the backtest back to the data, with the tables that belong to them."""

    def checks(*names: str) -> list[Table]:
        found = {name: diagnostics.tables.get(f"diagnostics_{name}") for name in names}
        return [
            tabulate(table, *_DIAGNOSTICS[name], groups=["underlying"], folded=len(table) > 10)
            for name, table in found.items()
            if table is not None
        ]

    summaries = [record.summary for record in study.records.values() if len(record.summary)]
    training = [tabulate(pd.concat(summaries).reset_index(), "Networks")] if summaries else []
    as_simulators = []
    if study.backtest is not None:
        as_simulators = [*scenario_score_tables(study.backtest), *scorecard_tables(study.backtest)]
    return [
        Section("Engines compared", charts=list(score_charts.charts(study))),
        Section("Breaches", charts=list(breach_charts.charts(study))),
        Section(
            "Engines as simulators", as_simulators, charts=list(simulator_charts.charts(study))
        ),
        Section("Market", charts=list(market_charts.charts(study))),
        Section(
            "Factors",
            [_factor_table(study.factor_metrics, True)] if study.factors else [],
            charts=list(factor_charts.charts(study)),
        ),
        Section(
            "Dynamics",
            training + checks("volatility", "residuals", "cross_correlation"),
            charts=list(dynamics_charts.charts(study, diagnostics)),
        ),
        Section(
            "Simulation",
            checks("dependence", "distances", "simulation"),
            charts=list(path_charts.charts(study, diagnostics)),
        ),
        Section("Heston baseline", charts=list(heston_charts.charts(study))),
    ]


def flags(study: Study, failures: list[str]) -> Section:
    """What went wrong, and what engines had to correct."""
    tables, raised = [], study.table("flags")
    if len(raised):
        note = (
            "The share of scenarios that raised a flag, on the mean day and on the worst. A flag "
            "on a whole day counts as all of its scenarios."
        )
        shown = raised.rename(columns={"mean": "mean_share", "max": "largest_share"})
        tables.append(
            tabulate(shown, "Engine flags", note, groups=KEY[:2], folded=len(raised) > 30)
        )
    skipped = [
        f"{run.underlying}: {run.skipped} {run.horizon}-day forecasts span a gap and are left out."
        for run in study.forecasts
        if run.skipped
    ]
    notes = list(dict.fromkeys([*failures, *study.warnings, *skipped]))
    return Section("Flags and failures", tables, {"Warnings": notes or ["None."]})


def parameters(study: Study) -> Section:
    settings = pd.DataFrame(
        [(key, str(value)) for key, value in study.parameters.items()], columns=["key", "value"]
    )
    return Section("Parameters", [tabulate(settings, "")] if len(settings) else [])


def _breakdowns(study: Study) -> Iterator[Table]:
    families, years = study.table("families"), study.table("years")
    for key, other in ("family", "side"), ("side", "family"):
        for (name, horizon), rows in families[families[other] == "all"].groupby(CASE[:2]):
            rows = rows.drop(columns="pinball_ratio_hedged", errors="ignore")
            yield score_table(rows, [key], f"By {key}: {name}, {horizon}-day", "", True)
    if years["year"].nunique() > 1:
        for (name, horizon), rows in years.groupby(CASE[:2]):
            yield score_table(rows, ["year", "days"], f"By year: {name}, {horizon}-day", "", True)
    yield from _calendar_tables(study)
    headline = headline_rows(study.table("portfolios"))
    ranked = headline.sort_values([*KEY[:2], "coverage"], kind="stable")
    worst = ranked.groupby(KEY[:2]).head(_WORST)
    columns = [*KEY, "portfolio", "side", "days", "breaches", "coverage", "zone"]
    yield tabulate(worst[columns], "Most breached portfolios", groups=KEY, folded=True)
    for key, title in ("shortfall", "Expected shortfall"), ("oracle", "Against the oracle"):
        if len(table := study.table(key)):
            shown = by_case(table).drop(columns=["days", "portfolios"], errors="ignore")
            yield tabulate(shown, title, groups=CASE, folded=True)


def _calendar_tables(study: Study) -> Iterator[Table]:
    kinds = study.table("day_kinds")
    if len(kinds):
        note = (
            "A forecast counts under the first kind that its horizon holds. After event means the "
            "five days that follow one. The last column is the share of all the engine's breaches."
        )
        shown = headline_rows(kinds).sort_values(
            ["underlying", "kind"], key=_in_order, kind="stable"
        )
        shown = shown[[*CASE, "kind", "days", "engine", "breach_rate", "breach_share"]]
        is_plain = not shown["kind"].isin(["event", "long_closure"]).any()
        yield tabulate(shown, "By kind of day", note, groups=[*CASE, "kind"], folded=is_plain)
    calendar = study.table("calendar")
    if len(calendar):
        title = "Events and closures in the test window"
        yield tabulate(calendar.drop(columns="holidays"), title, groups=["underlying"], folded=True)


def _in_order(column: pd.Series) -> pd.Series:
    return column.map(KINDS.index) if column.name == "kind" else column


def quality(study: Study) -> Section:
    """The days in the data, and what cleaning found."""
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
    tables, findings = [tabulate(pd.DataFrame(spans), "Histories")], study.market.quality
    if findings.empty:
        return Section("Data quality", tables, {"": ["Cleaning found nothing to report."]})
    totals = findings.groupby(["underlying", "check", "action"], dropna=False).agg(
        findings=("count", "size"), count=("count", "sum"), first_case=("detail", "first")
    )
    tables.append(tabulate(totals.reset_index(), "What cleaning found", groups=["underlying"]))
    return Section("Data quality", [*tables, tabulate(findings, "Each finding", folded=True)])


def _factor_table(metrics: pd.DataFrame, folded: bool) -> Table:
    title = "Reconstruction of the training days, by number of secondary factors"
    return tabulate(metrics.reset_index(), title, folded=folded)
