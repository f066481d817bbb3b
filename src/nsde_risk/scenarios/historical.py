"""The released import path of ``nsde_risk.engines.baselines.historical``."""

from nsde_risk.engines.baselines.historical import HistoricalIv

__all__ = ["HistoricalIv"]
