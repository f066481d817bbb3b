"""A calendar of scheduled news, such as earnings: ``date, underlying, time``."""

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.names import underlying_name, underlying_of
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.sources import Source, read_tables

_DATE_HEADERS = ("date", "event_date", "earnings_date", "report_date")
_UNDERLYING_HEADERS = ("underlying", "symbol", "ticker")
_TIME_HEADERS = ("time", "timing", "hour")
_IS_AFTER_CLOSE = {
    "after_close": True,
    "before_open": False,
    "amc": True,
    "bmo": False,
    "after_market_close": True,
    "before_market_open": False,
    "post_market": True,
    "pre_market": False,
}


def read_events(source: Source, parse_options: ParseOptions) -> pd.DataFrame:
    """Read a calendar into the columns ``date``, ``underlying`` and ``after_close``.

    A blank underlying marks an event that is common to all. A repeated row counts once.
    """
    tables = read_tables(
        source, (*_DATE_HEADERS, *_UNDERLYING_HEADERS, *_TIME_HEADERS), parse_options
    )
    events = pd.concat([_read_table(table) for table in tables], ignore_index=True)
    return events.drop_duplicates(ignore_index=True)


def _read_table(table: Table) -> pd.DataFrame:
    """Read one table's events, and refuse an underlying that has two times on one date."""
    date_column = table.require(*_DATE_HEADERS)
    dates = table.dates(date_column)
    # Without this column, every name's earnings would pass for events of the whole market.
    names = table.labels(table.require(*_UNDERLYING_HEADERS), spell=_underlying)
    after_close = table.choices(table.require(*_TIME_HEADERS), _IS_AFTER_CLOSE)
    events = pd.DataFrame({"date": dates, "underlying": names, "after_close": after_close})

    is_repeat = events.duplicated()
    is_same_day = events.duplicated(["date", "underlying"])
    contradicts = np.asarray(is_same_day & ~is_repeat & (events["underlying"] != ""))
    problem = "has this underlying's event both before the open and after the close. Keep one."
    table.refuse(contradicts, date_column, problem)
    return events


def _underlying(text: str) -> str:
    return underlying_of(underlying_name(text))
