"""``nsde-risk rerun``: repeat a run from its record, and say what has changed since."""

import logging
import tempfile
from collections.abc import Sequence
from pathlib import Path

from nsde_risk.app.cli.run import check, run
from nsde_risk.app.config.job import Job
from nsde_risk.app.config.locations import Locations, absolute
from nsde_risk.app.config.own_engines import split_config_dirs
from nsde_risk.app.config.words import parse_words
from nsde_risk.app.folder import FORECAST_FILES
from nsde_risk.app.rerunning.changes import changes_since, forecast_changes
from nsde_risk.app.rerunning.replay import RERUN_TAG, RecordedRun
from nsde_risk.app.tracking.store import FOLDER_TAG, Store
from nsde_risk.errors import InputError
from nsde_risk.validation import build

_STORE_KEYS = ("home=", "tracking.uri=")


def rerun(words: Sequence[str]) -> int:
    """Repeat the run that the first word names, with any overrides, and return the exit status."""
    config_dirs, words = split_config_dirs(words)
    if not words or not _names_a_run(words[0]):
        raise InputError(
            "Name the run first, as in `nsde-risk rerun RUN_ID seed=1`. Keys: those of `run`."
        )
    name, *overrides = words
    store_words = [word for word in overrides if word.startswith(_STORE_KEYS)]
    locations = build(Locations, parse_words(store_words))
    store = Store(locations.uri)
    record = RecordedRun.fetch(store, name, absolute(locations.home) / "outputs" / "records")
    command = record.command(config_dirs, overrides)

    jobs = _checked_quietly(command)
    print(f"Repeating run {record.id}: {record.name}")
    for line in changes_since(record, jobs[0]):
        print(f"  {line}", flush=True)
    earlier_repeats = _repeats(store, record)
    status = run(command)
    new_repeats = _repeats(store, record) - earlier_repeats
    if len(new_repeats) == 1:
        _, folder = new_repeats.pop()
        _compare_forecasts(store, record, folder)
    return status


def _names_a_run(word: str) -> bool:
    """Tell whether a word is a folder, of any name, or else neither a flag nor ``key=value``."""
    return Path(word).is_dir() or not (word.startswith("-") or "=" in word)


def _checked_quietly(command: Sequence[str]) -> list[Job]:
    """Return the command's jobs without their warnings, which ``run`` will give again."""
    logging.disable(logging.WARNING)
    try:
        return check(command)
    finally:
        logging.disable(logging.NOTSET)


def _repeats(store: Store, record: RecordedRun) -> set[tuple[str, Path]]:
    """Return the id and the folder of each finished repeat of the recorded run."""
    return {
        (each.info.run_id, Path(each.data.tags[FOLDER_TAG]))
        for each in store.runs("FINISHED")
        if each.data.tags.get(RERUN_TAG) == record.id
    }


def _compare_forecasts(store: Store, record: RecordedRun, folder: Path) -> None:
    """Print how the forecasts in a repeat's ``folder`` differ from those of the recorded run."""
    with tempfile.TemporaryDirectory() as scratch:
        for name in FORECAST_FILES.values():
            earlier = store.download(record.id, name, Path(scratch))
            if earlier is not None and (folder / name).exists():
                print(f"{name}: {forecast_changes(earlier, folder / name)}")
