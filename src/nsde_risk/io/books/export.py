"""One table of positions, with a column for each role and without the rows that hold none."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.books import layouts
from nsde_risk.io.contracts.currencies import currency_code
from nsde_risk.io.contracts.symbols import holds_symbols
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.headers import is_total_label
from nsde_risk.io.tables.text import is_missing, keyword, tidy
from nsde_risk.numerics.arrays import Bools, Floats

_LARGEST = 1e15
_AMOUNT = r"(-?[0-9]+(\.[0-9]+)?)?"
"""Or nothing. Such cells are many, and need no tidying."""
_REMARK = re.compile(r" (- |\()?(held|carried|custodied) .*", re.IGNORECASE)


@dataclass(eq=False)
class Export:
    """Arrays have one value for each row of ``table``.

    Attributes:
        given: the user's ``columns``.
        columns: the column of each role that has one.
        warnings: what was assumed or skipped.
    """

    table: Table
    given: Mapping[str, str | None]
    columns: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    _read: dict[object, pd.Series] = field(default_factory=dict, init=False, repr=False)

    def warn(self, text: str) -> None:
        self.warnings.append(f"{self.table.name}: {text}")

    def require(self, role: str) -> str:
        if role not in self.columns:
            raise InputError(
                f"{self.table.name} has no column {role!r}. {self.table.describe_header()} "
                f"If one of them holds it, set columns.{role} to its name."
            )
        return self.columns[role]

    def text(self, role: str) -> pd.Series:
        """Empty where a cell is missing, and throughout if the role has no column."""
        return self._once(("text", role, self.columns.get(role)), lambda: self._text(role))

    def _once(self, key: object, read: Callable[[], pd.Series]) -> pd.Series:
        """Many checks read the same columns."""
        if key not in self._read:
            self._read[key] = read()
        return self._read[key].copy(deep=False)

    def _text(self, role: str) -> pd.Series:
        if role not in self.columns:
            return pd.Series("", range(len(self.table)), dtype="str")
        if role in ("underlying", "portfolio"):  # NA is a ticker, and North America
            return pd.Series(self.table.labels(self.columns[role]))
        if role in ("description", "account"):  # never shown, so any encoding will do
            codes, texts = pd.factorize(self._cells(self.columns[role]))
            return pd.Series(pd.array(list(map(_unless_missing, texts)), dtype="str").take(codes))
        if (
            role == "strike"
            and (cells := self._cells(self.columns[role])).str.fullmatch(_AMOUNT).all()
        ):
            return cells
        return pd.Series(self.table.labels(self.columns[role], spell=_unless_missing))

    def currencies(self) -> pd.Series:
        texts = self.text("currency")
        return texts.map({text: currency_code(text) for text in texts.unique()})

    def _cells(self, column: str) -> pd.Series:
        return self.table.cells[column].astype("str").fillna("").reset_index(drop=True)

    def words(self, column: str) -> pd.Series:
        """A column's cells as keywords, whatever their encoding; empty where missing."""
        return self._once(("words", column), lambda: self._words(column))

    def _words(self, column: str) -> pd.Series:
        cells = self._cells(column)
        plain = cells.str.fullmatch(_AMOUNT)
        codes, texts = pd.factorize(cells.mask(plain, ""))
        words = pd.array([keyword(_unless_missing(text)) for text in texts], dtype="str")
        return pd.Series(words.take(codes)).mask(plain, cells)

    def kinds(self, column: str) -> pd.Series:
        """What a column of types or asset classes makes of each row; missing for other words.

        A class may be followed by a remark, as in "Stocks - Held with another broker".
        """
        cells = self._cells(column)
        classes = {text: keyword(_REMARK.sub("", text)) for text in cells.unique()}
        whole = self.words(column).map(layouts.KINDS).astype(object)
        return whole.fillna(cells.map(classes).map(layouts.KINDS))

    def sides(self, column: str) -> pd.Series:
        """``long``, ``short`` or missing, from words or from signs such as -1."""
        cells = self._cells(column).str.strip()
        signs = cells.str.removesuffix(".0").map(layouts.SIGNS)
        return self.words(column).map(layouts.SIDES).astype(object).fillna(signs)

    def vocabulary(self, column: str) -> set[str]:
        return set(self.words(column).unique()) - {""}

    def numbers(
        self, role: str, *, required: bool | Bools = False, positive: bool | Bools = False
    ) -> Floats:
        column = self.require(role)
        values = self.table.numbers(column, required=required)
        self.table.refuse((values <= 0) & positive, column, "must be above zero.")
        self.table.refuse(np.abs(values) > _LARGEST, column, f"is above the limit of {_LARGEST:g}.")
        return values

    @cached_property
    def kind_columns(self) -> list[str]:
        """The columns that say what a row holds. Brokers spread that over two or three."""
        found = []
        for role in ("type", "asset_class"):
            names = [self.given[role] or ""] if role in self.given else layouts.ROLES[role]
            found += [self.table.find(str(name)) for name in names if name]
        others = {c for role, c in self.columns.items() if role not in ("type", "asset_class")}
        return [column for column in dict.fromkeys(found) if column and column not in others]

    @property
    def unused(self) -> list[str]:
        used = {*self.columns.values(), *self.kind_columns}
        return [column for column in self.table.cells if column not in used]

    def skip(self, rows: Bools | pd.Series, what: str) -> None:
        rows = np.asarray(rows)
        if rows.any():
            self.warn(f"{what} skipped: {listed_rows(self.table.rows[rows])}.")
            self.table = self.table.only(~rows)
            self._read.clear()


