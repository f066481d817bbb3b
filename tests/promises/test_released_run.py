"""What each release wrote opens, compares and predicts today, and today's job repeats it."""

import io
import json
from importlib.metadata import version

import pandas as pd
import pytest
from packaging.version import Version

import nsde_risk
from nsde_risk.app.tracking.store import DATA_TAG, Store
from tests.promises import released
from tests.promises.names import BOOK, SMALL_JOB, command

FIRST = released.RELEASES[0]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        Version(version("mlflow")) < Version("3.18"),
        reason="MLflow reads no store of a later MLflow",
    ),
]


@pytest.fixture(scope="module", params=released.RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def home(release, tmp_path_factory):
    return tmp_path_factory.mktemp(release.name)


@pytest.fixture(scope="module")
def old(release, home):
    return released.thaw(release, home)


def as_released(release):
    """The first release marked every position on the model's lattice."""
    return {"marks": "lattice"} if release == FIRST else {}


def run_today(home, name, *words):
    folder = home / "outputs" / name
    command("run", *SMALL_JOB, *words, f"home={home}", f"hydra.run.dir={folder}")
    return folder


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def compared(home, *folders):
    runs = f"runs=[{','.join(map(str, folders))}]"
    return pd.read_csv(io.StringIO(command("compare", runs, f"home={home}", "format=csv")))


def test_the_released_model_gives_the_released_risk(release, old):
    found = released.risks(old[0], **as_released(release))
    for case, numbers in released.numbers(release)["risks"].items():
        assert found[case] == pytest.approx(numbers, rel=1e-5), case


def test_the_released_run_is_found_by_its_id(release, home, old, tmp_path):
    BOOK.to_csv(tmp_path / "book.csv", index=False)
    words = [f"{key}={value}" for key, value in as_released(release).items()]
    words += [f"model={old[1]}", f"home={home}", f"book={tmp_path}/book.csv", "engine=nsde"]
    command("var", *words, f"out={tmp_path}")
    risk = json.loads((tmp_path / "risk.json").read_text())
    found = [risk[key] for key in ("value", "var", "es")]
    assert found == pytest.approx(released.numbers(release)["risks"]["nsde 1"], rel=1e-5)


def test_the_released_pyfunc_predicts_the_stored_numbers(release, home, old):
    # A pyfunc runs the installed API with its default marks, so the latest release's numbers hold.
    latest = released.numbers(released.RELEASES[-1])
    expected = pd.DataFrame(latest["earlier_pyfuncs"].get(release.name, latest["pyfunc"]))
    predicted = released.prediction(home, old[1])
    pd.testing.assert_frame_equal(predicted[list(expected)], expected, rtol=1e-5)

    then = pd.DataFrame(released.numbers(release)["pyfunc"])
    now = nsde_risk.value_at_risk(old[0], BOOK, **as_released(release)).portfolios
    pd.testing.assert_frame_equal(now[list(then)], then, rtol=1e-5)


def test_the_same_job_gives_the_released_numbers_and_fingerprint(release, home, old):
    today = run_today(home, "again")
    then, now = metrics(old[0]), metrics(today)
    for name, value in then.items():
        # The adaptive engine now learns from moves that are sized by the market's closures.
        if name.startswith(("loss/adaptive_", "factors/adaptive/")):
            assert name in now
            continue
        # Training is in single precision, whose last bits depend on the processor.
        trained = "/nsde/" in name or name.startswith("loss/")
        assert now[name] == pytest.approx(value, rel=1e-3 if trained else 1e-6, abs=1e-9), name
    runs = Store(f"sqlite:///{home}/mlruns/mlflow.db").runs("FINISHED")
    assert runs[0].info.run_id == old[1]
    assert runs[-1].data.tags[DATA_TAG] == runs[0].data.tags[DATA_TAG]


def test_a_file_has_the_released_fingerprint(release, home, old):
    expected = released.numbers(release)["file_fingerprint"]
    assert released.fingerprint_of_a_file(release, home) == expected


def test_a_released_run_and_a_new_seed_are_one_configuration(home, old):
    today = run_today(home, "seed", "seed=1")
    table = compared(home, old[0], today).set_index("engine")
    assert table.seeds.to_dict() == {"fhs_iv": 2, "nsde": 2}
    both = [metrics(run)["backtest/SYN1/nsde/h1/var99/pinball_ratio"] for run in (old[0], today)]
    assert table.pinball_ratio["nsde"] == pytest.approx(sum(both) / 2)


def test_a_released_run_differs_from_a_new_one_only_by_what_was_set(home, old):
    table = compared(home, old[0], run_today(home, "other", "engine.nsde.anchor=false"))
    assert list(table)[:2] == ["engine.nsde.anchor", "underlying"]
