"""The table of facts about known contracts: the one that ships, and the user's additions."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.currencies import currency_code
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.sources import read_tables
from nsde_risk.io.tables.text import quoted, tidy

SHIPPED = Path(__file__).with_name("known_contracts.csv")
OWN_TABLE_VARIABLE = "NSDE_RISK_CONTRACTS"
"""The environment variable that names a user's table, which worker processes thus see too."""

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday")

_CHOICES = {
    "kind": ("index", "stock", "fund", "future", "coin", "volatility"),
    "exercise": ("american", "european"),
    "settlement": ("cash", "delivery"),
    "settles_at": ("close", "open", "monthly_open"),
    "expiry_weekday": WEEKDAYS,
}
_COLUMNS = ("name", "other_names", "root_of", "currency", "calendar", "multiplier", *_CHOICES)
_ANY_ENDING = "*"
"""A name in the table that ends in this stands for every longer name that starts like it."""
_LONGEST_PREFIX = 32
"""No longer start of a name is looked up as such a pattern."""
_DECORATIONS = re.compile(r"^[$.^]|(?: INDEX| US| US EQUITY)$")
"""What vendors add to a name without changing its meaning, as in ``$SPX`` and ``SPX Index``."""


@dataclass(frozen=True)
class ContractFacts:
    """What is known of the options on one underlying, or of one root. Empty or None is unknown.

    Attributes:
        root_of: the underlying, if the name is only an option root, as SPXW is of SPX.
        kind: what the options are written on.
        calendar: an exchange's code, or ``24/7``.
        settlement: ``cash``, or ``delivery`` of the underlying.
        settles_at: ``close``, ``open``, or ``monthly_open`` if only the series of the third Friday
            settles on the opening prices.
        expiry_weekday: of the options that settle at the open, if their trading ends a day before.
        multiplier: units of the underlying in a listed option.
    """

    root_of: str = ""
    kind: str = ""
    currency: str = ""
    calendar: str = ""
    exercise: str = ""
    settlement: str = ""
    settles_at: str = ""
    expiry_weekday: str = ""
    multiplier: float | None = None

    def otherwise(self, other: "ContractFacts") -> "ContractFacts":
        """Return these facts, with what is unknown taken from ``other``."""
        known = {name: value for name, value in vars(self).items() if value}
        return replace(other, **known)


def facts_of(name: str) -> ContractFacts:
    """Return what is known of an underlying or a root. Only a whole name counts.

    >>> facts_of("SPXW").currency, facts_of("FTSE 100").currency, facts_of("SPX.L").currency
    ('USD', 'GBP', '')
    """
    table = known_contracts()
    facts = _look_up(name, table)
    if facts.root_of:
        return facts.otherwise(_look_up(facts.root_of, table))
    return facts


def known_contracts() -> Mapping[str, ContractFacts]:
    """Return the facts by name. A cell of the user's table takes the place of the shipped one."""
    user_table = os.environ.get(OWN_TABLE_VARIABLE, "")
    if not user_table:
        return _merged_tables(None, 0)
    path = Path(user_table).expanduser()
    if not path.is_file():
        raise InputError(f"{OWN_TABLE_VARIABLE} names {path}, which is not a file.")
    return _merged_tables(path, path.stat().st_mtime_ns)


def _look_up(name: str, table: Mapping[str, ContractFacts]) -> ContractFacts:
    """Return a name's facts: as it is written, without decorations, or else by a pattern."""
    plain = _DECORATIONS.sub("", name.upper())
    for spelling in (name.upper(), plain, re.sub(r"[ _-]", "", plain)):
        if spelling in table:
            return table[spelling]
    # The longest pattern is the most specific.
    for length in range(min(len(plain) - 1, _LONGEST_PREFIX), 0, -1):
        pattern = plain[:length] + _ANY_ENDING
        if pattern in table:
            return table[pattern]
    return ContractFacts()


@lru_cache(maxsize=4)
def _merged_tables(user_table: Path | None, modified: int) -> dict[str, ContractFacts]:
    """Return the shipped facts, overlaid with the user's if there is such a table.

    The time at which that was ``modified`` is only there to renew the cache.
    """
    merged = _read_facts(SHIPPED)
    if user_table is not None:
        for name, facts in _read_facts(user_table).items():
            merged[name] = facts.otherwise(_look_up(name, merged))
    return merged


def _read_facts(path: Path) -> dict[str, ContractFacts]:
    """Read a table of contracts into the facts of each name and of each of its other names."""
    found = {}
    for table in read_tables(path, _COLUMNS, ParseOptions(prefix=""), all_columns=True):
        _refuse_unknown_columns(table)
        if path != SHIPPED:  # the calendars are slow to import
            _refuse_unknown_calendars(table)
        names = table.labels(table.require("name"), required=True, spell=_upper)
        other_names = _texts(table, "other_names")
        for name, others, facts in zip(names, other_names, _facts_by_row(table), strict=True):
            for spelling in (name, *re.findall(r"[^\s,;]+", others)):
                found[spelling] = facts
    return found


def _refuse_unknown_columns(table: Table) -> None:
    """Refuse a misspelt header, which would leave its facts unused with nothing to show it."""
    known = {table.find(name) for name in _COLUMNS}
    for column in table.cells:
        is_filled = (table.labels(column) != "").any()
        if column not in known and is_filled:
            raise InputError(
                f"{table.name} has a column {quoted(column)}, but a table of contracts has only "
                f"{', '.join(_COLUMNS)}."
            )


def _refuse_unknown_calendars(table: Table) -> None:
    from exchange_calendars import get_calendar_names

    column = table.find("calendar")
    if column is not None:
        is_known = np.isin(_texts(table, "calendar"), ["", *get_calendar_names()])
        table.refuse(~is_known, column, "is not an exchange's code such as XNYS, or 24/7.")


def _facts_by_row(table: Table) -> list[ContractFacts]:
    """Read the facts in each row of a table. A column that it lacks leaves them unknown."""
    columns: dict[str, list] = {
        "root_of": _texts(table, "root_of"),
        "calendar": _texts(table, "calendar"),
        "currency": [currency_code(text) for text in _texts(table, "currency", upper=False)],
        "multiplier": _multipliers(table),
    }
    for name, choices in _CHOICES.items():
        column = table.find(name)
        if column is not None:
            columns[name] = table.choices(column, {word: word for word in ("", *choices)}).tolist()
    return [
        ContractFacts(**{name: cells[row] for name, cells in columns.items()})
        for row in range(len(table))
    ]


def _multipliers(table: Table) -> list[float | None]:
    column = table.find("multiplier")
    if column is None:
        return [None] * len(table)
    values = table.numbers(column)
    table.refuse(values <= 0, column, "must be above zero.")
    return [None if np.isnan(value) else float(value) for value in values]


def _texts(table: Table, name: str, *, upper: bool = True) -> list[str]:
    column = table.find(name)
    if column is None:
        return [""] * len(table)
    return list(table.labels(column, spell=_upper if upper else tidy))


def _upper(text: str) -> str:
    return tidy(text).upper()
