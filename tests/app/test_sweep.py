"""A sweep's verdict, its files and its runs in MLflow."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from nsde_risk.app import results
from nsde_risk.app.console import ProgressReporter
from nsde_risk.app.tracking.store import NOTE_TAG, PARENT_TAG, VERDICT_TAG
from nsde_risk.app.tracking.view import runs_page
from tests.app.helpers import TINY

pytestmark = pytest.mark.slow

LONGER = (*TINY, "dataset.end=2019-03-29", "backtest.levels=[0.95]")
BASELINES = (*LONGER, "engines=[fhs_iv,hs_iv]", "horizons=d1")
CASE = ["underlying", "engine", "horizon", "level"]


@pytest.fixture(scope="module")
def sweep(cli):
    described = "tracking.name=anchors", "tracking.notes='Is it needed?'", "tracking.tags.desk=eq"
    words = "engine.nsde.anchor=true,false", "seed=0,1", "tracking.experiment=verdict"
    return cli.run("-m", *LONGER, *words, *described).check()


def ratios(result):
    return pd.read_csv(result.folder / "comparison.csv")


def losses(jobs):
    """Each portfolio's mean pinball loss, over dates and jobs."""
    rows = pd.concat(job.forecasts for job in jobs)
    excess = rows.pnl + rows["var"]
    rows["loss"] = np.maximum((1 - rows.level) * excess, -rows.level * excess)
    return rows.groupby([*CASE, "portfolio", "side"]).loss.mean()


def test_the_csv_holds_the_ratio_of_seed_averaged_losses_and_the_baseline_once(sweep):
    table = ratios(sweep)
    assert list(table)[:9] == ["variant", *CASE, "ratio", "ratio_low", "ratio_high", "mcs_pvalue"]
    first, second = (losses([sweep.job(n), sweep.job(n + 1)]) for n in (0, 2))
    expected = np.exp(np.log(second / first).groupby(CASE).mean())
    found = table[table.variant == "engine.nsde.anchor=false"].set_index(CASE)
    assert found.index.tolist() == [("SYN1", "nsde", 1, 0.95), ("SYN1", "nsde", 5, 0.95)]
    assert found.ratio.tolist() == pytest.approx(expected[found.index].tolist())
    assert (found.ratio_low < found.ratio).all() and (found.ratio < found.ratio_high).all()
    assert table.query("engine == 'fhs_iv'").horizon.tolist() == [1, 5]


def test_the_sweep_and_compare_give_one_verdict_within_100_columns(cli, sweep, tmp_path):
    text = cli("compare", f"runs={sweep.folder}").check().out
    assert text in sweep.out and max(map(len, text.splitlines())) <= 100
    row = next(line for line in text.splitlines() if line.startswith("engine.nsde.anchor=false"))
    shares = [
        sweep.job(n).metrics["backtest/SYN1/nsde/h1/var95/overlap_fail_upper"] for n in (2, 3)
    ]
    assert row.endswith(f"{np.mean(shares):.1%}") and "Synthetic" in text

    cli("compare", f"runs={sweep.folder}", f"out={tmp_path}/again.html").check()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "again.csv"), ratios(sweep))
    page = (sweep.folder / "comparison.html").read_text()
    assert page == (tmp_path / "again.html").read_text() and "data:image/png" in page


def test_the_first_run_listed_is_the_reference_and_one_seed_names_no_winner(cli, sweep):
    text = cli("compare", f"runs=[{sweep.job(2).folder},{sweep.job(0).folder}]").check().out
    assert text.index("anchor=false") < text.index("anchor=true")
    assert "dates only" in text and "No clear difference" in text and "is the best" not in text


def test_a_sweep_is_a_parent_run_that_holds_the_comparison(cli, sweep):
    client = cli.store.client
    jobs = [cli.tracked(sweep.job(n)) for n in range(4)]
    (parent,) = map(client.get_run, {job.data.tags[PARENT_TAG] for job in jobs})
    assert (parent.info.run_name, parent.info.status) == ("anchors", "FINISHED")
    assert parent.data.tags[VERDICT_TAG] in sweep.out and parent.data.tags["desk"] == "eq"
    files = {item.path for item in client.list_artifacts(parent.info.run_id)}
    assert files == {"comparison.html", "comparison.csv", "comparison.tex"}
    job = client.get_run(jobs[3].info.run_id)
    assert job.info.run_name == "anchor=false seed=1" and job.data.tags["desk"] == "eq"
    assert (
        job.data.tags[NOTE_TAG].startswith("Is it needed?") and "seed=1" in job.data.tags[NOTE_TAG]
    )
    assert job.inputs.dataset_inputs[0].dataset.name == "synthetic: SYN1"
    assert next(iter(job.data.metrics)) == "1d_95_nsde_pinball_ratio"
    headline = job.data.metrics["1d_95_nsde_pinball_ratio"]
    assert headline == pytest.approx(job.data.metrics["backtest/SYN1/nsde/h1/var95/pinball_ratio"])
    assert "4 runs" in cli("compare", f"runs={parent.info.run_id}").check().out


