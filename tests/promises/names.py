"""Every public name, gathered as a user meets it, so that this runs on any release.

A name is one line of text. A promise is kept while its line is still found.
"""

import dataclasses
import inspect
import io
import json
import re
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module, resources
from pathlib import Path

import pandas as pd
import yaml

import nsde_risk
from nsde_risk.app.cli import dispatch

MODULES = (
    "nsde_risk",
    "nsde_risk.api",
    "nsde_risk.data.synthetic",
    "nsde_risk.pricing.surface",
    "nsde_risk.pricing.heston",
    "nsde_risk.pricing.vix",
    "nsde_risk.scenarios.engine",
)
ENGINES = (
    *("nsde", "nsde_adaptive", "nsde_stable"),
    *("fhs_heston", "fhs_iv", "hs_iv", "fhs_scaled", "oracle"),
)
SMALL_JOB = (
    "dataset=synthetic_small",
    "dataset.start=2017-11-01",
    "dataset.end=2019-01-15",
    "dataset.underlyings=[SYN1]",
    "dataset.days=[30,91,182]",
    "dataset.deltas=[0.2,0.35,0.5,0.65,0.8]",
    "budget=smoke",
    "dynamics.width=16",
    "dynamics.index_width=8",
    "secondary.count=3",
    "backtest.levels=[0.99]",
    "engines=[nsde,fhs_iv]",
    "horizons=d1",
    "report.enabled=false",
)
"""The run that is kept whole."""
FULL_JOB = (
    *SMALL_JOB,
    "dataset.test_start=2018-12-01",
    "dataset.end=2019-01-31",
    f"engines=[{','.join(ENGINES)}]",
    "engine.oracle.scenarios=500",
    "engine.fhs_heston.window=250",
    "backtest.levels=[0.99,0.95]",
    "horizons=d1_d5",
    "report.enabled=true",
)
"""One that writes every kind of metric, table and figure."""
LISTED_JOB = (
    "dataset=synthetic_chains",
    "dataset.start=2017-12-01",
    "dataset.end=2019-01-15",
    "dataset.underlyings=[SYN1]",
    "engines=[fhs_iv]",
    "backtest.levels=[0.99]",
    "horizons=d1",
    "report.enabled=false",
)
"""One that writes those of listed contracts."""
BOOK = pd.DataFrame(
    {
        "underlying": "SYN1",
        "type": ["call", "put", "future"],
        "expiry": ["2019-04-18", "2019-06-21", "2019-03-15"],
        "strike": [2100.0, 1900.0, None],
        "quantity": [10, -5, 2],
        "multiplier": 100,
        "portfolio": ["a", "b", "b"],
    }
)


def command(*words, status=0):
    """What a command line prints."""
    text = io.StringIO()
    with redirect_stdout(text), redirect_stderr(io.StringIO() if status == 0 else text) as errors:
        assert dispatch([str(word) for word in words]) == status, errors.getvalue()
    return text.getvalue()


def commands():
    for name in re.findall(r"^  (\w+)  ", command("--help"), re.MULTILINE):
        yield name
        if name != "run":
            keys = command(name, "zzzzzz=1", status=1).split("Keys: ")[1]
            yield from (f"{name} {key}" for key in re.findall(r"\w+", keys))


def config():
    """Each option of each group, and each key with its default."""
    root = Path(str(resources.files("nsde_risk.conf")))
    yield from (file.relative_to(root).as_posix() for file in root.rglob("*.yaml"))
    for dataset in "synthetic", "synthetic_chains", "files":
        values = _flat(yaml.safe_load(command("run", f"dataset={dataset}", "--cfg", "job")))
        for key, value in values.items():
            yield f"{dataset}: {key}" + ("" if key == "home" else f" = {json.dumps(value)}")


def python():
    """Each public function, class, member and argument, with the argument's place and default."""
    for name in MODULES:
        module = import_module(name)
        own = [key for key, item in vars(module).items() if _defined_in(item, name)]
        own += re.findall(r"^([A-Z][A-Z_]*)\b.*=", inspect.getsource(module), re.MULTILINE)
        for key in getattr(module, "__all__", own):
            if not key.startswith("_"):
                yield from _describe(f"{name}.{key}", getattr(module, key))
    for file in Path(str(resources.files("nsde_risk.conf"))).rglob("*.yaml"):
        for module, key in re.findall(r"_target_: (nsde_risk\S*)\.(\w+)", file.read_text()):
            yield from _arguments(f"{module}.{key}", getattr(import_module(module), key))


