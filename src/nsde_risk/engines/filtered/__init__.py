"""The ``nsde_filtered`` engine: the paper's model, made to follow the market of the day."""

from nsde_risk.engines.filtered.engine import FilteredSde

__all__ = ["FilteredSde"]
