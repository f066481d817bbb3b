"""A network's forward pass as data: steps from a fixed list of operations, run in NumPy.

This is how a saved model holds a user's own network and still holds no code.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, ndtr

Singles = NDArray[np.float32]
Step = tuple[str, tuple[int, ...]]
"""An operation, and the slots of its operands."""

OPERATIONS: dict[str, Callable[..., Singles]] = {
    "linear": lambda x, weight, bias: x @ weight.T + bias,
    "relu": lambda x: np.maximum(x, 0),
    "leaky_relu": lambda x, slope: np.where(x > 0, x, slope * x),
    "elu": lambda x, alpha: np.where(x > 0, x, alpha * np.expm1(np.minimum(x, 0))),
    "gelu": lambda x: x * ndtr(x),
    "silu": lambda x: x * expit(x),
    "softplus": lambda x: np.logaddexp(0, x),
    "tanh": lambda x: np.tanh(x),
    "sigmoid": lambda x: expit(x),
    "sin": lambda x: np.sin(x),
    "cos": lambda x: np.cos(x),
    "exp": lambda x: np.exp(x),
    "abs": lambda x: np.abs(x),
    "neg": lambda x: -x,
    "add": lambda x, y: x + y,
    "sub": lambda x, y: x - y,
    "mul": lambda x, y: x * y,
    "div": lambda x, y: x / y,
    "pow": lambda x, y: x**y,
    "matmul": lambda x, y: x @ y,
    "cat": lambda *parts: np.concatenate(parts, axis=1),
    "layer_norm": lambda x, eps: (
        (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + eps)
    ),
}


@dataclass(frozen=True, eq=False)
class Program:
    """Steps that each fill the next slot; the last slot is the output.

    The first slots hold the (T, d) input, the weights, the biases and the constants, in order.
    """

    steps: tuple[Step, ...]
    constants: tuple[Singles, ...] = ()

    def run(
        self, inputs: Singles, weights: Sequence[Singles], biases: Sequence[Singles]
    ) -> Singles:
        """Return the (T, outputs) outputs for (T, d) standardised inputs."""
        slots = [inputs, *weights, *biases, *self.constants]
        for operation, operand_slots in self.steps:
            operands = [slots[slot] for slot in operand_slots]
            slots.append(OPERATIONS[operation](*operands))
        return slots[-1]
