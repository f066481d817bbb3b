"""The released import path of ``nsde_risk.engines.baselines.oracle``."""

from nsde_risk.engines.baselines.oracle import Oracle

__all__ = ["Oracle"]
