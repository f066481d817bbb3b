"""The search for a column that tells apart the rows of a day that holds two markets."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from nsde_risk.io.quotes.roles import assign_columns, wanted_columns
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.blocks import tables_with
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.sources import Source, list_source, read_part

_LEAST_ROWS_A_MARKET = 3


def find_separator(day: pd.DataFrame, source: Source, settings: ReadSettings) -> str | None:
    """Return the column of fewest values, among those without a role, that separates markets.

    Args:
        day: one day's quotes, with their ``contract`` numbered.
        source: is read again, since columns without a role were not loaded.
    """
    markets_by_column = {}
    for table in _tables_of_day(day, source, settings):
        quotes = day[day.file == table.name]
        if quotes.empty:
            continue
        used = assign_columns(table, settings, strict=False).columns.values()
        for column in table.cells.columns.difference(list(used)):
            labelled = quotes.assign(market=table.cells.loc[quotes.row, column].astype("str").array)
            if _are_markets(labelled):
                markets_by_column[column] = labelled.market.nunique()
    return min(markets_by_column, key=markets_by_column.__getitem__, default=None)


def _are_markets(quotes: pd.DataFrame) -> bool:
    """Return whether each value of ``market`` has one spot, and quotes each contract once."""
    has_few_values = 1 < quotes.market.nunique() <= len(quotes) / _LEAST_ROWS_A_MARKET
    has_one_spot = quotes.groupby("market").spot.nunique().max() <= 1
    return has_few_values and has_one_spot and not quotes.duplicated(["contract", "market"]).any()


def _tables_of_day(day: pd.DataFrame, source: Source, settings: ReadSettings) -> Iterator[Table]:
    """Yield the tables that may hold the day's rows, with all their columns."""
    wanted = wanted_columns(settings, all_columns=True)
    parse_options = settings.parse_options()
    names = day.file.unique()
    for part in list_source(source):
        if not isinstance(part, Path):
            yield from read_part(part, wanted, parse_options)
            continue
        in_file = [name for name in names if name.startswith(str(part))]  # a sheet adds its title
        if in_file:
            rows = day.row[day.file.isin(in_file)].to_numpy()
            yield from tables_with(rows, part, wanted, parse_options)
