"""From the daily scores of scenarios to metrics, ratios with intervals, and PIT histograms."""

import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd

from nsde_risk.backtest.assessment import BASELINE
from nsde_risk.backtest.resampling import DateBootstrap, can_resample, interval
from nsde_risk.backtest.simulator.scenario_scores import SCORES
from nsde_risk.backtest.simulator.shape import SERIES
from nsde_risk.backtest.summary import Evaluation, safe_names
from nsde_risk.backtest.tables import RUN_KEY

logger = logging.getLogger(__name__)

SIMULATOR = "simulator"
"""The word that begins the names of these metrics and tables."""
DAYS_TABLE = f"{SIMULATOR}_days"
SCORES_TABLE = f"{SIMULATOR}_scores"
PIT_TABLE = f"{SIMULATOR}_pit"
PIT_BINS = 10

_RESAMPLES = 1000


def summarise_scores(days: pd.DataFrame) -> Evaluation:
    """Return the mean of each score, its ratio to the baseline's, and the histograms of the PITs.

    Args:
        days: ``underlying`` and ``engine``, then the columns of ``ScenarioScorer.table``.
    """
    days = _finite_cases(days)
    if days.empty:
        return Evaluation({}, {})
    rows = []
    for (underlying, horizon), case in days.groupby(["underlying", "horizon"], sort=False):
        for row in _mean_scores(case, horizon):
            rows.append({"underlying": underlying, "horizon": horizon, **row})
    scores = pd.DataFrame(rows)
    scores = scores[[*RUN_KEY, *(name for name in scores if name not in RUN_KEY)]]
    histograms = pd.DataFrame(_pit_histograms(days))
    tables = {SCORES_TABLE: scores, PIT_TABLE: histograms, DAYS_TABLE: days}
    return Evaluation(_flat_metrics(scores, histograms), tables)


def _finite_cases(days: pd.DataFrame) -> pd.DataFrame:
    """Leave out each run in which some score is no number, since its means would flatter it."""
    if days.empty:
        return days
    is_finite = np.isfinite(days.filter(items=SCORES)).all(axis=1)
    is_whole = is_finite.groupby([days[name] for name in RUN_KEY]).transform("all")
    for case in days[~is_finite].drop_duplicates(RUN_KEY).itertuples():
        logger.warning(
            "%s: the %d-day scenarios of %s are not scored, as some are not finite on %s.",
            case.underlying,
            case.horizon,
            case.engine,
            case.date.date(),
        )
    return days[is_whole].reset_index(drop=True)


def _mean_scores(case: pd.DataFrame, horizon: int) -> Iterator[dict[str, object]]:
    """Yield a row for each engine and score, on one underlying at one horizon."""
    by_engine = dict(iter(case.groupby("engine", sort=False)))
    baseline = by_engine.get(BASELINE)
    weights = None
    if baseline is not None and len(by_engine) > 1 and can_resample(len(baseline), horizon):
        bootstrap = DateBootstrap(len(baseline), horizon, _RESAMPLES, seed=0)
        weights = bootstrap.weights(np.ones(len(baseline), bool))
    for score in case.filter(items=SCORES):
        for engine, rows in by_engine.items():
            daily = rows[score].to_numpy()
            row = {"engine": engine, "score": score, "days": len(daily), "mean": daily.mean()}
            if baseline is not None and baseline[score].mean() > 0:
                baseline_daily = baseline[score].to_numpy()
                row["ratio"] = daily.mean() / baseline_daily.mean()
                if weights is not None and (weights @ baseline_daily).all():
                    row |= interval("ratio", (weights @ daily) / (weights @ baseline_daily))
            yield row


def _pit_histograms(days: pd.DataFrame) -> Iterator[dict[str, object]]:
    """Yield the share of days in each bin of the PIT, for each run and series."""
    for case, rows in days.groupby(RUN_KEY, sort=False):
        labels = dict(zip(RUN_KEY, case, strict=True))
        for series in SERIES:
            if f"pit_{series}" not in rows:
                continue
            counts, edges = np.histogram(rows[f"pit_{series}"], PIT_BINS, range=(0, 1))
            for count, low, high in zip(counts, edges[:-1], edges[1:], strict=True):
                span = {"low": round(low, 6), "high": round(high, 6)}
                yield {**labels, "series": series, **span, "share": count / len(rows)}


def _flat_metrics(scores: pd.DataFrame, histograms: pd.DataFrame) -> dict[str, float]:
    """Name every number, as in ``simulator/SYN1/fhs_iv/h1/energy_score``."""
    underlyings = safe_names(scores["underlying"])
    engines = safe_names(scores["engine"])

    def prefix(underlying: str, engine: str, horizon: int) -> str:
        return f"{SIMULATOR}/{underlyings[underlying]}/{engines[engine]}/h{horizon}"

    metrics = {}
    for row in scores.to_dict("records"):
        name = f"{prefix(row['underlying'], row['engine'], row['horizon'])}/{row['score']}"
        metrics[name] = float(row["mean"])
        for figure in "ratio", "ratio_low", "ratio_high":
            if pd.notna(row.get(figure)):
                metrics[f"{name}_{figure}"] = float(row[figure])
    by_histogram = histograms.groupby([*RUN_KEY, "series"], sort=False)
    for (underlying, engine, horizon, series), bins in by_histogram:
        # The share of days that would have to change bins to make the histogram flat.
        distance = (bins["share"] - 1 / PIT_BINS).abs().sum() / 2
        metrics[f"{prefix(underlying, engine, horizon)}/pit_distance_{series}"] = float(distance)
    return metrics
