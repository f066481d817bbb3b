"""The change in VaR and ES from proposed trades, on the book's own scenarios."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.io.books.reader import Book, contract_names
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.books.totals import book_pnl
from nsde_risk.risk.measures import expected_shortfall, value_at_risk

_MOST_ROW_PROPOSALS = 200
"""More trades than this, with no portfolios, are only measured all together."""


def as_proposals(trades: Book) -> Book:
    """Return the trades with a portfolio for each proposal, which is measured on its own.

    Trades that name portfolios keep them. Otherwise each row is a proposal, unless they are many.
    """
    rows = trades.positions
    has_portfolios = bool(rows["portfolio"].iloc[0])
    if has_portfolios or not 1 < len(rows) <= _MOST_ROW_PROPOSALS:
        return trades
    prefixes = [f"{number}: {size:+.6g} " for number, size in enumerate(rows["quantity"], 1)]
    return replace(trades, positions=rows.assign(portfolio=prefixes + contract_names(rows)))


def proposal_risk(
    trades: Book, exposures: Mapping[str, Exposure], pnl: Floats, level: float
) -> pd.DataFrame:
    """Return the book's risk with all the trades added, and then with each proposal alone.

    Args:
        trades: as from ``as_proposals``.
        exposures: those of the trades, in the book's scenarios.
        pnl: (M,) that of the book as it is.

    Returns:
        The columns ``proposal, value, var, var_change, es, es_change``. The value is the trades'.
    """
    names, proposal = trades.sub_books()
    pnl_after = pnl + book_pnl(exposures).by_portfolio
    trade_values = [exposure.marks()["value"] for exposure in exposures.values()]
    trade_value = pd.concat(trade_values).sort_index()
    proposal_value = np.bincount(proposal, weights=trade_value, minlength=len(names))
    proposal_value[0] = trade_value.sum()

    table = pd.DataFrame({"proposal": names, "value": proposal_value})
    table["var"] = value_at_risk(pnl_after, level)
    table["var_change"] = table["var"] - value_at_risk(pnl, level)
    table["es"] = expected_shortfall(pnl_after, level)
    table["es_change"] = table["es"] - expected_shortfall(pnl, level)
    total_then_file_order = pd.unique(np.append(0, proposal))
    return table.iloc[total_then_file_order].reset_index(drop=True)
