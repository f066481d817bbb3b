"""What trains a network: the config groups ``network``, ``optimizer`` and ``trainer``.

Their sizes, rate and epochs are ``NetworkSettings``. Nothing here imports torch for the defaults.
"""

import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from nsde_risk.errors import InputError
from nsde_risk.validation import as_mapping, bind, build, convert, import_class, plain

Activation = Literal["relu", "leaky_relu", "elu", "gelu", "silu", "softplus", "tanh"]

PERCEPTRON, ADAM = "nsde_risk.dynamics.layers.Perceptron", "torch.optim.Adam"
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
    """A class, by name, and its arguments.

    Attributes:
        loaded: the class, whose source then enters cache keys. None for a default.
    """

    target: str
    arguments: Mapping[str, Any] = field(default_factory=dict)
    loaded: type | None = None

    @property
    def kind(self) -> Any:
        return self.loaded or pkgutil.resolve_name(self.target)

    def build(self, key: str, *first: Any, **supplied: Any) -> Any:
        """An instance. ``key`` is the part's place in the config, for errors."""
        try:
            return self.kind(*first, **supplied | dict(self.arguments))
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
            if (value := getattr(self, key)) is not None and value <= 0:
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
        """Those of its parts, apart from the defaults."""
        parts = self.network, self.optimizer, self.scheduler, *self.callbacks.values()
        return [part.loaded for part in parts if part and part.loaded]

    @property
    def is_portable(self) -> bool:
        """Whether another process can train by it. A user's class may not be found there, or may
        keep a record that its owner expects to read."""
        packages = {kind.__module__.split(".")[0] for kind in self.classes}
        return packages <= {"nsde_risk", "pytorch_lightning", "torch"}

    def config(self) -> dict[str, Any]:
        """The three groups, with their defaults filled in."""
        scheduler = self.scheduler and _config(self.scheduler)
        callbacks = {name: _config(part) for name, part in self.callbacks.items()}
        return {
            "network": _config(self.network) | {"activation": self.activation},
            "optimizer": _config(self.optimizer) | {"scheduler": scheduler},
            "trainer": plain(self.trainer) | {"callbacks": callbacks},
        }


def read_training_setup(
    config: Mapping[str, Any], module_dirs: Sequence[Path] = (), sizes: str = "dynamics."
) -> TrainingSetup:
    """From the groups in ``config``, of which any may be absent or partial.

    Args:
        sizes: the prefix of the keys for the network's size, rate and epochs, which errors name.
    """
    groups = {
        name: dict(as_mapping(config.get(name) or {}, name))
        for name in ("network", "optimizer", "trainer")
    }
    for key, proper in SET_ELSEWHERE.items():
        group, name = key.split(".")
        if name in groups[group]:
            raise InputError(
                f"{key} is not a key. Did you mean {proper.replace('dynamics.', sizes)}?"
            )
    network, optimizer, trainer = groups.values()
    activation = convert(network.pop("activation", "relu"), Activation, "network.activation")
    scheduler, callbacks = optimizer.pop("scheduler", None), trainer.pop("callbacks", None) or {}
    if optimizer.setdefault("_target_", ADAM) == ADAM:
        optimizer = _ADAM_DEFAULTS | optimizer
    return TrainingSetup(
        read_part({"_target_": PERCEPTRON} | network, "network", module_dirs),
        activation,
        read_part(optimizer, "optimizer", module_dirs),
        None if scheduler is None else read_part(scheduler, "optimizer.scheduler", module_dirs),
        build(TrainerSettings, trainer, "trainer."),
        {
            name: read_part(values, f"trainer.callbacks.{name}", module_dirs)
            for name, values in as_mapping(callbacks, "trainer.callbacks").items()
            if values is not None
        },
    )


def read_part(values: Any, key: str, module_dirs: Sequence[Path]) -> Part:
    """From the ``_target_`` and the arguments under ``key``."""
    arguments = dict(as_mapping(values, key))
    if (target := arguments.pop("_target_", None)) is None:
        raise InputError(f"{key}._target_=module.Class is required.")
    if (target, arguments) in ((PERCEPTRON, {}), (ADAM, _ADAM_DEFAULTS)):
        return Part(target, arguments)
    kind = import_class(target, key, module_dirs)
    name = target if isinstance(target, str) else f"{kind.__module__}.{kind.__qualname__}"
    return Part(name, bind(kind, arguments, f"{key}.", partial=True), kind)


def _config(part: Part) -> dict[str, Any]:
    return {"_target_": part.target, **plain(part.arguments)}
