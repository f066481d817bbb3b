"""What differs between a recorded run and its repeat, in words."""

import filecmp
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from nsde_risk.app.config.defaults import as_text
from nsde_risk.app.config.job import Job
from nsde_risk.app.console import display_path
from nsde_risk.app.fingerprint import code_version
from nsde_risk.app.folder import SOURCE
from nsde_risk.app.rerunning.replay import MOST_LISTED, RecordedRun
from nsde_risk.app.sources import library_versions
from nsde_risk.app.tracking.record import RunOrigins, own_code_digest
from nsde_risk.app.tracking.store import CODE_TAG, COMMIT_TAG, DATA_TAG, OWN_CODE_TAG, short_digest
from nsde_risk.validation import flatten

_AMOUNTS = ("var", "es", "pnl")
"""The columns of a forecast's numbers. All others say what was forecast."""


def changes_since(record: RecordedRun, job: Job) -> list[str]:
    """Return a line each on the data, the code and the libraries, and one on changed settings.

    Args:
        job: the job that is about to repeat the recorded run.
    """
    now = RunOrigins.from_job(job, module_dirs=())
    changes = {
        "Data": _data_changes(record, job, now),
        "Code": _code_changes(record, job, now),
        "Libraries": _library_changes(record),
    }
    lines = [f"{topic}: {'; '.join(found) or 'the same'}." for topic, found in changes.items()]
    settings = list(_setting_changes(record, job))
    if settings:
        lines.append(f"Settings: {_join_first(settings)}.")
    return lines


def forecast_changes(earlier: Path, later: Path) -> str:
    """Say how two files of forecasts differ. They are read a column at a time.

    A difference is the mean absolute change of an amount, over its earlier mean absolute size.
    """

    def columns(name: str) -> list:
        return [pq.read_table(file, columns=[name])[name] for file in (earlier, later)]

    shared = set(pq.read_schema(earlier).names) & set(pq.read_schema(later).names)
    for name in shared - set(_AMOUNTS):
        then, now = columns(name)
        if not then.equals(now):
            return "these are not the dates, engines, levels or portfolios of the recorded run."
    differences = []
    for name in _AMOUNTS:
        then, now = (column.to_numpy() for column in columns(name))
        if not np.array_equal(then, now):
            share = np.abs(now - then).mean() / np.abs(then).mean()
            differences.append(f"{name} by {100 * share:.2g}%")
    if not differences:
        return "identical to the recorded run's."
    return f"differs from the recorded run's, on average in {', '.join(differences)}."


def _data_changes(record: RecordedRun, job: Job, now: RunOrigins) -> Iterator[str]:
    """Yield a phrase on each input that is not, or may not be, as it was in the recorded run."""
    if record.tags.get(DATA_TAG) != job.dataset.fingerprint:
        yield "the quotes have changed, or the curves or events beside them"
    if record.origins is None:
        yield from (f"{key} may have changed, as no digest was recorded" for key in now.files)
        return
    for key, digest in record.origins.files.items():
        if now.files.get(key) != digest:
            yield f"the file of {key} has changed"


def _code_changes(record: RecordedRun, job: Job, now: RunOrigins) -> Iterator[str]:
    """Yield a phrase on the product's code if it has changed, and on the user's own."""
    then = record.origins
    if then is None:  # an earlier release recorded only a digest that covers the libraries too
        product_changed = record.tags.get(CODE_TAG) != code_version()
    else:
        product_changed = then.product != now.product
    if product_changed:
        commit = record.tags.get(COMMIT_TAG)
        since = f" (the run had commit {short_digest(commit)})" if commit else ""
        yield f"nsde-risk has changed{since}"
    if then is None:
        return
    if record.tags.get(OWN_CODE_TAG) != own_code_digest(job):
        yield "your own code has changed"
        return
    copies = record.folder / SOURCE
    for copy in sorted(copies.rglob("*.py")):
        originals = [Path(folder) / copy.relative_to(copies) for folder in then.module_dirs]
        original = next((file for file in originals if file.is_file()), None)
        if original is not None and not filecmp.cmp(original, copy, shallow=False):
            yield f"{display_path(original)} has changed, but the run's own copy of it is used"


def _library_changes(record: RecordedRun) -> Iterator[str]:
    """Yield one phrase on the recorded libraries that have another version now, if any have."""
    if record.libraries is None:
        yield "not known, as the run recorded no versions"
        return
    then = dict(pd.read_csv(record.libraries, dtype=str, keep_default_na=False).to_numpy())
    now = dict(library_versions().to_numpy())
    changed = [
        f"{name} {then[name]} is now {now.get(name, 'gone')}"
        for name in then
        if then[name] != now.get(name)
    ]
    if changed:
        yield _join_first(changed)


def _setting_changes(record: RecordedRun, job: Job) -> Iterator[str]:
    """Yield a phrase on each key that both runs have, with different values."""
    now = flatten(job.parameters)
    for key, value in flatten(record.settings).items():
        if key in now and now[key] != value:
            yield f"{key} was {as_text(value)} and is {as_text(now[key])}"


def _join_first(items: list[str]) -> str:
    """Join the first items with commas, and count the rest."""
    text = ", ".join(items[:MOST_LISTED])
    rest = len(items) - MOST_LISTED
    return f"{text}, and {rest} more" if rest > 0 else text
