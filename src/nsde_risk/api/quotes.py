"""Tables of quotes: make one up, or take the arbitrage out of one."""

from typing import Any

import pandas as pd

from nsde_risk.api.arguments import Keys
from nsde_risk.data.quotes.settings import ReadSettings
from nsde_risk.data.repair import RepairResult, repair_quotes
from nsde_risk.data.synthetic import SMALL, SyntheticSettings, synthetic_surfaces
from nsde_risk.tables.sources import Source
from nsde_risk.validation import updated


def synthetic_market(*, small: bool = False, **settings: Any) -> pd.DataFrame:
    """The surfaces of the ``synthetic`` data set, or of ``synthetic_small``.

    Args:
        settings: any of ``start, end, underlyings, days, deltas, seed``.
    """
    (chosen,) = updated([SMALL if small else SyntheticSettings()], settings, "dataset")
    surfaces = synthetic_surfaces(chosen)
    surfaces.attrs["synthetic"] = True
    return surfaces


def repair(quotes: Source, *, use_spreads: bool = True, dataset: Keys = None) -> RepairResult:
    """Make each day of surfaces or chains arbitrage-free, with the least change.

    Args:
        use_spreads: prefer changes that stay between bid and ask.
        dataset: ``dataset.*`` keys for reading, such as ``{"columns": {"iv": "Sigma"}}``.
    """
    (settings,) = updated([ReadSettings()], dataset, "dataset")
    return repair_quotes(quotes, settings, use_spreads=use_spreads)
