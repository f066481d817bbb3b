"""From a torch module to its weights and a ``Program``, by ``torch.fx``."""

from itertools import accumulate
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, fx, nn

from nsde_risk.errors import InputError
from nsde_risk.learning.program import OPERATIONS, Program, Singles

Traced = tuple[tuple[Singles, ...], tuple[Singles, ...], Program | None]
"""Weights, biases and the program, which is None for plain layers with ReLU between them."""

_SLOT_KINDS = ("input", "weight", "bias", "constant", "step")
"""The kinds of value, in the order in which a ``Program`` numbers its slots."""
_OPERATION_NAMES = {"leakyrelu": "leaky_relu", "truediv": "div", "concat": "cat"}
"""Torch's names of operations, where a ``Program`` has others."""
_OPTIONS = {"leaky_relu": ("negative_slope", 0.01), "elu": ("alpha", 1.0)}
"""The activations that have an option, each with its name and its default in torch."""
_BINARY_OPERATIONS = ("add", "sub", "mul", "div", "pow", "matmul")
_LAYER_OPERATIONS = {"linear", "layer_norm"}
"""These are traced only as torch's layers, and not as its functions."""
_TOLERANCE = 1e-4
"""A program must give torch's outputs to this share of the largest, or of one if that is more."""


class _Slot(NamedTuple):
    """The place of a value in a program: its kind, and its number within that kind."""

    kind: str
    number: int


def trace(layers: nn.Module, inputs: Tensor) -> Traced:
    """Turn a module into arrays, and check them against torch on (T, d) ``inputs``.

    The module is left in evaluation mode.
    """
    writer = _ProgramWriter(layers.eval())
    try:
        graph = fx.Tracer().trace(layers)
    except Exception as error:
        raise _refusal(f"its forward pass cannot be traced ({error})") from error
    for node in graph.nodes:
        writer.visit(node)
    weights = tuple(writer.arrays["weight"])
    biases = tuple(writer.arrays["bias"])
    program = writer.program()

    with torch.no_grad():
        expected = layers(inputs).numpy()
    try:
        found = program.run(inputs.numpy(), weights, biases)
        scale = max(float(np.abs(expected).max()), 1.0)
        np.testing.assert_allclose(found, expected, rtol=0, atol=_TOLERANCE * scale)
    except (AssertionError, ValueError, TypeError):
        raise _refusal("its saved form gives other outputs; use layers' default options") from None
    return weights, biases, None if writer.is_perceptron() else program


class _ProgramWriter:
    """A reader of torch's graph, which collects its arrays and its steps one node at a time."""

    def __init__(self, layers: nn.Module) -> None:
        self._layers = layers
        self._slots: dict[fx.Node, _Slot] = {}
        self._steps: list[tuple[str, tuple[_Slot, ...]]] = []
        self.arrays: dict[str, list[Singles]] = {"weight": [], "bias": [], "constant": []}

    def visit(self, node: fx.Node) -> None:
        """Add the steps of one node, and note which slot holds its value."""
        if node.op == "placeholder":
            self._slots[node] = _Slot("input", 0)
        elif node.op == "get_attr":
            constant = attrgetter(str(node.target))(self._layers)
            self._slots[node] = self._slot(constant)
        elif node.op == "call_module":
            module = self._layers.get_submodule(str(node.target))
            self._slots[node] = self._add_module(module, self._slot(node.args[0]))
        elif node.op != "output":
            name = getattr(node.target, "__name__", str(node.target))
            self._slots[node] = self._add_function(name, node.args, node.kwargs)

    def program(self) -> Program:
        """Return the steps so far, with their slots numbered through all kinds."""
        counts = [1, *(len(arrays) for arrays in self.arrays.values())]
        first_slot = dict(zip(_SLOT_KINDS, accumulate(counts, initial=0), strict=True))
        steps = []
        for name, operands in self._steps:
            numbers = tuple(first_slot[slot.kind] + slot.number for slot in operands)
            steps.append((name, numbers))
        return Program(tuple(steps), tuple(self.arrays["constant"]))

    def is_perceptron(self) -> bool:
        """Tell whether the steps are just linear layers in a row, with ReLU between them."""
        operations = [name for name, _ in self._steps]
        layer_count = len(self.arrays["weight"])
        if operations != (["linear", "relu"] * layer_count)[:-1]:
            return False
        previous = _Slot("input", 0)
        for number, (_, operands) in enumerate(self._steps):
            if operands[0] != previous:
                return False
            previous = _Slot("step", number)
        return True

    def _add_module(self, module: nn.Module, value: _Slot) -> _Slot:
        """Add the steps that apply one of torch's layers to ``value``, and return the result."""
        if isinstance(module, nn.Dropout | nn.Identity):
            return value
        if isinstance(module, nn.Linear):
            bias = np.zeros(module.out_features) if module.bias is None else module.bias
            weight_slot = self._slot(module.weight, "weight")
            bias_slot = self._slot(bias, "bias")
            return self._add_step("linear", value, weight_slot, bias_slot)
        if isinstance(module, nn.LayerNorm):
            value = self._add_step("layer_norm", value, module.eps)
            if module.weight is not None:
                value = self._add_step("mul", value, module.weight)
            if module.bias is not None:
                value = self._add_step("add", value, module.bias)
            return value
        return self._add_function(type(module).__name__.lower(), (value,), vars(module))

    def _add_function(self, name: str, arguments: Any, options: Any) -> _Slot:
        """Add the step for one of torch's functions, or refuse one that a program lacks."""
        name = _OPERATION_NAMES.get(name, name)
        if name == "dropout" and not options.get("training", True):
            return self._slot(arguments[0])
        functions = OPERATIONS.keys() - _LAYER_OPERATIONS
        if name not in functions:
            known = ", ".join(sorted(functions))
            raise _refusal(f"it uses {name}. Use nn.Linear, nn.LayerNorm, nn.Dropout, {known}")
        if name == "cat":
            return self._add_step(name, *arguments[0])
        if name in _OPTIONS:
            option, default = _OPTIONS[name]
            return self._add_step(name, arguments[0], options.get(option, default))
        operand_count = 2 if name in _BINARY_OPERATIONS else 1
        return self._add_step(name, *arguments[:operand_count])

    def _add_step(self, name: str, *operands: Any) -> _Slot:
        slots = tuple(self._slot(operand) for operand in operands)
        self._steps.append((name, slots))
        return _Slot("step", len(self._steps) - 1)

    def _slot(self, value: Any, kind: str = "constant") -> _Slot:
        """Return the slot of a node. A tensor or a number is first stored in a new one."""
        if isinstance(value, fx.Node):
            return self._slots[value]
        if isinstance(value, _Slot):
            return value
        array = value.detach().numpy() if isinstance(value, Tensor) else value
        self.arrays[kind].append(np.array(array, np.float32, ndmin=1))
        return _Slot(kind, len(self.arrays[kind]) - 1)


def _refusal(reason: str) -> InputError:
    return InputError(f"network: a saved model holds no code, and cannot hold this one: {reason}.")
