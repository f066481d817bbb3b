"""The keys of training, from which each engine's learner takes those that it reads."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nsde_risk.engines.nsde.factors.settings import MAX_PRIMARY, FactorSettings
from nsde_risk.engines.nsde.formula import Formula
from nsde_risk.engines.nsde.inputs import Inputs
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.errors import InputError
from nsde_risk.learning.fitting import check_training_setup
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.learning.training_setup import TrainerSettings, TrainingSetup, read_training_setup
from nsde_risk.validation import as_mapping, build, import_name, plain

ADAPTIVE_GROUPS = ("network", "optimizer")
"""The groups of which the adaptive networks have their own, under ``dynamics.adaptive``."""
_ADAPTIVE = "dynamics.adaptive."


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
    own_inputs: tuple[Formula, ...] = ()

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**32:
            raise InputError(f"seed must lie from 0 to {2**32 - 1}, not {self.seed}.")
        self.inputs.count(MAX_PRIMARY)  # refuses an unknown input before any work

    @property
    def inputs(self) -> Inputs:
        """What the networks of the paper's model read."""
        return Inputs.named(self.dynamics.inputs, self.own_inputs)

    @property
    def network(self) -> NetworkSettings:
        """What ``dynamics``, ``network``, ``optimizer`` and ``trainer`` say of one network."""
        return self.dynamics.network(self.training_setup, self.dynamics.width)

    def config(self) -> dict[str, Any]:
        """The groups ``dynamics``, ``network``, ``optimizer`` and ``trainer``, with defaults."""
        dynamics = plain(self.dynamics)
        adaptive = self.adaptive_training_setup.config()
        dynamics["adaptive"] |= {group: adaptive[group] for group in ADAPTIVE_GROUPS}
        return {"dynamics": dynamics, **self.training_setup.config()}


def read_model_settings(
    groups: Mapping[str, Any], factors: FactorSettings, seed: int, module_dirs: Sequence[Path] = ()
) -> ModelSettings:
    """Check the groups that ``ModelSettings.config`` gives, of which any may be absent or partial.

    Args:
        module_dirs: where else to look for the modules of a user's classes.
    """
    given = groups.get("dynamics")
    keys = {} if given is None else dict(as_mapping(given, "dynamics"))
    adaptive = dict(as_mapping(keys.get("adaptive", {}), "dynamics.adaptive"))
    adaptive_groups = {group: adaptive.pop(group, None) for group in ADAPTIVE_GROUPS}
    own_inputs: tuple[Formula, ...] = ()
    if "inputs" in keys:
        keys["inputs"], own_inputs = _read_inputs(keys["inputs"], module_dirs)
    dynamics = build(DynamicsSettings, keys | {"adaptive": adaptive}, "dynamics.")

    training_setup = read_training_setup(groups, module_dirs)
    check_training_setup(dynamics.network(training_setup, dynamics.width))
    with _errors_under(_ADAPTIVE):
        adaptive_training_setup = read_training_setup(adaptive_groups, module_dirs, _ADAPTIVE)
        check_training_setup(dynamics.adaptive.network(adaptive_training_setup, dynamics.sparsity))
    same_device = TrainerSettings(training_setup.trainer.accelerator)
    adaptive_training_setup = replace(adaptive_training_setup, trainer=same_device)
    return ModelSettings(
        factors, dynamics, seed, training_setup, adaptive_training_setup, own_inputs
    )


def _read_inputs(given: Any, module_dirs: Sequence[Path]) -> tuple[list[Any], tuple[Formula, ...]]:
    """The names in ``dynamics.inputs``, and a formula for each function or dotted name there."""
    names = []
    formulas = []
    for entry in given if isinstance(given, list | tuple) else [given]:
        name = entry
        if callable(entry):
            named = entry if hasattr(entry, "__qualname__") else type(entry)
            name = f"{named.__module__}.{named.__qualname__}"
            formulas.append(Formula.record(name, entry))
        elif isinstance(entry, str) and "." in entry:
            function = import_name(entry, f"dynamics.inputs: {entry}", module_dirs)
            formulas.append(Formula.record(name, function))
        names.append(name)
    return names, tuple(formulas)


@contextmanager
def _errors_under(prefix: str) -> Iterator[None]:
    """A training setup's errors begin with a key, which here lies further down in the config."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from error
