"""From a run to a paper: ``rerun``, edited code in ``compare``, and verdicts on other scores."""

import io
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nsde_risk.app.rerunning import changes
from nsde_risk.app.tracking.store import CODE_TAG, NOTE_TAG
from nsde_risk.market.synthetic import synthetic_surfaces
from tests.app.helpers import MARKET, TINY

pytestmark = pytest.mark.slow

ENGINE = """
from dataclasses import dataclass

from nsde_risk.scenarios.historical import HistoricalIv


@dataclass(frozen=True)
class Edited(HistoricalIv):
    uses_seed = False

    def scenarios(self, history, horizons):
        return HistoricalIv(decay={decay}).scenarios(history, horizons)
"""
QUICK = ("report.enabled=false", "horizons=d1", "backtest.levels=[0.95]", "train=needed")


def rerun(cli, name, *words):
    folder = cli.new_folder()
    return replace(cli("rerun", name, *words, f"hydra.run.dir='{folder}'"), folder=folder)


def test_a_rerun_with_an_empty_cache_trains_again_and_gives_identical_forecasts(
    cli, reference, tmp_path
):
    run_id = cli.tracked(reference).info.run_id
    again = rerun(cli, run_id[:10], f"cache.dir={tmp_path}").check()
    assert {"market", "learned_nsde", "forecasts"} <= set(again.built)
    pd.testing.assert_frame_equal(again.forecasts, reference.forecasts, check_exact=True)
    for line in "Data: the same", "Code: the same", "Libraries: the same", "parquet: identical":
        assert line in again.out
    repeat = cli.tracked(again)
    assert repeat.data.params == cli.tracked(reference).data.params
    assert repeat.data.tags["rerun_of"] == run_id
    assert f"nsde-risk rerun {run_id}" in repeat.data.tags[NOTE_TAG]
    assert not (again.folder / "report.html").exists()

    both = cli("compare", f"runs=[{reference.folder},{again.folder}]").check()
    assert f"Run {run_id[:8]} is left out" in both.err


def test_a_rerun_names_what_has_changed_and_compare_keeps_an_edited_engine(
    cli, tmp_path, monkeypatch
):
    quotes = synthetic_surfaces(replace(MARKET, end="2019-02-28"))
    quotes.to_csv(tmp_path / "quotes.csv", index=False)
    (tmp_path / "conf").mkdir()
    source = tmp_path / "conf" / "edited_engine.py"
    source.write_text(ENGINE.format(decay=0.95))
    monkeypatch.chdir(tmp_path)
    data = "dataset=files", "dataset.paths=[quotes.csv]", "dataset.test_start=2019-01-01"
    engine = "engines=[mine]", "engine.mine._target_=edited_engine.Edited"
    first = cli.run("--config-dir", "conf", *data, *engine, *QUICK).check()

    # From another folder, and after an edit, the record still leads to the same data and code.
    monkeypatch.chdir(tmp_path / "conf")
    source.write_text(ENGINE.format(decay=0.5))
    del sys.modules["edited_engine"]
    same = rerun(cli, first.folder).check()
    assert "edited_engine.py has changed, but the run's own copy" in same.out
    assert "parquet: identical" in same.out

    monkeypatch.chdir(tmp_path)
    del sys.modules["edited_engine"]
    edited = rerun(cli, first.folder, "--config-dir", "conf").check()
    assert "your own code has changed" in edited.out and "on average in var by" in edited.out
    verdict = cli("compare", f"runs=[{first.folder},{edited.folder}]").check()
    assert "2 variants by source" in verdict.out and "left out" not in verdict.err

    quotes.assign(iv=quotes.iv * 1.01).to_csv(tmp_path / "quotes.csv", index=False)
    versions = changes.library_versions().copy()
    versions.loc[versions.library == "numpy", "version"] = "99"
    monkeypatch.setattr(changes, "library_versions", lambda: versions)
    moved = rerun(cli, first.folder, "backtest.levels=[0.9]").check()
    assert "the quotes have changed" in moved.out and "is now 99" in moved.out
    assert "backtest.levels was [0.95] and is [0.9]" in moved.out
    assert "not the dates, engines, levels or portfolios" in moved.out

    # The same holds for the product's code, where the user names both runs.
    cli.store.client.set_tag(cli.tracked(same).info.run_id, CODE_TAG, "other")
    named = cli("compare", f"runs=[{first.folder},{same.folder}]").check()
    assert "2 variants by code" in named.out
    del sys.modules["edited_engine"]


