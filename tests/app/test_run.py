"""The main job, from the command line to the run folder and MLflow."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

from nsde_risk import load_model
from nsde_risk.market.synthetic import synthetic_surfaces
from tests.app.helpers import BOOK, MARKET, ROOT, TINY, TINY_MARKET, TINY_MODEL

pytestmark = pytest.mark.slow

EXTENDING = ROOT / "docs" / "guides" / "extending.md"

ENGINES = sorted(file.stem for file in (ROOT / "conf" / "engine").glob("*.yaml"))
KEY = ["date", "underlying", "engine", "horizon", "level", "portfolio", "side"]


@pytest.fixture(scope="module")
def quotes():
    return synthetic_surfaces(MARKET)


def files(path, frame=None):
    if frame is not None:
        frame.to_csv(path, index=False)
    return (
        "dataset=files",
        f"dataset.paths=['{path}']",
        "dataset.test_start=2019-01-01",
        *TINY_MODEL,
    )


def test_the_smoke_sweep_leaves_three_finished_runs_to_compare(cli):
    words = ("dataset=synthetic_small", "budget=smoke", "tracking.experiment=smoke")
    sweep = cli.run("-m", "experiment=nsde2,nsde3,nsde_joint", *words, "report.enabled=false")
    sweep.check()

    runs = cli.store.runs("FINISHED", "smoke")
    assert [run.info.run_name for run in runs] == ["nsde2", "nsde3", "nsde_joint"]
    # A job that changes only the paper's dynamics repeats no earlier stage and no other engine.
    assert sorted(sweep.job(2).built) == [
        "forecasts",
        "forecasts",
        "learned_nsde",
        "learned_nsde_filtered",
    ]
    assert "loss/joint/val" in runs[2].data.metrics and "sparsity/factors" in runs[0].data.metrics

    compared = cli("compare", f"runs={sweep.folder}", "format=csv").check()
    table = pd.read_csv(io.StringIO(compared.out))
    row = table[(table.experiment == "nsde3") & (table.engine == "nsde")].squeeze()
    assert row["coverage_mean"] == pytest.approx(
        sweep.job(1).metrics["backtest/SYN1/nsde/h1/var99/coverage_mean"]
    )
    assert {"factors.kinds", "dynamics.joint"} <= set(table) and not compared.err
    # The adaptive engine is as untouched by these experiments as the baselines are.
    ratios = pd.read_csv(sweep.folder / "comparison.csv").query("horizon == 1 and level == 0.99")
    varied = ["nsde"] * 3 + ["nsde_filtered"] * 3
    assert ratios.engine.tolist() == [*varied, "nsde_adaptive", "fhs_heston", "fhs_iv"]
    assert len([name for name in runs[0].data.metrics if "/" not in name]) == 14


def test_the_run_folder_and_mlflow_hold_the_same_results(cli, reference):
    run = cli.tracked(reference)
    client = cli.store.client
    assert run.info.status == "FINISHED"
    assert run.data.metrics == pytest.approx(reference.metrics)
    assert (
        run.data.params["dynamics.width"] == "16"
        and run.data.params["engine.nsde.anchor"] == "true"
    )
    assert len(run.data.tags["data.fingerprint"]) == 32
    assert ("mlflow.source.git.commit" in run.data.tags) == (ROOT / ".git").exists()
    artifacts = {item.path for item in client.list_artifacts(run.info.run_id)}
    files = {"metrics.json", "settings.yaml", "forecasts.parquet", "tables.txt"}
    assert artifacts == {*files, "tables", "model"}
    assert reference.metrics["sparsity/factors"] == pytest.approx(0.5, abs=0.01)
    assert list(reference.forecasts) == [
        *("date", "underlying", "engine", "horizon", "level", "portfolio", "family", "side"),
        *("var", "es", "pnl"),
    ]
    coverage = reference.metrics["backtest/SYN1/nsde/h1/var95/coverage_mean"]
    rows = reference.forecasts.query("engine == 'nsde' and horizon == 1 and level == 0.95")
    assert coverage == pytest.approx((rows["pnl"] >= -rows["var"]).mean())
    assert f"{coverage:.4f}" in reference.out and "Synthetic" in reference.out


def test_the_report_joins_the_results_in_the_folder_and_in_mlflow(cli, reference):
    result = cli.run(*TINY, "report.enabled=true").check()
    artifacts = cli.store.client.list_artifacts(cli.tracked(result).info.run_id)
    assert {"report.html", "figures"} <= {item.path for item in artifacts}
    assert result.metrics.items() > reference.metrics.items()
    assert (result.folder / "tables" / "verdict.csv").exists() and "report.html" in result.out
    assert not list(result.folder.rglob("*.partial"))


def test_a_second_run_builds_nothing_and_still_logs_its_loss_curves(cli, reference):
    again = cli.run(*TINY).check()
    assert again.built == [] and again.metrics == reference.metrics
    curve = cli.store.client.get_metric_history(cli.tracked(again).info.run_id, "loss/factors/val")
    assert sorted(point.step for point in curve) == list(range(5))
    assert (cli.home / "outputs" / "latest").resolve() == again.folder


def test_the_seed_decides_the_numbers_and_the_thread_count_does_not(cli, reference, tmp_path):
    afresh = cli.run(*TINY, f"cache.dir={tmp_path}", "threads=3").check()
    pd.testing.assert_frame_equal(afresh.forecasts, reference.forecasts, check_exact=True)
    assert afresh.metrics == reference.metrics

    other = cli.run(*TINY, "seed=1").check().forecasts
    same = (other["var"] == reference.forecasts["var"]).groupby(other.engine).mean()
    assert same["fhs_iv"] == 1 and same["nsde"] < 0.01


@pytest.mark.parametrize("refits", [(), ("backtest.refit_every=8", "backtest.window=270")])
def test_changing_later_data_changes_no_earlier_forecast(cli, quotes, tmp_path, refits):
    day = pd.Timestamp("2019-01-16")
    changed = quotes.copy()
    later = pd.to_datetime(quotes.date) > day
    changed.loc[later, "iv"] *= 1.3
    changed.loc[later, "spot"] *= 0.9
    changed = changed[pd.to_datetime(changed.date) != pd.Timestamp("2019-01-18")]
    engines = f"engines=[{','.join(name for name in ENGINES if name != 'oracle')}]"

    first, second = (
        cli.run(*files(tmp_path / "quotes.csv", frame), engines, "horizons=d1", *refits).check()
        for frame in (quotes, changed)
    )

    both = first.forecasts.merge(second.forecasts, on=KEY)
    known = both[both.date <= day]
    after = both[both.date > day]
    assert len(known) == (first.forecasts.date <= day).sum() and known.date.max() == day
    assert set(known.engine) == set(ENGINES) - {"oracle"}
    assert (known.var_x == known.var_y).all() and (known.es_x == known.es_y).all()
    assert (after.var_x != after.var_y).mean() > 0.99
    # Of three fits, only the last sees the change.
    assert second.built.count("learned_nsde") == (1 if refits else 0)


def test_refits_change_the_model_from_their_day_on(cli, reference):
    refitted = cli.run(*TINY, "backtest.refit_every=12").check()
    both = reference.forecasts.merge(refitted.forecasts, on=KEY)
    assert len(both) == len(reference.forecasts) == len(refitted.forecasts)
    same = (both.var_x == both.var_y)[both.engine == "nsde"].groupby(both.date).all()
    assert same.tolist() == [True] * 12 + [False] * (len(same) - 12)


def test_no_engine_means_no_training_and_baselines_need_no_model(cli):
    factors = cli.run(*TINY, "engines=[]", "factors=statistical").check()
    assert {name.split("/")[0] for name in factors.metrics} == {"factors"}
    baselines = cli.run(*TINY, "engines=[hs_iv,oracle]", "engine.oracle.scenarios=500").check()
    assert "backtest/SYN1/hs_iv/h1/var99/oracle_error" in baselines.metrics
    assert not any((run.folder / "model").exists() for run in (factors, baselines))


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        (["engines=[nsde_adaptive]"], "The saved model will lack nsde,"),
        (["engines=[nsde_adaptive]", "train=needed"], None),
        (["engines=[fhs_iv]"], "factors, which no engine uses, are left out"),
    ],
)
def test_a_grid_too_small_for_the_papers_factors_serves_other_engines(cli, words, warning):
    small = *TINY_MARKET, "dataset.deltas=[0.25,0.5,0.75]", "budget=smoke", "horizons=d1"
    result = cli.run(*small, *words).check()
    assert warning in result.err if warning else "warning" not in result.err
    assert (result.folder / "report.html").exists() and "could not be drawn" not in result.err
    assert "factors/mape" not in result.metrics
    assert "too many" in cli.run(*small, "engines=[nsde]").refusal()


def test_train_needed_leaves_out_the_other_model_and_changes_no_forecast(cli, reference):
    needed = cli.run(*TINY, "train=needed").check()
    assert needed.built == []
    assert needed.metrics == {k: v for k, v in reference.metrics.items() if "adaptive" not in k}
    assert list(load_model(needed.folder).learned) == ["nsde"]
    assert list(load_model(reference.folder).learned) == ["nsde", "nsde_adaptive"]


def test_the_end_of_the_test_window_cuts_the_data(cli):
    cut = cli.run(*TINY, "engines=[fhs_iv]", "dataset.test_end=2019-01-15").check()
    assert cut.forecasts.date.max() == pd.Timestamp("2019-01-14")
    assert pd.read_csv(cut.folder / "tables" / "arbitrage.csv").date.max() == "2019-01-15"


@pytest.mark.parametrize(
    ("edit", "words", "message"),
    [
        (None, (), "no such file"),
        (lambda q: q.drop(columns="iv"), (), "iv"),
        (lambda q: q[pd.to_datetime(q.date) > "2018-09-01"], (), "too short"),
        (lambda q: q, ("dataset.test_start=2030-01-01",), "test window is empty"),
        (lambda q: q, ("dataset.test_start=2001-01-01",), "dataset.test_start"),
        (lambda q: q, ("backtest.underlyings=[SPX]",), "names SPX, but the data have only SYN1"),
        (lambda q: q, ("backtest.levels=[0.998]",), "Engine fhs_iv on SYN1"),
    ],
)
def test_unusable_data_fail_the_run_before_any_training(
    cli, quotes, tmp_path, edit, words, message
):
    data = files(tmp_path / "quotes.csv", edit and edit(quotes))
    result = cli.run(*data, "engines=[nsde,fhs_iv]", *words)
    assert message in result.refusal()
    assert "Decoding" not in result.err
    assert cli.tracked(result).info.status == "FAILED"


def test_what_the_oracle_cannot_do_is_refused_before_any_training(cli):
    result = cli.run(*TINY, "engines=[nsde,oracle]", "engine.oracle.scenarios=50")
    assert "Engine oracle on SYN1" in result.refusal() and "Decoding" not in result.err


def test_a_level_beyond_the_history_draws_one_warning_for_each_job_of_a_sweep(cli):
    words = ("engines=[nsde]", "backtest.levels=[0.998]", "horizons=d1")
    sweep = cli.run("-m", *TINY, *words, "engine.nsde.anchor=true,false").check()
    assert sweep.err.count("too few to show a 99.8% tail") == 2


def test_a_sweep_can_name_its_options_by_glob(cli):
    words = ("engines=[]", "factors=glob(primary*)", "tracking.experiment=glob")
    cli.run("-m", *TINY, *words).check()
    names = [run.info.run_name.split()[0] for run in cli.store.runs("FINISHED", "glob")]
    assert names == ["primary2", "primary3"]


def test_a_folder_of_the_users_own_is_not_overwritten(cli, tmp_path):
    (tmp_path / "figures").mkdir()
    assert "in the way" in cli.run(*TINY, folder=tmp_path).refusal()


def test_the_network_in_the_manual_plugs_in_and_its_model_needs_no_code(cli, tmp_path):
    page = EXTENDING.read_text("utf-8").split("## Your own network")[1]
    source, config = (page.split(f"```{kind}\n")[1].split("```")[0] for kind in ("python", "yaml"))
    (tmp_path / "network").mkdir()
    (tmp_path / "network" / "residual.yaml").write_text(config)
    words = "network=residual", "network.blocks=1", "trainer=early_stopping", "optimizer=adamw"
    results = []
    for text in source, source.replace("hidden + ", "hidden - "):
        (tmp_path / "residual.py").write_text(text)
        results.append(
            cli.run("--config-dir", tmp_path, *TINY, *words, "optimizer/scheduler=plateau").check()
        )
        del sys.modules["residual"]
    assert all("learned_nsde" in result.built for result in results)
    assert results[0].metrics["loss/factors/val"] != results[1].metrics["loss/factors/val"]

    (tmp_path / "residual.py").unlink()
    BOOK.to_csv(tmp_path / "book.csv", index=False)
    model = f"model={results[0].folder}"
    book = f"book={tmp_path}/book.csv"
    cli("var", model, book, "engine=nsde", f"out={tmp_path}/risk").check()


SPOT_ONLY = """
import numpy as np
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.engines.protocols import SurfaceScenarios
from spot_size import SIZE


