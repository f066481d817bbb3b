"""JSON as APIs give it: the table is found among the document's objects, at whatever depth."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.tables import limits
from nsde_risk.io.tables.columns import ParseOptions
from nsde_risk.io.tables.files import HEAD_BYTES, decode
from nsde_risk.io.tables.headers import LEAST_KNOWN_NAMES, Known, WantedColumns
from nsde_risk.io.tables.text import keyword, quoted

JSON_KEY = "json_key"
"""The column that says under which key each row stood, as under "calls" or under its symbol."""

_START = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[{\]])')
_SPACE = re.compile(r"\s*")
_ALIKE = 0.5
"""Two lists are parts of one table if they share more than this part of their known names."""
_HEADER_KEYS = ("columns", "fields", "format", "header")

_FlatObject = dict[tuple[str, ...], Any]
"""An object's plain values, and those of the objects within it, by their path of keys."""


@dataclass(frozen=True)
class _CandidateRows:
    """Some objects that may be rows of the table.

    Attributes:
        key: the key under which they stand.
        enclosing: the plain values of the objects around them.
    """

    key: str
    records: list[_FlatObject]
    enclosing: dict[str, Any]

    @property
    def paths(self) -> list[tuple[str, ...]]:
        """The paths of keys that any of the objects has, in the order in which they come up."""
        return list(dict.fromkeys(path for record in self.records for path in record))


def is_json(data: bytes) -> bool:
    """Return whether a file begins as a JSON document does, in UTF-8 or a wider encoding."""
    head = data[:HEAD_BYTES].replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return _START.match(head) is not None