def listed_rows(rows: np.ndarray) -> str:
    more = f" and {len(rows) - 10:,} more" if len(rows) > 10 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:10]))}{more}"


def open_export(table: Table, given: Mapping[str, str | None]) -> Export:
    """Assign the roles, and leave out totals, cash, and lots that a summary repeats."""
    table, placed = _by_place(table)
    export = Export(table, given, _assign_roles(table, {**placed, **given}))
    for note in table.notes:
        export.warn(f"{note}.")
    _reassign_types(export)
    _find_exercise(export)
    _find_symbols(export)
    export.skip(_totals(export), "totals are")
    export.skip(_cash(export), "cash, with any currency risk that it has, is")
    export.skip(_repeated_lots(export), "lots that a summary row repeats are")
    return export


def _unless_missing(text: str) -> str:
    text = tidy(text)
    return "" if is_missing(text) else text


def _by_place(table: Table) -> tuple[Table, dict[str, str]]:
    """Return a DEGIRO portfolio with the column of each role, and any other table with none."""
    columns = list(table.cells)
    if len(columns) < 5 or table.find(*layouts.ISIN_HEADERS) != columns[1]:
        return table, {}
    roles = {"underlying": columns[0], "quantity": columns[2], "price": columns[3]}
    # The local value is a currency and an amount, in one cell or in two.
    local = columns[4]
    parts = table.cells[local].astype("str").str.extract(r"^\s*([A-Z]{2}[A-Zp]) *(.*?)\s*$")
    if parts[0].isna().all():
        return table, {}
    roles["currency"] = local
    if (parts[1].fillna("") != "").any():
        roles["value"] = f"{local} (amount)"
        cells = table.cells.assign(**{local: parts[0], roles["value"]: parts[1]})
        table = replace(table, cells=cells, header=(*table.header, roles["value"]))
    elif len(columns) > 5 and columns[5].startswith("column "):
        roles["value"] = columns[5]
    return table, roles


def _assign_roles(table: Table, given: Mapping[str, str | None]) -> dict[str, str]:
    columns = {role: c for role, name in given.items() if name and (c := table.find(str(name)))}

    def suits(role: str, column: str) -> bool:
        if role == "contract":  # elsewhere these headers name the underlying
            shared = keyword(column) in map(keyword, layouts.ROLES["underlying"])
            return not shared or "underlying" in columns or holds_symbols(table.cells[column])
        if keyword(column) == "position":  # a number, or else long or short
            counts = table.cells[column].astype("str").str.contains(r"\d").any()
            return bool(counts) == (role == "quantity")
        return True

    for role, names in layouts.ROLES.items():
        if role not in columns and given.get(role, True):
            free = [c for c in map(table.find, names) if c and c not in columns.values()]
            fitting = [column for column in free if suits(role, column)]
            if role == "contract":
                fitting.sort(key=lambda column: not holds_symbols(table.cells[column]))
            if chosen := fitting or (free if role == "quantity" else []):
                columns[role] = chosen[0]
    for role, name in given.items():
        if name and role not in columns:
            raise InputError(
                f"{table.name} has no column {name!r}, which columns.{role} names. "
                f"{table.describe_header()}"
            )
    return columns


def _reassign_types(export: Export) -> None:
    """``Type`` may be the side, the exercise style or the account's, and ``Side`` the type."""
    side = export.columns.get("side") if "side" not in export.given else None
    if side and export.words(side).map(layouts.KINDS).isin(["call", "put"]).any():
        export.kind_columns.append(export.columns.pop("side"))
    for column in list(export.kind_columns):
        words = export.vocabulary(column)
        if words and words <= layouts.SIDES.keys() and "side" not in export.columns:
            export.columns["side"] = column
        elif keyword(column) == "type" and _is_account_type(words):
            if "short" in words and "quantity" in export.columns:
                unsigned = (export.words(column) == "short") & (export.numbers("quantity") > 0)
                export.table.refuse(np.asarray(unsigned), column, "has a positive quantity.")
        elif not (words and words <= layouts.STYLES):
            continue
        export.kind_columns.remove(column)
        for role in ("type", "asset_class"):
            if export.columns.get(role) == column:
                del export.columns[role]


