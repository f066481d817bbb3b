"""The guide's trainable engine, metric and portfolios, from the command line."""

import json
import shutil
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest

import nsde_risk as nr
from nsde_risk.app.console import ProgressReporter
from tests import guide
from tests.app.helpers import BOOK, TINY, TINY_MARKET

pytestmark = pytest.mark.slow

JOB = (
    *TINY_MARKET,
    *("budget=smoke", "dynamics.epochs=8", "dynamics.learning_rate=0.01", "horizons=d1"),
    *("engines=[learned_scale,fhs_iv]", "engine.learned_scale.width=8", "train=needed"),
    *("report.enabled=false", "tracking.experiment=own"),
)


@pytest.fixture(scope="module")
def conf(tmp_path_factory):
    folder = tmp_path_factory.mktemp("my_conf")
    guide.write_engine(folder)
    BOOK.to_csv(folder / "book.csv", index=False)
    sys.modules.pop("learned_scale", None)
    yield folder
    sys.modules.pop("learned_scale", None)


@pytest.fixture(scope="module")
def sweep(cli, conf):
    return cli.run("--config-dir", conf, "-m", "seed=0,1", *JOB).check()


def var(cli, conf, out, model, *words):
    return cli("var", f"model={model}", f"book={conf}/book.csv", f"out={out}", *words)


def risk(out):
    return json.loads((out / "risk.json").read_text())


def test_the_example_is_small():
    assert len(guide.example("Your own engine").splitlines()) < 100


def test_each_seed_is_trained_pruned_and_has_its_losses_in_mlflow(cli, sweep):
    curves = []
    for job in sweep.job(0), sweep.job(1):
        run_id = cli.tracked(job).info.run_id
        points = cli.store.client.get_metric_history(run_id, "loss/learned_scale/scale/val")
        curves.append([point.value for point in sorted(points, key=lambda point: point.step)])
        assert job.metrics["sparsity/learned_scale/scale"] == 0.5
        assert job.built.count("learned_learned_scale") == 1
        assert not [name for name in job.metrics if name.startswith(("factors/", "loss/adaptive"))]
    assert len(curves[0]) == len(curves[1]) == 8 and curves[0] != curves[1]
    assert "warning" not in sweep.err


def test_a_key_that_its_learner_does_not_read_trains_nothing_again(cli, conf, sweep):
    again = cli.run("--config-dir", conf, *JOB, "engine.learned_scale.window=200").check()
    assert again.built == ["forecasts"]
    assert again.metrics.items() >= {
        (name, value) for name, value in sweep.job(0).metrics.items() if name.startswith("loss/")
    }


def test_an_interrupted_training_resumes_from_its_checkpoint(cli, conf, tmp_path, monkeypatch):
    def interrupt(_, task, done, total):
        if (task, done) == ("network learned_scale/scale", 6):
            raise KeyboardInterrupt

    words = "--config-dir", conf, *JOB, "seed=7", "tracking.experiment=resumed"
    with monkeypatch.context() as patch:
        patch.setattr(ProgressReporter, "progress", interrupt)
        assert cli.run(*words).status == 130
    resumed = cli.run(*words).check()
    assert "Resuming training" in resumed.log
    assert resumed.metrics == cli.run(*words, f"cache.dir={tmp_path}").check().metrics


def test_its_saved_model_gives_the_var_that_its_backtest_gave(cli, conf, tmp_path):
    words = f"backtest.book={conf}/book.csv", "tracking.experiment=own book"
    tested = cli.run("--config-dir", conf, *JOB, *words).check()
    rows = tested.forecasts.query("engine == 'learned_scale' and level == 0.99")
    row = rows[rows.date == "2019-01-22"].iloc[0]
    asked = "--config-dir", conf, "engine=learned_scale", "date=2019-01-22"
    var(cli, conf, tmp_path, tested.folder, *asked).check()
    assert risk(tmp_path)["engine"] == "learned_scale"
    assert risk(tmp_path)["var"] == pytest.approx(row["var"], rel=1e-5)


