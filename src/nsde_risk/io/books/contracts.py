"""What each row of an export holds: from its columns, and from its symbol where they are silent."""

import re

import numpy as np
import pandas as pd

from nsde_risk.io.books import layouts
from nsde_risk.io.books.export import Export, listed_rows
from nsde_risk.io.books.symbols import NEAR_DAYS, agreed_symbols, is_same_strike
from nsde_risk.io.contracts.names import (
    is_adjusted_root,
    is_known_name,
    is_other_root,
    underlying_name,
    underlying_of,
)
from nsde_risk.io.contracts.settlement import expiry_after, names_last_trading_day
from nsde_risk.io.contracts.symbols import FUTURE, parse_symbols
from nsde_risk.io.tables.dates import parse_date
from nsde_risk.io.tables.text import keyword

_OPTIONS = ("call", "put")
_KINDS = {"C": "call", "P": "put", FUTURE: "future", "": ""}
_CLASSES = ("index", "equity", "etf")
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


def read_contracts(export: Export) -> pd.DataFrame:
    """The columns of ``Book.positions`` that say what a contract is.

    Three more are for the reader: ``venue`` as in ``parse_symbols``, ``listed`` for an option that
    a symbol names, and ``adjusted`` for one whose root marks a non-standard deliverable.
    """
    symbols = agreed_symbols(export)
    kind, on_future = _kinds(export, symbols)
    option = np.isin(kind, _OPTIONS)
    named = symbols["type"].to_numpy() != ""
    underlying, root = _names(export, symbols, option)
    expiry = _expiries(export, symbols, kind, root.where(root != "", underlying))
    columns = {
        "underlying": underlying,
        "type": kind,
        "expiry": expiry,
        "strike": _strikes(export, symbols, option),
        "exercise": pd.array(np.where(option, _exercise(export, option), ""), "str"),
        "future_expiry": _future_expiries(export, option, on_future, expiry),
        "root": root.where(option, ""),
        "venue": symbols["venue"].mask(on_future, ""),
        "listed": option & named & ~on_future,
        "adjusted": option & _is_adjusted(root, underlying, symbols["venue"].mask(on_future, "")),
    }
    return pd.DataFrame(columns)


def _expiries(
    export: Export, symbols: pd.DataFrame, kind: np.ndarray, roots: pd.Series
) -> np.ndarray:
    """The symbol's date, else the column's. A last trading day gives way to the expiry after it."""
    table = export.table
    named = symbols["type"].to_numpy() != ""
    dates = symbols["expiry"].to_numpy(copy=True)
    is_last_trade = symbols["last_trade"].to_numpy(copy=True)
    if named.any() and "expiry" in export.columns:
        column = export.columns["expiry"]
        table.refuse(_contradicts(export, column, dates), column, "is not its symbol's expiry.")
    by_column = (kind != "underlying") & ~named
    if by_column.any():
        column = export.require("expiry")
        dates[by_column] = table.dates(column, required=by_column)[by_column]
        is_last_trade[by_column] = names_last_trading_day(column)

    is_last_trade &= np.isin(kind, _OPTIONS)
    expiries = dates.copy()
    expiries[is_last_trade] = expiry_after(roots[is_last_trade], dates[is_last_trade])
    moved = expiries > dates
    if moved.any():
        export.warn(
            "options that settle at the open are dated by their last trading day, so they are "
            f"taken to expire on the next ({listed_rows(table.rows[moved])}). If they are weeklies "
            "that expire on the day shown, give their root, such as SPXW."
        )
    return expiries


def _strikes(export: Export, symbols: pd.DataFrame, option: np.ndarray) -> np.ndarray:
    named = symbols["type"].to_numpy() != ""
    spelled = symbols["strike"].to_numpy()
    by_column = option & ~named
    if not by_column.any() and not ("strike" in export.columns and option.any()):
        return spelled
    given = export.numbers("strike", required=by_column, positive=option)
    is_given = option & ~np.isnan(given)
    differs = is_given & named & ~is_same_strike(spelled, given)
    export.table.refuse(differs, export.columns["strike"], "is not its symbol's strike.")
    return np.where(is_given, given, spelled)


def _is_adjusted(root: pd.Series, underlying: pd.Series, venue: pd.Series) -> np.ndarray:
    pairs = pd.MultiIndex.from_arrays([root, underlying])
    is_own = pairs.isin([pair for pair in pairs.unique() if is_adjusted_root(*pair)])
    # After a merger the root is the old company's, and so not the underlying's.
    numbered = [name for name in root.unique() if re.fullmatch(r"[A-Z]+\d", name)]
    unknown = [name for name in numbered if not is_known_name(name)]
    is_merged = (venue == "us") & root.isin(unknown) & (root != underlying)
    return np.asarray(is_own | is_merged)


def _exercise(export: Export, option: np.ndarray) -> np.ndarray:
    if (column := export.columns.get("exercise")) is None:
        return np.full(len(option), "")
    styles = export.words(column).map(layouts.EXERCISE)
    problem = "is not american or european. To ignore the column, set columns.exercise=''."
    export.table.refuse(option & np.asarray(styles.isna()), column, problem)
    return np.asarray(styles, object)


