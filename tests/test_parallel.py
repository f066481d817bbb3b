import logging
import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from nsde_risk import parallel
from nsde_risk.parallel import Turns, ordered_map
from nsde_risk.warning_log import recorded_warnings

logger = logging.getLogger("nsde_risk.test")


@pytest.mark.parametrize("threads", [1, 3])
def test_results_keep_the_order_of_their_items(threads):
    def square(n):
        time.sleep(0.002 * (n % 3))
        return n * n

    assert list(ordered_map(square, range(20), threads)) == [n * n for n in range(20)]


def test_items_are_taken_only_as_results_are():
    items = iter(range(100))
    assert next(ordered_map(abs, items, 2)) == 0
    assert next(items) == 3


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(ordered_map(lambda n: 1 / n, [2, 1, 0], 2))


def test_warnings_of_its_threads_are_recorded_and_those_of_other_threads_are_not():
    with recorded_warnings() as outer, recorded_warnings() as inner:
        list(ordered_map(logger.warning, ["ours"], 2))
        stranger = threading.Thread(target=logger.warning, args=["theirs"])
        stranger.start()
        stranger.join()
    assert [r.getMessage() for r in outer] == [r.getMessage() for r in inner] == ["ours"]


def test_turns_go_round_and_never_more_work_at_once_than_there_are():
    turns = Turns(1)
    log = []

    def work(name):
        with turns.taken():
            for _ in range(3):
                log.append(name)
                time.sleep(0.001)
                log.append(name)
                turns.give_way()

    threads = [threading.Thread(target=work, args=[name]) for name in "abc"]
    with turns.taken():
        for thread in threads:
            thread.start()
        while len(turns._waiting) < 3:
            time.sleep(0.001)
    for thread in threads:
        thread.join()
    assert log[::2] == log[1::2] == 3 * log[:6:2] and set(log) == set("abc")


def test_a_thread_that_starts_late_catches_up_before_the_others_go_on():
    turns = Turns(1)
    log = []

    def start_late():
        with turns.taken():
            for _ in range(3):
                log.append("late")
                turns.give_way()

    late = threading.Thread(target=start_late)
    with turns.taken():
        for _ in range(5):
            turns.give_way()
        late.start()
        while not turns._waiting:
            time.sleep(0.001)
        turns.give_way()
        log.append("early")
    late.join()
    assert log == ["late", "late", "late", "early"]


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "max 100000", "a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_the_count_of_cores_keeps_to_a_containers_quota(tmp_path, monkeypatch, files, cores):
    for name, text in (files | {"own": "0::/a/b"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(parallel, "_CGROUPS", tmp_path)
    monkeypatch.setattr(parallel, "_OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr(parallel.os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert parallel.usable_cores() == cores


def test_the_limit_on_blas_lasts_until_its_last_user_has_finished():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    np.ones(2) @ np.ones(2)
    with threadpool_limits(2, user_api="blas"):
        before = counts()
        first = parallel.one_blas_thread()
        first.__enter__()
        with parallel.one_blas_thread():
            first.__exit__(None, None, None)
            assert counts() == {1}
        assert counts() == before
