import logging
import threading
import time

import pytest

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
    turns, log, ready = Turns(1), [], threading.Barrier(4)

    def work(name):
        ready.wait()
        with turns.taken() as give_way:
            for _ in range(3):
                log.extend([name, time.sleep(0.001) or name])
                give_way()

    threads = [threading.Thread(target=work, args=[name]) for name in "abc"]
    with turns.taken():
        for thread in threads:
            thread.start()
        ready.wait()
        while len(turns._line) < 4:
            time.sleep(0.001)
    for thread in threads:
        thread.join()
    assert log[::2] == log[1::2] == 3 * log[:6:2] and set(log) == set("abc")
