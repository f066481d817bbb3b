from functools import partial
from pathlib import Path

import pytest

from nsde_risk.app.config.locations import Locations, TrackingOptions
from nsde_risk.app.folder import link_latest
from nsde_risk.app.tracking.run import TrackedRun
from nsde_risk.app.tracking.store import TrackingError

pytestmark = pytest.mark.slow


@pytest.fixture
def store(cli, reference):
    return cli.store


@pytest.mark.parametrize("uri", ["databricks", "databricks://profile"])
def test_databricks_is_not_taken_for_a_folder(uri):
    assert Locations(tracking=TrackingOptions(uri)).uri == uri


def test_runs_are_found_beyond_the_first_page_of_experiments(store, tmp_path, monkeypatch):
    names = [f"page {number}" for number in range(3)]
    for name in names:
        TrackedRun(store, name, name, {}, tmp_path).close("FINISHED")
    search = partial(store.client.search_experiments, max_results=1)
    monkeypatch.setattr(store.client, "search_experiments", search)
    assert [run.info.run_name for name in names for run in store.runs("FINISHED", name)] == names


def test_a_write_that_is_refused_for_good_holds_up_no_other(store, tmp_path, caplog):
    run = TrackedRun(store, "refusals", "refused", {}, tmp_path)
    run.log_params({"seed": 0})
    run.log_params({"seed": 1})  # MLflow never lets a parameter change
    run.log_metrics([("later", 1.0, 0)])
    assert store.client.get_run(run.id).data.metrics == {"later": 1.0}
    assert "The job goes on" in caplog.text
    with pytest.raises(TrackingError):
        run.close("FINISHED")
    assert store.client.get_run(run.id).info.status == "FAILED"


def test_a_write_that_is_refused_once_arrives_in_the_end(store, tmp_path):
    run = TrackedRun(store, "refusals", "late", {}, tmp_path)
    run.log_artifacts([tmp_path / "late.txt"])
    (tmp_path / "late.txt").write_text("here now")
    run.close("FINISHED")
    assert [item.path for item in store.client.list_artifacts(run.id)] == ["late.txt"]


def test_a_latest_that_cannot_be_replaced_is_named(tmp_path, caplog):
    (tmp_path / "latest" / "model").mkdir(parents=True)
    link_latest(tmp_path / "new", tmp_path)
    assert "latest is NOT this run" in caplog.text
    assert [path.name for path in tmp_path.rglob("*")] == ["latest", "model"]


def test_an_old_link_goes_if_no_new_one_can_be_made(tmp_path, caplog, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(1, "Operation not permitted")

    (tmp_path / "old").mkdir()
    link_latest(tmp_path / "old", tmp_path)
    monkeypatch.setattr(Path, "symlink_to", refuse)
    link_latest(tmp_path / "new", tmp_path)
    assert not (tmp_path / "latest").is_symlink() and "not permitted" in caplog.text
