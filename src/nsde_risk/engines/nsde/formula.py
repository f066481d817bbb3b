"""An input of the networks as data: arithmetic on daily series, recorded once and then replayed.

An input is written as a function of ``DailySeries``. It is called once, on stand-ins that record
what is done to them. So a saved model holds the input and no code, the same formula serves past
days and simulated paths, and no input can look ahead.

The record is a list of steps. A step's place in that list is its *slot*, by which later steps name
its result. For example, ``day.log_return ** 2`` adds a step for the number 2, and then a step
``power`` whose operands are the slots of the return and of that number.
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

_ARITHMETIC = (np.add, np.subtract, np.multiply, np.divide, np.power, np.negative)
_FUNCTIONS = (np.absolute, np.sign, np.square, np.sqrt, np.exp, np.log, np.log1p, np.tanh)
_CHOICES = (np.maximum, np.minimum, np.less, np.less_equal, np.greater, np.greater_equal, np.where)
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    function.__name__: function for function in (*_ARITHMETIC, *_FUNCTIONS, *_CHOICES)
}
"""The only functions that a formula may call, by name. None of them mixes one day with another."""

Averager = Callable[[Floats, float, float], Floats]
"""Gives the exponential average of (T, w) values, from its decay and its starting value."""


class FormulaStep(NamedTuple):
    """One operation, on the results of earlier steps and on fixed numbers.

    Attributes:
        operation: a field of ``DailySeries``, an elementwise function, or one of ``number``,
            ``average`` and ``column``.
        operands: the slots of the steps whose results it takes.
        numbers: the number itself, an average's decay and start, or the column to pick.
    """

    operation: str
    operands: tuple[int, ...] = ()
    numbers: tuple[float, ...] = ()


class RecordedSeries(NDArrayOperatorsMixin):
    """A stand-in for a daily series, which takes arithmetic and NumPy's elementwise functions.

    It holds no values. Making one appends its step to the list that all stand-ins of a formula
    share.
    """

    def __init__(self, steps: list[FormulaStep], step: FormulaStep) -> None:
        self._steps = steps
        self.slot = len(steps)
        steps.append(step)

    def average(self, decay: float, start: float = 0.0) -> "RecordedSeries":
        """Return the exponential average up to each day, which itself weighs ``1 - decay``.

        Args:
            start: the average before the first day of the history.
        """
        if not 0 <= decay < 1:
            raise ValueError(f"the decay of an average lies from 0 to below 1, unlike {decay}")
        step = FormulaStep("average", operands=(self.slot,), numbers=(float(decay), float(start)))
        return RecordedSeries(self._steps, step)

    def __getitem__(self, factor: int) -> "RecordedSeries":
        if not isinstance(factor, Integral) or factor < 0:
            raise ValueError(f"an index picks one factor, counted from 0, unlike {factor!r}")
        step = FormulaStep("column", operands=(self.slot,), numbers=(float(factor),))
        return RecordedSeries(self._steps, step)

    def __array_ufunc__(self, ufunc: Any, method: str, /, *operands: Any, **options: Any) -> Any:
        """Record an operator or a function such as ``np.log``, which NumPy hands to this hook."""
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if options:
            raise ValueError(f"{name} takes no options here: write x = x + y, and not x += y")
        return self._elementwise(name, operands)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Record ``np.where`` or ``np.clip``, which are not ufuncs and so come to this hook."""
        if function is np.clip and len(args) == 3:
            series, lowest, highest = args
            return np.minimum(np.maximum(series, lowest), highest)
        return self._elementwise(function.__name__, args)

    def __bool__(self) -> NoReturn:
        raise ValueError("a series is neither true nor false; use np.where")

    def __iter__(self) -> NoReturn:
        raise ValueError("a series cannot be looped over; pick a factor by its index")

    def _elementwise(self, name: str, operands: Sequence[Any]) -> "RecordedSeries":
        if name not in _ELEMENTWISE:
            raise ValueError(f"it uses {name}, and may use only {', '.join(_ELEMENTWISE)} and clip")
        slots = tuple(self._operand_slot(operand) for operand in operands)
        return RecordedSeries(self._steps, FormulaStep(name, operands=slots))

    def _operand_slot(self, operand: Any) -> int:
        """Return the slot of a series, or that of a new step which holds a number."""
        if isinstance(operand, RecordedSeries):
            return operand.slot
        if not isinstance(operand, Real) or not np.isfinite(float(operand)):
            raise ValueError(f"a series mixes only with series and finite numbers, not {operand!r}")
        return RecordedSeries(self._steps, FormulaStep("number", numbers=(float(operand),))).slot


