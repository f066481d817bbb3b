"""How a file of quotes or positions is understood, before any work is done on it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Literal

import pandas as pd

from nsde_risk.api.arguments import Keys
from nsde_risk.errors import InputError
from nsde_risk.io.books import layouts as book_layouts
from nsde_risk.io.books.reader import book_of, open_book
from nsde_risk.io.contracts.assumed import assumed_terms
from nsde_risk.io.quotes import layouts
from nsde_risk.io.quotes.reader import classify, interpret
from nsde_risk.io.quotes.schema import Quotes
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.sources import Source, read_tables
from nsde_risk.market.prepare.chain_days import priced_quotes
from nsde_risk.market.prepare.findings import Findings, quality_table
from nsde_risk.market.prepare.surface_days import normalise_surfaces
from nsde_risk.validation import updated

_SHOWN_ROWS, _SHOWN_TABLES = 6, 5


@dataclass(frozen=True, eq=False)
class Inspection:
    """What the readers made of some files. Print it, or use its frames.

    Attributes:
        tables: ``file, kind, layout, rows``.
        roles: ``file, column, role, unit``; the role is empty for a column that is not used.
        underlyings: each one's dates, expiries, strikes and number of quotes or positions.
        findings: what was assumed, converted or dropped, and why.
        rows: the quotes or positions as read.
        warnings: what any other command would warn of.
        error: why the input is refused, if it is. The later frames are then empty.
        assumed: what the names of the underlyings alone are taken to mean.
    """

    tables: pd.DataFrame
    roles: pd.DataFrame
    underlyings: pd.DataFrame = field(default_factory=pd.DataFrame)
    findings: pd.DataFrame = field(default_factory=pd.DataFrame)
    rows: pd.DataFrame = field(default_factory=pd.DataFrame)
    warnings: tuple[str, ...] = ()
    error: str | None = None
    assumed: tuple[str, ...] = ()

    def describe(self) -> str:
        """Everything but the error, as text."""
        parts = []
        for n, table in enumerate(self.tables.head(_SHOWN_TABLES).itertuples()):
            roles = self.roles.loc[[n]]
            used, unused = roles[roles.role != ""], roles.column[roles.role == ""]
            parts.append(
                f"{table.file}\n  layout: {table.kind}, {table.layout}; {table.rows:,} rows\n"
                + _text(used[["role", "column", "unit"]])
                + (f"\n  not used: {', '.join(unused)}" if len(unused) else "")
            )
        if len(self.tables) > _SHOWN_TABLES:
            parts.append(f"... and {len(self.tables) - _SHOWN_TABLES:,} more tables")
        if self.error is None:
            first = self.rows.drop(columns="file").dropna(axis=1, how="all").head(_SHOWN_ROWS)
            parts.append(f"Underlyings\n{_text(self.underlyings)}")
            parts.append(f"Assumed, converted or dropped\n{_text(self.findings)}")
            parts.append("Taken from names\n" + "\n".join(f"  {line}" for line in self.assumed))
            parts.append(f"First rows, as read\n{_text(first)}")
        if warnings := [w for w in self.warnings if w not in set(self.findings.get("detail", ()))]:
            parts.append("Warnings\n" + "\n".join(f"  {warning}" for warning in warnings))
        return "\n\n".join(parts)

    def __str__(self) -> str:
        return self.describe() + (f"\n\nRefused: {self.error}" if self.error else "")


def inspect(
    source: Source,
    *,
    kind: Literal["auto", "quotes", "book"] = "auto",
    dataset: Keys = None,
    columns: dict[str, str | None] | None = None,
    multiplier: float | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Inspection:
    """Show how quotes or positions are read. A refusal of their content becomes ``error``.

    Args:
        kind: by default, a table with a quantity and no open interest is a book.
        dataset: ``dataset.*`` keys, for quotes.
        columns, multiplier, day_first, decimal, encoding, sheet: for a book, as for ``var``.

    Raises:
        InputError: if ``source`` holds no table at all, or a key is wrong.

    Example:
        >>> import nsde_risk as nr
        >>> import pandas as pd
        >>> book = pd.DataFrame({"Symbol": ["SPXW  240216P04500000"], "Qty": -3})
        >>> nr.inspect(book).rows.loc[0, ["underlying", "type", "root"]].tolist()
        ['SPX', 'put', 'SPXW']
    """
    if kind not in ("auto", "quotes", "book"):
        raise InputError(f"kind is auto, quotes or book, not {kind!r}.")
    parse_options = ParseOptions(day_first, decimal, encoding, sheet, prefix="")
    stated = {k: v for k, v in asdict(parse_options).items() if v is not None and k != "prefix"}
    (settings,) = updated([ReadSettings(**stated)], dataset, "dataset")
    parse_options = replace(settings.parse_options(), prefix="")
    if kind == "auto":
        asked = columns is not None or multiplier is not None
        kind = "book" if asked or _is_book(source, parse_options) else "quotes"
    if kind == "book":
        found = _book(source, parse_options, columns, multiplier)
    elif columns is not None or multiplier is not None:
        raise InputError("columns and multiplier are for books. For quotes, set dataset.columns.")
    else:
        found = _quotes(source, settings)
    return replace(found, assumed=tuple(assumed_terms(found.underlyings.get("underlying", ()))))


def _is_book(source: Source, parse_options: ParseOptions) -> bool:
    if isinstance(source, str) and source == "example":
        return True
    try:
        table = read_tables(
            source, replace(book_layouts.wanted({}), all_columns=False), parse_options
        )[0]
    except InputError:  # as for calls beside puts; the reader of quotes says if it is more
        return False
    # Exchanges call a day's volume "contracts", and then give the open interest too.
    is_market = any("open" in name.lower() and "int" in name.lower() for name in table.header)
    roles = book_layouts.ROLES
    sizes = (*roles["quantity"], *roles["long"], *book_layouts.ISIN_HEADERS)
    return not is_market and table.find(*sizes) is not None


def _book(
    source: Source,
    parse_options: ParseOptions,
    columns: Mapping[str, str | None] | None,
    multiplier: float | None,
) -> Inspection:
    exports = open_book(source, parse_options, columns)
    found = _outline(
        [
            (
                e.table,
                "book",
                "one position a row",
                dict.fromkeys(e.kind_columns, "type") | _by_column(e.columns),
                {},
            )
            for e in exports
        ]
    )
    try:
        book = book_of(exports, prices=False, multiplier=multiplier)
    except InputError as error:
        return replace(found, error=str(error))
    rows = book.positions if book.dates is None else book.positions.assign(date=book.dates)
    findings = pd.DataFrame({"detail": book.warnings})
    summary = _underlyings(rows, "positions")
    return replace(found, underlyings=summary, findings=findings, rows=rows, warnings=book.warnings)


def _quotes(source: Source, settings: ReadSettings) -> Inspection:
    files = classify(source, settings)
    try:
        quotes, warnings = interpret(files, source, settings, dated=False)
        error = None
    except InputError as refusal:
        error = str(refusal)
    tables = []
    for kind, group in files.items():
        for fields in group:
            roles = {p.column: "iv" for p in layouts.bloomberg_fields(fields.table)}
            roles |= {p.spot: "spot" for p in layouts.bloomberg_fields(fields.table) if p.spot}
            if fields.layout is layouts.LABELLED:
                roles |= dict.fromkeys(filter(layouts.labelled_point, fields.table.cells), "iv")
            roles |= _by_column(fields.columns)
            units = fields.units | ({} if error else _chain_units(quotes, fields.table.name))
            tables.append((fields.table, kind, fields.layout.name, roles, units))
    found = _outline(tables)
    if error is not None:
        return replace(found, error=error)
    rows = pd.concat(
        [part for part in (quotes.surfaces, quotes.chains) if len(part)] or [quotes.chains]
    )
    rows = rows.drop(columns="price_unit", errors="ignore")
    summary, findings = _underlyings(rows, "quotes"), _findings(quotes)
    return replace(found, underlyings=summary, findings=findings, rows=rows, warnings=(*warnings,))


def _by_column(columns: Mapping[str, str]) -> dict[str, str]:
    return {column: role for role, column in reversed([*columns.items()])}


def _chain_units(quotes: Quotes, file: str) -> dict[str, str]:
    unit = quotes.chains.price_unit[quotes.chains.file == file].median()
    text = "currency" if unit == 1 else f"times {unit:.6g} gives currency"
    sides = ("", "call_", "put_") if unit > 0 else ()
    return {side + role: text for side in sides for role in ("price", "bid", "ask")}


def _outline(tables: list[tuple[Table, str, str, dict[str, str], dict[str, str]]]) -> Inspection:
    """From each table with its kind, layout, role by column and unit by role."""
    listed = [(table.name, kind, layout, len(table)) for table, kind, layout, _, _ in tables]
    roles = [
        (n, table.name, column, role := by_column.get(column, ""), units.get(role, ""))
        for n, (table, _, _, by_column, units) in enumerate(tables)
        for column in table.header
    ]
    return Inspection(
        pd.DataFrame(listed, columns=["file", "kind", "layout", "rows"]),
        pd.DataFrame(roles, columns=["table", "file", "column", "role", "unit"]).set_index("table"),
    )


def _underlyings(rows: pd.DataFrame, noun: str) -> pd.DataFrame:
    wanted = {
        noun: ("row", "size"),
        "dates": ("date", "nunique"),
        "first_date": ("date", "min"),
        "last_date": ("date", "max"),
        "last_spot": ("spot", "last"),
        "expiries": ("expiry" if "expiry" in rows else "days", "nunique"),
        "lowest_strike": ("strike", "min"),
        "highest_strike": ("strike", "max"),
    }
    ordered = rows.sort_values("date", kind="stable") if "date" in rows else rows
    present = {name: how for name, how in wanted.items() if how[0] in rows}
    return ordered.groupby("underlying", as_index=False).agg(**present).dropna(axis=1, how="all")


def _findings(quotes: Quotes) -> pd.DataFrame:
    """The readers' findings and the rows that no command can use, summed over the days."""
    found = Findings("")
    priced_quotes(quotes.chains, found)
    for _, surface in quotes.surfaces.groupby("underlying"):
        normalise_surfaces(surface, found)
    table = quality_table(quotes.quality, [found])
    summed = table.groupby(["check", "action", "detail"], as_index=False, sort=False)["count"].sum()
    return summed[["check", "action", "count", "detail"]]


def _text(frame: pd.DataFrame) -> str:
    """Indented, with every column aligned to the left."""
    if frame.empty:
        return "  nothing"

    def shown(cell: object) -> str:
        if pd.isna(cell):
            return ""
        if isinstance(cell, pd.Timestamp):
            return f"{cell:%Y-%m-%d}"
        return f"{cell:.8g}" if isinstance(cell, float) else str(cell)

    columns = [[str(name), *map(shown, cells)] for name, cells in frame.items()]
    columns = [column for column in columns if any(column[1:])]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(f"  {'  '.join(line)}".rstrip() for line in zip(*padded, strict=True))
