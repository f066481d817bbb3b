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
from nsde_risk.app.console import display_path, logging_to, render_table
from nsde_risk.errors import InputError
from nsde_risk.io.tables.writing import check_output, write_table
from nsde_risk.report.book_files import write_report
from nsde_risk.store.saved import SavedModel
from nsde_risk.validation import bind, build, convert, parameters, refuse_unknown

LIMIT_BROKEN = 3
LIMIT_UNCHECKED = 4
"""Exit statuses under ``fail_on_limit``. The results have been written, unlike after an error."""

_RUN_ADDRESS = re.compile(r"(?P<id>[0-9a-f]{32})|runs:/(?P<address>[0-9a-f]{32})/model")


def var(words: Sequence[str]) -> int:
    """Measure a book's risk, write its report, and return the exit status."""
    return _book_command(words, api.value_at_risk)


def hedge(words: Sequence[str]) -> int:
    """Find the trades that minimise a book's ES, write the report, and return the exit status."""
    return _book_command(words, api.hedge)


def _book_command(words: Sequence[str], function: Callable[..., Any]) -> int:
    """Call an API function on a book, write and print its result, and return the exit status."""
    config_dirs, words = split_config_dirs(words)
    arguments, out, locations = _read_keys(
        words, function, defaults={"model": None}, switches={"fail_on_limit": False}
    )
    fail_on_limit = arguments.pop("fail_on_limit")
    if fail_on_limit and arguments.get("limits") is None:
        raise InputError("fail_on_limit needs limits=...")
    if out.exists() and not out.is_dir():
        raise InputError(f"out={out} is a file; give a folder.")
    with logging_to(), _market_cache(arguments, locations):
        risk = function(**_with_model(arguments, function, locations, config_dirs))
        write_report(risk, out, chart_workers())
    files = "trades.csv, risk.json" if risk.hedge else "risk.json"
    page = display_path(out / "report.html")
    print(f"{risk}\n\nWrote {page}, with {files} and the tables beside it.")
    if fail_on_limit and risk.limits_broken:
        return LIMIT_BROKEN
    if fail_on_limit and risk.limits_unchecked:
        return LIMIT_UNCHECKED
    return 0


def simulate(words: Sequence[str]) -> None:
    """Simulate market paths, and write them as a table, or as arrays if ``out`` ends in .npz."""
    config_dirs, words = split_config_dirs(words)
    arguments, out, locations = _read_keys(words, api.simulate)
    as_arrays = out.suffix.lower() == ".npz" and not out.is_dir()
    if not as_arrays:
        check_output(out)
    with logging_to(), _market_cache(arguments, locations):
        arguments = _with_model(arguments, api.simulate, locations, config_dirs)
        if as_arrays:
            underlying = arguments.pop("underlyings", None)
            arrays = api.simulate_arrays(**arguments, underlying=underlying)
            arrays.save(out)
            print(f"Wrote {display_path(out)}: {arrays}.")
            return
        paths = api.simulate(**arguments)
    write_table(paths, out)
    path_count = paths["underlying"].nunique()
    day_count = paths["date"].nunique()
    print(f"Wrote {display_path(out)}: {path_count:,} simulated paths of {day_count:,} days.")


def repair(words: Sequence[str]) -> None:
    """Remove static arbitrage from quotes, write them, and print what was found."""
    arguments, out, _ = _read_keys(words, _repair)
    check_output(out)
    with logging_to():
        result = _repair(**arguments)
    write_table(result.frame, out)
    print(render_table(result.summary.astype(str)))
    if len(result.quality):
        findings = result.quality.groupby(["check", "action"], as_index=False).agg(
            count=("count", "sum"), first_case=("detail", "first")
        )
        print(render_table(findings.astype(str)))
    file = display_path(out)
    print(f"The repair moved normalised prices by {result.cost:.6g} in all. Wrote {file}.")


def _repair(input: Any, use_spreads: bool = True, dataset: Any = None) -> Any:
    """Call ``api.repair``. This signature gives the command its keys, such as ``input``."""
    return api.repair(input, use_spreads=use_spreads, dataset=dataset)


def _read_keys(
    words: Sequence[str],
    function: Callable[..., Any],
    defaults: Mapping[str, Any] | None = None,
    switches: Mapping[str, bool] | None = None,
) -> tuple[dict[str, Any], Path, Locations]:
    """Check a command's words against the signature of the function that does its work.

    Args:
        defaults: values for arguments that the function requires and the command does not.
        switches: boolean keys that only the command has, with their defaults.

    Returns:
        The function's arguments together with the switches; ``out``; and where the runs are.
    """
    switches = switches or {}
    values = {**(defaults or {}), **switches, **parse_words(words)}
    refuse_unknown(values, [*parameters(function), *switches, "out", *parameters(Locations)])
    location_values = {key: values.pop(key) for key in parameters(Locations) if key in values}
    locations = build(Locations, location_values)
    out = values.pop("out", None)
    switch_values = {key: convert(values.pop(key), bool, key) for key in switches}
    arguments = bind(function, values) | switch_values
    if out is None:
        raise InputError("out=... is required.")
    return arguments, Path(convert(out, str, "out")).expanduser(), locations


def _market_cache(arguments: dict[str, Any], locations: Locations) -> AbstractContextManager[None]:
    """Return a context in which the prepared days of ``market=`` go to the runs' default cache."""
    if arguments.get("market") is None:
        return nullcontext()
    from nsde_risk.api.market import cached_markets
    from nsde_risk.app.cache import StageCache

    return cached_markets(StageCache(absolute(locations.home) / "outputs" / "cache"))


def _with_model(
    arguments: Mapping[str, Any],
    function: Callable[..., Any],
    locations: Locations,
    config_dirs: Sequence[Path],
) -> dict[str, Any]:
    """Return the arguments with the model loaded, and the class of a user's engine supplied to it.

    Without ``engine=``, the engine is that of a registered version, or else the function's default.
    """
    saved = SavedModel()
    served_engine = None
    if arguments["model"] is not None:
        saved, served_engine = _load_model(convert(arguments["model"], str, "model"), locations)
    default_engine = served_engine or parameters(function)["engine"].default
    engine = convert(arguments.get("engine", default_engine), str, "engine")
    return {**arguments, "model": with_engine(saved, engine, config_dirs), "engine": engine}


def _load_model(model: str, locations: Locations) -> tuple[SavedModel, str | None]:
    """Load the model of a folder, of a run's id or of an address in MLflow's registry.

    Returns:
        The model, and the engine that it serves if it comes from the registry, or else None.
    """
    folder = Path(model).expanduser()
    run_address = _RUN_ADDRESS.fullmatch(model)
    is_in_mlflow = run_address or model.startswith("models:")
    if folder.exists() or not is_in_mlflow:
        return api.load_model(folder), None
    from nsde_risk.app.tracking.registry import ENGINE_TAG, find_version
    from nsde_risk.app.tracking.store import Store

    store = Store(locations.uri)
    served_engine = None
    if run_address:
        run_id = run_address["id"] or run_address["address"]
    else:
        version = find_version(store, model)
        run_id = version.run_id
        served_engine = version.tags.get(ENGINE_TAG)
    with tempfile.TemporaryDirectory() as scratch:
        return api.load_model(store.download_model(run_id, scratch)), served_engine
