"""What a risk engine is: history up to today in, scenarios that can price any call out.

An engine that must be trained names a ``Learner``. A study trains each distinct learner once, and
hands what it has ``Learned`` to the engine's ``fit`` and to the saved model.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.paths import Paths
from nsde_risk.errors import InputError
from nsde_risk.io.pieces import uncached
from nsde_risk.learning.context import Context
from nsde_risk.learning.network import Network
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.learning.state import LearnedState
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.lumps import VarianceLumps
from nsde_risk.numerics.arrays import Dates, Floats, Ints
from nsde_risk.pricing.surface import Surfaces

__all__ = [
    "Context",
    "Diagnosable",
    "Engine",
    "Learned",
    "Learner",
    "Learns",
    "ModelSettings",
    "Network",
    "NetworkSettings",
    "Paths",
    "PerUnderlying",
    "Scenarios",
    "Simulates",
    "SurfaceScenarios",
    "Training",
    "uncached",
]

OUTSIDE_TRAINING = "outside_training"
"""The flag by which an engine says that today's market is unlike any that it was trained on."""


class Scenarios(Protocol):
    """M equally likely markets at one horizon."""

    @property
    def log_return(self) -> Floats:
        """The (M,) returns ln(S' / S), from today's spot S to that at the horizon."""

    @property
    def flags(self) -> Mapping[str, float]:
        """Shares in [0, 1] that a user should see, such as the share of scenarios repaired."""

    @property
    def surfaces(self) -> Surfaces | None:
        """The M surfaces, or None if these scenarios can only price calls."""

    @property
    def dates(self) -> Dates | None:
        """The (M,) days on which the scenarios' first historical moves began, or None.

        What no surface explains is then taken from the same day, and otherwise from one with a
        like return. Exchange rates need these dates. Both take a longer horizon's later moves from
        the days that followed.
        """

    @property
    def origins(self) -> Ints | None:
        """The (M,) numbers of the past days behind the scenarios, if a day gives several, or None.

        ``var`` counts scenarios of one origin, or else of one date, as one draw.
        """

    def calls(self, tau: Floats, m: Floats) -> Floats:
        """Return the (C, M) prices of C calls in each scenario, over the discounted forward.

        Args:
            tau: (C,) years left at the horizon; zero settles at intrinsic value.
            m: (C,) ln(K / F) at the horizon if spot does not move. Scenario i prices the
                call at ``m - log_return[i]``.
        """


@dataclass(frozen=True, eq=False)
class EventEffect:
    """How events enter M scenarios, so that a listed option can be given its own expiry's.

    Attributes:
        lumps: the variance that prices hold for each event.
        today, moved: the surfaces without those lumps, today and in the M scenarios.
    """

    lumps: VarianceLumps
    today: Surfaces
    moved: Surfaces


@dataclass(frozen=True, eq=False)
class SurfaceScenarios:
    """M scenarios, each given as a move of spot and a surface on the lattice.

    ``Scenarios`` describes the fields but for ``events``, which is None unless the engine has
    allowed for the events of the history.
    """

    log_return: Floats
    surfaces: Surfaces
    flags: Mapping[str, float] = field(default_factory=dict)
    origins: Ints | None = None
    dates: Dates | None = None
    events: EventEffect | None = None

    def calls(self, tau: Floats, m: Floats) -> Floats:
        """Return the (C, M) normalised calls of ``Scenarios.calls``, by interpolation."""
        return self.surfaces.calls(tau, m, self.log_return)


class Learned(Protocol):
    """What training gives. Several threads read it at once, so it must not change."""

    def state(self) -> LearnedState:
        """Return all that it holds, as nested dictionaries and lists of plain values and arrays."""


@runtime_checkable
class PerUnderlying(Protocol):
    """A ``Learned`` that serves only the underlyings that it was trained on."""

    @property
    def underlyings(self) -> tuple[str, ...]:
        """The names of the underlyings that it can serve."""