@pytest.fixture(scope="module")
def sweep(cli):
    words = "engines=[fhs_iv,hs_iv]", "dataset.end=2019-03-29", "engine.fhs_iv.decay=0.95,0.5"
    wanted = "report.score=energy_score", "report.formats=[svg]"
    return cli.run("-m", *TINY, *QUICK, *words, *wanted).check()


def test_a_sweep_gives_its_verdict_on_a_score_of_scenarios(cli, sweep, tmp_path):
    assert "Engine fhs_iv, 1-day energy score of SYN1" in sweep.out
    name = "simulator/SYN1/{}/h1/energy_score"
    first, second = (sweep.job(n).metrics[name.format("fhs_iv")] for n in (0, 1))
    plain = sweep.job(0).metrics[name.format("hs_iv")]
    table = pd.read_csv(sweep.folder / "comparison.csv")
    assert table.ratio.tolist() == pytest.approx([1, second / first, plain / first])
    assert (table.ratio_low[1:] < table.ratio[1:]).all() and set(table.score) == {"energy_score"}
    assert (sweep.folder / "comparison.svg").read_text().startswith("<?xml")

    asked = "compare", f"runs={sweep.folder}", "score=energy_score"
    assert cli(*asked).check().out in sweep.out
    assert cli(*asked, "format=latex").check().out == (sweep.folder / "comparison.tex").read_text()
    means = cli("compare", f"runs={sweep.folder}", "metrics=[*/energy_score]", "format=csv").check()
    assert pd.read_csv(io.StringIO(means.out)).energy_score[0] == pytest.approx(first)


def test_compare_writes_the_kind_of_file_that_its_name_says(cli, sweep, tmp_path):
    runs = f"runs={sweep.folder}"
    cli("compare", runs, f"out={tmp_path}/v.pdf").check()
    assert (tmp_path / "v.pdf").read_bytes().startswith(b"%PDF")
    cli("compare", runs, "table=verdict", f"out={tmp_path}/v.tex").check()
    assert r"\caption{Engine fhs\_iv, 1-day 95\% VaR" in (tmp_path / "v.tex").read_text()
    header = cli("compare", runs, "format=csv").check().out.splitlines()[0]
    assert ",kupiec_fail_upper," in header and header.endswith(",overlap_fail_upper_std")


def test_mlflow_has_the_tables_outside_any_folder_and_as_latex(cli, sweep):
    run_id = cli.tracked(sweep.job(0)).info.run_id
    assert "tables.txt" in {item.path for item in cli.store.client.list_artifacts(run_id)}
    coverage = sweep.job(0).metrics["backtest/SYN1/hs_iv/h1/var95/coverage_mean"]
    for name in "tables.txt", "tables/verdict.tex", "tables/paper_SYN1_h1.tex":
        assert f"{coverage:.4f}" in (sweep.job(0).folder / name).read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("rerun seed=1", "Name the run first"),
        ("rerun nothing", "not the id or the folder"),
        ("rerun {sweep}", "stands for several runs"),
        ("rerun {sweep}/0 horizons=d1", "chooses a group"),
        ("rerun {sweep}/0 sed=1", "Did you mean seed"),
        ("compare score=energy", "must be one of pinball, energy_score"),
        ("compare score=energy_score metrics=[a]", "score is for a verdict"),
        ("compare out=v.xlsx", "ends in .txt"),
        ("compare out=v.pdf format=text", "the verdict's figure"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(cli, sweep, words, message):
    assert message in cli(*words.format(sweep=sweep.folder).split()).refusal()


def test_simulate_writes_arrays_to_a_file_of_that_kind(cli, reference, tmp_path):
    words = f"model={reference.folder}", "days=3", "paths=5", "underlyings=[SYN1]"
    done = cli("simulate", *words, f"out={tmp_path}/paths.npz").check()
    with np.load(tmp_path / "paths.npz") as file:
        assert file["spot"].shape == (5, 4) and file["vols"].shape == (5, 4, len(file["m"]))
    assert "5 simulated paths of SYN1" in done.out
