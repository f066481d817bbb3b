"""The hedge of a book in given instruments, and how well it does on days that it has not seen."""

import logging
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.risk.books.exposure import Exposure, any_scenario_set
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.risk.books.result_parts import Hedge
from nsde_risk.risk.measures import expected_shortfall, value_at_risk
from nsde_risk.risk.trades.bounds import notionals, tradable_range, warn_of_capped
from nsde_risk.risk.trades.instruments import Instruments
from nsde_risk.risk.trades.programme import check_size, least_shortfall

logger = logging.getLogger(__name__)

_FOLDS = 5
"""The past days are cut into this many periods, each of which is held out in turn."""
_OVERFIT_FACTOR = 1.25
_OVERFIT_MARGIN = 0.01
"""A hedge draws a warning if its ES on days held out exceeds that factor times its fitted ES, plus
this share of the ES without a hedge."""
_TRADE_COLUMNS = ["underlying", "type", "expiry", "strike", "quantity", "multiplier"]
_OPTIONAL_COLUMNS = ["root", "currency", "exercise", "future_expiry"]
"""The table of trades has these only if some instrument states them."""


def find_hedge(
    instruments: Instruments,
    exposures: Mapping[str, Exposure],
    risk: BookRisk,
    max_cost: float,
    whole: bool,
) -> Hedge:
    """Find the trades that leave the book of ``risk`` with the least ES plus cost.

    Args:
        exposures: those of ``instruments.book``, in the same scenarios as the book's.
        max_cost: the most that all the trades may cost, in the reporting currency.
        whole: whether to trade whole contracts only.
    """
    rows = instruments.book.positions
    pnl = risk.scenarios["pnl"].to_numpy()
    level = risk.forecast.level
    check_size(len(rows), len(pnl), level)
    marks = pd.concat([exposure.marks() for exposure in exposures.values()]).sort_index()
    unit_pnl = _instrument_pnl(exposures, len(rows))
    cost = instruments.cost * marks["fx_rate"].to_numpy()

    marked = rows.join(marks[["price", "fx_rate"]])
    spots = dict(risk.underlyings[["underlying", "spot"]].to_numpy())
    spots |= {name: exposure.history.spot[-1] for name, exposure in exposures.items()}
    book_notional = float(notionals(risk.positions, spots).sum())
    least, most = tradable_range(instruments, marked, unit_pnl, spots, book_notional, whole)
    best_trades = partial(
        least_shortfall,
        level=level,
        cost=cost,
        least=least,
        most=most,
        max_cost=max_cost,
        whole=whole,
    )
    quantity = best_trades(pnl, unit_pnl)
    warn_of_capped(instruments, marked, quantity, least, most)

    hedged_pnl = pnl + quantity @ unit_pnl
    held_out_pnl = _held_out_pnl(best_trades, pnl, unit_pnl, any_scenario_set(exposures).dates)
    es = float(expected_shortfall(hedged_pnl, level))
    es_held_out = float(expected_shortfall(held_out_pnl, level))
    _warn_if_overfitted(es, es_held_out, unhedged_es=float(expected_shortfall(pnl, level)))

    trades = _trade_table(rows, marks, quantity, cost)
    return Hedge(
        trades=trades,
        var=float(value_at_risk(hedged_pnl, level)),
        es=es,
        es_held_out=es_held_out,
        cost=float(trades["cost"].sum()),
    )


def _instrument_pnl(exposures: Mapping[str, Exposure], instrument_count: int) -> Floats:
    """Return the (J, M) P&L of one contract of each instrument, with its multiplier."""
    pnl = np.empty((instrument_count, any_scenario_set(exposures).count))
    for exposure in exposures.values():
        holdings = exposure.holdings
        by_contract = np.vstack([chunk for _, chunk in exposure.pnl()])
        pnl[holdings.rows] = holdings.units[:, None] * by_contract[holdings.contract]
    return pnl


def _held_out_pnl(
    best_trades: Callable[[Floats, Floats], Floats],
    pnl: Floats,
    unit_pnl: Floats,
    dates: Dates | None,
) -> Floats:
    """Return the (M,) P&L if each period of past days gets the trades that the others would choose.

    Args:
        best_trades: gives (J,) trades, from the book's and the instruments' P&L in some scenarios.
        dates: (M,) the days that the scenarios replay. Without them, each counts as its own day.
    """
    day = np.arange(len(pnl)) if dates is None else np.unique(dates, return_inverse=True)[1]
    fold = day * _FOLDS // (day.max() + 1)
    hedged_pnl = pnl.copy()
    for held_out_fold in np.unique(fold):
        is_held_out = fold == held_out_fold
        quantity = best_trades(pnl[~is_held_out], unit_pnl[:, ~is_held_out])
        hedged_pnl[is_held_out] += quantity @ unit_pnl[:, is_held_out]
    return hedged_pnl


def _warn_if_overfitted(es: float, es_held_out: float, unhedged_es: float) -> None:
    """Warn of a hedge that does much worse on the days that it was not chosen on."""
    if es_held_out > _OVERFIT_FACTOR * es + _OVERFIT_MARGIN * abs(unhedged_es):
        logger.warning(
            "The hedge is fitted to a few days: on days that it was not chosen on, its ES is %s "
            "and not %s. Use fewer instruments, costs and limits, or a lower level.",
            f"{es_held_out:,.2f}",
            f"{es:,.2f}",
        )


def _trade_table(
    rows: pd.DataFrame, marks: pd.DataFrame, quantity: Floats, cost: Floats
) -> pd.DataFrame:
    """Return the instruments' ``rows`` as a book of the (J,) trades, with prices and costs."""
    tidy_quantity = quantity.round(9) + 0.0  # without the solver's noise, or negative zeros
    trades = rows.assign(quantity=tidy_quantity, exercise=marks["exercise"])
    stated = [name for name in _OPTIONAL_COLUMNS if (rows[name].notna() & (rows[name] != "")).any()]
    trades = trades[_TRADE_COLUMNS + stated]
    return trades.assign(price=marks["price"], cost=cost * np.abs(quantity))
