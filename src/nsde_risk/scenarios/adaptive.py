"""The released import path of ``nsde_risk.engines.adaptive``."""

from nsde_risk.engines.adaptive import AdaptiveSde

__all__ = ["AdaptiveSde"]
