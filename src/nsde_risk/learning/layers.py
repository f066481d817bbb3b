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
        for before, after in pairwise([inputs] + [width] * depth):
            self.extend([nn.Linear(before, after), activation(), nn.Dropout(dropout)])


def build_layers(settings: NetworkSettings, inputs: int, outputs: int) -> nn.Sequential:
    """``body`` and ``head``. The body gets whichever of these arguments its class declares."""
    training_setup = settings.training_setup
    offered = {
        "inputs": inputs,
        "width": settings.width,
        "depth": settings.depth,
        "dropout": settings.dropout,
    }
    supplied = offered | {"activation": ACTIVATIONS[training_setup.activation]}
    kind = training_setup.network.kind
    declared = parameters(kind)
    if not issubclass(kind, nn.Module) or "inputs" not in declared:
        raise InputError(f"network: {kind.__name__} must be an nn.Module that takes `inputs`.")
    if training_setup.activation != "relu" and "activation" not in declared:
        raise InputError(f"network.activation is set, but {kind.__name__} takes no `activation`.")
    body = training_setup.network.build(
        "network", **{k: v for k, v in supplied.items() if k in declared}
    )
    try:
        with torch.no_grad():
            rows, features = body.eval()(torch.zeros(3, inputs)).shape
        if rows != 3:
            raise ValueError(f"3 rows became {rows}")
    except Exception as error:
        raise InputError(
            f"network: {kind.__name__} must map (rows, inputs) to (rows, features): {error}"
        ) from error
    return nn.Sequential(OrderedDict(body=body.train(), head=nn.Linear(features, outputs)))
