"""The released import path of ``nsde_risk.engines.baselines.fhs_heston``."""

from nsde_risk.engines.baselines.fhs_heston import HestonFhs

__all__ = ["HestonFhs"]