def test_the_link_opens_on_the_runs_with_metrics_that_they_have(cli, sweep):
    run = cli.tracked(sweep.job(0))
    number = run.info.experiment_id
    key = "nsde-risk"
    assert (
        runs_page(cli.store, "verdict")
        == f"/#/experiments/{number}/runs?viewStateShareKey={key}&workflowType=machine_learning"
    )
    view = json.loads(cli.store.client.get_experiment(number).tags[f"mlflow.sharedViewState.{key}"])
    charts = [chart["metricKey"] for chart in view["compareRunCharts"]]
    assert charts[0] == "1d_95_nsde_pinball_ratio" and set(charts) <= set(run.data.metrics)


def test_losses_arrive_while_training_runs_and_once_each(cli, monkeypatch):
    seen = []

    def look(_, task, done, total):
        if task == "network factors":
            (run,) = cli.store.runs("RUNNING", "live losses")
            seen.append(
                len(cli.store.client.get_metric_history(run.info.run_id, "loss/factors/val"))
            )

    monkeypatch.setattr(results, "_SECONDS_BETWEEN_LOSSES", 0)
    monkeypatch.setattr(ProgressReporter, "progress", look)
    done = cli.run(*TINY, "seed=51", "tracking.experiment='live losses'").check()
    curve = cli.store.client.get_metric_history(cli.tracked(done).info.run_id, "loss/factors/val")
    assert seen == [1, 2, 3, 4, 5] and len(curve) == 5


def test_data_sets_are_pooled_and_forecasts_are_fetched_once_the_folder_has_gone(cli):
    swept = cli.run("-m", *BASELINES, "dataset.seed=1,2", "engine.fhs_iv.decay=0.97,0.8").check()
    table = ratios(swept).query("variant == 'engine.fhs_iv.decay=0.8'").set_index("underlying")
    assert list(table.index) == ["SYN1 (dataset.seed=1)", "SYN1 (dataset.seed=2)", "all"]
    assert table.ratio["all"] == pytest.approx(np.sqrt(table.ratio.iloc[:2].prod()))
    # These engines draw nothing, so one seed is all there is to know.
    assert "2 markets, pooled" in swept.out and "dates only" not in swept.out

    parent = cli.tracked(swept.job(0)).data.tags[PARENT_TAG]
    shutil.rmtree(swept.folder)
    assert cli("compare", f"runs={parent}").check().out in swept.out


def test_variants_that_faced_other_outcomes_are_not_paired(cli):
    swept = cli.run("-m", *BASELINES, "dataset.lattice_days=[30,91],[30,182]").check()
    assert "Left out, for lack of forecasts of the same outcomes" in swept.out
    assert ratios(swept).variant.nunique() == 1


def test_listed_contracts_lead_every_verdict(cli):
    market = "dataset=synthetic_chains", "dataset.start=2017-11-01", "dataset.end=2019-02-15"
    words = "engines=[fhs_iv,hs_iv]", "horizons=d1", "engine.hs_iv.window=250,270", "secondary=ou5"
    swept = cli.run("-m", *market, *words, "backtest.levels=[0.95]").check()
    assert swept.out.index("Listed contracts\n") < swept.out.index("Standard portfolios\n")
    assert swept.out.index("Listed contracts: ") < swept.out.index("Standard portfolios: ")
    # The baseline is the same in both jobs, so the ratio of their ratios to it is the variants'.
    first, second = (swept.job(n).metrics["1d_95_listed_hs_iv_pinball_ratio"] for n in (0, 1))
    assert first == pytest.approx(swept.job(0).metrics["listed/SYN1/hs_iv/h1/var95/pinball_ratio"])
    assert ratios(swept).query("engine == 'hs_iv'").ratio.tolist() == pytest.approx(
        [1, second / first]
    )
    assert "forecasts of listed contracts" in (swept.job(0).folder / "report.html").read_text()
    assert "Listed" not in cli("compare", f"runs={swept.folder}", "backtest=standard").check().out
    table = cli("compare", f"runs={swept.folder}", "metrics=[pinball_ratio]", "format=csv").check()
    assert ",listed/pinball_ratio," in table.out


def test_a_sweep_of_the_factors_alone_ends_with_their_table(cli):
    swept = cli.run("-m", *TINY, "engines=[]", "factors=primary2,primary3").check()
    mape = f"{swept.job(1).metrics['factors/mape']:.2%}"
    assert any("factors=primary3" in line and mape in line for line in swept.out.splitlines())
    assert ratios(swept).empty and mape in (swept.folder / "comparison.html").read_text()


def test_a_sweep_in_which_every_job_fails_fails_too(cli):
    words = "backtest.underlyings=[A],[B]", "tracking.experiment=failing"
    swept = cli.run("-m", *TINY, *words)
    assert swept.status == 1 and "0 of 2 jobs finished" in swept.out
    assert {run.info.status for run in cli.store.latest("failing", 9)} == {"FAILED"}
