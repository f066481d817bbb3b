"""Timing of rivals in alternating rounds, so that a change in machine load hits them alike."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nsde_risk.numerics.arrays import Floats

_TIME_UNITS = ("s", "ms", "us", "ns")
"""Each unit is a thousandth of the one before it."""


@dataclass(frozen=True)
class Comparison:
    """The result of timing our code beside a peer that does the same work.

    Attributes:
        seconds: (2, rounds) the time for one unit of work, ours and then the peer's.
        agreement: the text from ``agree``, which says how close the two answers are.
    """

    seconds: Floats
    agreement: str

    @property
    def ratios(self) -> Floats:
        """The (rounds,) ratios of the peer's time to ours. Above 1, we are faster."""
        ours, peer = self.seconds
        return peer / ours

    def line(self, name: str, target: float | None = None) -> str:
        """Return a line of the report. ``target`` is the least median ratio that counts as met."""
        low, median, high = np.quantile(self.ratios, [0, 0.5, 1])
        aim = ""
        if target:
            verdict = "met" if median >= target else "MISSED"
            aim = f", target {target:.3g} {verdict}"
        ours, peer = map(_format_duration, np.median(self.seconds, axis=1))
        ratio = f"{median:7.2f}x ({low:.2f} to {high:.2f})"
        return f"{name:26} {ratio}{aim}; {ours} against {peer}; {self.agreement}"


def _format_duration(seconds: float) -> str:
    """Return a time to three digits, in the largest unit of which it is at least one."""
    steps_below_a_second = np.ceil(-np.log10(seconds) / 3)
    power = int(np.clip(steps_below_a_second, 0, len(_TIME_UNITS) - 1))
    return f"{seconds * 1000**power:.3g} {_TIME_UNITS[power]}"


def race(rounds: int, *rivals: tuple[Callable[[], object], int], warm_up: bool = True) -> Floats:
    """Time the rivals in turn, and return (rivals, rounds) seconds for one unit of work.

    Args:
        rivals: each is a function, and the number of units of work that one call of it does.
        warm_up: whether to start with an extra round, whose times are dropped.
    """
    turns = rounds + 1 if warm_up else rounds
    seconds = np.empty((len(rivals), turns))
    for turn in range(turns):
        for rival, (work, units) in enumerate(rivals):
            start = time.perf_counter()
            work()
            seconds[rival, turn] = (time.perf_counter() - start) / units
    return seconds[:, -rounds:]


def agree(what: str, difference: float, limit: float) -> str:
    """Return a text that states the difference between two rivals' answers, named ``what``.

    Raises:
        SystemExit: if the difference is above ``limit`` or is NaN, since times then mean nothing.
    """
    if not difference <= limit:
        raise SystemExit(f"The answers differ: {what} is {difference:.3g}, above {limit:g}.")
    return f"{what} {difference:.1e}"