def _find_exercise(export: Export) -> None:
    """A column of nothing but ``American`` and ``European`` is the style, whatever its header."""
    for column in export.unused if "exercise" not in (*export.given, *export.columns) else ():
        styled = export.table.cells[column].astype("str").str.contains("american", case=False)
        if styled.any() and export.vocabulary(column) <= layouts.STYLES:
            export.columns["exercise"] = column


def _find_symbols(export: Export) -> None:
    """A column of options' symbols says what the rows hold, whatever its header."""
    names = export.columns.get("underlying")
    is_spelled = names is not None and holds_symbols(export.table.cells[names])
    for role in ("second_symbol",) if is_spelled else ("contract", "second_symbol"):
        if role in export.given or role in export.columns:
            continue
        for column in export.unused:
            if holds_symbols(export.table.cells[column]):
                export.columns[role] = column
                break


def _is_account_type(words: set[str]) -> bool:
    """There, Cash marks shares that are held in a cash account, and not a balance."""
    holds_nothing = not any(layouts.KINDS.get(word, "cash") != "cash" for word in words)
    return words <= layouts.ACCOUNT_TYPES or ("margin" in words and holds_nothing)


def _kinds(export: Export) -> pd.DataFrame:
    kinds = {column: export.kinds(column) for column in export.kind_columns}
    return pd.DataFrame(kinds, index=range(len(export.table)))


def _name(export: Export) -> pd.Series:
    """The underlying's cell, empty where it holds a mark such as "--"."""
    names = export.text("underlying")
    return names.mask(names.isin([name for name in names.unique() if is_missing(name)]), "")


def _unsized(export: Export) -> pd.Series:
    roles = [role for role in ("quantity", "long", "short") if role in export.columns]
    blank = pd.Series(bool(roles), range(len(export.table)))
    for role in roles:
        blank &= export.words(export.columns[role]) == ""
    return blank


def _totals(export: Export) -> pd.Series:
    """Rows labelled as totals, or with only amounts.

    A fund may have "total" in its name, but then it has a symbol.
    """

    def labelled(columns: list[str]) -> pd.Series:
        found = pd.Series(False, range(len(export.table)))
        for column in columns:
            cells = export.table.cells[column].astype("str").reset_index(drop=True)
            suspects = cells[cells.str.contains("total|sum", case=False)]
            found[suspects.index] |= suspects.str.strip().map(is_total_label).astype(bool)
        return found

    anywhere = labelled(list(export.table.cells))
    if not (anywhere | _unsized(export)).any():
        return anywhere
    names = [export.columns[role] for role in ("underlying", "contract") if role in export.columns]
    unnamed = (_name(export) == "") & (export.text("contract") == "")
    bare = (export.text("strike") == "") & (export.text("expiry") == "")
    untyped = _kinds(export).isna().all(axis=1)
    anywhere |= unnamed & _unsized(export) & untyped & (export.text("description") == "")
    return bare & ((anywhere & (unnamed | _unsized(export))) | (labelled(names) & untyped))


def _cash(export: Export) -> pd.Series:
    kinds, symbol = _kinds(export), export.text("contract")
    name = _name(export)
    name = name.where(name != "", symbol)
    named = name.str.fullmatch(layouts.CASH_LABEL)
    # CASH is a ticker too, so a bare word needs a row without a quantity.
    certain = named & ((name.str.upper() != "CASH") | _unsized(export))
    described = export.text("description").str.fullmatch(layouts.CASH_LABEL)
    described &= (name == "") | _unsized(export) | name.str.fullmatch("[A-Z]{3}XX")
    cash = kinds.eq("cash").any(axis=1) | certain | described
    if not cash.any():
        return cash
    struck = export.text("strike").str.contains("[1-9]")
    return cash & ~struck & ~kinds.isin(["call", "put", "option"]).any(axis=1)


def _repeated_lots(export: Export) -> Bools:
    """The lots of contracts that also have a summary, whatever the column is called."""
    if "detail" not in export.given and "detail" not in export.columns:
        for column in export.unused:
            head = export.table.cells[column].astype("str")
            if head.str.fullmatch("summary", case=False).any():
                export.columns["detail"] = column
    if "detail" not in export.columns:
        return np.zeros(len(export.table), bool)
    detail = export.table.choices(export.columns["detail"], {"": "summary"} | layouts.DETAILS)
    roles = ("account", "portfolio", "date", "underlying", "contract", "type", "expiry", "strike")
    keys = [export.text(role) for role in roles]
    summarised = pd.Series(detail == "summary").groupby(keys).transform("any")
    unnamed = (export.text("underlying") == "") & (export.text("contract") == "")
    lots = np.asarray((detail == "lot") & (summarised | unnamed))
    # A lot that leaves out some of its summary's cells would otherwise count twice.
    orphans = (detail == "lot") & ~lots & (detail == "summary").any()
    problem = "has no summary row like it, though the file has summaries. Keep one level of detail."
    export.table.refuse(orphans, export.columns["detail"], problem)
    return lots
