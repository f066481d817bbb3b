"""The hedge of a book in given instruments, and how well it does on days that it has not seen."""

import logging
from collections.abc import Mapping

import numpy as np
import pandas as pd

from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.books.result import BookRisk, Hedge
from nsde_risk.risk.measures import expected_shortfall, value_at_risk
from nsde_risk.risk.trades.bounds import notionals, tradable_range, warn_of_capped
from nsde_risk.risk.trades.instruments import Instruments
from nsde_risk.risk.trades.programme import check_size, least_shortfall

logger = logging.getLogger(__name__)

_FOLDS = 5
_OVERFITTED = 1.25
_CONTRACT = ["underlying", "type", "expiry", "strike", "quantity", "multiplier"]
_IF_ANY = ["root", "currency", "exercise", "future_expiry"]


def find_hedge(
    instruments: Instruments,
    exposures: Mapping[str, Exposure],
    risk: BookRisk,
    max_cost: float,
    whole: bool,
) -> Hedge:
    """Hedge the book of ``risk``. The ``exposures`` are those of ``instruments.book``."""
    rows = instruments.book.positions
    pnl = risk.scenarios["pnl"].to_numpy()
    level = risk.forecast.level
    check_size(len(rows), len(pnl), level)
    marks = pd.concat([exposure.marks() for exposure in exposures.values()]).sort_index()
    units = np.empty((len(rows), len(pnl)))
    for exposure in exposures.values():
        held = exposure.held
        each = np.vstack([run for _, run in exposure.pnl()])
        units[held.rows] = held.units[:, None] * each[held.contract]
    cost = instruments.cost * marks["fx_rate"].to_numpy()

    marked = rows.join(marks[["price", "fx_rate"]])
    spots = dict(risk.underlyings[["underlying", "spot"]].to_numpy())
    spots |= {name: exposure.history.spot[-1] for name, exposure in exposures.items()}
    gross = float(notionals(risk.positions, spots).sum())
    least, most = tradable_range(instruments, marked, units, spots, gross, whole)
    terms = level, cost, least, most, max_cost, whole
    quantity = least_shortfall(pnl, units, *terms)
    warn_of_capped(instruments, marked, quantity, least, most)

    # Each fifth of the past days is hedged with the trades that the other days would choose.
    dates = exposure.scenario_set.dates
    place = np.arange(len(pnl)) if dates is None else np.unique(dates, return_inverse=True)[1]
    folds, unseen = place * _FOLDS // (place.max() + 1), pnl.copy()
    for fold in np.unique(folds):
        out = folds == fold
        unseen[out] += least_shortfall(pnl[~out], units[:, ~out], *terms) @ units[:, out]

    trades = rows.assign(quantity=quantity.round(9) + 0.0, exercise=marks["exercise"])
    said = [name for name in _IF_ANY if (rows[name].notna() & (rows[name] != "")).any()]
    trades = trades[_CONTRACT + said].assign(price=marks["price"], cost=cost * np.abs(quantity))
    after = pnl + quantity @ units
    es, held_out, before = expected_shortfall([after, unseen, pnl], level).tolist()
    if held_out > _OVERFITTED * es + 0.01 * abs(before):
        logger.warning(
            "The hedge is fitted to a few days: on days that it was not chosen on, its ES is %s "
            "and not %s. Use fewer instruments, costs and limits, or a lower level.",
            *(f"{amount:,.2f}" for amount in (held_out, es)),
        )
    var = float(value_at_risk(after, level))
    return Hedge(trades, var, es, held_out, float(trades["cost"].sum()))
