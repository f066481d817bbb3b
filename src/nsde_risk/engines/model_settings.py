"""The keys of training, from which each engine's learner takes those that it reads."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nsde_risk.engines.nsde.factors.settings import MAX_PRIMARY, FactorSettings
from nsde_risk.engines.nsde.formula import InputFormula
from nsde_risk.engines.nsde.inputs import NetworkInputs
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.errors import InputError
from nsde_risk.learning.fitting import check_training_setup
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.learning.training_setup import TrainerSettings, TrainingSetup, read_training_setup
from nsde_risk.validation import as_mapping, build, import_name, plain_settings

ADAPTIVE_GROUPS = ("network", "optimizer")
"""The groups of which the adaptive networks have their own, under ``dynamics.adaptive``."""
_ADAPTIVE_PREFIX = "dynamics.adaptive."


@dataclass(frozen=True)
class ModelSettings:
    """A job's keys of training.

    Attributes:
        seed: of training and of scenario draws.
        adaptive_training_setup: the same as ``network.*`` and ``optimizer.*``, for the adaptive
            networks.
        own_inputs: the formulas of the user's functions in ``dynamics.inputs``.
    """

    factors: FactorSettings = field(default_factory=FactorSettings)
    dynamics: DynamicsSettings = field(default_factory=DynamicsSettings)
    seed: int = 0
    training_setup: TrainingSetup = field(default_factory=TrainingSetup)
    adaptive_training_setup: TrainingSetup = field(default_factory=TrainingSetup)
    own_inputs: tuple[InputFormula, ...] = ()

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**32:
            raise InputError(f"seed must lie from 0 to {2**32 - 1}, not {self.seed}.")
        self.inputs.count(MAX_PRIMARY)  # refuses an unknown input before any work

    @property
    def inputs(self) -> NetworkInputs:
        """What the networks of the paper's model read."""
        return NetworkInputs.named(self.dynamics.inputs, self.own_inputs)

    @property
    def network(self) -> NetworkSettings:
        """What ``dynamics``, ``network``, ``optimizer`` and ``trainer`` say of one network."""
        return self.dynamics.network(self.training_setup, self.dynamics.width)

    def config(self) -> dict[str, Any]:
        """Return the groups ``dynamics``, ``network``, ``optimizer`` and ``trainer``, in full."""
        dynamics = plain_settings(self.dynamics)
        adaptive = self.adaptive_training_setup.config()
        dynamics["adaptive"] |= {group: adaptive[group] for group in ADAPTIVE_GROUPS}
        return {"dynamics": dynamics, **self.training_setup.config()}


def read_model_settings(
    groups: Mapping[str, Any], factors: FactorSettings, seed: int, module_dirs: Sequence[Path] = ()
) -> ModelSettings:
    """Read and check the groups of ``ModelSettings.config``, of which any may be absent or partial.

    Args:
        module_dirs: where else to look for the modules of a user's classes.
    """
    dynamics_keys = {}
    if groups.get("dynamics") is not None:
        dynamics_keys = dict(as_mapping(groups["dynamics"], "dynamics"))
    adaptive_keys = dict(as_mapping(dynamics_keys.get("adaptive", {}), "dynamics.adaptive"))
    # These groups are no fields of AdaptiveSettings: they make a training setup of their own.
    adaptive_groups = {group: adaptive_keys.pop(group, None) for group in ADAPTIVE_GROUPS}
    dynamics_keys["adaptive"] = adaptive_keys
    own_inputs: tuple[InputFormula, ...] = ()
    if "inputs" in dynamics_keys:
        dynamics_keys["inputs"], own_inputs = _read_inputs(dynamics_keys["inputs"], module_dirs)
    dynamics = build(DynamicsSettings, dynamics_keys, "dynamics.")

    training_setup = read_training_setup(groups, module_dirs)
    check_training_setup(dynamics.network(training_setup, dynamics.width))
    with _errors_under(_ADAPTIVE_PREFIX):
        adaptive_training_setup = read_training_setup(
            adaptive_groups, module_dirs, _ADAPTIVE_PREFIX
        )
        check_training_setup(dynamics.adaptive.network(adaptive_training_setup, dynamics.sparsity))
    same_device = TrainerSettings(training_setup.trainer.accelerator)
    adaptive_training_setup = replace(adaptive_training_setup, trainer=same_device)
    return ModelSettings(
        factors, dynamics, seed, training_setup, adaptive_training_setup, own_inputs
    )


def _read_inputs(
    value: Any, module_dirs: Sequence[Path]
) -> tuple[list[Any], tuple[InputFormula, ...]]:
    """Return the names in ``dynamics.inputs``, and a formula for each function or dotted name."""
    entries = value if isinstance(value, list | tuple) else [value]
    names = []
    formulas = []
    for entry in entries:
        name = entry
        if callable(entry):
            named = entry if hasattr(entry, "__qualname__") else type(entry)
            name = f"{named.__module__}.{named.__qualname__}"
            formulas.append(InputFormula.record(name, entry))
        elif isinstance(entry, str) and "." in entry:
            function = import_name(entry, f"dynamics.inputs: {entry}", module_dirs)
            formulas.append(InputFormula.record(name, function))
        names.append(name)
    return names, tuple(formulas)


@contextmanager
def _errors_under(prefix: str) -> Iterator[None]:
    """Put ``prefix`` before the key that begins an error, since here that key lies further down."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from error
