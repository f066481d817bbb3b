import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress

import pytest

from nsde_risk.app import outputs
from nsde_risk.app.tracking.store import Store, configure_mlflow
from tests.app.helpers import TINY, TINY_MARKET, Cli

pytestmark = pytest.mark.slow


class Server:
    """``nsde-risk ui``, which is a real ``mlflow server`` on loopback."""

    def __init__(self, home, log_name="server.log"):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        self.uri = f"http://127.0.0.1:{port}"
        configure_mlflow()
        command = [sys.executable, "-m", "nsde_risk.app", "ui", f"port={port}"]
        command.append(f"tracking.uri={home}/mlruns")
        with (home / log_name).open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for _ in range(600):
            with suppress(OSError), direct.open(f"{self.uri}/health", timeout=5):
                return
            if self.process.poll() is not None:
                break
            time.sleep(0.5)
        self.stop()
        pytest.fail(f"The server did not start:\n{(home / log_name).read_text()}")

    def stop(self):
        if self.process.returncode is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


@pytest.fixture(scope="module")
def server(home, reference):
    started = Server(home)
    yield started
    started.stop()


def test_parallel_jobs_on_a_fresh_store_and_cache_match_serial_ones(cli, reference, tmp_path):
    fresh = Cli(tmp_path)
    sweep = fresh.spawn(
        "-m", *TINY, "seed=0,1", "hydra/launcher=parallel", "hydra.launcher.n_jobs=2"
    ).check()

    jobs = [sweep.job(0), sweep.job(1)]
    assert [fresh.tracked(job).info.status for job in jobs] == ["FINISHED"] * 2
    assert jobs[0].metrics == reference.metrics
    assert jobs[1].metrics == cli.run(*TINY, "seed=1").check().metrics
    # One market, one set of factors and one baseline between them; a model and its forecasts each.
    built = sorted(jobs[0].built + jobs[1].built)
    learned = ["learned_nsde"] * 2 + ["learned_nsde_adaptive"] * 2
    assert built == ["factors", *["forecasts"] * 3, *learned, "market"]


def test_submitit_jobs_report_to_a_server(cli, reference, server):
    words = (f"tracking.uri={server.uri}", "tracking.experiment=cluster")
    sweep = cli.run("-m", *TINY, "horizons=d1_d5,d1", "hydra/launcher=submitit_local", *words)

    assert "2 of 2 jobs finished" in sweep.check().out
    store = Store(server.uri)
    runs = [cli.tracked(sweep.job(n), store) for n in (0, 1)]
    assert [run.info.status for run in runs] == ["FINISHED"] * 2
    assert runs[0].data.metrics == pytest.approx(reference.metrics)
    assert runs[0].info.artifact_uri.startswith("mlflow-artifacts:")
    artifacts = {item.path for item in store.client.list_artifacts(runs[0].info.run_id)}
    assert {"metrics.json", "forecasts.parquet", "tables", "model"} <= artifacts
    assert "backtest.horizons" in cli("compare", *words, "format=text").check().out
    assert f"{server.uri}/#/experiments/" in cli("ui", *words).check().out


def test_a_server_that_goes_away_costs_no_result(cli, reference, server, monkeypatch):
    write = outputs.write_parquet
    monkeypatch.setattr(outputs, "write_parquet", lambda *a: (server.stop(), write(*a)))
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")

    result = cli.run(*TINY, f"tracking.uri={server.uri}")

    assert "are whole" in result.refusal()
    assert result.metrics == reference.metrics
    assert (result.folder / "model" / "manifest.json").exists()

    refused = cli.run(*TINY, f"tracking.uri={server.uri}")
    assert f"{server.uri} cannot be used" in refused.refusal()
    assert refused.built == []


def test_a_killed_job_stops_no_other_and_fails_the_parent_run(cli):
    sweep = cli.run(
        *("-m", *TINY_MARKET, "engines=[fhs_iv,hs_iv]", "report.enabled=false", "horizons=d1"),
        *("engine.hs_iv._target_=tests.app.fatal_engine.Fatal", "engine.hs_iv.window=250,251,270"),
        *("hydra/launcher=parallel", "hydra.launcher.n_jobs=2", "tracking.experiment=killed"),
    )
    assert sweep.status == 1
    assert "2 of 3 jobs finished" in sweep.out
    assert sweep.err.count("ended with status -9") == 1
    page = (sweep.folder / "comparison.html").read_text()
    assert "1 of 3 jobs failed" in page and "window=251" in page and "window=270" in page
    statuses = {run.info.run_name: run.info.status for run in cli.store.latest("killed", 9)}
    assert statuses == {
        "sweep: window": "FAILED",
        "window=250": "FINISHED",
        "window=251": "KILLED",
        "window=270": "FINISHED",
    }


def test_ctrl_c_ends_the_ui_without_a_traceback(home, reference):
    # A test run in the background ignores Ctrl-C, and its children would inherit that.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        ui = Server(home, log_name="interrupted.log")
    finally:
        signal.signal(signal.SIGINT, handler)
    try:
        os.killpg(ui.process.pid, signal.SIGINT)
        assert ui.process.wait(60) == 130
    finally:
        ui.stop()
    assert "Traceback" not in (home / "interrupted.log").read_text()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", int(ui.uri.rpartition(":")[2])))
