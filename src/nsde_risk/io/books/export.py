"""Open one table of an export, without the rows that hold no position of their own."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from nsde_risk.io.books import layouts
from nsde_risk.io.books.export_table import ExportTable
from nsde_risk.io.books.roles import with_roles
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.headers import is_total_label
from nsde_risk.io.tables.text import is_missing
from nsde_risk.numerics.arrays import Bools

_MONEY_FUND_TICKER = "[A-Z]{3}XX"
_LOT_ROLES = ("account", "portfolio", "date", "underlying", "contract", "type", "expiry", "strike")
"""A lot belongs to the summary row with which it agrees in all of these."""


def open_export(table: Table, user_columns: Mapping[str, str | None]) -> ExportTable:
    """Assign the roles, and leave out totals, cash, and lots that a summary repeats."""
    export = with_roles(table, user_columns)
    export.skip(_is_total(export), "totals are")
    export.skip(_is_cash(export), "cash, with any currency risk that it has, is")
    export.skip(_is_repeated_lot(export), "lots that a summary row repeats are")
    return export


def _is_total(export: ExportTable) -> pd.Series:
    """Tell which rows are labelled as totals, or have only amounts.

    A fund may have "total" in its name, but then it has a symbol.
    """
    is_labelled = _has_total_label(export, export.table.cells)
    lacks_quantity = _lacks_quantity(export)
    if not (is_labelled | lacks_quantity).any():
        return is_labelled

    lacks_name = (_underlying_names(export) == "") & (export.text("contract") == "")
    lacks_terms = (export.text("strike") == "") & (export.text("expiry") == "")
    lacks_kind = _stated_kinds(export).isna().all(axis=1)
    lacks_description = export.text("description") == ""
    name_columns = [
        export.columns[role] for role in ("underlying", "contract") if role in export.columns
    ]

    is_named_total = _has_total_label(export, name_columns) & lacks_kind
    is_labelled_total = is_labelled & (lacks_name | lacks_quantity)
    has_only_amounts = lacks_name & lacks_quantity & lacks_kind & lacks_description
    return lacks_terms & (is_named_total | is_labelled_total | has_only_amounts)


def _has_total_label(export: ExportTable, columns: Iterable[str]) -> pd.Series:
    """Tell which rows have a label such as "Total" in any of these columns."""
    has_label = pd.Series(False, range(len(export.table)))
    for column in columns:
        cells = export.table.cells[column].astype("str").reset_index(drop=True)
        suspects = cells[cells.str.contains("total|sum", case=False)]
        has_label[suspects.index] |= suspects.str.strip().map(is_total_label).astype(bool)
    return has_label


def _is_cash(export: ExportTable) -> pd.Series:
    """Tell which rows are cash, by their kind, their name or their description."""
    kinds = _stated_kinds(export)
    symbol = export.text("contract")
    name = _underlying_names(export)
    name = name.where(name != "", symbol)
    lacks_quantity = _lacks_quantity(export)

    by_kind = kinds.eq("cash").any(axis=1)
    # CASH is a ticker too, so that bare word needs a row without a quantity.
    by_name = name.str.fullmatch(layouts.CASH_LABEL)
    by_name &= (name.str.upper() != "CASH") | lacks_quantity
    by_description = export.text("description").str.fullmatch(layouts.CASH_LABEL)
    by_description &= (name == "") | lacks_quantity | name.str.fullmatch(_MONEY_FUND_TICKER)
    is_cash = by_kind | by_name | by_description
    if not is_cash.any():
        return is_cash
    is_option = export.has_strike() | kinds.isin(["call", "put", "option"]).any(axis=1)
    return is_cash & ~is_option


def _is_repeated_lot(export: ExportTable) -> Bools:
    """Tell which rows are lots of a contract that also has a summary row.

    A column that says "Summary" gives the level of detail, whatever its header.
    """
    if not export.is_decided("detail"):
        for column in export.unused:
            if export.table.cells[column].astype("str").str.fullmatch("summary", case=False).any():
                export.columns["detail"] = column
    if "detail" not in export.columns:
        return np.zeros(len(export.table), bool)

    detail = export.table.choices(export.columns["detail"], {"": "summary"} | layouts.DETAILS)
    is_lot = detail == "lot"
    is_summary = detail == "summary"
    contract = [export.text(role) for role in _LOT_ROLES]
    has_summary = pd.Series(is_summary).groupby(contract).transform("any")
    lacks_name = (export.text("underlying") == "") & (export.text("contract") == "")
    is_repeated = np.asarray(is_lot & (has_summary | lacks_name))

    # A lot that leaves out some of its summary's cells would otherwise count twice.
    is_orphan = is_lot & ~is_repeated & is_summary.any()
    problem = "has no summary row like it, though the file has summaries. Keep one level of detail."
    export.table.refuse(is_orphan, export.columns["detail"], problem)
    return is_repeated


def _stated_kinds(export: ExportTable) -> pd.DataFrame:
    """Return what each of the ``kind_columns`` makes of each row."""
    kinds = {column: export.kinds(column) for column in export.kind_columns}
    return pd.DataFrame(kinds, index=range(len(export.table)))


def _underlying_names(export: ExportTable) -> pd.Series:
    """Return the underlyings' cells, empty where they hold a mark such as "--"."""
    names = export.text("underlying")
    return names.mask(names.isin([name for name in names.unique() if is_missing(name)]), "")


def _lacks_quantity(export: ExportTable) -> pd.Series:
    """Tell which rows are blank in every column of quantities; none are if there is no such."""
    roles = [role for role in ("quantity", "long", "short") if role in export.columns]
    is_blank = pd.Series(bool(roles), range(len(export.table)))
    for role in roles:
        is_blank &= export.words(export.columns[role]) == ""
    return is_blank
