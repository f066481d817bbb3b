"""The one table of backtest metrics: each one's name, label, function and aggregation."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

import numpy as np
import pandas as pd

from nsde_risk.backtest import scores, statistics
from nsde_risk.backtest.track_record import TrackRecord
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.portfolios import HEDGED_FAMILIES, PortfolioFamily

__all__ = ["OwnMetric", "TrackRecord"]

Measure = Literal["var", "es"]
MetricFunction = Callable[[TrackRecord], np.ndarray | None]
"""A function that gives a value for each of P portfolios, or None where it does not apply."""

_MIN_DYNAMIC_DAYS = 30
"""Fewer days leave the duration and dynamic quantile tests nothing to fit."""
_ROUNDING = 1e-9
"""A VaR counts as negative only below minus this share of the mean absolute P&L."""


@dataclass(frozen=True)
class Aggregation:
    """The way from the portfolios' values to one number: ``after(average(before(values)))``."""

    average: Literal["mean", "median"] = "mean"
    before: Callable[[pd.Series], pd.Series] = lambda values: values
    after: Callable[[pd.Series], pd.Series] = lambda values: values


def _is_rejected(pvalues: pd.Series) -> pd.Series:
    """Return one where a test rejects, zero where it does not, and NaN where it does not apply."""
    return (pvalues < statistics.SIGNIFICANCE).astype(float).where(pvalues.notna())


def _share_in(zone: str) -> Aggregation:
    """Return the aggregation that gives the share of portfolios in one Basel zone."""
    return Aggregation(before=lambda zones: zones.eq(zone).astype(float))


MEAN = Aggregation()
MEDIAN = Aggregation("median")
GEOMETRIC_MEAN = Aggregation(before=np.log, after=np.exp)
SHARE_FAILING = Aggregation(before=_is_rejected)
_AGGREGATIONS = {
    "mean": MEAN,
    "median": MEDIAN,
    "geometric_mean": GEOMETRIC_MEAN,
    "share_failing": SHARE_FAILING,
}


@dataclass(frozen=True)
class Metric:
    """One row of the table of metrics.

    Attributes:
        name: in ``metrics.json``, in MLflow and in the tables.
        label: for people.
        function: None for a metric that compares engines, which the bootstrap supplies.
        aggregation: how the portfolios' values become the one number that is reported.
        per_portfolio: the function's column in ``portfolios.csv``, if that is not ``name``.
        measures: in whose tests it is computed.
        yearly: whether it is also given for each calendar year.
        hedged_only: whether it leaves out portfolios that are a bet on spot.
    """

    name: str
    label: str
    function: MetricFunction | None
    aggregation: Aggregation = MEAN
    per_portfolio: str = ""
    measures: tuple[Measure, ...] = ("var",)
    yearly: bool = False
    hedged_only: bool = False

    @property
    def column(self) -> str:
        """The column of ``portfolios.csv`` that holds the function's values."""
        return self.per_portfolio or self.name


# The functions of the metrics. Each gives one value for each portfolio, and those that are named
# after a test give its p-value. ``statistics`` and ``scores`` have the formulas.


def _coverage(record: TrackRecord) -> Floats:
    """Return the share of days without a breach."""
    return 1 - record.breach_count / record.days


def _kupiec(record: TrackRecord, upper: bool = False) -> Floats:
    return statistics.kupiec(record.breach_count, record.days, record.level, upper=upper).pvalue


def _kupiec_band(record: TrackRecord) -> Floats:
    return statistics.kupiec_band(record.breach_count, record.days, record.level).pvalue


def _binomial(record: TrackRecord) -> Floats:
    return statistics.count_test(record.breach_count, record.days, record.level).pvalue


def _overlap(record: TrackRecord, upper: bool = False) -> Floats:
    """Test the count of breaches, allowing for the overlap of P&Ls over several days."""
    test = statistics.count_test(
        record.breach_count, record.days, record.level, record.horizon, upper=upper
    )
    return test.pvalue


def _independence(record: TrackRecord) -> Floats | None:
    # The breaches of overlapping P&Ls cluster by construction, so this test and the next three
    # apply to one day only.
    if record.horizon > 1:
        return None
    return statistics.christoffersen(record.breaches).pvalue


def _conditional_coverage(record: TrackRecord) -> Floats | None:
    if record.horizon > 1:
        return None
    return statistics.conditional_coverage(record.breaches, record.level).pvalue


def _duration(record: TrackRecord) -> Floats | None:
    if record.horizon > 1 or record.days < _MIN_DYNAMIC_DAYS:
        return None
    return statistics.duration(record.breaches, record.level).pvalue


def _dynamic_quantile(record: TrackRecord) -> Floats | None:
    if record.horizon > 1 or record.days < _MIN_DYNAMIC_DAYS:
        return None
    return statistics.dynamic_quantile(record.breaches, record.var, record.level).pvalue


def _basel_zone(record: TrackRecord) -> np.ndarray:
    """Return the name of each portfolio's Basel zone."""
    zone = statistics.traffic_light(record.breach_count, record.days, record.level, record.horizon)
    return np.take(statistics.ZONES, zone)


