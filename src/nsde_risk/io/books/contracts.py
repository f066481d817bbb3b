"""The terms of each row's contract in an export, from its symbols and its columns."""

import re

import numpy as np
import pandas as pd

from nsde_risk.io.books import layouts
from nsde_risk.io.books.export_table import ExportTable, listed_rows
from nsde_risk.io.books.kinds import OPTION_KINDS, read_kinds
from nsde_risk.io.books.symbols import NEAR_DAYS, agreed_symbols, is_same_strike
from nsde_risk.io.contracts.names import (
    is_adjusted_root,
    is_known_name,
    is_other_root,
    underlying_name,
    underlying_of,
)
from nsde_risk.io.contracts.settlement import expiry_after, names_last_trading_day
from nsde_risk.io.contracts.symbols import parse_symbols
from nsde_risk.io.tables.dates import parse_date
from nsde_risk.numerics.arrays import Bools, Dates, Floats


def read_contracts(export: ExportTable) -> pd.DataFrame:
    """Return the columns of ``Book.positions`` that say what each row's contract is.

    Three more are for the reader: ``venue`` as in ``parse_symbols``, ``listed`` for an option that
    a symbol names, and ``adjusted`` for one whose root marks a non-standard deliverable.
    """
    symbols = agreed_symbols(export)
    kinds = read_kinds(export, symbols)
    is_option = np.isin(kinds.kind, OPTION_KINDS)
    underlying, root = _underlyings_and_roots(export, symbols, is_option)
    expiry = _expiries(export, symbols, kinds.kind, roots=root.where(root != "", underlying))
    venue = symbols["venue"].mask(kinds.on_future, "")
    columns = {
        "underlying": underlying,
        "type": kinds.kind,
        "expiry": expiry,
        "strike": _strikes(export, symbols, is_option),
        "exercise": pd.array(np.where(is_option, _exercise_styles(export, is_option), ""), "str"),
        "future_expiry": _future_expiries(export, is_option, kinds.on_future, expiry),
        "root": root.where(is_option, ""),
        "venue": venue,
        "listed": is_option & _has_symbol(symbols) & ~kinds.on_future,
        "adjusted": is_option & _is_adjusted(root, underlying, venue),
    }
    return pd.DataFrame(columns)


def _has_symbol(symbols: pd.DataFrame) -> Bools:
    return np.asarray(symbols["type"].to_numpy() != "")


def _underlyings_and_roots(
    export: ExportTable, symbols: pd.DataFrame, is_option: Bools
) -> tuple[pd.Series, pd.Series]:
    """Return each row's underlying, and its option root, which may be empty.

    The root comes from its own column, or else the symbol, or else an underlying's cell such as
    SPXW. The underlying comes from its own column, or else the root, or else the contract's cell.
    """
    stated = export.text("underlying")
    is_symbol = _has_symbol(parse_symbols(stated, futures=True))
    stated = _standard_names(stated.mask(is_symbol, ""))

    # For a stock, a column of trading classes holds the likes of NMS.
    is_no_root = ~is_option & (export.header("root") == "tradingclass")
    root = _standard_names(export.text("root").mask(is_no_root, ""))
    root = root.where(root != "", symbols["root"])
    other_roots = [name for name in stated.unique() if is_other_root(name)]
    root = root.mask((root == "") & stated.isin(other_roots), stated)

    names = stated.where(stated != "", root)
    names = names.where(names != "", _standard_names(export.text("contract")))
    column = export.columns.get("underlying") or export.require("contract")
    export.table.refuse(np.asarray(names == ""), column, "is missing.")
    return names.map({name: underlying_of(name) for name in names.unique()}), root


def _standard_names(names: pd.Series) -> pd.Series:
    return names.map({name: underlying_name(name) for name in names.unique()})


