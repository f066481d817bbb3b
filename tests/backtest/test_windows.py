"""The split of a history into training and test days, and the windows that are refused."""

import numpy as np
import pandas as pd
import pytest

from nsde_risk.backtest.windows import plan_windows
from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import read_book
from nsde_risk.study.backtest_settings import BacktestSettings
from nsde_risk.study.plan import plan_backtest
from tests.risk.markets import black_history

HISTORY = black_history(400)
DATES = HISTORY.dates


def test_a_single_fit_trains_before_the_test_window():
    (window,) = plan_windows({"IDX": HISTORY}, DATES[300], [1, 5])
    assert (len(window.training(HISTORY)), window.testing(HISTORY)) == (300, range(300, 400))


@pytest.mark.parametrize(("train_days", "lengths"), [(None, [300, 333, 366]), (260, [260] * 3)])
def test_refits_tile_the_test_window(train_days, lengths):
    windows = plan_windows({"IDX": HISTORY}, DATES[300], [1], 33, train_days)
    assert [day for w in windows for day in w.testing(HISTORY)] == list(range(300, 400))
    assert [len(w.training(HISTORY)) for w in windows] == lengths
    for window in windows:
        assert window.training(HISTORY).dates[-1] == DATES[window.testing(HISTORY)[0] - 1]


@pytest.mark.parametrize(
    ("start", "horizons", "message"),
    [
        (DATES[249], [1], "249 training days"),
        (DATES[-1] + 1, [1], "test window is empty"),
        (DATES[395], [1, 5], "5-day backtest needs"),
        (DATES[300], [0], "horizons"),
    ],
)
def test_unusable_windows_are_refused(start, horizons, message):
    with pytest.raises(InputError, match=message):
        plan_windows({"IDX": HISTORY}, start, horizons)


def test_settings_name_their_key():
    with pytest.raises(InputError, match=r"backtest\.window"):
        BacktestSettings(window=100)
    with pytest.raises(InputError, match=r"backtest\.refit_every"):
        BacktestSettings(refit_every=0)


def test_each_underlying_needs_its_own_history():
    late = black_history(400, underlying="LATE")[np.arange(100, 400)]
    with pytest.raises(InputError, match="LATE has 200 training days"):
        plan_windows({"IDX": HISTORY, "LATE": late}, DATES[300], [1])


def test_a_book_that_expires_before_the_test_window_is_refused():
    put = {"underlying": "IDX", "type": "put", "expiry": str(DATES[300]), "strike": 100}
    book = read_book(pd.DataFrame([put | {"quantity": 1}]))
    assert plan_backtest({"IDX": HISTORY}, {}, DATES[299], BacktestSettings(), book).portfolios
    with pytest.raises(InputError, match="holds nothing on IDX"):
        plan_backtest({"IDX": HISTORY}, {}, DATES[300], BacktestSettings(), book)