class DailySeries(NamedTuple):
    """What is known at the close of a day, past or simulated.

    Each field is a ``RecordedSeries`` while a formula is recorded, and an array with a row for each
    day or path when it is evaluated. Saved formulas name these fields, so they must not be renamed.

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
class InputFormula:
    """One recorded input of the networks.

    Attributes:
        name: as it is listed in ``dynamics.inputs``.
        steps: its operations, in order.
        outputs: the slots of the steps whose results the networks read.
    """

    name: str
    steps: tuple[FormulaStep, ...]
    outputs: tuple[int, ...]

    @classmethod
    def record(cls, name: str, function: Callable[[DailySeries], Any]) -> Self:
        """Record a function of the day that returns one series, or a list of them."""
        steps: list[FormulaStep] = []
        day = DailySeries(
            *(RecordedSeries(steps, FormulaStep(series)) for series in DailySeries._fields)
        )
        try:
            result = function(day)
        except Exception as error:
            raise InputError(f"dynamics.inputs: {name} cannot be recorded: {error}.") from error
        outputs = list(result) if isinstance(result, list | tuple) else [result]
        if not outputs or not all(isinstance(output, RecordedSeries) for output in outputs):
            raise InputError(
                f"dynamics.inputs: {name} must return a series of its day, or a list of them."
            )
        return cls(name, tuple(steps), tuple(output.slot for output in outputs))

    def evaluate(self, day: DailySeries, average: Averager) -> Floats:
        """Return the input's (T, k) values, from series that are each (T, 1) or (T, d)."""
        values = self._replay(day, average)
        if not np.isfinite(values).all():
            raise InputError(
                f"dynamics.inputs: {self.name} is not finite on some past or simulated day. "
                "Keep its logarithms and divisors away from zero."
            )
        return values

    def width(self, primary: int) -> int:
        """Return how many columns the input has, in a model with this many primary factors."""
        one_column = np.ones((1, 1))
        factor_columns = np.ones((1, primary))
        dummy_day = DailySeries(
            log_return=one_column,
            standard_return=one_column,
            volatility=one_column,
            volatility_change=one_column,
            factors=factor_columns,
            factor_changes=factor_columns,
        )
        return self._replay(dummy_day, average=lambda values, decay, start: values).shape[1]

    def _replay(self, day: DailySeries, average: Averager) -> Floats:
        """Run the steps on real series, and return the outputs side by side, unchecked."""
        results: list[Floats] = []
        with np.errstate(all="ignore"):  # the branch that np.where drops may be undefined
            for step in self.steps:
                operands = [results[slot] for slot in step.operands]
                results.append(self._run_step(step, operands, day, average))
        return np.hstack([results[slot] for slot in self.outputs])

    def _run_step(
        self, step: FormulaStep, operands: list[Floats], day: DailySeries, average: Averager
    ) -> Floats:
        """Return the result of one step, given the values of its operands."""
        if step.operation in DailySeries._fields:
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
        """Return the formula as plain values, for a saved model."""
        steps = [[step.operation, step.operands, step.numbers] for step in self.steps]
        return {"name": self.name, "steps": steps, "outputs": self.outputs}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """Rebuild a formula from its ``state``, or raise ``ValueError`` for an unknown step."""
        known = {*_ELEMENTWISE, *DailySeries._fields, "number", "average", "column"}
        steps = []
        for operation, operands, numbers in state["steps"]:
            if operation not in known:
                raise ValueError(f"an input uses {operation!r}, which this release does not know")
            steps.append(
                FormulaStep(operation, tuple(operands), tuple(map(finite_number, numbers)))
            )
        return cls(str(state["name"]), tuple(steps), tuple(state["outputs"]))
