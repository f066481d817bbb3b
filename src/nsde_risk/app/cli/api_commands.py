"""The commands that need no Hydra: ``var``, ``hedge``, ``simulate`` and ``repair``."""

import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from nsde_risk import api
from nsde_risk.app.cli import chart_workers
from nsde_risk.app.config.locations import Locations, absolute
from nsde_risk.app.config.words import parse_words
from nsde_risk.app.console import logging_to, render, shown
from nsde_risk.errors import InputError
from nsde_risk.report.book_files import write_report
from nsde_risk.tables.writing import check_output, write_table
from nsde_risk.validation import bind, build, convert, parameters, refuse_unknown

_RUN_ID = re.compile(r"[0-9a-f]{32}")


def var(words: Sequence[str]) -> None:
    _book_command(words, api.value_at_risk)


def hedge(words: Sequence[str]) -> None:
    _book_command(words, api.hedge)


def _book_command(words: Sequence[str], job: Callable[..., Any]) -> None:
    arguments, out, locations = _read(words, job)
    if out.exists() and not out.is_dir():
        raise InputError(f"out={out} is a file; give a folder.")
    with (
        logging_to(),
        _days_cached(arguments, locations),
        _model_folder(arguments.pop("model"), locations) as model,
    ):
        risk = job(model, **arguments)
        write_report(risk, out, chart_workers())
    files = "trades.csv, risk.json" if risk.hedge else "risk.json"
    print(f"{risk}\n\nWrote {shown(out / 'report.html')}, with {files} and the tables beside it.")


def simulate(words: Sequence[str]) -> None:
    arguments, out, locations = _read(words, api.simulate)
    check_output(out)
    with (
        logging_to(),
        _days_cached(arguments, locations),
        _model_folder(arguments.pop("model"), locations) as model,
    ):
        paths = api.simulate(model, **arguments)
    write_table(paths, out)
    names, days = paths["underlying"].nunique(), paths["date"].nunique()
    print(f"Wrote {shown(out)}: {names:,} simulated paths of {days:,} days.")


def repair(words: Sequence[str]) -> None:
    arguments, out, _ = _read(words, _repair)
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


def _read(words: Sequence[str], job: Callable[..., Any]) -> tuple[dict[str, Any], Path, Locations]:
    """A command's keys are the arguments of its function, ``out``, and where the runs are."""
    values = parse_words(words)
    refuse_unknown(values, [*parameters(job), "out", *parameters(Locations)])
    locations = build(Locations, {k: values.pop(k) for k in parameters(Locations) if k in values})
    out = values.pop("out", None)
    arguments = bind(job, values)
    if out is None:
        raise InputError("out=... is required.")
    return arguments, Path(convert(out, str, "out")).expanduser(), locations


def _days_cached(arguments: dict[str, Any], locations: Locations) -> AbstractContextManager[None]:
    """The days of a market's chains are kept where runs keep theirs by default."""
    if arguments.get("market") is None:
        return nullcontext()
    from nsde_risk.api.market import cached_markets
    from nsde_risk.app.cache import StageCache

    return cached_markets(StageCache(absolute(locations.home) / "outputs" / "cache"))


@contextmanager
def _model_folder(model: Any, locations: Locations) -> Iterator[Path]:
    """A folder as it is, or the model of an MLflow run, fetched for as long as it is needed."""
    folder = Path(convert(model, str, "model")).expanduser()
    if folder.exists() or not _RUN_ID.fullmatch(model):
        yield folder
        return
    from nsde_risk.app.tracking.store import Store

    store = Store(locations.uri)
    with tempfile.TemporaryDirectory() as scratch:
        yield store.download_model(model, scratch)