def _trough_to_peak(record: TrackRecord) -> Floats:
    return scores.trough_to_peak(record.var)


def _largest_rise(record: TrackRecord, days: int) -> Floats | None:
    return scores.largest_rise(record.var, days) if record.days > days else None


def _negative_var(record: TrackRecord) -> Floats:
    """Return the share of days on which the VaR promises a gain."""
    rounding = _ROUNDING * scores.typical_size(record.pnl)
    return np.asarray((record.var < -rounding).mean(axis=0))


def _pinball(record: TrackRecord) -> Floats:
    return np.asarray(record.pinball_loss.mean(axis=0))


def _pinball_ratio(record: TrackRecord) -> Floats | None:
    """Return the mean pinball loss over the baseline's."""
    return None if record.baseline is None else _pinball(record) / _pinball(record.baseline)


def _acerbi_szekely(record: TrackRecord, pvalue: bool = False) -> Floats:
    """Return Acerbi and Szekely's Z2 or, with ``pvalue``, its p-value."""
    test = statistics.acerbi_szekely(
        record.pnl, record.var, record.risk, record.level, record.horizon
    )
    return test.pvalue if pvalue else test.statistic


def _fz_loss(record: TrackRecord) -> Floats:
    return np.asarray(record.fissler_ziegel_loss.mean(axis=0))


def _fz_difference(record: TrackRecord) -> Floats | None:
    """Return the mean Fissler-Ziegel loss, less the baseline's."""
    return None if record.baseline is None else _fz_loss(record) - _fz_loss(record.baseline)


def _against_oracle(record: TrackRecord, signed: bool = False) -> Floats | None:
    """Return the mean absolute error, or the ``signed`` one, relative to the oracle's risk."""
    if record.oracle is None:
        return None
    error, bias = scores.relative_error(record.risk, record.oracle.risk)
    return bias if signed else error


_ES: tuple[Measure, ...] = ("es",)
_BOTH: tuple[Measure, ...] = ("var", "es")

# fmt: off
METRICS = (
    Metric("coverage_median", "Coverage ratio median", _coverage, MEDIAN, "coverage"),
    Metric("coverage_mean", "Coverage ratio mean", _coverage, MEAN, "coverage", yearly=True),
    Metric("kupiec_fail", "Kupiec PF (two-sided)", _kupiec, SHARE_FAILING, "kupiec_p"),
    Metric("kupiec_fail_upper", "Kupiec PF (one-sided)", partial(_kupiec, upper=True),
           SHARE_FAILING, "kupiec_upper_p", yearly=True),
    Metric("band_fail", "Kupiec PF (authors' band)", _kupiec_band, SHARE_FAILING, "band_p"),
    Metric("binomial_fail", "Exact binomial", _binomial, SHARE_FAILING, "binomial_p"),
    Metric("overlap_fail", "Overlap-aware (two-sided)", _overlap, SHARE_FAILING, "overlap_p"),
    Metric("overlap_fail_upper", "Overlap-aware (one-sided)", partial(_overlap, upper=True),
           SHARE_FAILING, "overlap_upper_p", yearly=True),
    Metric("independence_fail", "Christoffersen independence", _independence,
           SHARE_FAILING, "independence_p"),
    Metric("conditional_fail", "Conditional coverage", _conditional_coverage,
           SHARE_FAILING, "conditional_p"),
    Metric("duration_fail", "Duration", _duration, SHARE_FAILING, "duration_p"),
    Metric("dq_fail", "Dynamic quantile", _dynamic_quantile, SHARE_FAILING, "dq_p"),
    Metric("basel_green", "Basel green", _basel_zone, _share_in("green"), "zone"),
    Metric("basel_yellow", "Basel yellow", _basel_zone, _share_in("yellow"), "zone"),
    Metric("basel_red", "Basel red", _basel_zone, _share_in("red"), "zone"),
    Metric("trough_to_peak", "Trough-to-peak median", _trough_to_peak, MEDIAN),
    Metric("rise_5d", "Largest 5-day rise", partial(_largest_rise, days=5), MEDIAN),
    Metric("rise_30d", "Largest 30-day rise", partial(_largest_rise, days=30), MEDIAN),
    Metric("pinball", "Pinball loss", _pinball),
    Metric("pinball_ratio", "Pinball ratio", _pinball_ratio, GEOMETRIC_MEAN, yearly=True),
    Metric("pinball_ratio_hedged", "Pinball ratio (hedged)", _pinball_ratio,
           GEOMETRIC_MEAN, "pinball_ratio", yearly=True, hedged_only=True),
    Metric("acerbi_szekely", "Acerbi-Szekely Z2 median", _acerbi_szekely, MEDIAN, measures=_ES),
    Metric("acerbi_szekely_fail", "Acerbi-Szekely", partial(_acerbi_szekely, pvalue=True),
           SHARE_FAILING, "acerbi_szekely_p", measures=_ES),
    Metric("fz_loss", "Fissler-Ziegel loss", _fz_loss, measures=_ES),
    Metric("fz_difference", "Fissler-Ziegel difference", _fz_difference, measures=_ES),
    Metric("mcs_pvalue", "Confidence set p-value", None, measures=_BOTH),
    Metric("oracle_error", "Error against the oracle", _against_oracle, measures=_BOTH),
    Metric("oracle_bias", "Bias against the oracle", partial(_against_oracle, signed=True),
           measures=_BOTH),
    Metric("negative_var", "Days with a negative VaR", _negative_var),
)
"""In the order in which they are reported."""
# fmt: on

