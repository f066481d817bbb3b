"""The change in VaR and ES from proposed trades, on the book's own scenarios."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.io.books.reader import Book, contract_names
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.books.aggregation import book_pnl
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.measures import expected_shortfall, value_at_risk

_MOST_ROWS = 200


def as_proposals(trades: Book) -> Book:
    """Each portfolio is a proposal. Without any, and up to a point, each row is."""
    rows = trades.positions
    if rows["portfolio"].iloc[0] or not 1 < len(rows) <= _MOST_ROWS:
        return trades
    sizes = [f"{n}: {size:+.6g} " for n, size in enumerate(rows["quantity"], 1)]
    return replace(trades, positions=rows.assign(portfolio=sizes + contract_names(rows)))


def proposal_risk(
    trades: Book, exposures: Mapping[str, Exposure], pnl: Floats, level: float
) -> pd.DataFrame:
    """The book's risk with all the trades, and then with each proposal alone.

    Args:
        pnl: (M,) of the book as it is.
    """
    names, place = trades.sub_books()
    after = pnl + book_pnl(exposures)[0]
    value = pd.concat([exposure.marks()["value"] for exposure in exposures.values()]).sort_index()
    values = np.bincount(place, value, len(names))
    values[0] = value.sum()
    table = pd.DataFrame({"proposal": names, "value": values})
    for name, measure in ("var", value_at_risk), ("es", expected_shortfall):
        table[name] = measure(after, level)
        table[f"{name}_change"] = table[name] - measure(pnl, level)
    return table.iloc[pd.unique(np.append(0, place))].reset_index(drop=True)
