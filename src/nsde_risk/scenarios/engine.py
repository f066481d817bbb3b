"""All that a user's engine imports, at its released path."""

from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.moved_surfaces import bounded_scenarios
from nsde_risk.engines.paths import Paths
from nsde_risk.engines.protocols import (
    Diagnosable,
    Engine,
    Learned,
    Learner,
    Learns,
    PerUnderlying,
    Scenarios,
    Simulates,
    SurfaceScenarios,
    Training,
)
from nsde_risk.io.pieces import uncached
from nsde_risk.learning.context import Context
from nsde_risk.learning.network import Network
from nsde_risk.learning.network_settings import NetworkSettings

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
    "bounded_scenarios",
    "uncached",
]