_OTHER_COLUMNS = (
    "underlying",
    "engine",
    "horizon",
    "level",
    "measure",
    "year",
    "statistic",
    "portfolio",
    "portfolios",
    "family",
    "side",
    "days",
    "breaches",
)
"""The tables' columns that are no metrics. A user's metric may not take their names."""


class OwnMetric:
    """The base class of a user's own metric.

    Attributes:
        label: for people; by default its name.
        measure: ``var`` computes it at each level of VaR, and ``es`` in the test of ES at 97.5%.
        aggregation: over portfolios: ``mean``, ``median``, ``geometric_mean``, or
            ``share_failing`` for the p-values of a test.
    """

    label: str = ""
    measure: Measure = "var"
    aggregation: str = "mean"

    def __call__(self, record: TrackRecord) -> Floats | None:
        """Return a finite value for each of the P portfolios, or None if it does not apply."""
        raise NotImplementedError


@dataclass(frozen=True)
class Scoring:
    """The metrics of one backtest, and the families of portfolios that count as hedged."""

    metrics: tuple[Metric, ...] = METRICS
    hedged_families: tuple[str, ...] = HEDGED_FAMILIES

    @classmethod
    def of(cls, metrics: Mapping[str, OwnMetric], families: Mapping[str, PortfolioFamily]) -> Self:
        """Add a user's metrics and hedged families, each by its name, after the built-in ones."""
        rows = list(METRICS)
        for name, metric in metrics.items():
            row = _user_metric(name, metric)
            taken = set(_OTHER_COLUMNS)
            for earlier in rows:
                taken |= {earlier.name, earlier.column}
            if row.name in taken or row.column in taken:
                raise InputError(f"backtest.metrics: the name {name} is taken. Choose another.")
            rows.append(row)
        hedged = [name for name, family in families.items() if family.hedged]
        return cls(tuple(rows), (*HEDGED_FAMILIES, *hedged))

    def columns(
        self, record: TrackRecord, measure: Measure, yearly: bool = False
    ) -> dict[str, np.ndarray]:
        """Return, by column, the (P,) values of the metrics that apply to ``record``.

        Metrics that share a column share its function too, which is called once.

        Args:
            yearly: compute only the metrics that are given for each calendar year.
        """
        functions = {}
        for metric in self.metrics:
            is_wanted = measure in metric.measures and (metric.yearly or not yearly)
            if is_wanted and metric.function is not None:
                functions[metric.column] = metric.function
        by_column = {column: function(record) for column, function in functions.items()}
        return {column: values for column, values in by_column.items() if values is not None}


def _user_metric(name: str, metric: OwnMetric) -> Metric:
    """Turn a user's metric into a row of the table, whose function checks each of its results."""
    key = f"backtest.metrics.{name}"
    if not isinstance(metric, OwnMetric):
        raise InputError(f"{key} must be an object of a subclass of OwnMetric.")
    is_reserved = name.startswith("oracle_") or name.endswith(("_low", "_high"))
    if is_reserved or not re.fullmatch(r"[A-Za-z]\w*", name):
        raise InputError(
            f"{key}: a name has letters, digits and _. It cannot begin with oracle_, or end as an "
            "interval does, in _low or _high."
        )
    if metric.aggregation not in _AGGREGATIONS:
        raise InputError(f"{key}: aggregation must be one of {', '.join(_AGGREGATIONS)}.")
    if metric.measure not in _BOTH:
        raise InputError(f"{key}: measure must be var or es.")
    aggregation = _AGGREGATIONS[metric.aggregation]

    def checked(record: TrackRecord) -> Floats | None:
        result = metric(record)
        if result is None:
            return None
        values = np.asarray(result, np.float64)
        if values.shape != record.pnl.shape[1:]:
            raise InputError(
                f"{key} must give one value for each of {record.pnl.shape[1]} portfolios, and "
                f"gave the shape {values.shape}."
            )
        if not np.isfinite(values).all():
            raise NumericalError(f"{key} is not finite for some portfolio.")
        if aggregation is GEOMETRIC_MEAN and (values <= 0).any():
            raise NumericalError(f"{key} must be positive to have a geometric mean.")
        return values

    column = f"{name}_p" if aggregation is SHARE_FAILING else name
    return Metric(
        name=name,
        label=metric.label or name,
        function=checked,
        aggregation=aggregation,
        per_portfolio=column,
        measures=(metric.measure,),
    )
