import numpy as np
import pytest

from nsde_risk.backtest.windows import WalkForward, plan_windows
from nsde_risk.errors import InputError
from tests.risk.markets import black_history

HISTORY = black_history(400)
DATES = HISTORY.dates


def test_a_single_fit_trains_before_the_test_window():
    (window,) = plan_windows({"IDX": HISTORY}, DATES[300], DATES[350], [1, 5])
    known, days = window.testing(HISTORY)
    assert (len(window.training(HISTORY)), len(known), days) == (300, 351, range(300, 351))


@pytest.mark.parametrize(("train_days", "lengths"), [(None, [300, 333, 366]), (260, [260] * 3)])
def test_refits_tile_the_test_window(train_days, lengths):
    windows = plan_windows({"IDX": HISTORY}, DATES[300], None, [1], WalkForward(33, train_days))
    assert [day for w in windows for day in w.testing(HISTORY)[1]] == list(range(300, 400))
    assert [len(w.training(HISTORY)) for w in windows] == lengths
    for window in windows:
        assert window.training(HISTORY).dates[-1] == DATES[window.testing(HISTORY)[1][0] - 1]


@pytest.mark.parametrize(
    ("start", "end", "horizons", "message"),
    [
        (DATES[249], None, [1], "249 training days"),
        (DATES[-1] + 1, None, [1], "test window is empty"),
        (DATES[300], DATES[299], [1], "is before dataset.test_start"),
        (DATES[395], None, [1, 5], "needs 6 days"),
        (DATES[300], None, [0], "horizons"),
    ],
)
def test_unusable_windows_are_refused(start, end, horizons, message):
    with pytest.raises(InputError, match=message):
        plan_windows({"IDX": HISTORY}, start, end, horizons)


def test_settings_name_their_key():
    with pytest.raises(InputError, match=r"backtest\.window"):
        WalkForward(window=100)
    with pytest.raises(InputError, match=r"backtest\.refit_every"):
        WalkForward(refit_every=0)


def test_each_underlying_needs_its_own_history():
    late = black_history(400, underlying="LATE")[np.arange(100, 400)]
    with pytest.raises(InputError, match="LATE has 200 training days"):
        plan_windows({"IDX": HISTORY, "LATE": late}, DATES[300], None, [1])
