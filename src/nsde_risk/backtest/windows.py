"""Which days train and which days test, for a single fit or for walk-forward refits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.market.history import BREAK, MAX_GAP_DAYS, MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.numerics.arrays import Bools

_DAY = np.timedelta64(1, "D")


def days_before(history: SurfaceHistory, date: np.datetime64, count: int | None) -> SurfaceHistory:
    """The last ``count`` days before ``date``; all of them for None."""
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
        """The days that this fit may learn from."""
        return days_before(history, self.start, self.train_days)

    def testing(self, history: SurfaceHistory) -> range:
        """This fit's forecast days, as positions in ``history``. Outcomes may pass ``end``."""
        first, stop = np.searchsorted(history.dates, np.array([self.start, self.end + _DAY]))
        return range(first, stop)


def has_outcome(history: SurfaceHistory, days: range, horizon: int) -> tuple[Bools, int]:
    """Which ``days`` have a day ``horizon`` trading days later, and how many a gap rules out."""
    start = np.array(days, dtype=np.int64)
    found = history.outcome_days(horizon)[start] >= 0
    clock = np.append(0, np.cumsum(history.trading_steps % BREAK))
    return found, int((~found & (clock[start] + horizon <= clock[-1])).sum())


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
    """The fits of a backtest, in order. It is cheap, so call it before any training.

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
    start, end = test_start.astype("datetime64[D]"), calendar[-1]
    whole = Window(start, end, train_days)
    for history in histories.values():
        _check_window(whole, history, max(horizons))
    if refit_every is None:
        return [whole]
    # The last days have no outcome, so a fit that would serve only them is not made.
    tested = calendar[calendar >= start][: -min(horizons)]
    starts = [start, *tested[refit_every::refit_every]]
    ends = [later - _DAY for later in starts[1:]] + [end]
    return [Window(a, b, train_days) for a, b in zip(starts, ends, strict=True)]


def _check_window(window: Window, history: SurfaceHistory, horizon: int) -> None:
    name = history.underlying
    span = f"Its data run from {history.dates[0]} to {history.dates[-1]}." if len(history) else ""
    days = window.testing(history)
    if not days:
        raise InputError(
            f"The test window is empty: {name} has no day from {window.start} on"
            + (f" up to {window.end}" if window.end >= window.start else "")
            + f". {span} Change dataset.test_start or dataset.test_end."
        )
    trained = len(window.training(history))
    if trained < MIN_TRAINING_DAYS:
        raise InputError(
            f"The history is too short: {name} has {trained} training days before {window.start}, "
            f"and at least {MIN_TRAINING_DAYS} are needed. {span} Give a longer history or a "
            "later dataset.test_start."
        )
    if not has_outcome(history, days, horizon)[0].any():
        raise InputError(
            f"The test window is too short: a {horizon}-day backtest needs two days that lie so "
            f"many trading days apart, with no hole of over {MAX_GAP_DAYS} days, and {name} has "
            f"{len(days)} test days in all. Move dataset.test_start or dataset.test_end, choose "
            "other horizons, or check dataset.calendar."
        )
