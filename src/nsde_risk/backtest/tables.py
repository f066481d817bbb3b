"""From results by portfolio to the statistics that are reported, and their layouts."""

import numpy as np
import pandas as pd

from nsde_risk.backtest.statistics import SIGNIFICANCE, ZONES
from nsde_risk.risk.portfolios import HEDGED_FAMILIES

KEY = ["underlying", "engine", "horizon", "level"]

LABELS = {
    "coverage_median": "Coverage ratio median",
    "coverage_mean": "Coverage ratio mean",
    "kupiec_fail": "Kupiec PF (two-sided)",
    "kupiec_fail_upper": "Kupiec PF (one-sided)",
    "band_fail": "Kupiec PF (authors' band)",
    "binomial_fail": "Exact binomial",
    "overlap_fail": "Overlap-aware (two-sided)",
    "overlap_fail_upper": "Overlap-aware (one-sided)",
    "independence_fail": "Christoffersen independence",
    "conditional_fail": "Conditional coverage",
    "duration_fail": "Duration",
    "dq_fail": "Dynamic quantile",
    "basel_green": "Basel green",
    "basel_yellow": "Basel yellow",
    "basel_red": "Basel red",
    "trough_to_peak": "Trough-to-peak median",
    "rise_5d": "Largest 5-day rise",
    "rise_30d": "Largest 30-day rise",
    "pinball": "Pinball loss",
    "pinball_ratio": "Pinball ratio",
    "pinball_ratio_hedged": "Pinball ratio (hedged)",
    "acerbi_szekely": "Acerbi-Szekely Z2 median",
    "acerbi_szekely_fail": "Acerbi-Szekely",
    "fz_loss": "Fissler-Ziegel loss",
    "fz_difference": "Fissler-Ziegel difference",
    "mcs_pvalue": "Confidence set p-value",
    "oracle_error": "Error against the oracle",
    "oracle_bias": "Bias against the oracle",
}
"""Readable names of the statistics, in the order in which they are reported."""

_FAILURES = {
    "kupiec_fail": "kupiec_p",
    "kupiec_fail_upper": "kupiec_upper_p",
    "band_fail": "band_p",
    "binomial_fail": "binomial_p",
    "overlap_fail": "overlap_p",
    "overlap_fail_upper": "overlap_upper_p",
    "independence_fail": "independence_p",
    "conditional_fail": "conditional_p",
    "duration_fail": "duration_p",
    "dq_fail": "dq_p",
    "acerbi_szekely_fail": "acerbi_szekely_p",
}
_MEDIANS = ("coverage_median", "trough_to_peak", "rise_5d", "rise_30d", "acerbi_szekely")
_RATIOS = ("pinball_ratio", "pinball_ratio_hedged")
_YEARLY = ("coverage_mean", "kupiec_fail_upper", "overlap_fail_upper", *_RATIOS)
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


def aggregate(portfolios: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """The statistics of each group of portfolios: shares that fail, means and medians.

    A statistic is NaN in a group to which it does not apply, and absent if it applies to none.
    """
    values = {name: portfolios[name] for name in LABELS if name in portfolios}
    for name, column in _FAILURES.items():
        if column in portfolios:
            pvalue = portfolios[column]
            values[name] = (pvalue < SIGNIFICANCE).astype(float).where(pvalue.notna())
    if "coverage" in portfolios:
        values["coverage_mean"] = values["coverage_median"] = portfolios["coverage"]
        values |= {f"basel_{zone}": portfolios["zone"].eq(zone).astype(float) for zone in ZONES}
    if "pinball_ratio" in portfolios:
        values["pinball_ratio"] = np.log(portfolios["pinball_ratio"])
        hedged = portfolios["family"].isin(HEDGED_FAMILIES)
        values["pinball_ratio_hedged"] = values["pinball_ratio"].where(hedged)

    frame = pd.DataFrame({name: values[name] for name in LABELS if name in values})
    groups = frame.groupby([portfolios[name] for name in by], sort=False)
    table, medians, ratios = groups.mean(), present(frame, _MEDIANS), present(frame, _RATIOS)
    table[medians] = groups[medians].median()
    table[ratios] = np.exp(table[ratios])
    table.insert(0, "portfolios", groups.size())
    return table.dropna(axis=1, how="all").reset_index()


def present(table: pd.DataFrame, names: tuple[str, ...]) -> list[str]:
    """Those of ``names`` that are columns of ``table``."""
    return [name for name in names if name in table]


def family_table(portfolios: pd.DataFrame) -> pd.DataFrame:
    """The statistics by family and side, with ``all`` for the totals over either."""
    splits = ["family", "side"], ["family"], ["side"]
    parts = [aggregate(portfolios, KEY + by) for by in splits]
    table = pd.concat(parts, ignore_index=True).fillna({"family": "all", "side": "all"})
    order = table.groupby(KEY, sort=False).ngroup().argsort(kind="stable")
    return table.iloc[order].reset_index(drop=True)


def year_table(years: pd.DataFrame) -> pd.DataFrame:
    """Coverage and loss by the calendar year of the forecast date."""
    by = ["engine", "year"]
    table = aggregate(years, by)
    table["days"] = years.groupby(by, sort=False)["days"].max().to_numpy()
    return table[[*by, "days", *present(table, _YEARLY)]]


def verdict_table(var: pd.DataFrame, shortfall: pd.DataFrame) -> pd.DataFrame:
    """The few statistics that say whether an engine is adequate, and whether it is the best."""
    if len(shortfall):
        run = KEY[:-1]
        var = var.merge(shortfall[[*run, "acerbi_szekely_fail"]], on=run, how="left")
    return var[KEY + present(var, _VERDICT)]


def paper_table(var: pd.DataFrame) -> pd.DataFrame:
    """One underlying and horizon as the paper lays it out: a column for each level and engine."""
    names = [f"{e} {100 * level:g}%" for e, level in zip(var["engine"], var["level"], strict=True)]
    table = var[present(var, tuple(LABELS))].set_axis(names).T.dropna(how="all")
    return table.rename(index=LABELS).rename_axis("statistic").reset_index()


def headline_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Those of the shortest horizon and the highest level."""
    first = table["horizon"].eq(table["horizon"].min())
    return table[first & table["level"].eq(table["level"].max())]