def outputs(home):
    """The files, columns, metrics and MLflow records of each command. They are written in home."""
    from mlflow import MlflowClient

    folder, out, book = home / "full", home / "out", home / "book.csv"
    store = f"tracking.uri={home}/mlruns", "tracking.experiment=promises"
    command("run", *FULL_JOB, *store, f"home={home}", f"hydra.run.dir={folder}")
    yield from _files("run", folder)
    yield from (f"run/settings.yaml: {key}" for key in _flat(_read(folder / "settings.yaml")))

    client = MlflowClient(f"sqlite:///{home}/mlruns/mlflow.db")
    run = client.get_run(_read(folder / "run.json")["run_id"])
    # Only metrics that metrics.json lacks are listed again.
    absent = _read(folder / "metrics.json").keys() - run.data.metrics.keys()
    yield f"mlflow lacks these metrics of metrics.json: {sorted(absent)}"
    yield from (f"mlflow param: {key}" for key in run.data.params)
    yield from (f"mlflow tag: {key}" for key in run.data.tags if not key.startswith("mlflow."))
    yield from (f"mlflow artifact: {item.path}" for item in client.list_artifacts(run.info.run_id))

    BOOK.to_csv(book, index=False)
    command("var", f"model={folder}", f"book={book}", f"out={out}/var")
    BOOK.drop(columns=["quantity", "portfolio"]).to_csv(home / "instruments.csv", index=False)
    questions = "stress_period=[2018-01-02,2018-12-31]", "replay=2018-06-01", f"what_if={book}"
    hedged = f"instruments={home}/instruments.csv", "max_cost=1000", f"out={out}/hedge"
    command("hedge", f"model={folder}", f"book={book}", *questions, *hedged)
    command("simulate", f"model={folder}", "days=2", f"out={out}/simulate.csv")
    command("repair", f"input={out}/simulate.csv", f"out={out}/repair.csv")
    command("compare", f"runs={folder}", *store, f"out={out}/compare.csv")
    yield from _files("out", out)
    for style, between in ("markdown", "|"), ("latex", "&"):
        lines = command("compare", f"runs={folder}", *store, f"format={style}").splitlines()
        header = next(line for line in lines if between in line).removesuffix("\\\\")
        yield from (f"compare {style}: {cell.strip()}" for cell in header.split(between) if cell)

    command("run", *LISTED_JOB, *store, f"home={home}", f"hydra.run.dir={home}/listed")
    yield from _files("listed", home / "listed")

    market = nsde_risk.synthetic_market(start="2017-11-01", end="2019-01-15", small=True)
    yield from (f"synthetic_market(): {column}" for column in market)
    model = nsde_risk.load_model(folder)
    results = {
        "load_model": model,
        "load_model().model": model.model,
        "market_sde": nsde_risk.market_sde(model),
        "value_at_risk": nsde_risk.value_at_risk(model, BOOK),
        "repair": nsde_risk.repair(out / "simulate.csv"),
        "run_backtest": nsde_risk.run_backtest(
            market, "2019-01-08", engines="fhs_iv", horizons=[1]
        ),
    }
    for name, result in results.items():
        called = name if "(" in name else f"{name}()"
        yield from (f"{called}.{key}" for key in dir(result) if not key.startswith("_"))
    yield from (f"run_backtest().tables: {key}" for key in results["run_backtest"].tables)


def _files(label, folder):
    for path in folder.rglob("*"):
        name = f"{label}/{path.relative_to(folder).as_posix()}"
        if path.is_dir() or ".hydra" in name:
            continue
        yield name
        if path.suffix in (".csv", ".parquet"):
            table = pd.read_csv(path, nrows=0) if path.suffix == ".csv" else pd.read_parquet(path)
            yield from (f"{name}: {column}" for column in table)
        elif path.suffix == ".json":
            yield from (f"{name}: {key}" for key in _read(path))


def _read(path):
    text = path.read_text(encoding="utf-8")
    return json.loads(text) if path.suffix == ".json" else yaml.safe_load(text)


def _flat(tree, prefix=""):
    flat = {}
    for key, value in tree.items():
        nested = isinstance(value, dict) and value
        flat |= _flat(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def _defined_in(item, module):
    # A compiled kernel is internal, wherever it stands.
    plain = inspect.isfunction(item) or inspect.isclass(item)
    return plain and item.__module__ == module


def _describe(name, item):
    yield name
    if inspect.isfunction(item) or (inspect.isclass(item) and dataclasses.is_dataclass(item)):
        yield from _arguments(name, item)
    if inspect.isclass(item):
        for key, member in vars(item).items():
            if not key.startswith("_"):
                yield from _describe(f"{name}.{key}", getattr(member, "__func__", member))


def _arguments(name, target):
    """The count of required arguments is a promise too: one more would break every call."""
    declared = inspect.signature(target).parameters.values()
    named = [p for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    yield f"{name} requires {sum(p.default is p.empty for p in named)}"
    for place, parameter in enumerate(named):
        default = parameter.default
        shown = f"={default!r}" if isinstance(default, str | int | float | tuple | None) else ""
        yield f"{name}({parameter.name}{shown})"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name}({parameter.name}) is argument {place + 1}"
