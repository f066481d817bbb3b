"""Registered models: the engine that they answer with, their tags, addresses and alias."""

import json

import pytest

import nsde_risk as nr
from tests.app.helpers import BOOK, TINY

pytestmark = pytest.mark.slow


def version_of(cli, result):
    query = f"run_id = '{cli.tracked(result).info.run_id}'"
    (version,) = cli.store.client.search_model_versions(query)
    return version


def var(cli, folder, model, *words):
    BOOK.to_csv(folder / "book.csv", index=False)
    return cli("var", f"model={model}", f"book={folder}/book.csv", f"out={folder}", *words)


def risk(folder):
    return json.loads((folder / "risk.json").read_text())


@pytest.fixture(scope="module")
def variants(cli):
    words = "engines=[nsde_adaptive,nsde,fhs_iv]", "horizons=d1", "tracking.experiment=variants"
    return cli.run("-m", "experiment=nsde3,nsde_joint", *TINY, *words).check()


def test_each_variant_answers_with_the_engine_that_the_sweep_varied(cli, variants):
    import mlflow.pyfunc

    answers = []
    for job in variants.job(0), variants.job(1):
        predicted = mlflow.pyfunc.load_model(version_of(cli, job).source).predict(BOOK).iloc[0]
        assert predicted["engine"] == "nsde"
        assert predicted["var"] == nr.value_at_risk(job.folder, BOOK, engine="nsde").var
        answers.append(predicted["var"])
    assert answers[0] != answers[1]


@pytest.mark.parametrize(
    ("words", "engine"),
    [
        (["engines=[nsde,nsde_adaptive]"], "nsde_adaptive"),
        (["engines=[nsde,nsde_adaptive]", "experiment=nsde3"], "nsde"),
        (["engines=[fhs_iv,nsde_stable]"], "nsde_stable"),
    ],
)
def test_a_single_run_answers_with_an_engine_that_it_tested(cli, words, engine):
    result = cli.run(*TINY, "horizons=d1", *words).check()
    assert version_of(cli, result).tags["engine"] == engine


def test_a_version_carries_its_variant_data_and_scores(cli, variants):
    job = variants.job(1)
    tags = version_of(cli, job).tags
    assert tags["variant"] == "nsde_joint" and tags["data"] == "synthetic: SYN1"
    assert tags["data.fingerprint"] == cli.tracked(job).data.tags["data.fingerprint"]
    ratio = job.metrics["backtest/SYN1/nsde/h1/var99/pinball_ratio"]
    assert float(tags["1d_99_nsde_pinball_ratio"]) == pytest.approx(ratio, rel=1e-5)


def test_var_takes_a_registry_address(cli, variants, tmp_path):
    run_id = cli.tracked(variants.job(0)).info.run_id
    for address, job, words in (
        ("models:/variants/1", 0, ()),
        ("models:/variants/latest", 1, ()),
        (f"runs:/{run_id}/model", 0, ("engine=nsde",)),
    ):
        var(cli, tmp_path, address, *words).check()
        expected = nr.value_at_risk(variants.job(job).folder, BOOK, engine="nsde")
        assert (risk(tmp_path)["engine"], risk(tmp_path)["var"]) == ("nsde", expected.var)


@pytest.mark.parametrize(
    "address", ["variants/9", "nothing/1", "nothing/latest", "variants@champion"]
)
def test_a_sweep_with_no_winner_has_no_alias_and_a_wrong_address_is_named(
    cli, variants, tmp_path, address
):
    assert f"has no models:/{address}" in var(cli, tmp_path, f"models:/{address}").refusal()
    assert "models:/NAME/VERSION" in var(cli, tmp_path, "models:/variants").refusal()


def test_a_sweeps_winner_gets_the_alias(cli, tmp_path):
    # So much smoothing leaves most scenarios far too calm.
    smoothing = "engine.nsde_adaptive.smoothing=1,0"
    words = "engines=[nsde_adaptive]", "horizons=d1", "train=needed", "tracking.experiment=won"
    window = "dataset.end=2019-04-30", "backtest.levels=[0.9]"
    sweep = cli.run("-m", smoothing, "seed=0,1", *TINY, *window, *words).check()
    assert "smoothing=0 is the best" in sweep.out and "models:/won@champion" in sweep.out
    winner = cli.store.client.get_model_version_by_alias("won", "champion")
    assert winner.tags["variant"] == "smoothing=0 seed=0"
    var(cli, tmp_path, "models:/won@champion").check()
    assert risk(tmp_path)["var"] == nr.value_at_risk(sweep.job(2).folder, BOOK).var
