"""The released import path of ``nsde_risk.market.synthetic``."""

from nsde_risk.market.synthetic import (
    RATE,
    SMALL,
    ChainSettings,
    SyntheticSettings,
    index_number,
    synthetic_chains,
    synthetic_quotes,
    synthetic_surfaces,
    true_states,
)

__all__ = [
    "RATE",
    "SMALL",
    "ChainSettings",
    "SyntheticSettings",
    "index_number",
    "synthetic_chains",
    "synthetic_quotes",
    "synthetic_surfaces",
    "true_states",
]
