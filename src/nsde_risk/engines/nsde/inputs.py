"""What the networks of the paper's model read: today's factors, and inputs that describe the path.

``formula`` says how an input is written. The built-in ones are written in the same way.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nsde_risk.engines.nsde.formula import DailySeries, InputFormula
from nsde_risk.errors import InputError
from nsde_risk.learning.state import LearnedState

FACTORS = "factors"
"""The name of the paper's one input, the primary factors."""

_DAYS_DECAY = 0.7
_WEEKS_DECAY = 0.93
"""The daily decays of the realised variance of the last few days, and of the last few weeks."""
_TREND_DECAY = 0.9
"""The daily decay of the average of returns that gives their trend."""
_RECENT_MOVES_DECAY = 0.8
_USUAL_MOVES_DECAY = 0.98
"""The daily decays of a factor's recent squared moves, and of its usual ones."""

_STALE_VARIANCE = 0.02
"""Added to a variance of about one, so that stale quotes leave its logarithm finite."""
_USUAL_SQUARE = 2e-4
"""A usual square of a factor's daily move over the volatility. It starts the averages of those
squares, and sets the floor under the usual one."""
_LARGEST_MOVE = 3
"""In standard deviations. A network sees no larger move, so that it does not extrapolate far."""


def _softened(standard_move: Any) -> Any:
    """Return a usual move about as it is, and a large one bent towards ``_LARGEST_MOVE``."""
    return _LARGEST_MOVE * np.tanh(standard_move / _LARGEST_MOVE)


def realised(day: DailySeries) -> list[Any]:
    """Return the log of realised over implied variance, in the last few days and weeks."""
    squares = day.standard_return**2
    return [
        np.log(squares.average(decay, start=1) + _STALE_VARIANCE)
        for decay in (_DAYS_DECAY, _WEEKS_DECAY)
    ]


def returns(day: DailySeries) -> list[Any]:
    """Return the last return in implied deviations, and the trend of recent ones."""
    last_return = _softened(day.standard_return)
    return [last_return, last_return.average(_TREND_DECAY)]


def moves(day: DailySeries) -> list[Any]:
    """Return each factor's last move, and the size of its recent ones, against their usual size."""
    move = day.factor_changes / day.volatility
    variance_floor = _STALE_VARIANCE * _USUAL_SQUARE
    usual_variance = (move**2).average(_USUAL_MOVES_DECAY, start=_USUAL_SQUARE) + variance_floor
    recent_variance = (move**2).average(_RECENT_MOVES_DECAY, start=_USUAL_SQUARE)
    return [
        _softened(move / np.sqrt(usual_variance)),
        np.log(recent_variance / usual_variance + _STALE_VARIANCE),
    ]


BUILT_IN: dict[str, Callable[[DailySeries], Any]] = {
    "realised": realised,
    "returns": returns,
    "moves": moves,
}


@dataclass(frozen=True)
class NetworkInputs:
    """The list of what the networks read, in the order of their input columns.

    Attributes:
        factors: whether they read the primary factors, which then come first.
        formulas: the inputs that describe the path.
    """

    factors: bool = True
    formulas: tuple[InputFormula, ...] = ()

    @classmethod
    def named(cls, names: Sequence[str], own: Sequence[InputFormula] = ()) -> Self:
        """Look up the names in ``dynamics.inputs``.

        Args:
            own: the recorded formulas of the user's own inputs among those names.
        """
        user_formulas = {formula.name: formula for formula in own}
        formulas = []
        for name in names:
            if name in user_formulas:
                formulas.append(user_formulas[name])
            elif name in BUILT_IN:
                formulas.append(InputFormula.record(name, BUILT_IN[name]))
            elif name != FACTORS:
                raise InputError(
                    f"dynamics.inputs lists {', '.join([FACTORS, *BUILT_IN])}, or your own as "
                    f"module.function, and not {name!r}."
                )
        return cls(factors=FACTORS in names, formulas=tuple(formulas))

    def count(self, primary: int) -> int:
        """Return how many numbers a network reads, in a model with this many primary factors."""
        factor_columns = primary if self.factors else 0
        return factor_columns + sum(formula.width(primary) for formula in self.formulas)

    def state(self) -> Mapping[str, Any]:
        """Return the inputs as plain values, for a saved model."""
        return {"factors": self.factors, "formulas": [formula.state() for formula in self.formulas]}

    @classmethod
    def from_state(cls, state: LearnedState) -> Self:
        """Rebuild the inputs from their ``state``."""
        return cls(
            factors=bool(state["factors"]),
            formulas=tuple(InputFormula.from_state(formula) for formula in state["formulas"]),
        )


FACTORS_ALONE = NetworkInputs()
"""The paper's choice."""