def read_json(
    data: bytes, name: str, wanted: WantedColumns, parse_options: ParseOptions
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Return the rows with the most known names, and a note on other lists that have some.

    Rows may be objects in lists or in a mapping, one object a line, lists under a header, or
    columns of equal length.
    """
    text = decode(data, name, parse_options).data.decode()
    try:
        documents = _documents(text)
        root = documents[0] if len(documents) == 1 else documents
        found = list(_find_rows(root, key="", enclosing={}, wanted=wanted))
    except ValueError as error:
        raise InputError(f"{name} is damaged or incomplete JSON: {error}.") from None
    except RecursionError:
        raise InputError(f"{name} is JSON that is nested too deeply to be a table.") from None
    if not found:
        raise InputError(f"{name} is JSON, but holds no rows: it begins {quoted(text, 200)}.")

    known_names = [_known_names(rows, wanted.known) for rows in found]
    best = max(known_names, key=len)
    is_part = [names == best or len(names & best) > _ALIKE * len(best) for names in known_names]
    parts = [rows for rows, chosen in zip(found, is_part, strict=True) if chosen]
    skipped = {
        quoted(rows.key): None
        for rows, names, chosen in zip(found, known_names, is_part, strict=True)
        if len(names) >= LEAST_KNOWN_NAMES and not chosen
    }
    notes = (f"what is listed under {', '.join(skipped)} is skipped",) if skipped else ()
    return _frame(parts, name, wanted), notes


def _documents(text: str) -> list[Any]:
    """Return the one document of a file, or one for each line."""
    decoder = json.JSONDecoder()
    documents = []
    position = _after_space(text, 0)
    while position < len(text):
        document, end = decoder.raw_decode(text, position)
        documents.append(document)
        position = _after_space(text, end)
    return documents


def _after_space(text: str, position: int) -> int:
    space = _SPACE.match(text, position)
    return space.end() if space else position


def _find_rows(
    node: Any, key: str, enclosing: dict[str, Any], wanted: WantedColumns
) -> Iterator[_CandidateRows]:
    """Yield every collection of objects at or below ``node``, which stands under ``key``."""
    if isinstance(node, list):
        objects = [item for item in node if isinstance(item, dict)]
        if objects:
            yield _CandidateRows(key, [_flattened(item) for item in objects], enclosing)
        for item in node:
            if _holds_list(item):
                yield from _find_rows(item, key, enclosing, wanted)
        return

    is_shared = wanted.shared or wanted.known
    shared = {name: value for name, value in node.items() if _is_plain(value) and is_shared(name)}
    records = _from_header(node) or _from_columns(node, wanted.known) or _from_mapping(node)
    if records:
        yield _CandidateRows(key, records, enclosing | shared)
    for name, value in node.items():
        if isinstance(value, list | dict):
            yield from _find_rows(value, name, enclosing | shared, wanted)


def _is_plain(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _holds_list(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_holds_list, value.values()))
    return isinstance(value, list)


def _flattened(record: dict[str, Any], path: tuple[str, ...] = ()) -> _FlatObject:
    """Return an object's plain values at any depth, leaving out its lists."""
    fields: _FlatObject = {}
    for name, value in record.items():
        if isinstance(value, dict):
            fields |= _flattened(value, (*path, name))
        elif _is_plain(value):
            fields[(*path, name)] = value
    return fields


def _from_header(node: dict[str, Any]) -> list[_FlatObject]:
    """Return the rows of an object that has them as lists, beside a list of the columns' names."""
    holders = [node, *(value for value in node.values() if isinstance(value, dict))]
    headers = [holder.get(key) for holder in holders for key in _HEADER_KEYS]
    for header in headers:
        if not (isinstance(header, list) and all(isinstance(name, str) for name in header)):
            continue
        paths = [(name,) for name in header]
        for rows in node.values():
            if isinstance(rows, list) and rows and all(isinstance(row, list) for row in rows):
                if any(len(row) != len(header) for row in rows):
                    raise ValueError(f"a row does not have the header's {len(header)} values")
                return [dict(zip(paths, row, strict=True)) for row in rows]
    return []


def _from_columns(node: dict[str, Any], known: Known) -> list[_FlatObject]:
    """Return the rows of an object that has columns: equal lists, or mappings of equal keys."""
    columns: dict[str, dict] = {}
    for name, cells in node.items():
        cells = dict(enumerate(cells)) if isinstance(cells, list) else cells
        if isinstance(cells, dict) and cells and all(map(_is_plain, cells.values())):
            columns[name] = cells
    named = [cells for name, cells in columns.items() if known(name)]
    if len(named) < LEAST_KNOWN_NAMES or any(cells.keys() != named[0].keys() for cells in named):
        return []
    columns = {name: cells for name, cells in columns.items() if cells.keys() == named[0].keys()}
    return [{(name,): cells[row] for name, cells in columns.items()} for row in named[0]]


def _from_mapping(node: dict[str, Any]) -> list[_FlatObject]:
    """Return the rows of an object whose keys are symbols or numbers, unlike any field's name."""
    is_keyed = all(isinstance(row, dict) and re.search(r"\d", key) for key, row in node.items())
    return [_flattened(row) | {(JSON_KEY,): key} for key, row in node.items()] if is_keyed else []


def _column_names(paths: list[tuple[str, ...]], known: Known) -> dict[tuple[str, ...], str]:
    """Return the fullest known and free name for each path: last_trade.price is last_price."""
    names = {}
    taken = set()
    for path in sorted(paths, key=len):
        choices = [path[-1]]
        if len(path) > 1:
            first_word = re.split(r"_|(?<=[a-z])(?=[A-Z])", path[-2])[0]
            choices = [f"{path[-2]}_{path[-1]}", f"{first_word}_{path[-1]}", path[-1]]
        free = [name for name in choices if known(name) and keyword(name) not in taken]
        names[path] = free[0] if free else ".".join(path)
        if not free and known(names[path]):  # a second spelling of a name that is taken
            names[path] += " (again)"
        taken.add(keyword(names[path]))
    return {path: names[path] for path in paths}


def _known_names(rows: _CandidateRows, known: Known) -> set[str]:
    return {name for name in _column_names(rows.paths, known).values() if known(name)}


def _frame(parts: list[_CandidateRows], name: str, wanted: WantedColumns) -> pd.DataFrame:
    """Return the rows of all parts as one frame, with a column for each path of keys."""
    records = [record for rows in parts for record in rows.records]
    paths = list(dict.fromkeys(path for record in records for path in record))
    limits.check_rows(len(records), name)
    limits.check_columns(len(paths), name)
    limits.check_count(
        len(records) * len(paths), limits.MAX_SHEET_CELLS, name, "cells", "Split it, or use CSV."
    )
    names = _column_names(paths, wanted.known)
    columns = {names[path]: [record.get(path) for record in records] for path in paths}
    return pd.DataFrame(columns | _inherited_columns(parts, set(map(keyword, columns))))


def _inherited_columns(parts: list[_CandidateRows], in_rows: set[str]) -> dict[str, list[Any]]:
    """Return the columns that enclosing objects give, except for the keywords ``in_rows``."""
    total = sum(len(rows.records) for rows in parts)
    inherited: dict[str, list[Any]] = defaultdict(lambda: [None] * total)
    first = 0
    has_keys = len({rows.key for rows in parts}) > 1
    for rows in parts:
        count = len(rows.records)
        values = rows.enclosing | {JSON_KEY: rows.key} if has_keys else rows.enclosing
        for column, value in values.items():
            if keyword(column) not in in_rows:
                inherited[column][first : first + count] = [value] * count
        first += count
    return inherited