class SpotOnly:
    uses_model = False

    def __init__(self, window: int = 500):
        self.window = window

    def fit(self, training):
        self.seed = training.seed

    def scenarios(self, history, horizons):
        moves = SIZE * np.diff(np.log(history.spot))[-self.window :]
        moves = np.random.default_rng(self.seed).choice(moves, 300)
        surfaces = Surfaces(history.lattice, np.repeat(history.vols[-1][:, None], 300, axis=1))
        return {days: SurfaceScenarios(days**0.5 * moves, surfaces) for days in horizons}
"""


def test_a_users_forecasts_are_cached_by_seed_and_by_source(cli, tmp_path, monkeypatch):
    (tmp_path / "engine").mkdir()
    (tmp_path / "engine" / "spot_only.yaml").write_text("_target_: spot_only.SpotOnly")
    (tmp_path / "spot_only.py").write_text(SPOT_ONLY)
    words = ("--config-dir", tmp_path, *TINY, "engines=[spot_only]", "engine.spot_only.window=260")

    results = []
    for size, seed in ("1", 0), ("1", 0), ("2.0", 0), ("1", 1):
        (tmp_path / "spot_size.py").write_text(f"SIZE = {size}")
        for module in "spot_only", "spot_size":
            monkeypatch.delitem(sys.modules, module, raising=False)
        results.append(cli.run(*words, f"seed={seed}").check())

    assert ["forecasts" in result.built for result in results] == [True, False, True, True]
    outright = [r.forecasts.query("family == 'outright'")["var"] for r in results]
    assert np.all(outright[2] > outright[0]) and np.all(outright[0] > 0)
    assert (outright[3] != outright[0]).mean() > 0.5
    kept = {file.name for file in (results[0].folder / "source").iterdir()}
    assert kept == {"spot_only.py", "spot_size.py"}

    # It has learned nothing, so it needs no model.
    BOOK.to_csv(tmp_path / "book.csv", index=False)
    synthetic_surfaces(MARKET).to_csv(tmp_path / "market.csv", index=False)
    files = f"market={tmp_path}/market.csv", f"book={tmp_path}/book.csv", f"out={tmp_path}/risk"
    assert (
        "spot_only" in cli("var", "--config-dir", tmp_path, *files, "engine=spot_only").check().out
    )
