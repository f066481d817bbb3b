"""A run folder, a tracking store and a pyfunc that a release wrote, kept free of machine paths.

To freeze another release, add a folder's name to ``RELEASES``, and run this file with that
release's Python from the project's root: ``python -m tests.promises.released``. It writes the last
of those folders.
"""

import json
import os
import re
import shutil
import socket
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import nsde_risk
from tests.promises import names

RELEASES = tuple(Path(__file__).with_name(name) for name in ("frozen", "frozen_2"))
"""Oldest first: commits ad1cec6 and 828f4b8."""
HOME, HOST = "@HOME@", "@HOST@"
_BINARY = (".parquet", ".safetensors")
_PYFUNC = "mlruns/artifacts/{}/artifacts/model"


def thaw(release, home):
    """Put a release's run and its store under ``home``; give the run's folder and id."""
    folder = home / "outputs" / "run"
    _copy(release / "run", folder, lambda text: text.replace(HOME, str(home)))
    run_id = json.loads((folder / "run.json").read_text())["run_id"]
    pyfunc = home / _PYFUNC.format(run_id)
    shutil.copytree(folder, pyfunc.parent, ignore=shutil.ignore_patterns("model", "run.*"))
    _copy(release / "pyfunc", pyfunc, lambda text: text.replace(HOME, str(home)))
    shutil.copytree(folder / "model", pyfunc / "artifacts" / "model")
    script = (release / "mlflow.sql").read_text(encoding="utf-8").replace(HOME, str(home))
    with closing(sqlite3.connect(home / "mlruns" / "mlflow.db")) as database:
        database.executescript(script)
    return folder, run_id


def numbers(release):
    return json.loads((release / "numbers.json").read_text())


def prediction(home, run_id):
    """What the registered model of a run says of the book."""
    import mlflow.pyfunc
    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{home}/mlruns/mlflow.db")
    (registered,) = client.search_model_versions(f"run_id = '{run_id}'")
    return mlflow.pyfunc.load_model(registered.source).predict(names.BOOK)


def risks(folder, **options):
    """The value, VaR and ES of the book, by engine and horizon."""
    found = {}
    for engine in names.ENGINES[:-1]:
        for horizon in 1, 5:
            risk = nsde_risk.value_at_risk(
                folder, names.BOOK, engine=engine, horizon=horizon, **options
            )
            found[f"{engine} {horizon}"] = [risk.value, risk.var, risk.es]
    return found


def fingerprint_of_a_file(release, home):
    """The tag ``data.fingerprint`` of a run on the frozen quotes."""
    from mlflow import MlflowClient

    quotes = release / "surfaces.csv.gz"
    words = "dataset=files", f"dataset.paths=['{quotes}']", "dataset.test_start=2019-01-01"
    folder = home / "files"
    options = "engines=[]", "secondary=none", "report.enabled=false", "factors=statistical"
    names.command("run", *words, *options, f"home={home}", f"hydra.run.dir={folder}")
    run_id = json.loads((folder / "run.json").read_text())["run_id"]
    client = MlflowClient(f"sqlite:///{home}/mlruns/mlflow.db")
    return client.get_run(run_id).data.tags["data.fingerprint"]


def _copy(source, target, edit, skip=()):
    for file in source.rglob("*"):
        relative = file.relative_to(source)
        if file.is_file() and not set(skip) & set(relative.parts):
            (target / relative).parent.mkdir(parents=True, exist_ok=True)
            if file.suffix in _BINARY:
                shutil.copy(file, target / relative)
            else:
                text = edit(file.read_text(encoding="utf-8"))
                (target / relative).write_text(text, encoding="utf-8", newline="")


def _freeze(release, home):
    def anonymous(text):
        text = text.replace(str(home), HOME).replace(f"'{socket.gethostname()}'", f"'{HOST}'")
        text = re.sub(r"nsde-risk @ \S+", "nsde-risk", text)
        return text.replace(str(Path(nsde_risk.__file__).parent), f"{HOME}/nsde_risk")

    folder = home / "outputs" / "run"
    names.command("run", *names.SMALL_JOB, f"home={home}", f"hydra.run.dir={folder}")
    run_id = json.loads((folder / "run.json").read_text())["run_id"]
    pyfunc = home / _PYFUNC.format(run_id)
    _copy(folder, release / "run", anonymous, skip=(".hydra", "run.log", "portfolios.csv"))
    _copy(pyfunc, release / "pyfunc", anonymous, skip=("artifacts", "__pycache__"))
    with closing(sqlite3.connect(home / "mlruns" / "mlflow.db")) as database:
        (release / "mlflow.sql").write_text(anonymous("\n".join(database.iterdump())) + "\n")

    points = {"days": (30, 91), "deltas": (0.3, 0.5, 0.7), "underlyings": ("SYN1",)}
    quotes = nsde_risk.synthetic_market(start="2017-12-01", end="2019-01-04", **points)
    packing = {"method": "gzip", "mtime": 0}
    quotes.round(5).to_csv(release / "surfaces.csv.gz", index=False, compression=packing)
    earlier = {}
    for other in RELEASES[:-1]:
        its_run = thaw(other, home / other.name)[1]
        earlier[other.name] = prediction(home / other.name, its_run).to_dict("list")
    found = {
        "risks": risks(folder),
        "pyfunc": prediction(home, run_id).to_dict("list"),
        "earlier_pyfuncs": earlier,
        "file_fingerprint": fingerprint_of_a_file(release, home),
    }
    (release / "numbers.json").write_text(json.dumps(found, indent=2) + "\n")
    kinds = {"commands": names.commands(), "config": names.config(), "python": names.python()}
    for kind, lines in (kinds | {"outputs": names.outputs(home)}).items():
        (release / f"{kind}.txt").write_text("".join(f"{line}\n" for line in sorted(set(lines))))


if __name__ == "__main__":
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    shutil.rmtree(RELEASES[-1], ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        _freeze(RELEASES[-1], Path(scratch).resolve())
