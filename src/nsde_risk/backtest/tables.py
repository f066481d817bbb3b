"""From results by portfolio to the statistics that are reported, and their layouts."""

import pandas as pd

from nsde_risk.backtest.metrics import Scoring

KEY = ["underlying", "engine", "horizon", "level"]
"""The columns that tell one series of forecasts from another."""
RUN_KEY = ["underlying", "engine", "horizon"]
"""The same for what does not depend on the level."""

_VERDICT_COLUMNS = (
    "days",
    "coverage_mean",
    "kupiec_fail_upper",
    "overlap_fail_upper",
    "basel_green",
    "acerbi_szekely_fail",
    "pinball_ratio",
    "pinball_ratio_low",
    "pinball_ratio_high",
    "pinball_ratio_hedged",
    "mcs_pvalue",
    "trough_to_peak",
)


def aggregate(portfolios: pd.DataFrame, by: list[str], scoring: Scoring) -> pd.DataFrame:
    """Aggregate the metrics over each group of portfolios that agree in the columns ``by``.

    A metric is NaN in a group to which it does not apply, and absent if it applies to none.
    """
    keys = [portfolios[name] for name in by]
    hedged = portfolios["family"].isin(scoring.hedged_families)
    table = {"portfolios": portfolios.groupby(keys, sort=False).size()}
    for metric in scoring.metrics:
        if metric.column not in portfolios:
            continue
        values = metric.aggregation.before(portfolios[metric.column])
        if metric.hedged_only:
            values = values.where(hedged)
        averages = values.groupby(keys, sort=False).agg(metric.aggregation.average)
        table[metric.name] = metric.aggregation.after(averages)
    return pd.DataFrame(table).dropna(axis=1, how="all").reset_index()


def present(table: pd.DataFrame, names: tuple[str, ...]) -> list[str]:
    """Return those of ``names`` that are columns of ``table``."""
    return [name for name in names if name in table]


def family_table(portfolios: pd.DataFrame, scoring: Scoring) -> pd.DataFrame:
    """Return the statistics by family and side, with ``all`` for the totals over either."""
    groupings = [["family", "side"], ["family"], ["side"]]
    parts = [aggregate(portfolios, KEY + columns, scoring) for columns in groupings]
    table = pd.concat(parts, ignore_index=True).fillna({"family": "all", "side": "all"})
    series_number = table.groupby(KEY, sort=False).ngroup()
    return table.iloc[series_number.argsort(kind="stable")].reset_index(drop=True)


def year_table(years: pd.DataFrame, scoring: Scoring) -> pd.DataFrame:
    """Return each engine's coverage and loss, by the calendar year of the forecast date."""
    by = ["engine", "year"]
    table = aggregate(years, by, scoring)
    table["days"] = years.groupby(by, sort=False)["days"].max().to_numpy()
    yearly = tuple(metric.name for metric in scoring.metrics if metric.yearly)
    return table[[*by, "days", *present(table, yearly)]]


def verdict_table(var: pd.DataFrame, shortfall: pd.DataFrame) -> pd.DataFrame:
    """Return the few statistics that say whether an engine is adequate, and whether it is best.

    Args:
        var, shortfall: the metrics of VaR and of ES, with a row for each ``KEY``. ES is tested at
            one level, and its result stands beside every level of VaR.
    """
    if len(shortfall):
        var = var.merge(shortfall[[*RUN_KEY, "acerbi_szekely_fail"]], on=RUN_KEY, how="left")
    return var[KEY + present(var, _VERDICT_COLUMNS)]


def paper_table(var: pd.DataFrame, scoring: Scoring) -> pd.DataFrame:
    """Lay out one underlying and horizon as the paper does: a column for each level and engine."""
    cases = zip(var["engine"], var["level"], strict=True)
    headings = [f"{engine} {100 * level:g}%" for engine, level in cases]
    labels = {metric.name: metric.label for metric in scoring.metrics}
    by_case = var[present(var, tuple(labels))].set_axis(headings)
    by_metric = by_case.T.dropna(how="all")
    return by_metric.rename(index=labels).rename_axis("statistic").reset_index()


def headline_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the shortest horizon and the highest level."""
    is_shortest = table["horizon"].eq(table["horizon"].min())
    is_highest = table["level"].eq(table["level"].max())
    return table[is_shortest & is_highest]
