"""The released import path of ``nsde_risk.engines.nsde_engine``."""

from nsde_risk.engines.nsde_engine import NeuralSde

__all__ = ["NeuralSde"]
