"""A network in torch: a body, which is the default or the user's own, and a linear head."""

from collections import OrderedDict
from itertools import pairwise

import torch
from torch import nn

from nsde_risk.errors import InputError
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.validation import parameters

ACTIVATIONS = {
    "relu": nn.ReLU,
    "leaky_relu": nn.LeakyReLU,
    "elu": nn.ELU,
    "gelu": nn.GELU,
    "silu": nn.SiLU,
    "softplus": nn.Softplus,
    "tanh": nn.Tanh,
}


class Perceptron(nn.Sequential):
    """The paper's body: ``depth`` layers of ``width`` units, from (T, inputs) to (T, width)."""

    def __init__(
        self, inputs: int, width: int, depth: int, dropout: float, activation: type[nn.Module]
    ) -> None:
        super().__init__()
        sizes = [inputs] + [width] * depth
        for size_in, size_out in pairwise(sizes):
            self.extend([nn.Linear(size_in, size_out), activation(), nn.Dropout(dropout)])


def build_layers(settings: NetworkSettings, inputs: int, outputs: int) -> nn.Sequential:
    """Build an untrained network from (T, inputs) to (T, outputs): a ``body`` and a ``head``."""
    body = _build_body(settings, inputs)
    head = nn.Linear(_count_features(body, inputs), outputs)
    return nn.Sequential(OrderedDict(body=body.train(), head=head))


def _build_body(settings: NetworkSettings, inputs: int) -> nn.Module:
    """Build the body with those of the perceptron's arguments that its class declares."""
    training_setup = settings.training_setup
    body_class = training_setup.network.kind
    name = body_class.__name__
    declared = parameters(body_class)
    if not issubclass(body_class, nn.Module) or "inputs" not in declared:
        raise InputError(f"network: {name} must be an nn.Module that takes `inputs`.")
    if training_setup.activation != "relu" and "activation" not in declared:
        raise InputError(f"network.activation is set, but {name} takes no `activation`.")

    offered = {
        "inputs": inputs,
        "width": settings.width,
        "depth": settings.depth,
        "dropout": settings.dropout,
        "activation": ACTIVATIONS[training_setup.activation],
    }
    arguments = {key: value for key, value in offered.items() if key in declared}
    return training_setup.network.build("network", **arguments)


def _count_features(body: nn.Module, inputs: int) -> int:
    """Return how many features the body gives for each row, by trying it on three rows."""
    try:
        with torch.no_grad():
            rows, features = body.eval()(torch.zeros(3, inputs)).shape
        if rows != 3:
            raise ValueError(f"3 rows became {rows}")
    except Exception as error:
        raise InputError(
            f"network: {type(body).__name__} must map (rows, inputs) to (rows, features): {error}"
        ) from error
    return features
