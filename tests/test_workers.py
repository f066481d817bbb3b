import logging
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.errors import InputError, NsdeRiskError
from nsde_risk.warning_log import recorded_warnings
from nsde_risk.workers import Workers, import_modules
from tests import small_model
from tests.worker_job import run


def job(code):
    return partial(run, code)


@pytest.fixture(scope="module")
def workers():
    return Workers(2)


def test_jobs_run_in_other_processes_and_report_as_they_go(workers):
    heard = []
    jobs = [job(f"report({n}); print('noise'); result = {n}, os.getpid()") for n in range(5)]
    numbers, processes = zip(*workers.map(jobs, heard.append), strict=True)
    assert list(numbers) == sorted(heard) == [0, 1, 2, 3, 4]
    assert len(set(processes)) == 2 and os.getpid() not in processes


def test_a_jobs_warnings_and_errors_reach_the_caller(workers):
    code = "logging.getLogger('nsde_risk.x').warning('%d%% odd', 5); raise InputError('bad')"
    with recorded_warnings() as records, pytest.raises(InputError) as raised:
        workers.map([job(code)], print)
    assert str(raised.value) == "bad"
    assert [(r.levelno, r.getMessage()) for r in records] == [(logging.WARNING, "5% odd")]


def test_a_started_job_runs_while_the_caller_goes_on(workers, tmp_path):
    sign = tmp_path / "go"
    result = workers.started(job(f"while not os.path.exists({str(sign)!r}): pass\nresult = 7"))
    sign.touch()
    assert result() == 7
    for each in workers, Workers():
        failed = each.started(job("raise InputError('bad')"))
        with pytest.raises(InputError, match="bad"):
            failed()


def test_a_preloaded_module_is_there_for_later_jobs_and_a_missing_one_harms_none():
    workers = Workers(1)
    workers.warm_up([partial(import_modules, [name]) for name in ("no_such_module", "colorsys")])
    is_loaded = job("import sys; result = 'colorsys' in sys.modules")
    assert any(workers.map([is_loaded]) == [True] for _ in range(1000))


def test_a_process_that_dies_is_reported_and_replaced(workers):
    with pytest.raises(NsdeRiskError, match=r"status 9.*threads=1"):
        workers.map([job("os._exit(9)")], print)
    assert workers.map([job("result = 1")] * 2, print) == [1, 1]


def test_a_listener_that_raises_ends_the_job(workers):
    def stop(process):
        raise InterruptedError(process)

    with pytest.raises(InterruptedError) as raised:
        workers.map([job("while True: report(os.getpid())")], stop)
    with pytest.raises(ProcessLookupError):
        os.kill(raised.value.args[0], 0)


def test_a_script_needs_no_main_guard_and_its_workers_die_with_it(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"import functools, os, sys; sys.path[:0] = {sys.path!r}\n"
        "from nsde_risk.workers import Workers; from tests.worker_job import run\n"
        "print('started', flush=True, file=sys.stderr)\n"
        "Workers(2).map([functools.partial(run, 'while True: report(0)')], os._exit)\n"
    )
    # The worker shares the script's standard error, so this returns only once both have ended.
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert done.stderr == "started\n"


@pytest.mark.slow
def test_networks_trained_side_by_side_equal_those_trained_in_turn():
    dynamics = DynamicsSettings(epochs=20, width=16, index_width=8, ensemble=2)
    settings = ModelSettings(dynamics=dynamics)
    heard = [], []
    alone, shared = (
        small_model.train(settings, small_model.training(), threads, listen=epochs.append)
        for threads, epochs in zip((1, 2), heard, strict=True)
    )
    assert set(heard[0]) == set(heard[1])
    assert len(heard[1]) == sum(len(record.losses) for record in alone.records.values())
    for name in "nsde", "nsde_adaptive":
        ours, theirs = shared.records[name].losses, alone.records[name].losses
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
        np.testing.assert_equal(shared.learned[name].state(), alone.learned[name].state())


@pytest.mark.parametrize("unbuffered", ["1", ""])
def test_a_print_while_a_worker_starts_is_passed_on(tmp_path, monkeypatch, capsys, unbuffered):
    (tmp_path / "sitecustomize.py").write_text("print('Hello', end='')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PYTHONUNBUFFERED", unbuffered)
    assert Workers(1).map([job("result = 7")]) == [7]
    assert "Hello" in capsys.readouterr().err


def test_a_silent_worker_ends_with_its_killed_parent(tmp_path):
    script = tmp_path / "script.py"
    code = "import time; os.kill(os.getppid(), 9); time.sleep(600)"
    script.write_text(
        f"import functools, sys; sys.path[:0] = {sys.path!r}\n"
        "from nsde_risk.workers import Workers; from tests.worker_job import run\n"
        f"Workers(1).map([functools.partial(run, {code!r})])\n"
    )
    # The worker shares the script's standard error, so this returns only once both have ended.
    done = subprocess.run([sys.executable, script], capture_output=True, timeout=120)
    assert done.returncode == -9
