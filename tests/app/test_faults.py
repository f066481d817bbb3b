import resource
import signal
import threading
from contextlib import suppress

import pandas as pd
import pytest

from nsde_risk.app import outputs
from nsde_risk.app.console import ProgressReporter
from nsde_risk.app.tracking.run import TrackedRun
from nsde_risk.app.tracking.store import Store
from tests.app.helpers import TINY

pytestmark = pytest.mark.slow


def test_a_run_killed_in_each_stage_in_turn_ends_with_the_undisturbed_result(
    cli, reference, tmp_path
):
    words = (*TINY, f"cache.dir={tmp_path}", "threads=1")
    killed = [
        cli.spawn(*words, module=("tests.app.killed", stage))
        for stage in ("preparation", "training", "backtest")
    ]
    assert [result.status for result in killed] == [-signal.SIGKILL] * 3, killed[-1].err
    assert not any((result.folder / "metrics.json").exists() for result in killed)

    last = cli.run(*words).check()

    assert [result.built for result in (*killed, last)] == [
        ["market"],
        ["market", "factors", "learned_nsde"],
        ["learned_nsde", "learned_nsde_adaptive", "forecasts", "forecasts"],
        ["forecasts"],
    ]
    assert killed[2].log.count("Resuming training") == 2
    assert last.metrics == reference.metrics
    pd.testing.assert_frame_equal(last.forecasts, reference.forecasts, check_exact=True)
    assert [cli.tracked(result).info.status for result in killed] == ["KILLED"] * 3
    assert not list(tmp_path.rglob("*.ckpt"))


def test_a_live_run_is_not_taken_for_an_orphan(cli, reference, tmp_path):
    store = cli.store
    run = TrackedRun(store, "live", "live", {}, tmp_path)
    Store(store.uri).close_orphans("live")
    assert store.client.get_run(run.id).info.status == "RUNNING"
    run.close("KILLED")


@pytest.mark.parametrize(
    ("task", "sent", "seed"),
    [
        ("network factors", signal.SIGINT, 31),
        ("network factors", signal.SIGTERM, 32),
        ("SYN1 nsde", signal.SIGINT, 33),
    ],
)
def test_ctrl_c_and_kill_mark_the_run_killed(cli, monkeypatch, task, sent, seed):
    steps = []
    stopped = threading.Event()

    def interrupt(_, name, done, total):
        if name == task:
            steps.append(done)
            if done == 2:
                signal.pthread_kill(threading.main_thread().ident, sent)
                if threading.current_thread() is not threading.main_thread():
                    stopped.wait(60)

    monkeypatch.setattr(ProgressReporter, "progress", interrupt)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = cli.run(*TINY, f"seed={seed}", "engines=[nsde]")
    finally:
        signal.signal(signal.SIGINT, handler)
        stopped.set()
    for thread in threading.enumerate():
        if thread.name.startswith("backtest"):
            thread.join()

    assert result.status == 130 and "Traceback" not in result.err
    assert cli.tracked(result).info.status == "KILLED"
    assert steps == [1, 2]
    assert not (result.folder / "metrics.json").exists()


def test_an_interrupt_that_a_library_swallows_still_stops_the_run(cli, monkeypatch):
    def swallow(*_):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(outputs.ResultCollector, "add_market", swallow)
    result = cli.run(*TINY)
    assert result.status == 130 and "Decoding" not in result.err
    assert cli.tracked(result).info.status == "KILLED"


def test_a_diverging_job_fails_alone_and_names_the_remedy(cli, reference):
    sweep = cli.run("-m", *TINY, "dynamics.learning_rate=1000.0,0.001")

    assert "dynamics.learning_rate" in sweep.refusal()
    assert "1 of 2 jobs finished" in sweep.out
    assert [cli.tracked(sweep.job(n)).info.status for n in (0, 1)] == ["FAILED", "FINISHED"]
    assert sweep.job(1).metrics == reference.metrics


def test_a_full_disk_spares_earlier_results_and_leaves_nothing_half_written(
    cli, reference, monkeypatch
):
    earlier = cli.run(*TINY).check()
    before = {p: p.read_bytes() for p in earlier.folder.rglob("*") if p.is_file()}
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    write = outputs.write_parquet

    def write_to_a_full_disk(*arguments):
        # From here on no file can grow past 4 kB: results, log, cache and store alike.
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limit[1]))
        write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(outputs, "write_parquet", write_to_a_full_disk)
        try:
            failed = cli.run(*TINY, "seed=41", folder=earlier.folder)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limit)

    assert "the same command goes on" in failed.refusal()
    after = {p: p.read_bytes() for p in earlier.folder.rglob("*") if p.is_file()}
    assert after.keys() == before.keys()
    assert all(
        after[p] == before[p] for p in before if p.name != "run.log" and ".hydra" not in p.parts
    )
    assert cli.run(*TINY, "seed=41").check().built == []
