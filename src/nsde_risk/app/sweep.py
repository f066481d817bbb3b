"""A sweep from start to end: its parent run in MLflow, its list of jobs, and its verdict."""

import json
import os
import shlex
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from nsde_risk.app.comparing.publish import (
    PAGE,
    as_text,
    verdict_of,
    write_files,
    write_for_a_paper,
)
from nsde_risk.app.comparing.runs import Result
from nsde_risk.app.comparing.verdict import winners
from nsde_risk.app.config.job import Job
from nsde_risk.app.config.locations import without_password
from nsde_risk.app.console import logging_to, shown
from nsde_risk.app.naming import description
from nsde_risk.app.task import Outcome, Parent, Task, closing
from nsde_risk.app.tracking.headline import OBJECTIVE
from nsde_risk.app.tracking.registry import name_winner
from nsde_risk.app.tracking.run import TrackedRun
from nsde_risk.app.tracking.store import (
    FOLDER_TAG,
    NOTE_TAG,
    ORDER_TAG,
    SWEEP_TAG,
    SWEPT_TAG,
    VERDICT_TAG,
    Store,
    order_tag,
    place_of,
)
from nsde_risk.errors import NsdeRiskError
from nsde_risk.report.comparison import Verdict

_ENDINGS = {"FINISHED": None, "FAILED": "See run.log.", "KILLED": "Its process was killed."}
"""How a trial's run can end, and the error to show if it has recorded none."""


class _JobsFailed(NsdeRiskError):
    """Each job has said why, so this only fails the parent run."""


def run_sweep(
    first: Job, task: Task, words: Sequence[str], launch: Callable[[Task], list[Outcome]]
) -> int:
    """Launch the jobs under one parent run, and compare them. Returns the exit status.

    Args:
        first: the job whose store, name, notes and tags the parent takes.
        words: the command line.
    """
    options, search, started = first.options, first.dataset.search, time.time_ns() // 10**6
    kind, notes = "search" if search else "sweep", options.tracking.notes
    name = options.tracking.name or f"{kind}: {', '.join(k.rpartition('.')[2] for k in task.swept)}"
    tags = {SWEEP_TAG: kind, ORDER_TAG: order_tag(started), NOTE_TAG: description(notes, words)}
    with logging_to():
        store, locks = Store(options.uri, create=True), options.cache_dir / "running"
        run = TrackedRun(
            store, options.experiment, name.rstrip(": "), options.tracking.tags | tags, locks
        )
        with suppress(_JobsFailed), closing(run, options.outputs):
            outcomes = launch(
                replace(task, parent=Parent(store.uri, options.experiment, run.id, started))
            )
            if search:  # Optuna's sweeper keeps the outcomes to itself
                outcomes = _trials(store, options.experiment, run.id)
            _list_jobs(outcomes)
            if not (finished := [outcome for outcome in outcomes if not outcome.error]):
                raise _JobsFailed("No job finished.")
            folder = Path(os.path.commonpath([outcome.folder.parent for outcome in outcomes]))
            stores = {uri: Store(uri) for uri in {outcome.uri for outcome in finished}}
            by_run = {outcome.run_id: stores[outcome.uri] for outcome in finished}
            results = [_result(own, run_id) for run_id, own in by_run.items()]
            verdict = verdict_of(results, by_run, score=options.report.score)
            verdict = replace(verdict, failures=_failures(outcomes))
            files, text = write_files(verdict, folder / PAGE), as_text(verdict)
            files += write_for_a_paper(verdict, folder / PAGE, options.report.formats)
            if search:
                text += f"\n{_best_trial(results, search.objective, task, words)}"
            print(f"\n{text}\nPage:     {shown(files[0])}")
            print(
                f"Metrics:  nsde-risk compare runs={shown(folder)}{options.store_keys} format=text"
            )
            if address := _alias_winner(verdict, results, by_run):
                print(f"Winner:   {address}")
            print(f"MLflow:   nsde-risk ui{options.store_keys}   (run {run.id})")
            run.set_tags({VERDICT_TAG: verdict.answer.finding, FOLDER_TAG: str(folder)})
            run.set_tags(
                {NOTE_TAG: description(notes, words, f"{verdict.answer.finding}.\n\n{text}")}
            )
            run.log_artifacts(files)
            if verdict.failures:
                raise _JobsFailed(" ".join(verdict.failures))
            return 0
    return 1


def _failures(outcomes: Sequence[Outcome]) -> list[str]:
    """A sentence on how many jobs failed and one on each, or nothing if all have finished."""
    failed = [f"#{n} {each.name}: {each.error}" for n, each in enumerate(outcomes) if each.error]
    if not failed:
        return []
    return [f"{len(failed)} of {len(outcomes)} jobs failed, and are not in this verdict.", *failed]


def _alias_winner(
    verdict: Verdict, results: Sequence[Result], stores: Mapping[str, Store]
) -> str | None:
    """The address of the winner's model, if one won with the engine that it answers with."""
    for engine, run_ids in winners(verdict, results):
        if address := name_winner(stores[run_ids[0]], run_ids, engine):
            return address
    return None


def _result(store: Store, run_id: str) -> Result:
    with store.access():
        return Result.of(store.client.get_run(run_id))


def _trials(store: Store, experiment: str, parent: str) -> list[Outcome]:
    runs = [run for status in _ENDINGS for run in store.runs(status, experiment, parent)]
    return [
        Outcome(
            run.info.run_name,
            Path(run.data.tags[FOLDER_TAG]),
            run.data.tags.get("error", _ENDINGS[run.info.status]),
            run.info.run_id,
            store.uri,
            run.data.metrics.get(OBJECTIVE) if run.info.status == "FINISHED" else None,
        )
        for run in sorted(runs, key=place_of)
    ]


def _list_jobs(outcomes: Sequence[Outcome]) -> None:
    failed = sum(bool(outcome.error) for outcome in outcomes)
    print(f"\n{len(outcomes) - failed} of {len(outcomes)} jobs finished.")
    for number, outcome in enumerate(outcomes):
        score = "" if outcome.objective is None else f"  objective {outcome.objective:.5g}"
        print(f"  #{number} {'FAILED  ' if outcome.error else 'finished'} {outcome.name}{score}")
        if outcome.error:
            print(f"       {outcome.error}")


def _best_trial(results: Sequence[Result], objective: str, task: Task, words: Sequence[str]) -> str:
    """The lowest score, and the command that takes its settings to the test window."""
    best = min(results, key=lambda result: result.metrics[OBJECTIVE])
    # A parameter has every digit, where the swept value is shortened. A group has no parameter.
    typed = json.loads(best.tags[SWEPT_TAG])
    chosen = {key: best.params.get(key, value) for key, value in typed.items()}
    dropped = ("search", "hydra", "-m", "--multirun", "tracking.name")
    rest = [
        word
        for word in words
        if not word.lstrip("+").startswith(dropped) and word.lstrip("+").split("=")[0] not in chosen
    ]
    command = shlex.join(["nsde-risk", "run", *rest, *(f"{k}={v}" for k, v in chosen.items())])
    return (
        f"The lowest {objective} objective of {task.scored} is {best.metrics[OBJECTIVE]:.5g}. "
        f"Test it with:\n  {without_password(command)}\n"
    )