def test_every_command_uses_it_and_none_needs_torch(cli, conf, sweep, tmp_path):
    model = sweep.job(0).folder
    # The run's own copy of the source does as well as the folder that it came from.
    own = "--config-dir", model / "source", f"model={model}", "engine=learned_scale"
    (tmp_path / "index.csv").write_text("underlying,type\nSYN1,underlying\n")
    hedge = "hedge", *own, f"book={conf}/book.csv", f"instruments={tmp_path}/index.csv"
    script = (
        "import sys; from nsde_risk.app.cli import dispatch; assert dispatch(sys.argv[1:]) == 0; "
        "assert 'torch' not in sys.modules"
    )
    command = [sys.executable, "-c", script, *hedge, f"out={tmp_path}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    # Only spot moves, so the index takes away most of the risk.
    assert risk(tmp_path)["hedge"]["es"] < 0.2 * risk(tmp_path)["es"]

    cli("simulate", *own, "days=3", "paths=2", f"out={tmp_path}/paths.csv").check()
    assert pd.read_csv(tmp_path / "paths.csv").spot.nunique() == 6


def test_without_its_engine_a_model_says_what_to_supply(cli, conf, sweep, tmp_path):
    model = sweep.job(0).folder
    message = var(cli, conf, tmp_path, model, "engine=learned_scale").refusal()
    assert "learned_scale.LearnedScale" in message and "--config-dir" in message
    elsewhere = var(cli, conf, tmp_path, model, "engine=learned_scale", "--config-dir", tmp_path)
    assert "neither that class nor engine/learned_scale.yaml" in elsewhere.refusal()
    message = var(cli, conf, tmp_path, model).refusal()
    assert "not been trained for the engine nsde_adaptive" in message and "learned_scale" in message
    var(cli, conf, tmp_path, model, "engine=fhs_iv").check()


def test_loading_and_saving_again_import_nothing_and_lose_nothing(conf, sweep, tmp_path):
    script = (
        "import sys, nsde_risk as nr; nr.save_model(nr.load_model(sys.argv[1]), sys.argv[2]); "
        "assert 'learned_scale' not in sys.modules"
    )
    # The module is within reach, in the working directory.
    model = sweep.job(0).folder / "model"
    subprocess.run([sys.executable, "-c", script, model, tmp_path], cwd=conf, check=True)
    for name in "manifest.json", "arrays.safetensors":
        assert (tmp_path / name).read_bytes() == (model / name).read_bytes()


def test_an_edited_engine_draws_a_warning(cli, conf, sweep, tmp_path, monkeypatch):
    edited = shutil.copytree(conf, tmp_path / "conf")
    with (edited / "learned_scale.py").open("a") as file:
        file.write("# edited\n")
    monkeypatch.delitem(sys.modules, "learned_scale")
    words = "--config-dir", edited, "engine=learned_scale"
    var(cli, conf, tmp_path, sweep.job(0).folder, *words).check()
    assert any("LearnedScale has changed" in warning for warning in risk(tmp_path)["warnings"])


def test_the_run_keeps_its_source_and_the_libraries_versions(cli, conf, sweep, tmp_path):
    run_id = cli.tracked(sweep.job(0)).info.run_id
    for artifact in "source", "tables":
        cli.store.client.download_artifacts(run_id, artifact, str(tmp_path))
    source = (tmp_path / "source" / "learned_scale.py").read_text()
    assert source == (conf / "learned_scale.py").read_text()
    libraries = pd.read_csv(tmp_path / "tables" / "libraries.csv", dtype=str, index_col="library")
    assert libraries.version["torch"] == version("torch")


def test_its_registered_model_predicts_in_a_process_that_lacks_the_source(cli, conf, sweep):
    job = sweep.job(1)
    query = f"run_id = '{cli.tracked(job).info.run_id}'"
    (registered,) = cli.store.client.search_model_versions(query)
    script = (
        "import sys, mlflow.pyfunc, pandas; model = mlflow.pyfunc.load_model(sys.argv[1]); "
        "print(*model.predict(pandas.read_csv(sys.argv[2])).iloc[0][['engine', 'var']])"
    )
    command = [sys.executable, "-c", script, registered.source, conf / "book.csv"]
    done = subprocess.run(command, cwd=job.folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    expected = nr.value_at_risk(job.folder, BOOK, engine=sys.modules["learned_scale"].LearnedScale)
    engine, number = done.stdout.split()
    assert engine == "learned_scale" and float(number) == pytest.approx(expected.var)


def test_by_default_the_standard_models_are_saved_beside_it_and_reported(cli, conf):
    words = *TINY, "engines=[learned_scale]", "report.enabled=true", "tracking.experiment=beside"
    # With this many epochs and threads, other processes train and diagnose the paper's model.
    result = cli.run("--config-dir", conf, *words, "dynamics.epochs=20", "threads=2").check()
    assert list(nr.load_model(result.folder).learned) == ["nsde", "nsde_adaptive", "learned_scale"]
    assert (result.folder / "figures" / "losses_of_learned_scale.png").exists()
    assert f"engine=learned_scale --config-dir {conf}" in result.out


def test_a_metric_and_a_family_are_one_class_and_one_key_each(cli, reference, tmp_path):
    (tmp_path / "desk.py").write_text(guide.example("Your own metric or portfolios"))
    metric = "backtest.metrics.worst_excess._target_=desk.WorstExcess"
    family = "backtest.families.straddle._target_=desk.Straddles"
    scored = cli.run("--config-dir", tmp_path, *TINY, metric).check()
    assert scored.built == [] and scored.metrics.items() > reference.metrics.items()
    rows = scored.forecasts.query("engine == 'nsde' and horizon == 1 and level == 0.95")
    excess = (-rows.pnl - rows["var"]).clip(lower=0).groupby([rows.portfolio, rows.side]).max()
    name = "backtest/SYN1/nsde/h1/var95/worst_excess"
    assert cli.tracked(scored).data.metrics[name] == pytest.approx(excess.median(), rel=1e-5)
    assert excess.median() > 0

    held = cli.run("--config-dir", tmp_path, *TINY, family, "report.enabled=true").check()
    del sys.modules["desk"]
    rows = held.forecasts.query("engine == 'nsde' and horizon == 1 and level == 0.99")
    pnl = rows.query("side == 'long'").pivot(index="date", columns="portfolio", values="pnl")
    (hedged_call,) = [name for name in pnl if name.startswith("30-day delta-hedged")]
    np.testing.assert_allclose(pnl["straddle: 30 days"], 2 * pnl[hedged_call], rtol=1e-5)
    families = pd.read_csv(held.folder / "tables" / "families.csv").query("family == 'straddle'")
    assert len(families)
    np.testing.assert_allclose(families.pinball_ratio_hedged, families.pinball_ratio, rtol=1e-12)
    assert "could not be drawn" not in held.err and (held.folder / "source" / "desk.py").exists()
