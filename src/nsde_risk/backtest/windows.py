"""Which days train and which days test, for a single fit or for walk-forward refits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nsde_risk.arrays import Bools
from nsde_risk.data.history import MAX_GAP_DAYS, MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.errors import InputError

_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class WalkForward:
    """When the model and the engines are fitted.

    Attributes:
        refit_every: trading days between fits; None fits once.
        window: trading days in a rolling training window; None lets it expand.
    """

    refit_every: int | None = None
    window: int | None = None

    def __post_init__(self) -> None:
        for key, least in ("refit_every", 1), ("window", MIN_TRAINING_DAYS):
            value = getattr(self, key)
            if value is not None and value < least:
                raise InputError(f"backtest.{key} must be null or at least {least}; got {value}.")


@dataclass(frozen=True)
class Window:
    """One fit, on days before ``start``, and the forecasts from ``start`` to ``end`` that use it.

    Attributes:
        test_end: the last day of the whole test window. Outcomes may pass ``end``, but not this.
        train_days: how many of the latest days the fit uses; None for all.
    """

    start: np.datetime64
    end: np.datetime64
    test_end: np.datetime64
    train_days: int | None = None

    def training(self, history: SurfaceHistory) -> SurfaceHistory:
        """The days that this fit may learn from."""
        known = history.until(self.start - _DAY)
        return known if self.train_days is None else known[-self.train_days :]

    def testing(self, history: SurfaceHistory) -> tuple[SurfaceHistory, range]:
        """The history up to the end of the test window, and this fit's forecast days in it."""
        history = history.until(self.test_end)
        first, stop = np.searchsorted(history.dates, np.array([self.start, self.end + _DAY]))
        return history, range(first, stop)


def has_outcome(history: SurfaceHistory, days: range, horizon: int) -> tuple[Bools, int]:
    """Which ``days`` are followed by ``horizon`` daily moves, and how many a gap rules out."""
    start = np.array(days, dtype=np.int64)
    gaps = np.append(0, np.cumsum(~history.is_move))
    inside = start + horizon < len(history)
    unbroken = gaps[np.minimum(start + horizon, len(history) - 1)] == gaps[start]
    return inside & unbroken, int((inside & ~unbroken).sum())


def check_horizons(horizons: Sequence[int]) -> None:
    """Refuse horizons that are not distinct, positive numbers of days."""
    if len(horizons) == 0 or min(horizons) < 1 or len(set(horizons)) < len(horizons):
        raise InputError(
            f"horizons must be distinct numbers of trading days, 1 or more; got {list(horizons)}."
        )


def plan_windows(
    histories: Mapping[str, SurfaceHistory],
    test_start: np.datetime64,
    test_end: np.datetime64 | None,
    horizons: Sequence[int],
    walk: WalkForward | None = None,
) -> list[Window]:
    """The fits of a backtest, in order. It is cheap, so call it before any training.

    Args:
        histories: the underlyings to backtest. Refits count the days on which any of them trades.
        test_end: the last day of the test window; None for the end of the data.

    Raises:
        InputError: an underlying has too few training days, or no forecast at some horizon.
    """
    walk = walk or WalkForward()
    check_horizons(horizons)
    if not histories:
        raise InputError("There is no underlying to backtest: check backtest.underlyings.")
    calendar = np.unique(np.concatenate([history.dates for history in histories.values()]))
    start = test_start.astype("datetime64[D]")
    end = calendar[-1] if test_end is None else test_end.astype("datetime64[D]")
    if test_end is not None and end < start:
        raise InputError(f"dataset.test_end ({end}) is before dataset.test_start ({start}).")
    whole = Window(start, end, end, walk.window)
    for history in histories.values():
        _check_window(whole, history, max(horizons))
    if walk.refit_every is None:
        return [whole]
    # The last days have no outcome, so a fit that would serve only them is not made.
    tested = calendar[(calendar >= start) & (calendar <= end)][: -min(horizons)]
    starts = [start, *tested[walk.refit_every :: walk.refit_every]]
    ends = [later - _DAY for later in starts[1:]] + [end]
    return [Window(a, b, end, walk.window) for a, b in zip(starts, ends, strict=True)]


def _check_window(window: Window, history: SurfaceHistory, horizon: int) -> None:
    name = history.underlying
    span = f"Its data run from {history.dates[0]} to {history.dates[-1]}." if len(history) else ""
    known, days = window.testing(history)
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
    if not has_outcome(known, days, horizon)[0].any():
        raise InputError(
            f"The test window is too short: a {horizon}-day backtest needs {horizon + 1} days in a "
            f"row with no gap of over {MAX_GAP_DAYS} days, and {name} has {len(days)} test days in "
            "all. Move dataset.test_start or dataset.test_end, or choose shorter horizons."
        )
