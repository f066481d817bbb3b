"""Timing of rivals in alternating rounds, so that a change in machine load hits them alike."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nsde_risk.arrays import Floats


@dataclass(frozen=True)
class Comparison:
    """(2, rounds) seconds for one unit of work, ours and then the peer's."""

    seconds: Floats
    agreement: str

    @property
    def ratios(self) -> Floats:
        return self.seconds[1] / self.seconds[0]


def race(rounds: int, *rivals: tuple[Callable[[], object], int]) -> Floats:
    """(rivals, rounds) seconds a unit, after one warm-up of each (work, units it does)."""
    seconds = np.empty((len(rivals), rounds + 1))
    for turn in range(rounds + 1):
        for rival, (work, units) in enumerate(rivals):
            start = time.perf_counter()
            work()
            seconds[rival, turn] = (time.perf_counter() - start) / units
    return seconds[:, 1:]


def agree(what: str, difference: float, limit: float) -> str:
    """Stop if two rivals' answers differ, since their times then mean nothing."""
    if not difference <= limit:
        raise SystemExit(f"The answers differ: {what} is {difference:.3g}, above {limit:g}.")
    return f"{what} {difference:.1e}"
