"""What trains a network: the config groups ``network``, ``optimizer`` and ``trainer``.

Their sizes, rate and epochs are ``NetworkSettings``. Nothing here imports torch for the defaults.
"""

import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from nsde_risk.errors import InputError
from nsde_risk.validation import as_mapping, bind, build, convert, import_class, plain_settings

Activation = Literal["relu", "leaky_relu", "elu", "gelu", "silu", "softplus", "tanh"]

PERCEPTRON = "nsde_risk.dynamics.layers.Perceptron"
ADAM = "torch.optim.Adam"
_ADAM_DEFAULTS = {"betas": [0.9, 0.999], "eps": 1e-8, "weight_decay": 0.0}
SET_ELSEWHERE = {
    "network.width": "dynamics.width",
    "network.depth": "dynamics.depth",
    "network.dropout": "dynamics.dropout",
    "optimizer.lr": "dynamics.learning_rate",
    "optimizer.learning_rate": "dynamics.learning_rate",
    "trainer.max_epochs": "dynamics.epochs",
}
"""Keys that a user of torch would try, and the one key that each setting has."""


@dataclass(frozen=True)
class Part:
    """One part of a training setup, such as its optimiser: a class and its arguments.

    Attributes:
        target: the class's import path, as in a config's ``_target_``.
        loaded: the class, whose source then enters cache keys. None for a default.
    """

    target: str
    arguments: Mapping[str, Any] = field(default_factory=dict)
    loaded: type | None = None

    @property
    def kind(self) -> Any:
        """The class itself, which is imported now if it is a default."""
        return self.loaded or pkgutil.resolve_name(self.target)

    def build(self, key: str, *first: Any, **supplied: Any) -> Any:
        """Build an instance of the class.

        Args:
            key: the part's place in the config, which errors name.
            first: the positional arguments.
            supplied: keyword arguments, which those of the config override.
        """
        arguments = supplied | dict(self.arguments)
        try:
            return self.kind(*first, **arguments)
        except Exception as error:
            raise InputError(f"{key}: {self.kind.__name__} cannot be built: {error}") from error


@dataclass(frozen=True)
class TrainerSettings:
    """Arguments of Lightning's ``Trainer``. Each is a ``trainer.*`` config key.

    Attributes:
        accelerator, gradient_clip_val, accumulate_grad_batches: passed to Lightning's ``Trainer``.
    """

    accelerator: Literal["auto", "cpu", "cuda", "gpu", "mps", "tpu"] = "cpu"
    gradient_clip_val: float | None = None
    accumulate_grad_batches: int = 1

    def __post_init__(self) -> None:
        for key in "gradient_clip_val", "accumulate_grad_batches":
            value = getattr(self, key)
            if value is not None and value <= 0:
                raise InputError(f"trainer.{key} must be positive, not {value}.")


@dataclass(frozen=True)
class TrainingSetup:
    """How the factor, index and joint networks are built and trained.

    Attributes:
        network: the class of the networks' body.
        activation: also ``leaky_relu``, ``elu``, ``gelu``, ``silu``, ``softplus`` or ``tanh``.
        optimizer: any torch optimiser, and its arguments.
        scheduler: a torch scheduler's ``_target_`` and arguments; it is stepped once an epoch.
        callbacks: Lightning callbacks by name, each a ``_target_`` and its arguments.
    """

    network: Part = field(default_factory=lambda: Part(PERCEPTRON))
    activation: Activation = "relu"
    optimizer: Part = field(default_factory=lambda: Part(ADAM, _ADAM_DEFAULTS))
    scheduler: Part | None = None
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    callbacks: Mapping[str, Part] = field(default_factory=dict)

    @property
    def classes(self) -> list[type]:
        """The classes of its parts, apart from the defaults."""
        parts = self.network, self.optimizer, self.scheduler, *self.callbacks.values()
        return [part.loaded for part in parts if part and part.loaded]

    @property
    def is_portable(self) -> bool:
        """Whether another process can train with this setup.

        A user's class may not be found there, or may keep a record that its owner expects to read.
        """
        packages = {kind.__module__.split(".")[0] for kind in self.classes}
        return packages <= {"nsde_risk", "pytorch_lightning", "torch"}

    def config(self) -> dict[str, Any]:
        """Return the setup as its three config groups, with their defaults filled in."""
        scheduler = None if self.scheduler is None else _config(self.scheduler)
        callbacks = {name: _config(part) for name, part in self.callbacks.items()}
        return {
            "network": _config(self.network) | {"activation": self.activation},
            "optimizer": _config(self.optimizer) | {"scheduler": scheduler},
            "trainer": plain_settings(self.trainer) | {"callbacks": callbacks},
        }


