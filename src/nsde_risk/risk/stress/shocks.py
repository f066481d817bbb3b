"""The user's own scenarios: instant shocks to the market, and named days to replay."""

import logging
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.names import underlying_name, underlying_of
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.sources import Source, read_tables
from nsde_risk.io.tables.text import quoted
from nsde_risk.risk.books.aggregation import group_pnl, position_groups
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.sensitivities import Moves
from nsde_risk.risk.stress.past import day_before, historical_scenario_sets

logger = logging.getLogger(__name__)

_SIZES = {
    "spot": ("spot", "spot_move", "spot_shock"),
    "vol": ("vol", "vol_move", "vol_shock", "volatility"),
    "skew": ("skew", "skew_move", "skew_shock"),
    "term": ("term", "term_move", "term_shock", "term_structure"),
}
_HEADERS = {"name": ("name", "scenario"), "underlying": ("underlying",), "date": ("date",)} | _SIZES


def read_shocks(source: Source, parse_options: ParseOptions) -> pd.DataFrame:
    """``name, underlying, date, spot, vol, skew, term``, with sizes as fractions."""
    known = [name for names in _HEADERS.values() for name in names]
    tables = read_tables(source, known, parse_options, all_columns=True)
    return pd.concat([_rows(table) for table in tables if len(table)], ignore_index=True)


def named_days(dates: Iterable[np.datetime64]) -> pd.DataFrame:
    """The rows of ``read_shocks`` that replay these days."""
    days = np.array(list(dict.fromkeys(dates)), "datetime64[D]")
    rows = {"name": days.astype(str), "underlying": "", "date": days.astype("datetime64[s]")}
    return pd.DataFrame(rows | dict.fromkeys(_SIZES, 0.0))


def _rows(table: Table) -> pd.DataFrame:
    columns = {role: column for role, names in _HEADERS.items() if (column := table.find(*names))}
    # A misspelt header would leave out its shock, and the loss would still look right.
    for column in table.cells.columns.difference(list(columns.values())):
        cells = table.cells[column].astype("str")
        if cells.str.fullmatch("\\s*[-+\u2212]?[\\d.,]+\\s*%?\\s*").any():
            raise InputError(
                f"{table.name}: the column {quoted(column)} has numbers, but is none of "
                f"{', '.join(_HEADERS)}. Rename it or remove it."
            )
    if not columns.keys() & {*_SIZES, "date"}:
        raise InputError(
            f"{table.name} needs a column spot, vol, skew, term or date. {table.describe_header()}"
        )
    rows = pd.DataFrame({"name": "", "underlying": "", "date": pd.NaT}, range(len(table)))
    if "date" in columns:
        rows["date"] = table.dates(columns["date"], required=False)
    rows["date"] = rows["date"].astype("datetime64[s]")
    if "name" in columns:
        rows["name"] = table.labels(columns["name"])
    if "underlying" in columns:
        rows["underlying"] = table.labels(columns["underlying"], spell=underlying_name)
    for role in _SIZES:
        rows[role] = _sizes(table, columns[role]) if role in columns else 0.0
    if "spot" in columns:
        table.refuse(np.asarray(rows["spot"] <= -1), columns["spot"], "is a fall of 100% or more.")
    dated = rows["date"].notna()
    if "date" in columns:
        mixed = dated & (rows[list(_SIZES)].any(axis=1) | (rows["underlying"] != ""))
        problem = "replays that day for the whole book, so its row takes no underlying or shock."
        table.refuse(np.asarray(mixed), columns["date"], problem)
    unnamed = rows["date"].dt.strftime("%F").fillna(pd.Series([f"row {n}" for n in table.rows]))
    return rows.assign(name=rows["name"].mask(rows["name"] == "", unnamed))


def _sizes(table: Table, column: str) -> np.ndarray:
    values = table.numbers_or(column, 0.0, percent=True)
    if table.in_percent(column):
        return values / 100
    problem = "is too large for a fraction. Write ten percent, or ten points, as 0.1 or as 10%."
    table.refuse(np.abs(values) >= 1, column, problem)
    return values


def shock_pnl(exposures: Mapping[str, Exposure], shocks: pd.DataFrame) -> pd.DataFrame:
    """``name, date, pnl`` and each underlying's ``pnl_*``, a row for each of ``book_shocks``."""
    members = [exposure.held.rows for exposure in exposures.values()]
    groups = position_groups(members, sum(map(len, members)))
    parts = group_shock_pnl(exposures, shocks, groups).T
    parts.columns = [f"pnl_{name}" for name in exposures]
    table = shocks.drop_duplicates("name").set_index("name")[["date"]]
    return table.assign(pnl=parts.sum(axis=1)).join(parts).reset_index()


def group_shock_pnl(
    exposures: Mapping[str, Exposure], shocks: pd.DataFrame, groups: csr_array
) -> pd.DataFrame:
    """The P&L of groups of positions, a row each, with a column for each of ``book_shocks``."""
    scenario_set = next(iter(exposures.values())).scenario_set
    dates = shocks.drop_duplicates("name").set_index("name")["date"]
    is_instant = dates.isna().to_numpy()
    instant = dates.index[is_instant]
    pnl = np.zeros((groups.shape[0], len(dates)))

    def sizes(underlying: str) -> pd.DataFrame:
        return shocks[shocks["underlying"] == underlying].set_index("name")[list(_SIZES)]

    if len(instant):
        fx = {}
        for currency, major in scenario_set.rates.moving().items():
            given = sizes(currency).combine_first(sizes(major))
            fx[currency] = given["spot"].reindex(instant, fill_value=0.0).to_numpy()
        for name, exposure in exposures.items():
            own = sizes(name).combine_first(sizes("")).reindex(instant, fill_value=0.0)
            moves = Moves(*own[list(_SIZES)].to_numpy(float).T)
            pnl[:, is_instant] += exposure.group_shocked(groups, moves, fx)
    for place in np.flatnonzero(~is_instant):
        day = day_before(scenario_set, np.datetime64(dates.iloc[place], "D"))
        pnl[:, place] = group_pnl(exposures, groups, historical_scenario_sets(exposures, day))[:, 0]
    return pd.DataFrame(pnl, columns=dates.index)


def book_shocks(exposures: Mapping[str, Exposure], shocks: pd.DataFrame) -> pd.DataFrame:
    """With underlyings named as in the book, and each scenario saying one thing of each."""
    held = list(exposures)
    moving = next(iter(exposures.values())).scenario_set.rates.moving()
    foreign = [*moving, *moving.values()]
    names = shocks["underlying"].map(lambda name: name if name in held else underlying_of(name))
    shocks = shocks.assign(underlying=names)
    replays = shocks["date"].notna().groupby(shocks["name"]).transform("any")
    twice = shocks.duplicated(["name", "underlying"]) | (replays & shocks.duplicated("name"))
    for row in shocks[twice].head(1).itertuples():
        raise InputError(
            f"shocks: the scenario {quoted(row.name)} has two rows for "
            f"{row.underlying or 'the whole book'}. Give each scenario a name of its own."
        )
    if others := sorted(set(names) - {"", *held, *foreign}):
        text = "shocks names %s, which the book does not hold, so those rows change nothing."
        logger.warning(text, ", ".join(others))
    return shocks
