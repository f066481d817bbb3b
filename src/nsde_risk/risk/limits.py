"""A book's risk against its limits."""

import logging
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import TOTAL
from nsde_risk.io.books.risk_limits import GREEKS
from nsde_risk.io.contracts.names import underlying_of
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.books.aggregation import group_pnl, position_groups
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.risk.measures import expected_shortfall, value_at_risk
from nsde_risk.risk.stress.past import period_scenario_sets
from nsde_risk.risk.stress.positions import worst_stress_loss

logger = logging.getLogger(__name__)

EACH = "*"
"""In place of a portfolio or an underlying, it sets the limit for each of them."""
_SCOPES = ("portfolio", "underlying")
_IN_UNITS = ("delta", "gamma")


def check_limits(
    limits: pd.DataFrame,
    risk: BookRisk,
    exposures: Mapping[str, Exposure],
    shocks: pd.DataFrame | None,
) -> pd.DataFrame:
    """``measure, portfolio, underlying, limit, value, used, broken``, a row for each limit.

    ``used`` is the value's size over the limit. A VaR or an ES that a book without history lacks
    has no value, and ``broken`` is then missing too.

    Args:
        limits: as from ``read_limits``.
        shocks: the user's scenarios, as from ``book_shocks``.
    """
    positions = risk.positions
    limits = pd.DataFrame(list(_for_book(limits, positions)))
    scopes = limits.groupby(list(_SCOPES), sort=False)
    members = [_members(positions, *scope) for scope in scopes.groups]
    groups = position_groups(members, len(positions))
    scope_of = scopes.ngroup().to_numpy()
    for limit, scope in zip(limits.itertuples(), scope_of, strict=True):
        _check(limit, positions.iloc[members[scope]], risk)

    value = np.full(len(limits), np.nan)
    values = _measures(set(limits["measure"]), groups, risk, exposures, shocks)
    for measure, by_scope in values.items():
        rows = (limits["measure"] == measure).to_numpy()
        value[rows] = by_scope[scope_of[rows]]
    # A negative VaR is a gain, whereas a Greek is a risk in either direction.
    size = np.where(limits["measure"].isin(GREEKS), np.abs(value), np.maximum(value, 0.0))
    table = limits.drop(columns="where").assign(value=value + 0.0)
    table["used"] = size / table["limit"].where(table["limit"] > 0)
    table["broken"] = (table["limit"] < size).astype("boolean").mask(np.isnan(value))
    return table


def _for_book(limits: pd.DataFrame, positions: pd.DataFrame) -> Iterator[dict]:
    """The limits with the book's own names, and with a row for each name that ``*`` stands for."""
    held = positions[list(_SCOPES)].drop_duplicates().sort_values(list(_SCOPES))
    portfolios = {name.casefold(): name for name in held["portfolio"]}
    portfolios.setdefault(TOTAL, "")
    for limit in limits.to_dict("records"):
        if limit["portfolio"] not in portfolios.values():
            limit["portfolio"] = portfolios.get(limit["portfolio"].casefold(), limit["portfolio"])
        if limit["underlying"] not in ("", EACH, *held["underlying"]):
            limit["underlying"] = underlying_of(limit["underlying"])
        starred = [scope for scope in _SCOPES if limit[scope] == EACH]
        unstarred = ["" if scope in starred else limit[scope] for scope in _SCOPES]
        matching = held.iloc[_members(held, *unstarred)]
        if not starred or matching.empty:
            yield limit
            continue
        for names in matching[starred].drop_duplicates().to_dict("records"):
            yield limit | names


def _members(positions: pd.DataFrame, portfolio: str, underlying: str) -> np.ndarray:
    in_portfolio = (positions["portfolio"] == portfolio) | (not portfolio)
    on_underlying = (positions["underlying"] == underlying) | (not underlying)
    return np.flatnonzero(in_portfolio & on_underlying)


def _check(limit: pd.Series, covered: pd.DataFrame, risk: BookRisk) -> None:
    """Refuse a limit that has no meaning for this book, and warn of one that covers nothing."""
    if limit.measure in _IN_UNITS and covered["underlying"].nunique() > 1:
        raise InputError(
            f"{limit.where}: {limit.measure} is in units of one underlying, and cannot be added "
            f"across several. Name an underlying, or limit cash_{limit.measure}."
        )
    if limit.measure.startswith("stressed_") and risk.stressed is None and not risk.no_var:
        raise InputError(f"{limit.where}: a limit on {limit.measure} needs stress_period=...")
    if covered.empty:
        scope = " and ".join(filter(None, (limit.portfolio, limit.underlying)))
        text = "%s: the limit covers no position, since the book holds nothing under %s."
        logger.warning(text, limit.where, scope)


def _measures(
    wanted: set[str],
    groups: csr_array,
    risk: BookRisk,
    exposures: Mapping[str, Exposure],
    shocks: pd.DataFrame | None,
) -> dict[str, Floats]:
    """(K,) of each wanted measure that can be had, for K groups of positions."""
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