def read_training_setup(
    config: Mapping[str, Any], module_dirs: Sequence[Path] = (), sizes: str = "dynamics."
) -> TrainingSetup:
    """Read a training setup from the groups in ``config``, any of which may be absent or partial.

    Args:
        module_dirs: further folders in which a user's classes are looked for.
        sizes: the prefix of the keys for the network's size, rate and epochs, which errors name.
    """
    groups = {
        name: dict(as_mapping(config.get(name) or {}, name))
        for name in ("network", "optimizer", "trainer")
    }
    _refuse_keys_set_elsewhere(groups, sizes)

    # Once these three are taken out, what is left of each group describes one class.
    activation = groups["network"].pop("activation", "relu")
    scheduler = groups["optimizer"].pop("scheduler", None)
    callbacks = groups["trainer"].pop("callbacks", None) or {}

    network = {"_target_": PERCEPTRON} | groups["network"]
    optimizer = {"_target_": ADAM} | groups["optimizer"]
    if optimizer["_target_"] == ADAM:
        optimizer = _ADAM_DEFAULTS | optimizer
    if scheduler is not None:
        scheduler = read_part(scheduler, "optimizer.scheduler", module_dirs)
    return TrainingSetup(
        activation=convert(activation, Activation, "network.activation"),
        network=read_part(network, "network", module_dirs),
        optimizer=read_part(optimizer, "optimizer", module_dirs),
        scheduler=scheduler,
        trainer=build(TrainerSettings, groups["trainer"], "trainer."),
        callbacks={
            name: read_part(values, f"trainer.callbacks.{name}", module_dirs)
            for name, values in as_mapping(callbacks, "trainer.callbacks").items()
            if values is not None
        },
    )


def _refuse_keys_set_elsewhere(groups: Mapping[str, Mapping[str, Any]], sizes: str) -> None:
    """Refuse a key such as ``optimizer.lr``, and name the key that has that meaning here."""
    for key, proper_key in SET_ELSEWHERE.items():
        group, name = key.split(".")
        if name in groups[group]:
            suggestion = proper_key.replace("dynamics.", sizes)
            raise InputError(f"{key} is not a key. Did you mean {suggestion}?")


def read_part(values: Any, key: str, module_dirs: Sequence[Path]) -> Part:
    """Read a part from ``values``: the ``_target_`` and arguments under the config's ``key``."""
    arguments = dict(as_mapping(values, key))
    target = arguments.pop("_target_", None)
    if target is None:
        raise InputError(f"{key}._target_=module.Class is required.")
    is_default = (target, arguments) in ((PERCEPTRON, {}), (ADAM, _ADAM_DEFAULTS))
    if is_default:  # it needs no check, and so no import of torch
        return Part(target, arguments)
    kind = import_class(target, key, module_dirs)
    name = target if isinstance(target, str) else f"{kind.__module__}.{kind.__qualname__}"
    checked_arguments = bind(kind, arguments, f"{key}.", partial=True)
    return Part(name, checked_arguments, loaded=kind)


def _config(part: Part) -> dict[str, Any]:
    return {"_target_": part.target, **plain_settings(part.arguments)}
