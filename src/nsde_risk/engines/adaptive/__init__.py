"""The ``nsde_adaptive`` engine and all its parts."""

from nsde_risk.engines.adaptive.engine import AdaptiveSde

__all__ = ["AdaptiveSde"]
