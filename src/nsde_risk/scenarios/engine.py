"""The released import path of ``nsde_risk.engines.protocols``."""

from nsde_risk.engines.protocols import (
    Context,
    Diagnosable,
    Engine,
    Learned,
    Learner,
    Learns,
    ModelSettings,
    Network,
    NetworkSettings,
    Paths,
    PerUnderlying,
    Scenarios,
    Simulates,
    SurfaceScenarios,
    Training,
    uncached,
)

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