def _future_expiries(
    export: Export, option: np.ndarray, on_future: np.ndarray, expiry: np.ndarray
) -> np.ndarray:
    """Of the future that each option is written on; NaT if it is written on the underlying."""
    dates = np.full(len(option), "NaT", "datetime64[s]")
    if column := export.columns.get("future_expiry"):
        dates[option] = export.table.dates(column, required=False)[option]
        export.table.refuse(dates < expiry, column, "is before the option's own expiry.")
    if (unsaid := on_future & np.isnat(dates)).any():
        export.warn(
            f"options on futures have no future_expiry ({listed_rows(export.table.rows[unsaid])}), "
            "so each moves with the market's forward of its own expiry."
        )
    return np.where(unsaid, expiry, dates)


def _contradicts(export: Export, column: str, expiry: np.ndarray) -> np.ndarray:
    """Whether a cell is a date, but not the symbol's in either order of day and month."""
    cells, wrong = export.table.cells[column], np.zeros(len(expiry), bool)
    rows = np.flatnonzero(~np.isnat(expiry))
    codes, values = pd.factorize(cells.iloc[rows], use_na_sentinel=False)
    readings = np.array(
        [[parse_date(value, order) for order in (True, False)] for value in values], "datetime64[D]"
    ).reshape(-1, 2)[codes]
    agrees = np.abs(readings - expiry[rows, None]) <= NEAR_DAYS
    wrong[rows] = ~np.isnat(readings).all(axis=1) & ~agrees.any(axis=1)
    return wrong


def _kinds(export: Export, symbols: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's ``type``, and whether it is an option on a future."""
    table = export.table
    kind = symbols["type"].map(_KINDS).to_numpy(object, copy=True)
    named, (some_option, on_future) = kind != "", np.zeros((2, len(table)), bool)
    # Index and Equity are also what an option or a future is written on, so they speak last.
    columns = {column: export.words(column) for column in export.kind_columns}
    for column, words in sorted(columns.items(), key=lambda c: c[1].isin(_CLASSES).any()):
        said = export.kinds(column).fillna("").to_numpy(object, copy=True)
        problem = (
            "is not one of call, put, future or underlying, so the position cannot be valued. "
            "Remove the row or, if the column means something else, name the right one by "
            "columns.type and columns.asset_class."
        )
        table.refuse(np.asarray(words != "") & (said == "") & ~named, column, problem)
        on_future |= said == "futures_option"
        vague = np.isin(said, ("option", "futures_option"))
        said[vague | ((said == "underlying") & (kind != "") & words.isin(_CLASSES))] = ""
        clash = (said != "") & (kind != "") & (said != kind)
        table.refuse(clash, column, "contradicts the row's symbol or its other columns.")
        kind, some_option = np.where(kind == "", said, kind), some_option | vague

    name = export.columns.get("contract") or export.require("underlying")
    for column, words in columns.items():
        struck = export.text("strike").str.contains("[1-9]") & (export.text("expiry") != "")
        problem = "has a strike and an expiry, but nothing says whether it is a call or a put."
        table.refuse(
            np.asarray(words.isin(_CLASSES) & struck) & (kind == "underlying"), column, problem
        )
    unsaid = kind == ""
    # A row is a holding of the underlying only if nothing in it points to a contract.
    symbol, underlying = export.text("contract"), export.text("underlying")
    derivative = some_option | (export.text("expiry") != "").to_numpy()
    derivative |= export.text("strike").str.contains("[1-9]")
    derivative |= export.text("description").str.contains(_DESCRIBES_CONTRACT)
    derivative |= (symbol != "") & (underlying != "") & (symbol != underlying)
    names = underlying.where(underlying != "", symbol).str.upper()
    suspects = names[names.str.contains(_NO_TICKER) & ~names.str.fullmatch(_ISIN)].unique()
    # FTSE 100 is an index, and the table of known contracts can tell so.
    derivative |= names.isin([name for name in suspects if not is_known_name(name)])
    problem = (
        "is not a symbol that can be read, and no column says whether the row is a call, a put or "
        "a future. Add a type column, or name it by columns.type."
    )
    for column in export.kind_columns:
        # Brokers leave Put/Call blank for shares. In the product's own layout that is a slip.
        if keyword(column) in ("type", "kind") and not named.any():
            table.refuse(unsaid & ~some_option, column, "is missing.")
    unknown = np.asarray(unsaid & derivative) | (some_option & ~np.isin(kind, _OPTIONS))
    table.refuse(unknown, name, problem)
    return np.where(unsaid, "underlying", kind), on_future


def _names(
    export: Export, symbols: pd.DataFrame, option: np.ndarray
) -> tuple[pd.Series, pd.Series]:
    """The underlying and the root."""

    def spelled(names: pd.Series) -> pd.Series:
        return names.map({name: underlying_name(name) for name in names.unique()})

    stated = export.text("underlying")
    stated = spelled(stated.mask(parse_symbols(stated, futures=True)["type"] != "", ""))
    # For a stock, a column of trading classes holds the likes of NMS.
    is_other = ~option & (keyword(export.columns.get("root", "")) == "tradingclass")
    root = spelled(export.text("root").mask(is_other, ""))
    root = root.where(root != "", symbols["root"])
    root = root.mask((root == "") & stated.map(is_other_root), stated)
    names = stated.where(stated != "", root)
    names = names.where(names != "", spelled(export.text("contract")))
    column = export.columns.get("underlying") or export.require("contract")
    export.table.refuse(np.asarray(names == ""), column, "is missing.")
    return names.map({name: underlying_of(name) for name in names.unique()}), root
