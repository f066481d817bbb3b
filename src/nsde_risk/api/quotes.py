"""Tables of quotes: make one up, or take the arbitrage out of one."""

from typing import Any

import pandas as pd

from nsde_risk.api.arguments import Keys
from nsde_risk.data.quotes.settings import ReadSettings
from nsde_risk.data.repair import RepairResult, repair_quotes
from nsde_risk.data.synthetic import (
    SMALL,
    ChainSettings,
    SyntheticSettings,
    synthetic_quotes,
)
from nsde_risk.tables.sources import Source
from nsde_risk.validation import updated


def synthetic_market(*, small: bool = False, chains: bool = False, **settings: Any) -> pd.DataFrame:
    """The surfaces of the ``synthetic`` data set, or of ``synthetic_small``.

    Args:
        chains: give the listed calls and puts of ``synthetic_chains`` instead.
        settings: any of ``start, end, underlyings, days, deltas, seed``; with ``chains``, also
            ``strike_step`` and ``tick``.
    """
    usual = ChainSettings() if chains else SMALL if small else SyntheticSettings()
    (chosen,) = updated([usual], settings, "dataset")
    quotes = synthetic_quotes(chosen)
    quotes.attrs["synthetic"] = True
    return quotes


def repair(quotes: Source, *, use_spreads: bool = True, dataset: Keys = None) -> RepairResult:
    """Make each day of surfaces or chains arbitrage-free, with the least change.

    Args:
        use_spreads: prefer changes that stay between bid and ask.
        dataset: ``dataset.*`` keys for reading, such as ``{"columns": {"iv": "Sigma"}}``.
    """
    (settings,) = updated([ReadSettings()], dataset, "dataset")
    return repair_quotes(quotes, settings, use_spreads=use_spreads)
