"""The released import path of ``nsde_risk.engines.baselines.scaled``."""

from nsde_risk.engines.baselines.scaled import HistoricalScaled

__all__ = ["HistoricalScaled"]
