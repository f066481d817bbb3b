"""From results by portfolio to the statistics that are reported, and their layouts."""

import pandas as pd

from nsde_risk.backtest.metrics import Scoring

KEY = ["underlying", "engine", "horizon", "level"]

_VERDICT = (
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
    """The metrics of each group of portfolios.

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
    """Those of ``names`` that are columns of ``table``."""
    return [name for name in names if name in table]


def family_table(portfolios: pd.DataFrame, scoring: Scoring) -> pd.DataFrame:
    """The statistics by family and side, with ``all`` for the totals over either."""
    splits = ["family", "side"], ["family"], ["side"]
    parts = [aggregate(portfolios, KEY + by, scoring) for by in splits]
    table = pd.concat(parts, ignore_index=True).fillna({"family": "all", "side": "all"})
    order = table.groupby(KEY, sort=False).ngroup().argsort(kind="stable")
    return table.iloc[order].reset_index(drop=True)


def year_table(years: pd.DataFrame, scoring: Scoring) -> pd.DataFrame:
    """Coverage and loss by the calendar year of the forecast date."""
    by = ["engine", "year"]
    table = aggregate(years, by, scoring)
    table["days"] = years.groupby(by, sort=False)["days"].max().to_numpy()
    yearly = tuple(metric.name for metric in scoring.metrics if metric.yearly)
    return table[[*by, "days", *present(table, yearly)]]


def verdict_table(var: pd.DataFrame, shortfall: pd.DataFrame) -> pd.DataFrame:
    """The few statistics that say whether an engine is adequate, and whether it is the best."""
    if len(shortfall):
        run = KEY[:-1]
        var = var.merge(shortfall[[*run, "acerbi_szekely_fail"]], on=run, how="left")
    return var[KEY + present(var, _VERDICT)]


def paper_table(var: pd.DataFrame, scoring: Scoring) -> pd.DataFrame:
    """One underlying and horizon as the paper lays it out: a column for each level and engine."""
    names = [f"{e} {100 * level:g}%" for e, level in zip(var["engine"], var["level"], strict=True)]
    labels = {metric.name: metric.label for metric in scoring.metrics}
    table = var[present(var, tuple(labels))].set_axis(names).T.dropna(how="all")
    return table.rename(index=labels).rename_axis("statistic").reset_index()


def headline_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Those of the shortest horizon and the highest level."""
    first = table["horizon"].eq(table["horizon"].min())
    return table[first & table["level"].eq(table["level"].max())]
