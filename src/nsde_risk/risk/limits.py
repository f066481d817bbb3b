"""A book's risk against its limits.

A limit applies to a *scope*: a portfolio, an underlying, both, or the whole book if both are blank.
The positions of each scope are measured on their own, as if they were the book.
"""

import logging
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import TOTAL
from nsde_risk.io.books.risk_limits import GREEKS
from nsde_risk.io.contracts.names import underlying_of
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.risk.books.totals import group_pnl, position_groups
from nsde_risk.risk.measures import expected_shortfall, value_at_risk
from nsde_risk.risk.stress.past import period_scenario_sets
from nsde_risk.risk.stress.positions import worst_stress_loss

logger = logging.getLogger(__name__)

EACH = "*"
"""In place of a portfolio or an underlying, it sets the limit for each of them."""
_SCOPE_COLUMNS = ["portfolio", "underlying"]
_GREEKS_IN_UNITS = ("delta", "gamma")
"""These count units of one underlying, and not money."""


def check_limits(
    limits: pd.DataFrame,
    risk: BookRisk,
    exposures: Mapping[str, Exposure],
    shocks: pd.DataFrame | None,
) -> pd.DataFrame:
    """Measure the book against each limit.

    Args:
        limits: as from ``read_limits``.
        shocks: the user's scenarios, as from ``book_shocks``.

    Returns:
        The columns ``measure, portfolio, underlying, limit, value, used, broken``, with a row for
        each limit. ``used`` is the value's size over the limit. A book without history has no value
        for a VaR or an ES, and ``broken`` is then missing too.
    """
    positions = risk.positions
    limits = pd.DataFrame(list(_expanded(limits, positions)))
    scopes = limits.groupby(_SCOPE_COLUMNS, sort=False)
    members = [_in_scope(positions, portfolio, name) for portfolio, name in scopes.groups]
    limit_scope = scopes.ngroup().to_numpy()
    for limit, scope in zip(limits.itertuples(), limit_scope, strict=True):
        _check_meaning(limit, positions.iloc[members[scope]], risk)

    groups = position_groups(members, len(positions))
    measured = _measures(set(limits["measure"]), groups, risk, exposures, shocks)
    value = np.full(len(limits), np.nan)
    for measure, by_scope in measured.items():
        rows = (limits["measure"] == measure).to_numpy()
        value[rows] = by_scope[limit_scope[rows]]

    # A negative VaR is a gain, whereas a Greek is a risk in either direction.
    size = np.where(limits["measure"].isin(GREEKS), np.abs(value), np.maximum(value, 0.0))
    table = limits.drop(columns="where")
    table["value"] = value + 0.0  # no negative zeros
    table["used"] = size / table["limit"].where(table["limit"] > 0)
    table["broken"] = (table["limit"] < size).astype("boolean").mask(np.isnan(value))
    return table


def _expanded(limits: pd.DataFrame, positions: pd.DataFrame) -> Iterator[dict]:
    """Yield the limits with the book's own names, and once for each name that ``*`` stands for."""
    book_scopes = positions[_SCOPE_COLUMNS].drop_duplicates().sort_values(_SCOPE_COLUMNS)
    portfolios = {name.casefold(): name for name in book_scopes["portfolio"]}
    portfolios.setdefault(TOTAL, "")
    for limit in limits.to_dict("records"):
        if limit["portfolio"] not in portfolios.values():
            limit["portfolio"] = portfolios.get(limit["portfolio"].casefold(), limit["portfolio"])
        if limit["underlying"] not in ("", EACH, *book_scopes["underlying"]):
            limit["underlying"] = underlying_of(limit["underlying"])

        starred = [column for column in _SCOPE_COLUMNS if limit[column] == EACH]
        widest = limit | dict.fromkeys(starred, "")
        rows = _in_scope(book_scopes, widest["portfolio"], widest["underlying"])
        if not starred or not len(rows):
            yield limit
            continue
        for names in book_scopes.iloc[rows][starred].drop_duplicates().to_dict("records"):
            yield limit | names


def _in_scope(positions: pd.DataFrame, portfolio: str, underlying: str) -> Ints:
    """Return the indices of the positions with this portfolio and underlying. A blank means any."""
    in_portfolio = (positions["portfolio"] == portfolio) | (not portfolio)
    on_underlying = (positions["underlying"] == underlying) | (not underlying)
    return np.flatnonzero(in_portfolio & on_underlying)


def _check_meaning(limit: pd.Series, covered: pd.DataFrame, risk: BookRisk) -> None:
    """Refuse a limit that has no meaning for this book, and warn of one that covers nothing."""
    if limit.measure in _GREEKS_IN_UNITS and covered["underlying"].nunique() > 1:
        raise InputError(
            f"{limit.where}: {limit.measure} is in units of one underlying, and cannot be added "
            f"across several. Name an underlying, or limit cash_{limit.measure}."
        )
    if limit.measure.startswith("stressed_") and risk.stressed is None and not risk.no_var:
        raise InputError(f"{limit.where}: a limit on {limit.measure} needs stress_period=...")
    if covered.empty:
        scope = " and ".join(name for name in (limit.portfolio, limit.underlying) if name)
        text = "%s: the limit covers no position, since the book holds nothing under %s."
        logger.warning(text, limit.where, scope)


def _measures(
    wanted: set[str],
    groups: csr_array,
    risk: BookRisk,
    exposures: Mapping[str, Exposure],
    shocks: pd.DataFrame | None,
) -> dict[str, Floats]:
    """Return the (K,) Greeks of K groups of positions, and each wanted measure that can be had."""
    level = risk.forecast.level
    values = {greek: groups @ risk.positions[greek].to_numpy() for greek in GREEKS}
    if wanted & {"var", "es"} and not risk.no_var:
        pnl = group_pnl(exposures, groups)
        values["var"] = value_at_risk(pnl, level)
        values["es"] = expected_shortfall(pnl, level)
    if wanted & {"stressed_var", "stressed_es"} and risk.stressed is not None:
        pnl = group_pnl(exposures, groups, period_scenario_sets(exposures, risk.stressed))
        values["stressed_var"] = value_at_risk(pnl, level)
        values["stressed_es"] = expected_shortfall(pnl, level)
    if "stress_loss" in wanted:
        values["stress_loss"] = worst_stress_loss(exposures, shocks, groups)
    return values
