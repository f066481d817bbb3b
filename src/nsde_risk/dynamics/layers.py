"""The released import path of ``nsde_risk.learning.layers``."""

from nsde_risk.learning.layers import Perceptron

__all__ = ["Perceptron"]
