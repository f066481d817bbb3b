"""The commands that need no Hydra: ``var``, ``hedge``, ``simulate`` and ``repair``."""

import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from nsde_risk import api
from nsde_risk.app.cli import chart_workers
from nsde_risk.app.config.locations import Locations, absolute
from nsde_risk.app.config.own_engines import split_config_dirs, with_engine
from nsde_risk.app.config.words import parse_words
from nsde_risk.app.console import logging_to, render, shown
from nsde_risk.errors import InputError
from nsde_risk.io.tables.writing import check_output, write_table
from nsde_risk.report.book_files import write_report
from nsde_risk.store.saved import SavedModel
from nsde_risk.validation import bind, build, convert, parameters, refuse_unknown

LIMIT_BROKEN = 3
LIMIT_UNCHECKED = 4
"""Exit statuses under ``fail_on_limit``. The results have been written, unlike after an error."""

_RUN = re.compile(r"(?P<id>[0-9a-f]{32})|runs:/(?P<address>[0-9a-f]{32})/model")


def var(words: Sequence[str]) -> int:
    return _book_command(words, api.value_at_risk)


def hedge(words: Sequence[str]) -> int:
    return _book_command(words, api.hedge)


def _book_command(words: Sequence[str], job: Callable[..., Any]) -> int:
    """Write and print a book's risk, and return the exit status."""
    config_dirs, words = split_config_dirs(words)
    arguments, out, locations = _read(words, job, {"model": None}, {"fail_on_limit": False})
    fail_on_limit = arguments.pop("fail_on_limit")
    if fail_on_limit and arguments.get("limits") is None:
        raise InputError("fail_on_limit needs limits=...")
    if out.exists() and not out.is_dir():
        raise InputError(f"out={out} is a file; give a folder.")
    with logging_to(), _days_cached(arguments, locations):
        risk = job(**_with_model(arguments, job, locations, config_dirs))
        write_report(risk, out, chart_workers())
    files = "trades.csv, risk.json" if risk.hedge else "risk.json"
    print(f"{risk}\n\nWrote {shown(out / 'report.html')}, with {files} and the tables beside it.")
    if fail_on_limit and risk.limits_broken:
        return LIMIT_BROKEN
    return LIMIT_UNCHECKED if fail_on_limit and risk.limits_unchecked else 0


def simulate(words: Sequence[str]) -> None:
    config_dirs, words = split_config_dirs(words)
    arguments, out, locations = _read(words, api.simulate)
    as_arrays = out.suffix.lower() == ".npz" and not out.is_dir()
    if not as_arrays:
        check_output(out)
    with logging_to(), _days_cached(arguments, locations):
        arguments = _with_model(arguments, api.simulate, locations, config_dirs)
        if as_arrays:
            underlying = arguments.pop("underlyings", None)
            arrays = api.simulate_arrays(**arguments, underlying=underlying)
            arrays.save(out)
            print(f"Wrote {shown(out)}: {arrays}.")
            return
        paths = api.simulate(**arguments)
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


def _read(
    words: Sequence[str],
    job: Callable[..., Any],
    defaults: Mapping[str, Any] | None = None,
    switches: Mapping[str, bool] | None = None,
) -> tuple[dict[str, Any], Path, Locations]:
    """A command's keys are the arguments of its function, ``out``, and where the runs are.

    Args:
        switches: further keys of the command's own, with their defaults. They join the arguments.
    """
    switches = switches or {}
    values = {**(defaults or {}), **switches, **parse_words(words)}
    refuse_unknown(values, [*parameters(job), *switches, "out", *parameters(Locations)])
    locations = build(Locations, {k: values.pop(k) for k in parameters(Locations) if k in values})
    out = values.pop("out", None)
    switched = {key: convert(values.pop(key), bool, key) for key in switches}
    arguments = bind(job, values) | switched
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


def _with_model(
    arguments: Mapping[str, Any],
    job: Callable[..., Any],
    locations: Locations,
    config_dirs: Sequence[Path],
) -> dict[str, Any]:
    """The arguments with the model loaded, and the class of the user's engine supplied to it."""
    saved = SavedModel()
    served = None
    if arguments["model"] is not None:
        saved, served = _load(convert(arguments["model"], str, "model"), locations)
    usual = served or parameters(job)["engine"].default
    engine = convert(arguments.get("engine", usual), str, "engine")
    return {**arguments, "model": with_engine(saved, engine, config_dirs), "engine": engine}


def _load(model: str, locations: Locations) -> tuple[SavedModel, str | None]:
    """The model of a folder, a run or a registry address, and the engine that a version serves."""
    folder = Path(model).expanduser()
    run = _RUN.fullmatch(model)
    if folder.exists() or not (run or model.startswith("models:")):
        return api.load_model(folder), None
    from nsde_risk.app.tracking.registry import ENGINE_TAG, find_version
    from nsde_risk.app.tracking.store import Store

    store = Store(locations.uri)
    served = None
    if run:
        run_id = run["id"] or run["address"]
    else:
        version = find_version(store, model)
        run_id = version.run_id
        served = version.tags.get(ENGINE_TAG)
    with tempfile.TemporaryDirectory() as scratch:
        return api.load_model(store.download_model(run_id, scratch)), served
