"""A saved view of an experiment's runs, so that a link opens on useful columns and charts."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from nsde_risk.app.tracking.headline import headline_titles
from nsde_risk.app.tracking.store import HOST_TAG, ORDER_TAG, VERDICT_TAG, Store

if TYPE_CHECKING:
    from mlflow.entities import Run

_VIEW_KEY = "nsde-risk"
_LATEST_RUNS = 25
"""The view's metrics are chosen from this many of the latest runs."""
_MOST_METRIC_COLUMNS = 5
_MOST_CHARTS = 6
_LOSS_CURVES = ("loss/factors/val", "loss/joint/val")
# The widths of columns, in pixels.
_NAME_WIDTH = 260
_VERDICT_WIDTH = 280
_METRIC_WIDTH = 220


def runs_page(store: Store, experiment: str | None) -> str:
    """Save a view of the runs of ``experiment``, and return the path of its page in MLflow's UI.

    With None, the experiment is that of the latest run. A view is needed because MLflow's own page
    of an experiment opens on traces of language models. It is kept as a tag of the experiment,
    which is how MLflow's Share button keeps one.
    """
    runs = [run for run in store.latest(experiment, _LATEST_RUNS) if HOST_TAG in run.data.tags]
    if not runs:
        return "/#/experiments"
    experiment_id = runs[0].info.experiment_id
    view = _view([run for run in runs if run.info.experiment_id == experiment_id])
    with store.access():
        tag = f"mlflow.sharedViewState.{_VIEW_KEY}"
        store.client.set_experiment_tag(experiment_id, tag, json.dumps(view))
    query = f"viewStateShareKey={_VIEW_KEY}&workflowType=machine_learning"
    return f"/#/experiments/{experiment_id}/runs?{query}"


def _view(runs: "list[Run]") -> dict[str, Any]:
    """Return the state of MLflow's table and charts for these runs, given latest first."""
    titles = _metrics_to_show(runs)
    curves = [name for name in _LOSS_CURVES if any(name in run.data.metrics for run in runs)]
    name_column = "attributes.`Run Name`"
    verdict_column = f"tags.`{VERDICT_TAG}`"
    metric_columns = [f"metrics.`{name}`" for name in list(titles)[:_MOST_METRIC_COLUMNS]]
    widths = {name_column: _NAME_WIDTH, verdict_column: _VERDICT_WIDTH}
    widths |= dict.fromkeys(metric_columns, _METRIC_WIDTH)
    return {
        # MLflow folds a sweep's jobs away in any order by date, and a link cannot unfold them.
        "orderByKey": f"tags.`{ORDER_TAG}`",
        "orderByAsc": False,
        "selectedColumns": [verdict_column, *metric_columns],
        "columnOrder": [name_column, verdict_column, *metric_columns],
        "columnWidths": widths,
        "runsHiddenMode": "FIRST_20_RUNS",
        "isAccordionReordered": True,
        "compareRunSections": [
            {"uuid": _VIEW_KEY, "name": "Headline", "display": True, "isReordered": True}
        ],
        "compareRunCharts": _charts(titles, curves),
    }


def _metrics_to_show(runs: "list[Run]") -> dict[str, str]:
    """Return the titles of the latest job's leading metrics, by their names."""
    job = next((run.data for run in runs if "factors/mape" in run.data.metrics), runs[0].data)
    engines = job.params.get("engines", "").strip("[]").split(",")
    titles = headline_titles(list(job.metrics), engines)
    if titles:
        return titles
    # A run of an earlier release, or of the factors alone, has no headline metrics.
    ratios = sorted(name for name in job.metrics if name.endswith("/h1/var99/pinball_ratio"))
    names = ratios or [f"factors/{name}" for name in ("mape", "pda", "psas")]
    return {name: name for name in names}


def _charts(titles: Mapping[str, str], curves: list[str]) -> list[dict[str, Any]]:
    """Return a bar chart for each of the first metrics, and a line chart for each loss curve."""
    charts: list[dict[str, Any]] = [
        {"type": "BAR", "metricKey": name, "displayName": titles[name]}
        for name in list(titles)[: _MOST_CHARTS - len(curves)]
    ]
    charts += [
        {
            "type": "LINE",
            "metricKey": name,
            "xAxisKey": "step",
            "scaleType": "linear",
            "lineSmoothness": 0,
        }
        for name in curves
    ]
    for number, chart in enumerate(charts):
        chart["uuid"] = f"{_VIEW_KEY}-{number}"
        chart["metricSectionId"] = _VIEW_KEY
        chart["deleted"] = False
        chart["isGenerated"] = False
    return charts
