"""Decide which column of an export has which role: by its header, and then by its cells."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.io.books import layouts
from nsde_risk.io.books.export_table import KIND_ROLES, ExportTable
from nsde_risk.io.contracts.symbols import holds_symbols
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.text import keyword

_CURRENCY_AND_AMOUNT = r"^\s*(?P<currency>[A-Z]{2}[A-Zp]) *(?P<amount>.*?)\s*$"
"""DEGIRO's local value, such as "EUR 1234.50". The amount may be in the next cell instead."""


def with_roles(table: Table, user_columns: Mapping[str, str | None]) -> ExportTable:
    """Return the table with a column for each role that it has. The user's choices come first."""
    table, degiro_columns = _degiro_roles(table)
    columns = _roles_by_header(table, {**degiro_columns, **user_columns})
    export = ExportTable(table, user_columns, columns)
    for note in table.notes:
        export.warn(f"{note}.")
    _correct_kind_columns(export)
    _find_exercise(export)
    _find_symbols(export)
    return export


def _degiro_roles(table: Table) -> tuple[Table, dict[str, str]]:
    """Return a DEGIRO portfolio with the column of each role, and any other table with none.

    Its headers vary with the language, so its columns are known by their place.
    """
    columns = list(table.cells)
    if len(columns) < 5 or table.find(*layouts.ISIN_HEADERS) != columns[1]:
        return table, {}
    product, _, quantity, price, local_value, *others = columns
    parts = table.cells[local_value].astype("str").str.extract(_CURRENCY_AND_AMOUNT)
    if parts["currency"].isna().all():
        return table, {}

    roles = {"underlying": product, "quantity": quantity, "price": price, "currency": local_value}
    if (parts["amount"].fillna("") != "").any():
        amount = f"{local_value} (amount)"
        cells = table.cells.assign(**{local_value: parts["currency"], amount: parts["amount"]})
        table = replace(table, cells=cells, header=(*table.header, amount))
        roles["value"] = amount
    elif others and others[0].startswith("column "):  # the next column has no header
        roles["value"] = others[0]
    return table, roles


def _roles_by_header(table: Table, chosen: Mapping[str, str | None]) -> dict[str, str]:
    """Give each role its ``chosen`` column, or else the first free one with a usual header.

    An empty choice leaves the role without a column. A chosen column that the table lacks is an
    error only if no usual header can stand in for it.
    """
    columns = {}
    for role, name in chosen.items():
        column = table.find(str(name)) if name else None
        if column:
            columns[role] = column

    for role in layouts.ROLES:
        is_hidden = role in chosen and not chosen[role]
        if role not in columns and not is_hidden:
            column = _usual_column(table, role, columns)
            if column:
                columns[role] = column

    for role, name in chosen.items():
        if name and role not in columns:
            raise InputError(
                f"{table.name} has no column {name!r}, which columns.{role} names. "
                f"{table.describe_header()}"
            )
    return columns


def _usual_column(table: Table, role: str, assigned: Mapping[str, str]) -> str | None:
    """Return the best column with a usual header for the role, among those not yet assigned."""
    found = [table.find(name) for name in layouts.ROLES[role]]
    free = [column for column in found if column and column not in assigned.values()]
    candidates = [column for column in free if _suits(table, column, role, assigned)]
    if role == "contract":  # a column that holds symbols comes first
        candidates.sort(key=lambda column: not holds_symbols(table.cells[column]))
    if role == "quantity" and not candidates:
        candidates = free
    return candidates[0] if candidates else None


def _suits(table: Table, column: str, role: str, assigned: Mapping[str, str]) -> bool:
    """Tell whether a column can have this role, where its header could mean two things."""
    if role == "contract":
        may_be_underlying = keyword(column) in map(keyword, layouts.ROLES["underlying"])
        if may_be_underlying and "underlying" not in assigned:
            return holds_symbols(table.cells[column])
        return True
    if keyword(column) == "position":  # a number, or else long or short
        has_numbers = bool(table.cells[column].astype("str").str.contains(r"\d").any())
        return has_numbers if role == "quantity" else not has_numbers
    return True


def _correct_kind_columns(export: ExportTable) -> None:
    """Judge by their cells which columns say what a row holds, since headers mislead.

    ``Side`` may hold call and put. ``Type`` may be the side, the exercise style or the account's.
    """
    if "side" in export.columns and "side" not in export.user_columns:
        kinds = export.words(export.columns["side"]).map(layouts.KINDS)
        if kinds.isin(["call", "put"]).any():
            export.kind_columns.append(export.columns.pop("side"))

    for column in list(export.kind_columns):
        words = export.vocabulary(column)
        if words and words <= layouts.SIDES.keys() and "side" not in export.columns:
            export.columns["side"] = column
            _remove_kind_column(export, column)
        elif keyword(column) == "type" and _is_account_type(words):
            if "short" in words and "quantity" in export.columns:
                is_unsigned = (export.words(column) == "short") & (export.numbers("quantity") > 0)
                export.table.refuse(np.asarray(is_unsigned), column, "has a positive quantity.")
            _remove_kind_column(export, column)
        elif words and words <= layouts.STYLES:
            _remove_kind_column(export, column)


def _remove_kind_column(export: ExportTable, column: str) -> None:
    export.kind_columns.remove(column)
    for role in KIND_ROLES:
        if export.columns.get(role) == column:
            del export.columns[role]


def _is_account_type(words: set[str]) -> bool:
    """Tell whether these are types of account. Cash then marks shares, and not a balance."""
    names_a_holding = any(layouts.KINDS.get(word, "cash") != "cash" for word in words)
    return words <= layouts.ACCOUNT_TYPES or ("margin" in words and not names_a_holding)


def _find_exercise(export: ExportTable) -> None:
    """Take a column of only ``American`` and ``European`` for the style, whatever its header."""
    if export.is_decided("exercise"):
        return
    for column in export.unused:
        is_american = export.table.cells[column].astype("str").str.contains("american", case=False)
        if is_american.any() and export.vocabulary(column) <= layouts.STYLES:
            export.columns["exercise"] = column


def _find_symbols(export: ExportTable) -> None:
    """Give a role to unused columns of options' symbols, whatever their headers."""
    roles = ["contract", "second_symbol"]
    underlyings = export.columns.get("underlying")
    if underlyings is not None and holds_symbols(export.table.cells[underlyings]):
        roles.remove("contract")
    for role in roles:
        if export.is_decided(role):
            continue
        for column in export.unused:
            if holds_symbols(export.table.cells[column]):
                export.columns[role] = column
                break
