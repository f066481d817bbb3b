"""From a torch module to its weights and a ``Program``, by ``torch.fx``."""

from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn

from nsde_risk.errors import InputError
from nsde_risk.learning.program import OPERATIONS, Program, Singles

Traced = tuple[tuple[Singles, ...], tuple[Singles, ...], Program | None]
"""Weights, biases and the program, which is None for plain layers with ReLU between them."""
_Slot = tuple[str, int]
"""A kind of value, and its number within that kind."""

_KINDS = ("input", "weight", "bias", "constant", "step")
_SPELLINGS = {"leakyrelu": "leaky_relu", "truediv": "div", "concat": "cat"}
_ARGUMENT = {"leaky_relu": ("negative_slope", 0.01), "elu": ("alpha", 1.0)}
_BINARY = ("add", "sub", "mul", "div", "pow", "matmul")


def trace(layers: nn.Module, inputs: Tensor) -> Traced:
    """The module as arrays, checked against torch on (T, d) inputs. Leaves it in eval mode."""
    tracer = _Tracer(layers.eval())
    try:
        graph = fx.Tracer().trace(layers)
    except Exception as error:
        raise _refusal(f"its forward pass cannot be traced ({error})") from error
    for node in graph.nodes:
        tracer.visit(node)
    weights, biases = tuple(tracer.arrays["weight"]), tuple(tracer.arrays["bias"])
    program = tracer.program()
    with torch.no_grad():
        expected = layers(inputs).numpy()
    try:
        found = program.run(inputs.numpy(), weights, biases)
        size = max(float(np.abs(expected).max()), 1.0)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4 * size)
    except (AssertionError, ValueError, TypeError):
        raise _refusal("its saved form gives other outputs; use layers' default options") from None
    return weights, biases, None if tracer.is_plain() else program


class _Tracer:
    def __init__(self, layers: nn.Module) -> None:
        self._layers = layers
        self._slots: dict[fx.Node, _Slot] = {}
        self._steps: list[tuple[str, tuple[_Slot, ...]]] = []
        self.arrays: dict[str, list[Singles]] = {"weight": [], "bias": [], "constant": []}

    def visit(self, node: fx.Node) -> None:
        if node.op == "placeholder":
            self._slots[node] = ("input", 0)
        elif node.op == "get_attr":
            self._slots[node] = self._slot(attrgetter(str(node.target))(self._layers))
        elif node.op == "call_module":
            module = self._layers.get_submodule(str(node.target))
            self._slots[node] = self._module(module, self._slot(node.args[0]))
        elif node.op != "output":
            name = getattr(node.target, "__name__", str(node.target))
            self._slots[node] = self._function(name, node.args, node.kwargs)

    def program(self) -> Program:
        sizes = [0, 1, *map(len, self.arrays.values())]
        first = dict(zip(_KINDS, np.cumsum(sizes).tolist(), strict=True))
        steps = [(name, tuple(first[k] + i for k, i in slots)) for name, slots in self._steps]
        return Program(tuple(steps), tuple(self.arrays["constant"]))

    def is_plain(self) -> bool:
        chain = [("input", 0), *(("step", i) for i in range(len(self._steps) - 1))]
        names = ["linear", "relu"] * len(self.arrays["weight"])
        found = [(name, slots[0]) for name, slots in self._steps]
        return found == list(zip(names[:-1], chain, strict=False)) and len(found) == len(names) - 1

    def _module(self, module: nn.Module, x: _Slot) -> _Slot:
        if isinstance(module, nn.Dropout | nn.Identity):
            return x
        if isinstance(module, nn.Linear):
            bias = np.zeros(module.out_features) if module.bias is None else module.bias
            return self._step(
                "linear", x, self._slot(module.weight, "weight"), self._slot(bias, "bias")
            )
        if isinstance(module, nn.LayerNorm):
            x = self._step("layer_norm", x, module.eps)
            for name, operand in ("mul", module.weight), ("add", module.bias):
                x = x if operand is None else self._step(name, x, operand)
            return x
        return self._function(type(module).__name__.lower(), (x,), vars(module))

    def _function(self, name: str, given: Any, options: Any) -> _Slot:
        name = _SPELLINGS.get(name, name)
        if name == "dropout" and not options.get("training", True):
            return self._slot(given[0])
        if name not in OPERATIONS or name in ("linear", "layer_norm"):
            known = ", ".join(sorted(OPERATIONS.keys() - {"linear", "layer_norm"}))
            raise _refusal(f"it uses {name}. Use nn.Linear, nn.LayerNorm, nn.Dropout, {known}")
        if name == "cat":
            return self._step(name, *given[0])
        if name in _ARGUMENT:
            return self._step(name, given[0], options.get(*_ARGUMENT[name]))
        return self._step(name, *given[: 2 if name in _BINARY else 1])

    def _step(self, name: str, *operands: Any) -> _Slot:
        self._steps.append((name, tuple(map(self._slot, operands))))
        return "step", len(self._steps) - 1

    def _slot(self, value: Any, kind: str = "constant") -> _Slot:
        if isinstance(value, fx.Node):
            return self._slots[value]
        if isinstance(value, tuple):
            return value
        array = value.detach().numpy() if isinstance(value, Tensor) else value
        self.arrays[kind].append(np.array(array, np.float32, ndmin=1))
        return kind, len(self.arrays[kind]) - 1


def _refusal(reason: str) -> InputError:
    return InputError(f"network: a saved model holds no code, and cannot hold this one: {reason}.")
