"""An input of the networks as data: arithmetic on daily series, recorded once and then replayed.

An input is written as a function of a ``Day``. It is called once, on stand-ins that record what is
done to them. So a saved model holds the input and no code, the same formula serves past days and
simulated paths, and no input can look ahead.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from nsde_risk.errors import InputError
from nsde_risk.learning.state import finite_number
from nsde_risk.numerics.arrays import Floats

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (
        *(np.add, np.subtract, np.multiply, np.divide, np.power, np.negative),
        *(np.absolute, np.sign, np.square, np.sqrt, np.exp, np.log, np.log1p, np.tanh),
        *(np.maximum, np.minimum, np.less, np.less_equal, np.greater, np.greater_equal, np.where),
    )
}

Averager = Callable[[Floats, float, float], Floats]
"""Gives the exponential average of (T, w) values, from its decay and its starting value."""


class Step(NamedTuple):
    """One operation, on the results of earlier steps and on fixed numbers."""

    operation: str
    operands: tuple[int, ...] = ()
    numbers: tuple[float, ...] = ()


class Series(NDArrayOperatorsMixin):
    """A stand-in for a daily series. It takes arithmetic and NumPy's elementwise functions."""

    def __init__(self, steps: list[Step], step: Step) -> None:
        self._steps = steps
        self.slot = len(steps)
        steps.append(step)

    def average(self, decay: float, start: float = 0.0) -> "Series":
        """The exponential average up to this day, which itself has the weight ``1 - decay``.

        Args:
            start: the average before the first day of the history.
        """
        if not 0 <= decay < 1:
            raise ValueError(f"the decay of an average lies from 0 to below 1, unlike {decay}")
        return Series(self._steps, Step("average", (self.slot,), (float(decay), float(start))))

    def __getitem__(self, factor: int) -> "Series":
        if not isinstance(factor, Integral) or factor < 0:
            raise ValueError(f"an index picks one factor, counted from 0, unlike {factor!r}")
        return Series(self._steps, Step("column", (self.slot,), (float(factor),)))

    def __array_ufunc__(self, ufunc: Any, method: str, /, *operands: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if options:
            raise ValueError(f"{name} takes no options here: write x = x + y, and not x += y")
        return self._elementwise(name, operands)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.clip and len(args) == 3:
            return np.minimum(np.maximum(args[0], args[1]), args[2])
        return self._elementwise(function.__name__, args)

    def __bool__(self) -> NoReturn:
        raise ValueError("a series is neither true nor false; use np.where")

    def __iter__(self) -> NoReturn:
        raise ValueError("a series cannot be looped over; pick a factor by its index")

    def _elementwise(self, name: str, operands: Sequence[Any]) -> "Series":
        if name not in _ELEMENTWISE:
            raise ValueError(f"it uses {name}, and may use only {', '.join(_ELEMENTWISE)} and clip")
        return Series(self._steps, Step(name, tuple(map(self._slot_of, operands))))

    def _slot_of(self, operand: Any) -> int:
        if isinstance(operand, Series):
            return operand.slot
        if not isinstance(operand, Real) or not np.isfinite(float(operand)):
            raise ValueError(f"a series mixes only with series and finite numbers, not {operand!r}")
        return Series(self._steps, Step("number", (), (float(operand),))).slot


class Day(NamedTuple):
    """What is known at the close of a day, past or simulated.

    Attributes:
        log_return: of the underlying, since the last close.
        standard_return: that return, in daily standard deviations as implied the day before.
        volatility: at the money, annualised, on the first expiry of 28 days or more.
        volatility_change: of its logarithm, since the last close.
        factors, factor_changes: the primary factors and their moves, a column for each.
    """

    log_return: Any
    standard_return: Any
    volatility: Any
    volatility_change: Any
    factors: Any
    factor_changes: Any


@dataclass(frozen=True)
class Formula:
    """The steps of one input, and those of them whose results the networks read."""

    name: str
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    @classmethod
    def record(cls, name: str, function: Callable[[Day], Any]) -> Self:
        """From a function that returns one series, or a list of them."""
        steps: list[Step] = []
        day = Day(*(Series(steps, Step(series)) for series in Day._fields))
        try:
            result = function(day)
        except Exception as error:
            raise InputError(f"dynamics.inputs: {name} cannot be recorded: {error}.") from error
        outputs = list(result) if isinstance(result, list | tuple) else [result]
        if not outputs or not all(isinstance(each, Series) for each in outputs):
            raise InputError(
                f"dynamics.inputs: {name} must return a series of its day, or a list of them."
            )
        return cls(name, tuple(steps), tuple(each.slot for each in outputs))

    def evaluate(self, day: Day, average: Averager) -> Floats:
        """(T, k) the input, from series that are each (T, 1) or (T, d)."""
        values = self._values(day, average)
        if not np.isfinite(values).all():
            raise InputError(
                f"dynamics.inputs: {self.name} is not finite on some past or simulated day. "
                "Keep its logarithms and divisors away from zero."
            )
        return values

    def width(self, primary: int) -> int:
        """How many columns the input has, in a model with this many primary factors."""
        scalar = np.ones((1, 1))
        vector = np.ones((1, primary))
        day = Day(scalar, scalar, scalar, scalar, vector, vector)
        return self._values(day, lambda values, decay, start: values).shape[1]

    def _values(self, day: Day, average: Averager) -> Floats:
        results: list[Floats] = []
        with np.errstate(all="ignore"):  # the branch that np.where drops may be undefined
            for step in self.steps:
                operands = [results[slot] for slot in step.operands]
                results.append(self._result(step, operands, day, average))
        return np.hstack([results[slot] for slot in self.outputs])

    def _result(self, step: Step, operands: list[Floats], day: Day, average: Averager) -> Floats:
        if step.operation in Day._fields:
            return np.asarray(day._asdict()[step.operation])
        if step.operation == "number":
            return np.array(step.numbers[0])
        if step.operation == "average":
            return average(operands[0], *step.numbers)
        if step.operation == "column":
            column = int(step.numbers[0])
            columns = operands[0].shape[1]
            if column >= columns:
                raise InputError(
                    f"dynamics.inputs: {self.name} reads column {column} of a series that has "
                    f"{columns}, counted from 0."
                )
            return operands[0][:, [column]]
        return np.asarray(_ELEMENTWISE[step.operation](*operands), np.float64)

    def state(self) -> Mapping[str, Any]:
        """The formula as plain values, for a saved model."""
        return {"name": self.name, "steps": list(map(list, self.steps)), "outputs": self.outputs}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of ``state``. It raises ``ValueError`` for an unknown operation."""
        known = {*_ELEMENTWISE, *Day._fields, "number", "average", "column"}
        steps = []
        for operation, operands, numbers in state["steps"]:
            if operation not in known:
                raise ValueError(f"an input uses {operation!r}, which this release does not know")
            steps.append(Step(operation, tuple(operands), tuple(map(finite_number, numbers))))
        return cls(str(state["name"]), tuple(steps), tuple(state["outputs"]))
