"""Decide whether each row of an export holds a call, a put, a future or the underlying."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nsde_risk.io.books.export_table import ExportTable
from nsde_risk.io.contracts.names import is_known_name
from nsde_risk.io.contracts.symbols import FUTURE
from nsde_risk.io.tables.text import keyword
from nsde_risk.numerics.arrays import Bools

OPTION_KINDS = ("call", "put")

_KIND_OF_SYMBOL_TYPE = {"C": "call", "P": "put", FUTURE: "future", "": ""}
_WEAK_CLASSES = ("index", "equity", "etf")
"""These words mean the underlying, but may also be what an option or a future is written on."""
_DESCRIBES_CONTRACT = r"(?i)^(?:call|put)\b|\d.*\b(?:call|put|fut|futures?)\b"
_MONTH = "JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC"
_NO_TICKER = "|".join(
    (
        r"^/|\d.*[ -]|[ -].*\d|PERPETUAL",
        r"\d(?:CE|PE|FUT)$",  # NIFTY20JUN10000PE
        rf"\d\d(?:{_MONTH})(?:\d|FUT)",
        r"\d{3}[CP]\d|[A-Z]\d{3,}[CP]$",  # M2009C2800, DAX12000P
        r"^[A-Z]{3}\d{4,5}[A-X]\d$",  # TXO12000L0
    )
)
"""Names that point to a contract, even if they cannot be read as one."""
_ISIN = r"[A-Z]{2}[A-Z0-9]{9}\d"


class RowKinds(NamedTuple):
    """What the n rows of an export hold.

    Attributes:
        kind: (n,) ``call``, ``put``, ``future`` or ``underlying``; empty while it is not known.
        is_called_option: (n,) whether a column says that it is an option, but not of which type.
        on_future: (n,) whether a column says that it is an option on a future.
    """

    kind: np.ndarray
    is_called_option: Bools
    on_future: Bools


def read_kinds(export: ExportTable, symbols: pd.DataFrame) -> RowKinds:
    """Return what each row holds, by its symbol in ``agreed_symbols`` and by its columns.

    A row of which they say nothing is a holding of the underlying, unless something in it points
    to a contract. Then it is refused.
    """
    symbol_kind = symbols["type"].map(_KIND_OF_SYMBOL_TYPE).to_numpy(object)
    kinds = _add_kind_columns(export, symbol_kind)
    name_column = export.columns.get("contract") or export.require("underlying")
    _refuse_options_without_type(export, kinds.kind)

    is_unknown = kinds.kind == ""
    looks_like_contract = _looks_like_contract(export)
    has_symbols = (symbol_kind != "").any()
    for column in export.kind_columns:
        # Brokers leave Put/Call blank for shares. In the product's own layout that is a slip.
        if keyword(column) in ("type", "kind") and not has_symbols:
            export.table.refuse(is_unknown & ~kinds.is_called_option, column, "is missing.")

    lacks_option_type = kinds.is_called_option & ~np.isin(kinds.kind, OPTION_KINDS)
    problem = (
        "is not a symbol that can be read, and no column says whether the row is a call, a put or "
        "a future. Add a type column, or name it by columns.type."
    )
    is_unreadable = (is_unknown & looks_like_contract) | lacks_option_type
    export.table.refuse(is_unreadable, name_column, problem)
    return kinds._replace(kind=np.where(is_unknown, "underlying", kinds.kind))


def _add_kind_columns(export: ExportTable, symbol_kind: np.ndarray) -> RowKinds:
    """Complete the (n,) kinds that symbols give from the columns, which must not disagree."""
    table = export.table
    kind = symbol_kind
    is_called_option = np.zeros(len(table), bool)
    on_future = np.zeros(len(table), bool)
    is_weak = {column: _has_weak_class(export, column) for column in export.kind_columns}

    # A column with weak classes speaks last, and those count only where nothing else has spoken.
    for column in sorted(is_weak, key=lambda column: bool(is_weak[column].any())):
        stated = export.kinds(column).fillna("").to_numpy(object, copy=True)
        is_unknown_word = np.asarray(export.words(column) != "") & (stated == "")
        problem = (
            "is not one of call, put, future or underlying, so the position cannot be valued. "
            "Remove the row or, if the column means something else, name the right one by "
            "columns.type and columns.asset_class."
        )
        table.refuse(is_unknown_word & (symbol_kind == ""), column, problem)

        is_any_option = np.isin(stated, ("option", "futures_option"))
        is_called_option |= is_any_option
        on_future |= stated == "futures_option"
        is_overruled = is_weak[column] & (stated == "underlying") & (kind != "")
        stated[is_any_option | is_overruled] = ""

        disagrees = (stated != "") & (kind != "") & (stated != kind)
        table.refuse(disagrees, column, "contradicts the row's symbol or its other columns.")
        kind = np.where(kind == "", stated, kind)
    return RowKinds(kind, is_called_option, on_future)


def _has_weak_class(export: ExportTable, column: str) -> Bools:
    return np.asarray(export.words(column).isin(_WEAK_CLASSES))


def _refuse_options_without_type(export: ExportTable, kind: np.ndarray) -> None:
    """Refuse a row that a weak class made the underlying, though it has a strike and an expiry."""
    problem = "has a strike and an expiry, but nothing says whether it is a call or a put."
    has_terms = np.asarray(export.has_strike() & (export.text("expiry") != ""))
    for column in export.kind_columns:
        is_doubtful = _has_weak_class(export, column) & has_terms & (kind == "underlying")
        export.table.refuse(is_doubtful, column, problem)


def _looks_like_contract(export: ExportTable) -> Bools:
    """Tell which rows point to an option or a future by their terms, description or name."""
    symbol = export.text("contract")
    underlying = export.text("underlying")
    has_terms = (export.text("expiry") != "") | export.has_strike()
    is_described = export.text("description").str.contains(_DESCRIBES_CONTRACT)
    has_two_names = (symbol != "") & (underlying != "") & (symbol != underlying)

    names = underlying.where(underlying != "", symbol).str.upper()
    suspects = names[names.str.contains(_NO_TICKER) & ~names.str.fullmatch(_ISIN)].unique()
    # FTSE 100 is an index, and the table of known contracts can tell so.
    is_no_ticker = names.isin([name for name in suspects if not is_known_name(name)])
    return np.asarray(has_terms | is_described | has_two_names | is_no_ticker)
