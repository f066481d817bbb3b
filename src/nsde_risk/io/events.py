"""A calendar of scheduled news, such as earnings: ``date, underlying, time``."""

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.names import underlying_name, underlying_of
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.sources import Source, read_tables

_DATE = ("date", "event_date", "earnings_date", "report_date")
_UNDERLYING = ("underlying", "symbol", "ticker")
_TIME = ("time", "timing", "hour")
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
    tables = read_tables(source, (*_DATE, *_UNDERLYING, *_TIME), parse_options)
    events = pd.concat([_events(table) for table in tables], ignore_index=True)
    return events.drop_duplicates(ignore_index=True)


def _events(table: Table) -> pd.DataFrame:
    date_column = table.require(*_DATE)
    dates = table.dates(date_column)
    # Without this column, every name's earnings would pass for events of the whole market.
    names = table.labels(table.require(*_UNDERLYING), spell=_name)
    after_close = table.choices(table.require(*_TIME), _IS_AFTER_CLOSE)
    events = pd.DataFrame({"date": dates, "underlying": names, "after_close": after_close})

    is_repeat = events.duplicated()
    is_same_day = events.duplicated(["date", "underlying"])
    contradicts = np.asarray(is_same_day & ~is_repeat & (events["underlying"] != ""))
    problem = "has this underlying's event both before the open and after the close. Keep one."
    table.refuse(contradicts, date_column, problem)
    return events


def _name(text: str) -> str:
    return underlying_of(underlying_name(text))
