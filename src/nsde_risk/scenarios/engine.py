"""What a risk engine is: history up to today in, scenarios that can price any call out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import pandas as pd

from nsde_risk.arrays import Dates, Floats, Ints
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.errors import InputError
from nsde_risk.pricing.surface import Surfaces

if TYPE_CHECKING:
    from nsde_risk.dynamics.model import MarketModel
    from nsde_risk.scenarios.paths import Paths


class Scenarios(Protocol):
    """M equally likely markets at one horizon."""

    @property
    def log_return(self) -> Floats:
        """(M,) ln(S' / S)."""

    @property
    def flags(self) -> Mapping[str, float]:
        """Shares in [0, 1] that a user should see, such as the share of scenarios repaired."""

    def calls(self, tau: Floats, m: Floats) -> Floats:
        """(C, M) normalised prices of C calls in each scenario.

        Args:
            tau: (C,) years left at the horizon; zero settles at intrinsic value.
            m: (C,) ln(K / F) at the horizon if spot does not move. Scenario i prices the
                call at ``m - log_return[i]``.
        """


@dataclass(frozen=True, eq=False)
class SurfaceScenarios:
    """Scenarios given as a spot move and a surface on the lattice.

    Attributes:
        origins: (M,) the historical day behind each scenario, where one day gives several
            different ones. ``var`` counts them as one draw.
        dates: (M,) the day on which each scenario's first historical move began. What no surface
            explains is then taken from the same day, and otherwise from one with a like return.
    """

    log_return: Floats
    surfaces: Surfaces
    flags: Mapping[str, float] = field(default_factory=dict)
    origins: Ints | None = None
    dates: Dates | None = None

    def calls(self, tau: Floats, m: Floats) -> Floats:
        return self.surfaces.calls(tau, m, self.log_return)


def uncached(name: str, key: object, build: Callable[[], Any]) -> Any:
    """The stand-in for the stage cache: always build."""
    return build()


@dataclass(frozen=True, eq=False)
class Training:
    """All that an engine may learn from before its first forecast.

    Attributes:
        history: the training days of the underlying that the engine will forecast.
        model: the trained market model, or None if no engine of the job uses one.
        scenarios: how many scenarios a Monte Carlo engine draws.
        cached: ``cached(name, key, build)`` returns ``build()``, perhaps from an earlier job.
            ``key`` holds everything the result depends on: arrays, dataclasses, plain values.
    """

    history: SurfaceHistory
    model: "MarketModel | None"
    scenarios: int
    seed: int
    cached: Callable[[str, object, Callable[[], Any]], Any] = uncached

    def require_model(self) -> "MarketModel":
        if self.model is None:
            raise InputError("This engine needs a trained neural model.")
        return self.model


class Engine(Protocol):
    """One instance serves one underlying, on one thread, with forecast dates in order.

    Which historical dates an engine draws must depend on ``history.dates`` and the seed alone.
    Underlyings cut to a common calendar then share their draws, and keep their dependence.
    """

    @property
    def uses_model(self) -> bool:
        """False if forecasts depend on neither the model, the scenario count nor the seed."""

    def fit(self, training: Training) -> None:
        """Take what is needed from the training period, forgetting any earlier fit."""

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Scenarios for each horizon, in trading days after the last day of ``history``.

        Scenario i is the same path at every horizon, and in every call on one date, so that a
        contract that expires on the way can settle on its own day.
        """


@runtime_checkable
class Simulates(Protocol):
    """An engine that ``simulate`` can use."""

    def paths(self, history: SurfaceHistory, days: int, count: int, seed: int) -> "Paths":
        """Every day of ``count`` long paths from the last day of ``history``."""


@runtime_checkable
class Diagnosable(Protocol):
    """An engine with something to show after a backtest, such as its daily calibrations."""

    def tables(self) -> dict[str, pd.DataFrame]:
        """Tables by name, each with a ``date`` column."""
