"""Made-up indices, drawn from a known law: as surfaces, the default data set, or as chains."""

import pandas as pd

from nsde_risk.market.synthetic.chains import ChainSettings, synthetic_chains
from nsde_risk.market.synthetic.surfaces import (
    RATE,
    SMALL,
    SyntheticSettings,
    index_number,
    synthetic_events,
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
    "synthetic_events",
    "synthetic_quotes",
    "synthetic_surfaces",
    "true_states",
]


def synthetic_quotes(settings: SyntheticSettings) -> pd.DataFrame:
    """Draw chains if the settings are ``ChainSettings``, and surfaces otherwise."""
    if isinstance(settings, ChainSettings):
        return synthetic_chains(settings)
    return synthetic_surfaces(settings)