def _expiries(
    export: ExportTable, symbols: pd.DataFrame, kind: np.ndarray, roots: pd.Series
) -> Dates:
    """Return each row's expiry: its symbol's, or else its column's; NaT for the underlying.

    An option's last trading day gives way to the expiry after it.
    """
    table = export.table
    has_symbol = _has_symbol(symbols)
    dates = symbols["expiry"].to_numpy(copy=True)
    is_last_trade = symbols["last_trade"].to_numpy(copy=True)
    if has_symbol.any() and "expiry" in export.columns:
        column = export.columns["expiry"]
        differs = _is_other_date(table.cells[column], dates)
        table.refuse(differs, column, "is not its symbol's expiry.")
    needs_column = (kind != "underlying") & ~has_symbol
    if needs_column.any():
        column = export.require("expiry")
        dates[needs_column] = table.dates(column, required=needs_column)[needs_column]
        is_last_trade[needs_column] = names_last_trading_day(column)

    is_last_trade &= np.isin(kind, OPTION_KINDS)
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


def _is_other_date(cells: pd.Series, symbol_expiry: Dates) -> Bools:
    """Tell which cells are dates, but not near their symbol's in either order of day and month."""
    rows = np.flatnonzero(~np.isnat(symbol_expiry))
    codes, values = pd.factorize(cells.iloc[rows], use_na_sentinel=False)
    both_orders = [[parse_date(value, True), parse_date(value, False)] for value in values]
    readings = np.array(both_orders, "datetime64[D]").reshape(-1, 2)[codes]
    is_date = ~np.isnat(readings).all(axis=1)
    agrees = (np.abs(readings - symbol_expiry[rows, None]) <= NEAR_DAYS).any(axis=1)
    differs = np.zeros(len(cells), bool)
    differs[rows] = is_date & ~agrees
    return differs


def _strikes(export: ExportTable, symbols: pd.DataFrame, is_option: Bools) -> Floats:
    """Return each option's strike: its column's, or else its symbol's. The two must agree."""
    has_symbol = _has_symbol(symbols)
    symbol_strike = symbols["strike"].to_numpy()
    needs_column = is_option & ~has_symbol
    can_use_column = "strike" in export.columns and is_option.any()
    if not (needs_column.any() or can_use_column):
        return symbol_strike
    column_strike = export.numbers("strike", required=needs_column, positive=is_option)
    is_stated = is_option & ~np.isnan(column_strike)
    differs = is_stated & has_symbol & ~is_same_strike(symbol_strike, column_strike)
    export.table.refuse(differs, export.columns["strike"], "is not its symbol's strike.")
    return np.where(is_stated, column_strike, symbol_strike)


def _exercise_styles(export: ExportTable, is_option: Bools) -> np.ndarray:
    """Return ``american``, ``european`` or nothing for each option, as its column says."""
    if "exercise" not in export.columns:
        return np.full(len(is_option), "")
    column = export.columns["exercise"]
    styles = export.words(column).map(layouts.EXERCISE)
    problem = "is not american or european. To ignore the column, set columns.exercise=''."
    export.table.refuse(is_option & np.asarray(styles.isna()), column, problem)
    return np.asarray(styles, object)


def _future_expiries(
    export: ExportTable, is_option: Bools, on_future: Bools, expiry: Dates
) -> Dates:
    """Return the expiry of the future that each option is written on, or NaT if there is none."""
    dates = np.full(len(is_option), "NaT", "datetime64[s]")
    if "future_expiry" in export.columns:
        column = export.columns["future_expiry"]
        dates[is_option] = export.table.dates(column, required=False)[is_option]
        export.table.refuse(dates < expiry, column, "is before the option's own expiry.")
    is_unstated = on_future & np.isnat(dates)
    if is_unstated.any():
        rows = listed_rows(export.table.rows[is_unstated])
        export.warn(
            f"options on futures have no future_expiry ({rows}), "
            "so each moves with the market's forward of its own expiry."
        )
    return np.where(is_unstated, expiry, dates)


def _is_adjusted(root: pd.Series, underlying: pd.Series, venue: pd.Series) -> Bools:
    """Tell which roots end in the digit that marks a non-standard deliverable."""
    pairs = pd.MultiIndex.from_arrays([root, underlying])
    is_underlyings_root = pairs.isin([pair for pair in pairs.unique() if is_adjusted_root(*pair)])
    # After a merger the root is the old company's, and so not the underlying's.
    numbered = [name for name in root.unique() if re.fullmatch(r"[A-Z]+\d", name)]
    unknown = [name for name in numbered if not is_known_name(name)]
    is_merged = (venue == "us") & root.isin(unknown) & (root != underlying)
    return np.asarray(is_underlyings_root | is_merged)
