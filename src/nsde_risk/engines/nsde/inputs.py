"""What the networks of the paper's model read: today's factors, and inputs that describe the path.

``formula`` says how an input is written. The built-in ones are written in the same way.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nsde_risk.engines.nsde.formula import Day, Formula
from nsde_risk.errors import InputError
from nsde_risk.learning.state import LearnedState

FACTORS = "factors"
"""The paper's one input."""

_STALE = 0.02
"""Added to a variance of about one, so that stale quotes leave its logarithm finite."""
_USUAL_SQUARE = 2e-4
"""Of a factor's daily move over the volatility. It only starts the averages."""


def _softened(standard_move: Any) -> Any:
    """The same for a usual move, and at most three, so that no network extrapolates far."""
    return 3 * np.tanh(standard_move / 3)


def realised(day: Day) -> list[Any]:
    """Realised over implied variance, in the last few days and in the last few weeks."""
    squares = day.standard_return**2
    return [np.log(squares.average(decay, start=1) + _STALE) for decay in (0.7, 0.93)]


def returns(day: Day) -> list[Any]:
    """The last return, and the trend of recent ones."""
    last = _softened(day.standard_return)
    return [last, last.average(0.9)]


def moves(day: Day) -> list[Any]:
    """Each factor's last move, and the size of its recent ones, against their usual size."""
    move = day.factor_changes / day.volatility
    usual = (move**2).average(0.98, start=_USUAL_SQUARE) + _STALE * _USUAL_SQUARE
    recent = (move**2).average(0.8, start=_USUAL_SQUARE)
    return [_softened(move / np.sqrt(usual)), np.log(recent / usual + _STALE)]


BUILT_IN: dict[str, Callable[[Day], Any]] = {
    function.__name__: function for function in (realised, returns, moves)
}


@dataclass(frozen=True)
class Inputs:
    """The networks read the primary factors, if ``factors`` is true, and then each formula."""

    factors: bool = True
    formulas: tuple[Formula, ...] = ()

    @classmethod
    def named(cls, names: Sequence[str], own: Sequence[Formula] = ()) -> Self:
        """From the names in ``dynamics.inputs``, and the formulas of the user's own among them."""
        recorded = {formula.name: formula for formula in own}
        formulas = []
        for name in names:
            if name in recorded:
                formulas.append(recorded[name])
            elif name in BUILT_IN:
                formulas.append(Formula.record(name, BUILT_IN[name]))
            elif name != FACTORS:
                raise InputError(
                    f"dynamics.inputs lists {', '.join([FACTORS, *BUILT_IN])}, or your own as "
                    f"module.function, and not {name!r}."
                )
        return cls(FACTORS in names, tuple(formulas))

    def count(self, primary: int) -> int:
        """How many numbers a network reads, in a model with this many primary factors."""
        widths = [formula.width(primary) for formula in self.formulas]
        return sum(widths) + (primary if self.factors else 0)

    def state(self) -> Mapping[str, Any]:
        return {"factors": self.factors, "formulas": [each.state() for each in self.formulas]}

    @classmethod
    def from_state(cls, state: LearnedState) -> Self:
        return cls(bool(state["factors"]), tuple(map(Formula.from_state, state["formulas"])))


FACTORS_ALONE = Inputs()