class Learner(Protocol):
    """A frozen dataclass of every setting that decides what is learned, apart from the seed.

    Equal learners are trained once, and the result is cached by those settings.
    """

    def train(self, histories: Mapping[str, SurfaceHistory], context: Context) -> Learned:
        """Learn from the training days of all underlyings."""

    def restore(self, state: LearnedState) -> Learned:
        """Rebuild a ``Learned`` from its state. This must read the state alone, and no setting.

        A backtest too gets its ``Learned`` this way, so it tests what a saved model will give.
        """


@runtime_checkable
class Assesses(Protocol):
    """A learner that can score what it has learned on the days that followed."""

    def assess(
        self,
        learned: Any,
        training: Mapping[str, SurfaceHistory],
        histories: Mapping[str, SurfaceHistory],
    ) -> Mapping[str, float]:
        """Return metrics by name. No forecast sees them.

        Args:
            learned: what this learner gave.
            training: by underlying, the days that it learned from.
            histories: by underlying, those days and the test days too.
        """


@dataclass(frozen=True, eq=False)
class Training:
    """All that an engine may learn from before its first forecast.

    Attributes:
        history: the training days of the underlying that the engine will forecast.
        model: the paper's trained model, for an engine whose ``uses_model`` is true.
        scenarios: how many scenarios a Monte Carlo engine draws.
        cached: ``cached(name, key, build)`` returns ``build()``, perhaps from an earlier job.
            ``key`` holds everything the result depends on: arrays, dataclasses, plain values.
        learned: what the engine's own learner has learned, if it has one.
    """

    history: SurfaceHistory
    model: MarketModel | None
    scenarios: int
    seed: int
    cached: Callable[[str, object, Callable[[], Any]], Any] = uncached
    learned: Learned | None = None

    def require_model(self) -> MarketModel:
        """Return the paper's model, or raise an ``InputError`` if there is none."""
        if self.model is None:
            raise InputError("This engine needs a trained neural model.")
        return self.model


class Engine(Protocol):
    """One instance serves one underlying, on one thread, with forecast dates in order.

    Which historical dates an engine draws must depend on ``history.dates`` and the seed alone.
    Underlyings cut to a common calendar then share their draws, and keep their dependence.

    An engine of the user's own is taken to depend on the seed, unless its class says
    ``uses_seed = False``. Seeds then share its forecasts, and a verdict needs only one.
    """

    @property
    def uses_model(self) -> bool:
        """Whether ``fit`` needs the paper's model, as ``Training.model``."""

    def fit(self, training: Training) -> None:
        """Take what is needed from the training period, forgetting any earlier fit."""

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Return scenarios for each horizon, in trading days after the last day of ``history``.

        Scenario i is the same path at every horizon, and in every call on one date, so that a
        contract that expires on the way can settle on its own day.
        """


@runtime_checkable
class Learns(Protocol):
    """An engine that must be trained before it is fitted."""

    def learner(self, settings: ModelSettings) -> Learner | None:
        """Return its learner, made from its own arguments and the job's keys of training.

        None means that, with these arguments, there is nothing to train.
        """


@runtime_checkable
class Simulates(Protocol):
    """An engine that ``simulate`` can use."""

    def paths(self, history: SurfaceHistory, days: int, count: int, seed: int) -> Paths:
        """Return every day of ``count`` long paths from the last day of ``history``."""


@runtime_checkable
class Diagnosable(Protocol):
    """An engine with something to show after a backtest, such as its daily calibrations."""

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return tables by name, each with a ``date`` column."""


@runtime_checkable
class Anchors(Protocol):
    """An engine that fits today's surface. Unless it anchors, the fit's error counts as P&L."""

    @property
    def anchor(self) -> bool:
        """Whether scenarios start from today's market, and not from the engine's fit to it."""


@runtime_checkable
class Filters(Protocol):
    """An engine that can replay past moves unscaled. Exchange rates are then unscaled too."""

    @property
    def filtered(self) -> bool:
        """Whether past moves are rescaled to today's volatility."""
