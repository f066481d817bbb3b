"""A sweep from start to end: its parent run in MLflow, its list of jobs, and its verdict."""

import json
import os
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from nsde_risk.app.comparing.publish import (
    PAGE,
    build_verdict,
    verdict_as_text,
    write_files,
    write_for_a_paper,
)
from nsde_risk.app.comparing.runs import FinishedRun
from nsde_risk.app.comparing.verdict import winners
from nsde_risk.app.config.job import Job
from nsde_risk.app.config.locations import without_password
from nsde_risk.app.console import display_path, logging_to
from nsde_risk.app.naming import run_description
from nsde_risk.app.task import JobOutcome, JobTask, ParentRun, closing_run
from nsde_risk.app.tracking.headline import OBJECTIVE
from nsde_risk.app.tracking.registry import alias_winner
from nsde_risk.app.tracking.run import TrackedRun
from nsde_risk.app.tracking.store import (
    FOLDER_TAG,
    NOTE_TAG,
    ORDER_TAG,
    SWEEP_TAG,
    SWEPT_TAG,
    VERDICT_TAG,
    Store,
    launch_order,
    now_in_milliseconds,
    order_tag,
)
from nsde_risk.errors import NsdeRiskError
from nsde_risk.report.comparison import Verdict

_ENDINGS = {"FINISHED": None, "FAILED": "See run.log.", "KILLED": "Its process was killed."}
"""How a trial's run can end, and the error to show if it has recorded none."""
_WORDS_OF_THE_SEARCH = ("search", "hydra", "-m", "--multirun", "tracking.name")
"""Words that start so are left out of the command that tests a search's best trial."""


class _JobsFailed(NsdeRiskError):
    """An error that only marks the parent run as failed, since each job has printed its own."""


def run_sweep(
    first_job: Job,
    task: JobTask,
    words: Sequence[str],
    launch: Callable[[JobTask], list[JobOutcome]],
) -> int:
    """Launch the jobs under one parent run, compare them, and return the exit status.

    Args:
        first_job: the job whose store, name, notes and tags the parent takes.
        words: the command line.
        launch: runs all the jobs with a task, and returns how each ended.
    """
    options = first_job.options
    started = now_in_milliseconds()
    kind = "search" if first_job.dataset.search else "sweep"
    swept = ", ".join(key.rpartition(".")[2] for key in task.swept)
    name = (options.tracking.name or f"{kind}: {swept}").rstrip(": ")
    tags = options.tracking.tags | {
        SWEEP_TAG: kind,
        ORDER_TAG: order_tag(started),
        NOTE_TAG: run_description(options.tracking.notes, words),
    }
    with logging_to():
        store = Store(options.uri, create=True)
        run = TrackedRun(store, options.experiment, name, tags, options.locks_dir)
        parent = ParentRun(store.uri, options.experiment, run.id, started)
        try:
            with closing_run(run, options.outputs):
                outcomes = launch(replace(task, parent=parent))
                if first_job.dataset.search:  # Optuna's sweeper keeps the outcomes to itself
                    outcomes = _trial_outcomes(store, parent)
                _list_jobs(outcomes)
                _publish_verdict(outcomes, run, first_job, task, words)
        except _JobsFailed:
            return 1
    return 0


def _publish_verdict(
    outcomes: Sequence[JobOutcome],
    parent_run: TrackedRun,
    first_job: Job,
    task: JobTask,
    words: Sequence[str],
) -> None:
    """Compare the jobs that finished, and put the verdict in files, the terminal and MLflow.

    Raises:
        _JobsFailed: if any job failed, once the verdict on the others is published.
    """
    options = first_job.options
    search = first_job.dataset.search
    finished = [outcome for outcome in outcomes if not outcome.error]
    if not finished:
        raise _JobsFailed("No job finished.")
    stores = _stores_by_run(finished)
    runs = [_fetch_run(store, run_id) for run_id, store in stores.items()]
    verdict = build_verdict(runs, stores, score=options.report.score)
    verdict = replace(verdict, failures=_describe_failures(outcomes))

    folder = Path(os.path.commonpath([outcome.folder.parent for outcome in outcomes]))
    page = folder / PAGE
    files = write_files(verdict, page)
    files += write_for_a_paper(verdict, page, options.report.formats)

    text = verdict_as_text(verdict)
    if search:
        text += f"\n{_describe_best_trial(runs, search.objective, task.scored_engine, words)}"
    store_keys = options.store_keys
    print(f"\n{text}\nPage:     {display_path(page)}")
    print(f"Metrics:  nsde-risk compare runs={display_path(folder)}{store_keys} format=text")
    winner_address = _alias_first_winner(verdict, runs, stores)
    if winner_address:
        print(f"Winner:   {winner_address}")
    print(f"MLflow:   nsde-risk ui{store_keys}   (run {parent_run.id})")

    finding = verdict.answer.finding
    description = run_description(options.tracking.notes, words, f"{finding}.\n\n{text}")
    parent_run.set_tags({VERDICT_TAG: finding, FOLDER_TAG: str(folder)})
    parent_run.set_tags({NOTE_TAG: description})
    parent_run.log_artifacts(files)
    if verdict.failures:
        raise _JobsFailed(" ".join(verdict.failures))


