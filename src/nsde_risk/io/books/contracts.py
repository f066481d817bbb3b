"""What each row of an export holds: from its columns, and from its symbol where they are silent."""

import numpy as np
import pandas as pd

from nsde_risk.io.books import layouts
from nsde_risk.io.books.export import Export, listed_rows
from nsde_risk.io.contracts.names import is_other_root, underlying_name, underlying_of
from nsde_risk.io.contracts.symbols import parse_symbols
from nsde_risk.io.tables.dates import parse_date
from nsde_risk.io.tables.text import keyword

_OPTIONS = ("call", "put")
_CLASSES = ("index", "equity", "etf")
_DESCRIBES_CONTRACT = r"(?i)^(?:call|put)\b|\d.*\b(?:call|put|fut|futures?)\b"
_SATURDAY = np.timedelta64(1, "D")
"""Until 2015, symbols named the Saturday after the last day of trading."""


def read_contracts(export: Export) -> pd.DataFrame:
    """The columns of ``Book.positions`` that say what a contract is, and its symbol's ``venue``."""
    symbols = _symbols(export)
    kind, on_future = _kinds(export, symbols)
    option, expires = np.isin(kind, _OPTIONS), kind != "underlying"
    named = symbols["type"].to_numpy() != ""
    table, expiry, strike = export.table, symbols["expiry"].to_numpy(), symbols["strike"].to_numpy()

    if named.any() and "expiry" in export.columns:
        column = export.columns["expiry"]
        table.refuse(_contradicts(export, column, expiry), column, "is not its symbol's expiry.")
    if (dated := expires & ~named).any():
        expiry = expiry.copy()
        expiry[dated] = table.dates(export.require("expiry"), required=dated)[dated]
    if (option & ~named).any() or ("strike" in export.columns and option.any()):
        given = export.numbers("strike", required=option & ~named, positive=option)
        problem = "is not its symbol's strike."
        table.refuse(np.abs(given - strike) > 1e-3, export.columns["strike"], problem)
        strike = np.where(option, np.where(named, strike, given), np.nan)

    underlying, root = _names(export, symbols)
    columns = {"underlying": underlying, "type": kind, "expiry": expiry, "strike": strike}
    venue = symbols["venue"].mask(on_future, "")
    columns["exercise"] = pd.array(np.where(option, _exercise(export, option), ""), "str")
    columns["future_expiry"] = _future_expiries(export, option, on_future, expiry)
    return pd.DataFrame(columns | {"root": root.where(option, ""), "venue": venue})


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


def _symbols(export: Export) -> pd.DataFrame:
    """From the first of the columns that spells out the row's contract."""
    symbols = parse_symbols(export.text("contract"))
    for role in ("underlying", "description"):
        if role in export.columns:
            symbols = symbols.mask(symbols["type"] == "", parse_symbols(export.text(role)), axis=0)
    return symbols


def _contradicts(export: Export, column: str, expiry: np.ndarray) -> np.ndarray:
    """Whether a cell is a date, but not the symbol's in either order of day and month."""
    cells, wrong = export.table.cells[column], np.zeros(len(expiry), bool)
    rows = np.flatnonzero(~np.isnat(expiry))
    codes, values = pd.factorize(cells.iloc[rows], use_na_sentinel=False)
    readings = np.array(
        [[parse_date(value, order) for order in (True, False)] for value in values], "datetime64[D]"
    ).reshape(-1, 2)[codes]
    agrees = np.abs(readings - expiry[rows, None]) <= _SATURDAY
    wrong[rows] = ~np.isnat(readings).all(axis=1) & ~agrees.any(axis=1)
    return wrong


def _kinds(export: Export, symbols: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's ``type``, and whether it is an option on a future."""
    table = export.table
    kind = symbols["type"].map({"C": "call", "P": "put", "": ""}).to_numpy(object, copy=True)
    named, (some_option, on_future) = kind != "", np.zeros((2, len(table)), bool)
    # Index and Equity are also what an option or a future is written on, so they speak last.
    columns = {column: export.words(column) for column in export.kind_columns}
    for column, words in sorted(columns.items(), key=lambda c: c[1].isin(_CLASSES).any()):
        said = words.map(layouts.KINDS).fillna("").to_numpy(object)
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
    derivative |= underlying.str.contains(r"^/|\d.*[ -]|[ -].*\d|PERPETUAL")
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


def _names(export: Export, symbols: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The underlying and the root."""

    def spelled(names: pd.Series) -> pd.Series:
        return names.map({name: underlying_name(name) for name in names.unique()})

    stated = export.text("underlying")
    stated = spelled(stated.mask(parse_symbols(stated)["type"] != "", ""))
    root = spelled(export.text("root"))
    root = root.where(root != "", symbols["root"])
    root = root.mask((root == "") & stated.map(is_other_root), stated)
    names = stated.where(stated != "", root)
    names = names.where(names != "", spelled(export.text("contract")))
    column = export.columns.get("underlying") or export.require("contract")
    export.table.refuse(np.asarray(names == ""), column, "is missing.")
    return names.map({name: underlying_of(name) for name in names.unique()}), root
