"""What preparation hands on: surface histories on one lattice, and an account of the cleaning."""

from dataclasses import dataclass

import pandas as pd

from nsde_risk.market.history import SurfaceHistory
from nsde_risk.pricing.lattice import Lattice


@dataclass(frozen=True, eq=False)
class Market:
    """Arbitrage-free daily surfaces of one or more underlyings.

    Attributes:
        histories: by underlying, in alphabetical order.
        quality: ``date, underlying, check, action, count, detail``; one row a finding.
        arbitrage: ``date, underlying, step, constraints, violated, cost``. ``step`` is ``quotes``
            or ``lattice``; ``cost`` is the l1 size of the repair, in normalised prices.
        moneyness: ``days, label, q05, q25, q50, q75, q95``, one row a node: quantiles of the
            ln(K / F) at which its point was quoted on the training days.
    """

    lattice: Lattice
    histories: dict[str, SurfaceHistory]
    quality: pd.DataFrame
    arbitrage: pd.DataFrame
    moneyness: pd.DataFrame