def _stores_by_run(outcomes: Sequence[JobOutcome]) -> dict[str, Store]:
    """Return each job's store by its run id. They differ if the sweep varies ``tracking.uri``."""
    uris = {outcome.uri for outcome in outcomes}
    stores = {uri: Store(uri) for uri in uris}
    return {outcome.run_id: stores[outcome.uri] for outcome in outcomes}


def _describe_failures(outcomes: Sequence[JobOutcome]) -> list[str]:
    """Return a sentence on how many jobs failed and one on each, or none if all finished."""
    failed = [
        f"#{number} {outcome.name}: {outcome.error}"
        for number, outcome in enumerate(outcomes)
        if outcome.error
    ]
    if not failed:
        return []
    return [f"{len(failed)} of {len(outcomes)} jobs failed, and are not in this verdict.", *failed]


def _alias_first_winner(
    verdict: Verdict, runs: Sequence[FinishedRun], stores: Mapping[str, Store]
) -> str | None:
    """Give the registry's alias to the winner's model, and return its address.

    Returns None unless some model has won with the engine that it answers with.
    """
    for engine, run_ids in winners(verdict, runs):
        address = alias_winner(stores[run_ids[0]], run_ids, engine)
        if address:
            return address
    return None


def _fetch_run(store: Store, run_id: str) -> FinishedRun:
    with store.access():
        return FinishedRun.from_mlflow(store.client.get_run(run_id))


def _trial_outcomes(store: Store, parent: ParentRun) -> list[JobOutcome]:
    """Read from the store how each trial of a search ended, in the order of the trials."""
    runs = []
    for status in _ENDINGS:
        runs += store.runs(status, parent.experiment, parent.run_id)
    return [
        JobOutcome(
            name=run.info.run_name,
            folder=Path(run.data.tags[FOLDER_TAG]),
            error=run.data.tags.get("error", _ENDINGS[run.info.status]),
            run_id=run.info.run_id,
            uri=store.uri,
            objective=run.data.metrics.get(OBJECTIVE) if run.info.status == "FINISHED" else None,
        )
        for run in sorted(runs, key=launch_order)
    ]


def _list_jobs(outcomes: Sequence[JobOutcome]) -> None:
    """Print how many jobs finished, and a line on each."""
    failed = sum(bool(outcome.error) for outcome in outcomes)
    print(f"\n{len(outcomes) - failed} of {len(outcomes)} jobs finished.")
    for number, outcome in enumerate(outcomes):
        score = "" if outcome.objective is None else f"  objective {outcome.objective:.5g}"
        print(f"  #{number} {'FAILED  ' if outcome.error else 'finished'} {outcome.name}{score}")
        if outcome.error:
            print(f"       {outcome.error}")


def _describe_best_trial(
    trials: Sequence[FinishedRun], objective: str, engine: str, words: Sequence[str]
) -> str:
    """Return the lowest score of a search, and the command that tests that trial's settings."""
    best = min(trials, key=lambda trial: trial.metrics[OBJECTIVE])
    # A parameter has every digit, where the swept value is shortened. A group has no parameter.
    swept_values = json.loads(best.tags[SWEPT_TAG])
    best_values = {key: best.params.get(key, value) for key, value in swept_values.items()}
    overrides = []
    for word in words:
        override = word.lstrip("+")
        key = override.split("=")[0]
        if not override.startswith(_WORDS_OF_THE_SEARCH) and key not in best_values:
            overrides.append(word)
    overrides += [f"{key}={value}" for key, value in best_values.items()]
    command = shlex.join(["nsde-risk", "run", *overrides])
    return (
        f"The lowest {objective} objective of {engine} is {best.metrics[OBJECTIVE]:.5g}. "
        f"Test it with:\n  {without_password(command)}\n"
    )
