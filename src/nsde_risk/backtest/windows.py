"""Which days train and which days test, for a single fit or for walk-forward refits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.market.history import BREAK, MAX_GAP_DAYS, MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.numerics.arrays import Bools

_DAY = np.timedelta64(1, "D")


def days_before(history: SurfaceHistory, date: np.datetime64, count: int | None) -> SurfaceHistory:
    """Return the last ``count`` days before ``date``, as they were known then. None takes all."""
    known = history.until(date - _DAY).as_known().rolled()
    return known if count is None else known[-count:]


@dataclass(frozen=True)
class Window:
    """One fit, on days before ``start``, and the forecasts from ``start`` to ``end`` that use it.

    Attributes:
        train_days: how many of the latest days the fit uses; None for all.
    """

    start: np.datetime64
    end: np.datetime64
    train_days: int | None = None

    def training(self, history: SurfaceHistory) -> SurfaceHistory:
        """Return the days that this fit may learn from."""
        return days_before(history, self.start, self.train_days)

    def testing(self, history: SurfaceHistory) -> range:
        """Return its forecast days, as positions in ``history``. Outcomes may lie after ``end``."""
        first, stop = np.searchsorted(history.dates, np.array([self.start, self.end + _DAY]))
        return range(first, stop)


def whole_test(windows: Sequence[Window]) -> Window:
    """Return one window with the training days of the first fit, and the test days of all."""
    return replace(windows[0], end=windows[-1].end)


def has_outcome(history: SurfaceHistory, days: range, horizon: int) -> tuple[Bools, int]:
    """Tell which of ``days`` have a day ``horizon`` trading days later.

    Returns:
        Whether each has one; and how many lack it through a gap in the data, and not because the
        history ends.
    """
    starts = np.array(days, dtype=np.int64)
    is_found = history.outcome_days(horizon)[starts] >= 0
    # A step across which nothing may be measured counts as ``BREAK`` days, which this takes out.
    trading_day = np.append(0, np.cumsum(history.trading_steps % BREAK))
    ends_in_history = trading_day[starts] + horizon <= trading_day[-1]
    return is_found, int((~is_found & ends_in_history).sum())


def check_horizons(horizons: Sequence[int]) -> None:
    """Refuse horizons that are not distinct, positive numbers of days."""
    if len(horizons) == 0 or min(horizons) < 1 or len(set(horizons)) < len(horizons):
        raise InputError(
            f"horizons must be distinct numbers of trading days, 1 or more; got {list(horizons)}."
        )


def plan_windows(
    histories: Mapping[str, SurfaceHistory],
    test_start: np.datetime64,
    horizons: Sequence[int],
    refit_every: int | None = None,
    train_days: int | None = None,
) -> list[Window]:
    """Return the fits of a backtest, in order. This is cheap, so call it before any training.

    Args:
        histories: the underlyings to backtest. Refits count the days on which any of them trades.
        refit_every: trading days between fits; None fits once.
        train_days: the length of a rolling training window; None lets it expand.

    Raises:
        InputError: an underlying has too few training days, or no forecast at some horizon.
    """
    check_horizons(horizons)
    if not histories:
        raise InputError("There is no underlying to backtest: check backtest.underlyings.")
    calendar = np.unique(np.concatenate([history.dates for history in histories.values()]))
    start = test_start.astype("datetime64[D]")
    end = calendar[-1]
    whole = Window(start, end, train_days)
    for history in histories.values():
        _check_window(whole, history, max(horizons))
    if refit_every is None:
        return [whole]
    # The last days have no outcome, so a fit that would serve only them is not made.
    tested = calendar[calendar >= start][: -min(horizons)]
    starts = [start, *tested[refit_every::refit_every]]
    ends = [next_start - _DAY for next_start in starts[1:]] + [end]
    return [Window(first, last, train_days) for first, last in zip(starts, ends, strict=True)]


def _check_window(window: Window, history: SurfaceHistory, horizon: int) -> None:
    """Refuse a window that leaves an underlying too little to train on, or nothing to test."""
    name = history.underlying
    span = f"Its data run from {history.dates[0]} to {history.dates[-1]}." if len(history) else ""
    days = window.testing(history)
    if not days:
        up_to = f" up to {window.end}" if window.end >= window.start else ""
        raise InputError(
            f"The test window is empty: {name} has no day from {window.start} on{up_to}. {span} "
            "Change dataset.test_start or dataset.test_end."
        )
    training_days = len(window.training(history))
    if training_days < MIN_TRAINING_DAYS:
        raise InputError(
            f"The history is too short: {name} has {training_days} training days before "
            f"{window.start}, and at least {MIN_TRAINING_DAYS} are needed. {span} Give a longer "
            "history or a later dataset.test_start."
        )
    is_tested, _ = has_outcome(history, days, horizon)
    if not is_tested.any():
        raise InputError(
            f"The test window is too short: a {horizon}-day backtest needs two days that lie so "
            f"many trading days apart, with no hole of over {MAX_GAP_DAYS} days, and {name} has "
            f"{len(days)} test days in all. Move dataset.test_start or dataset.test_end, choose "
            "other horizons, or check dataset.calendar."
        )
