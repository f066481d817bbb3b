"""The commands that need no Hydra: ``var``, ``simulate`` and ``repair`` over the Python API."""

import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nsde_risk import api
from nsde_risk.app.config.locations import Locations
from nsde_risk.app.config.words import parse_words
from nsde_risk.app.console import logging_to, render, shown
from nsde_risk.app.tracking.store import Store
from nsde_risk.errors import InputError
from nsde_risk.tables.writing import check_output, write_table
from nsde_risk.validation import bind, build, convert, parameters, refuse_unknown

_RUN_ID = re.compile(r"[0-9a-f]{32}")


def var(words: Sequence[str]) -> None:
    arguments, out, locations = _read(api.value_at_risk, words)
    if out.exists() and not out.is_dir():
        raise InputError(f"out={out} is a file; give a folder.")
    with logging_to(), _model_folder(arguments.pop("model"), locations) as model:
        risk = api.value_at_risk(model, **arguments)
        risk.write(out)
    print(f"{risk}\n\nWrote {shown(out / 'risk.json')} and its tables.")


def simulate(words: Sequence[str]) -> None:
    arguments, out, locations = _read(api.simulate, words)
    check_output(out)
    with logging_to(), _model_folder(arguments.pop("model"), locations) as model:
        paths = api.simulate(model, **arguments)
    write_table(paths, out)
    names, days = paths["underlying"].nunique(), paths["date"].nunique()
    print(f"Wrote {shown(out)}: {names:,} simulated paths of {days:,} days.")


def repair(words: Sequence[str]) -> None:
    arguments, out, _ = _read(_repair, words)
    check_output(out)
    with logging_to():
        result = _repair(**arguments)
    write_table(result.frame, out)
    print(render(result.summary.astype(str)))
    if len(result.quality):
        findings = result.quality.groupby(["check", "action"], as_index=False).agg(
            count=("count", "sum"), first_case=("detail", "first")
        )
        print(render(findings.astype(str)))
    print(f"The repair moved normalised prices by {result.cost:.6g} in all. Wrote {shown(out)}.")


def _repair(input: Any, use_spreads: bool = True, dataset: Any = None) -> Any:
    """``api.repair``, under the command's name for its first argument."""
    return api.repair(input, use_spreads=use_spreads, dataset=dataset)


def _read(job: Callable[..., Any], words: Sequence[str]) -> tuple[dict[str, Any], Path, Locations]:
    """A command's keys are the arguments of its function, ``out``, and where the runs are."""
    values = parse_words(words)
    refuse_unknown(values, [*parameters(job), "out", *parameters(Locations)])
    locations = build(Locations, {k: values.pop(k) for k in parameters(Locations) if k in values})
    out = values.pop("out", None)
    arguments = bind(job, values)
    if out is None:
        raise InputError("out=... is required.")
    return arguments, Path(convert(out, str, "out")).expanduser(), locations


@contextmanager
def _model_folder(model: Any, locations: Locations) -> Iterator[Path]:
    """A folder as it is, or the model of an MLflow run, fetched for as long as it is needed."""
    folder = Path(convert(model, str, "model")).expanduser()
    if folder.exists() or not _RUN_ID.fullmatch(model):
        yield folder
        return
    store = Store(locations.uri)
    with tempfile.TemporaryDirectory() as scratch:
        yield store.download_model(model, scratch)
