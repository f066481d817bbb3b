"""The default data set: made-up indices, drawn from a known law."""

from nsde_risk.data.synthetic.surfaces import (
    RATE,
    SMALL,
    SyntheticSettings,
    index_number,
    synthetic_surfaces,
    true_states,
)

__all__ = [
    "RATE",
    "SMALL",
    "SyntheticSettings",
    "index_number",
    "synthetic_surfaces",
    "true_states",
]
