"""How the neural SDEs are built and trained."""

import math
from dataclasses import dataclass, field
from typing import Literal, get_args

from nsde_risk.errors import InputError
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.learning.training_setup import TrainingSetup

InputGroup = Literal["own", "index", "volatility", "calendar"]
Coefficient = Literal["drift", "scale", "correlation"]

_MOST_FACTORS = 100
_MOST_MEMBERS = 100


def _are_distinct(names: tuple[str, ...]) -> bool:
    """Tell whether there is at least one name, and none comes twice."""
    return 0 < len(names) == len(set(names))


@dataclass(frozen=True)
class AdaptiveSettings:
    """The SDE of the adaptive engine. Each field is a ``dynamics.adaptive.*`` config key.

    Attributes:
        factors: principal components of log volatility, beside the index.
        joint: a full covariance for the index and the factors, instead of independent noises.
        inputs: what the networks read: a coordinate's own recent moves, the index's, the level and
            slope of volatility, and the days on which the market is closed.
        learn: the coefficients that the networks correct.
        likelihood, degrees: ``student`` or ``gaussian``, and Student's degrees of freedom.
        shrinkage: the penalty on how much corrections vary, over the number of training days.
        depth, width: each network's hidden layers, and the units in each.
        epochs: of training; at most ``dynamics.epochs`` are used.
        batch_size, learning_rate, dropout, prune_epochs: as in ``dynamics.*``, for these networks.
    """

    factors: int = 16
    joint: bool = True
    inputs: tuple[InputGroup, ...] = get_args(InputGroup)
    learn: tuple[Coefficient, ...] = get_args(Coefficient)
    likelihood: Literal["student", "gaussian"] = "student"
    degrees: float = 6.0
    shrinkage: float = 10.0
    width: int = 16
    epochs: int = 30
    depth: int = 1
    batch_size: int = 256
    learning_rate: float = 0.01
    dropout: float = 0.1
    prune_epochs: int = 8

    def __post_init__(self) -> None:
        self._require("factors", 0 <= self.factors <= _MOST_FACTORS, f"from 0 to {_MOST_FACTORS}")
        self._require("inputs", _are_distinct(self.inputs), "distinct, and not empty")
        self._require("learn", _are_distinct(self.learn), "distinct, and not empty")
        self._require("degrees", 2 < self.degrees < math.inf, "above 2")
        self._require("shrinkage", 0 <= self.shrinkage < math.inf, "0 or more")
        self.network(TrainingSetup(), sparsity=0.0)  # checks the keys of training

    def network(self, training_setup: TrainingSetup, sparsity: float) -> NetworkSettings:
        """Return the settings with which each member of the ensemble is built and trained."""
        return NetworkSettings(
            depth=self.depth,
            width=self.width,
            dropout=self.dropout,
            sparsity=sparsity,
            epochs=self.epochs,
            batch_size=self.batch_size,
            learning_rate=self.learning_rate,
            prune_epochs=self.prune_epochs,
            training_setup=training_setup,
            prefix="dynamics.adaptive.",
        )

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            value = getattr(self, name)
            raise InputError(f"dynamics.adaptive.{name} must be {wanted}, not {value}.")


@dataclass(frozen=True)
class DynamicsSettings:
    """How the paper's networks are built and trained. Each field is a ``dynamics.*`` config key.

    Attributes:
        joint: one SDE for (ln S, xi) with a full covariance, instead of independent noises.
        sparsity: the share of each layer's weights that pruning sets to zero.
        epochs, batch_size, learning_rate, dropout: of training.
        prune_epochs: how long sparsity takes to rise; at most half of ``epochs`` is used.
        validation: the last share of each underlying's moves, which picks the best epoch.
        depth, width, index_width: hidden layers, and their units in the factor or joint network and
            in each index's.
        ensemble: how many small networks the adaptive engine gets.
        patience: stop a network after this many epochs with no better validation loss, and no
            fewer than 300 batches. It is off if null, or with a scheduler or ``EarlyStopping``.
        inputs: what the networks read, of ``factors``, ``realised``, ``returns``, ``moves`` and
            your own as ``module.function``.
        likelihood, degrees: ``gaussian`` or ``student``, and Student's degrees of freedom.
    """

    joint: bool = False
    sparsity: float = 0.5
    epochs: int = 150
    prune_epochs: int = 20
    batch_size: int = 512
    learning_rate: float = 1e-3
    dropout: float = 0.1
    validation: float = 0.1
    depth: int = 3
    width: int = 256
    index_width: int = 128
    ensemble: int = 4
    adaptive: AdaptiveSettings = field(default_factory=AdaptiveSettings)
    patience: int | None = 20
    inputs: tuple[str, ...] = ("factors",)
    likelihood: Literal["gaussian", "student"] = "gaussian"
    degrees: float = 6.0

    def __post_init__(self) -> None:
        self.network(TrainingSetup(), self.width)  # checks the keys of training
        self._require("index_width", self.index_width >= 1, "at least 1")
        self._require("ensemble", 0 <= self.ensemble <= _MOST_MEMBERS, f"from 0 to {_MOST_MEMBERS}")
        self._require("validation", 0 < self.validation <= 0.5, "above 0 and at most 0.5")
        self._require("inputs", _are_distinct(self.inputs), "distinct, and not empty")
        self._require("degrees", 2 < self.degrees < math.inf, "above 2")

    def network(self, training_setup: TrainingSetup, width: int) -> NetworkSettings:
        """Return the settings of one of the paper's networks, which differ only in ``width``."""
        return NetworkSettings(
            depth=self.depth,
            width=width,
            dropout=self.dropout,
            sparsity=self.sparsity,
            epochs=self.epochs,
            batch_size=self.batch_size,
            learning_rate=self.learning_rate,
            prune_epochs=self.prune_epochs,
            patience=self.patience,
            training_setup=training_setup,
            prefix="dynamics.",
        )

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"dynamics.{name} must be {wanted}, not {getattr(self, name)}.")
