"""Timing of rivals in alternating rounds, so that a change in machine load hits them alike."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nsde_risk.numerics.arrays import Floats


@dataclass(frozen=True)
class Comparison:
    """(2, rounds) seconds for one unit of work, ours and then the peer's."""

    seconds: Floats
    agreement: str

    @property
    def ratios(self) -> Floats:
        return self.seconds[1] / self.seconds[0]

    def line(self, name: str, target: float | None = None) -> str:
        low, median, high = np.quantile(self.ratios, [0, 0.5, 1])
        aim = f", target {target:.3g} {'met' if median >= target else 'MISSED'}" if target else ""
        ours, peer = map(_duration, np.median(self.seconds, axis=1))
        ratio = f"{median:7.2f}x ({low:.2f} to {high:.2f})"
        return f"{name:26} {ratio}{aim}; {ours} against {peer}; {self.agreement}"


def _duration(seconds: float) -> str:
    power = int(np.clip(np.ceil(-np.log10(seconds) / 3), 0, 3))
    return f"{seconds * 1000**power:.3g} {('s', 'ms', 'us', 'ns')[power]}"


def race(rounds: int, *rivals: tuple[Callable[[], object], int], warm_up: bool = True) -> Floats:
    """(rivals, rounds) seconds a unit, after one warm-up of each (work, units it does)."""
    seconds = np.empty((len(rivals), rounds + warm_up))
    for turn in range(rounds + warm_up):
        for rival, (work, units) in enumerate(rivals):
            start = time.perf_counter()
            work()
            seconds[rival, turn] = (time.perf_counter() - start) / units
    return seconds[:, -rounds:]


def agree(what: str, difference: float, limit: float) -> str:
    """Stop if two rivals' answers differ, since their times then mean nothing."""
    if not difference <= limit:
        raise SystemExit(f"The answers differ: {what} is {difference:.3g}, above {limit:g}.")
    return f"{what} {difference:.1e}"
