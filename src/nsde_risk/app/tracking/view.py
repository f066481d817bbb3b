"""A saved view of an experiment's runs, so that a link opens on useful columns and charts."""

import json
from typing import TYPE_CHECKING, Any

from nsde_risk.app.tracking.headline import by_interest
from nsde_risk.app.tracking.store import HOST_TAG, ORDER_TAG, VERDICT_TAG, Store

if TYPE_CHECKING:
    from mlflow.entities import Run

_KEY = "nsde-risk"
_LATEST, _COLUMNS, _CHARTS = 25, 5, 6


def runs_page(store: Store, experiment: str | None) -> str:
    """The path of the runs of ``experiment``, or else of that with the latest run.

    MLflow's own page of an experiment opens on traces of language models. The view is kept as
    a tag of the experiment, which is how MLflow's Share button keeps one.
    """
    latest = store.latest(experiment, _LATEST)
    if not (runs := [run for run in latest if HOST_TAG in run.data.tags]):
        return "/#/experiments"
    number = runs[0].info.experiment_id
    view = _view([run for run in runs if run.info.experiment_id == number])
    with store.access():
        store.client.set_experiment_tag(number, f"mlflow.sharedViewState.{_KEY}", json.dumps(view))
    return f"/#/experiments/{number}/runs?viewStateShareKey={_KEY}&workflowType=machine_learning"


def _view(runs: "list[Run]") -> dict[str, Any]:
    job = next((run.data for run in runs if "factors/mape" in run.data.metrics), runs[0].data)
    engines = job.params.get("engines", "").strip("[]").split(",")
    titles = by_interest(list(job.metrics), engines)
    names = list(titles) or _without_headline(list(job.metrics))
    curves = [
        name
        for name in ("loss/factors/val", "loss/joint/val")
        if any(name in run.data.metrics for run in runs)
    ]
    charts: list[dict[str, Any]] = [
        {"type": "BAR", "metricKey": name, "displayName": titles.get(name, name)}
        for name in names[: _CHARTS - len(curves)]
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
    metrics = [f"metrics.`{name}`" for name in names[:_COLUMNS]]
    verdict = f"tags.`{VERDICT_TAG}`"
    return {
        # MLflow folds a sweep's jobs away in any order by date, and a link cannot unfold them.
        "orderByKey": f"tags.`{ORDER_TAG}`",
        "orderByAsc": False,
        "selectedColumns": [verdict, *metrics],
        "columnOrder": ["attributes.`Run Name`", verdict, *metrics],
        "columnWidths": {"attributes.`Run Name`": 260, verdict: 280} | dict.fromkeys(metrics, 220),
        "runsHiddenMode": "FIRST_20_RUNS",
        "isAccordionReordered": True,
        "compareRunSections": [
            {"uuid": _KEY, "name": "Headline", "display": True, "isReordered": True}
        ],
        "compareRunCharts": [
            chart
            | {
                "uuid": f"{_KEY}-{i}",
                "metricSectionId": _KEY,
                "deleted": False,
                "isGenerated": False,
            }
            for i, chart in enumerate(charts)
        ],
    }


def _without_headline(names: list[str]) -> list[str]:
    """For a run of the factors alone, or of an earlier release."""
    ratios = sorted(name for name in names if name.endswith("/h1/var99/pinball_ratio"))
    return ratios or [f"factors/{name}" for name in ("mape", "pda", "psas")]
