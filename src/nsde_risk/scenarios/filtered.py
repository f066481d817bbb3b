"""The released import path of ``nsde_risk.engines.filtered``."""

from nsde_risk.engines.filtered import FilteredSde

__all__ = ["FilteredSde"]
