"""The user's own scenarios: instant shocks to the market, and named days to replay.

They are kept in a table with the columns ``name, underlying, date, spot, vol, skew, term``. The
rows of one name are one scenario. A row with a date replays that day's move. Any other gives the
``InstantMoves`` of one underlying, of one currency, or, if it names none, of all other underlyings.
"""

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
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.books.exposure import Exposure, any_scenario_set
from nsde_risk.risk.books.totals import group_pnl, position_groups
from nsde_risk.risk.sensitivities import InstantMoves
from nsde_risk.risk.stress.past import historical_scenario_sets, start_of_move

logger = logging.getLogger(__name__)

_SIZES = ["spot", "vol", "skew", "term"]
"""The columns that hold the sizes of a shock."""
_HEADERS = {
    "name": ("name", "scenario"),
    "underlying": ("underlying",),
    "date": ("date",),
    "spot": ("spot", "spot_move", "spot_shock"),
    "vol": ("vol", "vol_move", "vol_shock", "volatility"),
    "skew": ("skew", "skew_move", "skew_shock"),
    "term": ("term", "term_move", "term_shock", "term_structure"),
}
"""The headers under which a file may give each column."""
_NUMBER = "\\s*[-+\u2212]?[\\d.,]+\\s*%?\\s*"
"""The pattern of a cell that looks like a number or a percentage."""


def read_shocks(source: Source, parse_options: ParseOptions) -> pd.DataFrame:
    """Read the user's scenarios into the module's table, with their sizes as fractions."""
    known_headers = [header for headers in _HEADERS.values() for header in headers]
    tables = read_tables(source, known_headers, parse_options, all_columns=True)
    return pd.concat([_parse(table) for table in tables if len(table)], ignore_index=True)


def named_days(dates: Iterable[np.datetime64]) -> pd.DataFrame:
    """Return the table of scenarios that replay these days, each once and named by its date."""
    days = np.array(list(dict.fromkeys(dates)), "datetime64[D]")
    rows = {"name": days.astype(str), "underlying": "", "date": days.astype("datetime64[s]")}
    return pd.DataFrame(rows | dict.fromkeys(_SIZES, 0.0))


def book_shocks(exposures: Mapping[str, Exposure], shocks: pd.DataFrame) -> pd.DataFrame:
    """Return the scenarios with their underlyings named as in the book. Others draw a warning.

    Raises:
        InputError: a scenario has two rows for one underlying, or both a date and another row.
    """
    names = shocks["underlying"].map(
        lambda name: name if name in exposures else underlying_of(name)
    )
    shocks = shocks.assign(underlying=names)

    replays_a_day = shocks["date"].notna().groupby(shocks["name"]).transform("any")
    repeats_underlying = shocks.duplicated(["name", "underlying"])
    is_repeat = repeats_underlying | (replays_a_day & shocks.duplicated("name"))
    if is_repeat.any():
        first = shocks[is_repeat].iloc[0]
        raise InputError(
            f"shocks: the scenario {quoted(first['name'])} has two rows for "
            f"{first['underlying'] or 'the whole book'}. Give each scenario a name of its own."
        )

    major_units = any_scenario_set(exposures).rates.moving()
    unknown = sorted(set(names) - {"", *exposures, *major_units, *major_units.values()})
    if unknown:
        text = "shocks names %s, which the book does not hold, so those rows change nothing."
        logger.warning(text, ", ".join(unknown))
    return shocks


def shock_pnl(exposures: Mapping[str, Exposure], shocks: pd.DataFrame) -> pd.DataFrame:
    """Return ``name, date, pnl`` and each underlying's ``pnl_*``, with a row for each scenario.

    Args:
        shocks: as from ``book_shocks``.
    """
    members = [exposure.holdings.rows for exposure in exposures.values()]
    groups = position_groups(members, position_count=sum(map(len, members)))
    by_underlying = group_shock_pnl(exposures, shocks, groups).T
    by_underlying.columns = [f"pnl_{name}" for name in exposures]
    table = _scenario_dates(shocks).to_frame().assign(pnl=by_underlying.sum(axis=1))
    return table.join(by_underlying).reset_index()


def group_shock_pnl(
    exposures: Mapping[str, Exposure], shocks: pd.DataFrame, groups: csr_array
) -> pd.DataFrame:
    """Return the P&L of groups of positions, with a row for each and a column for each scenario.

    Args:
        shocks: as from ``book_shocks``.
        groups: as from ``position_groups``.
    """
    dates = _scenario_dates(shocks)
    is_instant = dates.isna().to_numpy()
    pnl = np.zeros((groups.shape[0], len(dates)))
    if is_instant.any():
        pnl[:, is_instant] = _instant_pnl(exposures, shocks, dates.index[is_instant], groups)
    for column in np.flatnonzero(~is_instant):
        start = start_of_move(any_scenario_set(exposures), np.datetime64(dates.iloc[column], "D"))
        scenario_sets = historical_scenario_sets(exposures, np.array([start]))
        pnl[:, column] = group_pnl(exposures, groups, scenario_sets)[:, 0]
    return pd.DataFrame(pnl, columns=dates.index)


def _scenario_dates(shocks: pd.DataFrame) -> pd.Series:
    """Return, by name, the date that each scenario replays, or NaT for an instant shock."""
    return shocks.drop_duplicates("name").set_index("name")["date"]


def _instant_pnl(
    exposures: Mapping[str, Exposure], shocks: pd.DataFrame, names: pd.Index, groups: csr_array
) -> Floats:
    """Return the (K, G) P&L of K groups of positions under the G instant shocks ``names``."""

    def rows_for(subject: str) -> pd.DataFrame:
        return shocks[shocks["underlying"] == subject].set_index("name")[_SIZES]

    def sizes(subject: str, fallback: str) -> pd.DataFrame:
        stated = rows_for(subject).combine_first(rows_for(fallback))
        return stated.reindex(names, fill_value=0.0)

    fx_moves = {}
    for currency, major_unit in any_scenario_set(exposures).rates.moving().items():
        fx_moves[currency] = sizes(currency, fallback=major_unit)["spot"].to_numpy()
    pnl = np.zeros((groups.shape[0], len(names)))
    for underlying, exposure in exposures.items():
        table = sizes(underlying, fallback="")
        moves = InstantMoves(**{size: table[size].to_numpy(float) for size in _SIZES})
        pnl += exposure.group_shocked(groups, moves, fx_moves)
    return pnl


def _parse(table: Table) -> pd.DataFrame:
    """Read one file's rows. A row without a name is named by its date, or else by its number."""
    columns = _find_columns(table)
    rows = pd.DataFrame({"name": "", "underlying": "", "date": pd.NaT}, range(len(table)))
    if "date" in columns:
        rows["date"] = table.dates(columns["date"], required=False)
    rows["date"] = rows["date"].astype("datetime64[s]")
    if "name" in columns:
        rows["name"] = table.labels(columns["name"])
    if "underlying" in columns:
        rows["underlying"] = table.labels(columns["underlying"], spell=underlying_name)
    for size in _SIZES:
        rows[size] = _fractions(table, columns[size]) if size in columns else 0.0

    if "spot" in columns:
        table.refuse(np.asarray(rows["spot"] <= -1), columns["spot"], "is a fall of 100% or more.")
    if "date" in columns:
        is_shock = rows[_SIZES].any(axis=1) | (rows["underlying"] != "")
        problem = "replays that day for the whole book, so its row takes no underlying or shock."
        table.refuse(np.asarray(rows["date"].notna() & is_shock), columns["date"], problem)

    row_numbers = pd.Series([f"row {number}" for number in table.rows])
    default_names = rows["date"].dt.strftime("%F").fillna(row_numbers)
    return rows.assign(name=rows["name"].mask(rows["name"] == "", default_names))


def _find_columns(table: Table) -> dict[str, str]:
    """Return the file's header for each column that it has, and refuse one that has no shocks."""
    columns = {}
    for role, headers in _HEADERS.items():
        column = table.find(*headers)
        if column:
            columns[role] = column
    # A misspelt header would leave out its shock, and the loss would still look right.
    for unknown in table.cells.columns.difference(list(columns.values())):
        if table.cells[unknown].astype("str").str.fullmatch(_NUMBER).any():
            raise InputError(
                f"{table.name}: the column {quoted(unknown)} has numbers, but is none of "
                f"{', '.join(_HEADERS)}. Rename it or remove it."
            )
    if not columns.keys() & {*_SIZES, "date"}:
        raise InputError(
            f"{table.name} needs a column spot, vol, skew, term or date. {table.describe_header()}"
        )
    return columns


def _fractions(table: Table, column: str) -> Floats:
    """Read a column of sizes, refusing a bare number that must have been meant as a percentage."""
    values = table.numbers_or(column, 0.0, percent=True)
    if table.in_percent(column):
        return values / 100
    problem = "is too large for a fraction. Write ten percent, or ten points, as 0.1 or as 10%."
    table.refuse(np.abs(values) >= 1, column, problem)
    return values
