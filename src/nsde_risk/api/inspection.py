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
from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.quotes.reader import classify, interpret
from nsde_risk.io.quotes.schema import Quotes
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.sources import Source, read_tables
from nsde_risk.market.prepare.chain_days import priced_quotes
from nsde_risk.market.prepare.findings import Findings, quality_table
from nsde_risk.market.prepare.surface_days import normalise_surfaces
from nsde_risk.validation import with_keys

_SHOWN_ROWS = 6
_SHOWN_TABLES = 5


@dataclass(frozen=True, eq=False)
class Inspection:
    """An account of what the readers made of some files. Print it, or use its frames.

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
        """Return everything but the error as text."""
        shown_tables = min(len(self.tables), _SHOWN_TABLES)
        parts = [self._describe_table(number) for number in range(shown_tables)]
        if len(self.tables) > shown_tables:
            parts.append(f"... and {len(self.tables) - shown_tables:,} more tables")
        if self.error is None:
            rows = self.rows.drop(columns="file").dropna(axis=1, how="all")
            parts.append(f"Underlyings\n{_table_text(self.underlyings)}")
            parts.append(f"Assumed, converted or dropped\n{_table_text(self.findings)}")
            parts.append("Taken from names\n" + "\n".join(f"  {line}" for line in self.assumed))
            parts.append(f"First rows, as read\n{_table_text(rows.head(_SHOWN_ROWS))}")
        among_findings = set(self.findings.get("detail", ()))
        warnings = [warning for warning in self.warnings if warning not in among_findings]
        if warnings:
            parts.append("Warnings\n" + "\n".join(f"  {warning}" for warning in warnings))
        return "\n\n".join(parts)

    def __str__(self) -> str:
        return self.describe() + (f"\n\nRefused: {self.error}" if self.error else "")

    def _describe_table(self, number: int) -> str:
        """Return one table's layout and the role of each of its columns as text."""
        table = self.tables.iloc[number]
        roles = self.roles.loc[[number]]
        is_used = roles["role"] != ""
        lines = [
            str(table["file"]),
            f"  layout: {table['kind']}, {table['layout']}; {table['rows']:,} rows",
            _table_text(roles[is_used][["role", "column", "unit"]]),
        ]
        if not is_used.all():
            lines.append(f"  not used: {', '.join(roles['column'][~is_used])}")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class _TableReading:
    """The way that one table was understood. ``kind`` is ``book``, or a kind of market data."""

    table: Table
    kind: str
    layout: str
    role_by_column: Mapping[str, str]
    unit_by_role: Mapping[str, str]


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
    options = asdict(ParseOptions(day_first, decimal, encoding, sheet, prefix=""))
    del options["prefix"]
    stated_options = {key: value for key, value in options.items() if value is not None}
    (settings,) = with_keys([ReadSettings(**stated_options)], dataset, "dataset")
    parse_options = replace(settings.parse_options(), prefix="")

    has_book_arguments = columns is not None or multiplier is not None
    if kind == "auto":
        kind = "book" if has_book_arguments or _looks_like_book(source, parse_options) else "quotes"
    if kind == "book":
        inspection = _inspect_book(source, parse_options, columns, multiplier)
    elif has_book_arguments:
        raise InputError("columns and multiplier are for books. For quotes, set dataset.columns.")
    else:
        inspection = _inspect_quotes(source, settings)
    names = inspection.underlyings.get("underlying", ())
    return replace(inspection, assumed=tuple(assumed_terms(names)))


def _looks_like_book(source: Source, parse_options: ParseOptions) -> bool:
    """Tell whether the first table has a column of quantities, and none of open interest."""
    if isinstance(source, str) and source == "example":
        return True
    try:
        book_columns = replace(book_layouts.wanted({}), all_columns=False)
        table = read_tables(source, book_columns, parse_options)[0]
    except InputError:  # as for calls beside puts; the reader of quotes says if it is more
        return False
    # Exchanges call a day's volume "contracts", and then give the open interest too.
    if any("open" in name.lower() and "int" in name.lower() for name in table.header):
        return False
    roles = book_layouts.ROLES
    size_headers = (*roles["quantity"], *roles["long"], *book_layouts.ISIN_HEADERS)
    return table.find(*size_headers) is not None


def _inspect_book(
    source: Source,
    parse_options: ParseOptions,
    columns: Mapping[str, str | None] | None,
    multiplier: float | None,
) -> Inspection:
    """Read positions, keeping the outline of their tables even if the content is refused."""
    exports = open_book(source, parse_options, columns)
    readings = []
    for export in exports:
        roles = dict.fromkeys(export.kind_columns, "type") | _role_by_column(export.columns)
        readings.append(
            _TableReading(export.table, "book", "one position a row", roles, unit_by_role={})
        )
    outline = _outline(readings)
    try:
        book = book_of(exports, prices=False, multiplier=multiplier)
    except InputError as error:
        return replace(outline, error=str(error))
    rows = book.positions if book.dates is None else book.positions.assign(date=book.dates)
    return replace(
        outline,
        underlyings=_summary_by_underlying(rows, count_column="positions"),
        findings=pd.DataFrame({"detail": book.warnings}),
        rows=rows,
        warnings=book.warnings,
    )


def _inspect_quotes(source: Source, settings: ReadSettings) -> Inspection:
    """Read quotes, keeping the outline of their tables even if the content is refused."""
    tables_by_kind = classify(source, settings)
    try:
        quotes, warnings = interpret(tables_by_kind, source, settings, dated=False)
    except InputError as error:
        return replace(_outline_quotes(tables_by_kind, None), error=str(error))
    parts = [part for part in (quotes.surfaces, quotes.chains) if len(part)]
    rows = pd.concat(parts or [quotes.chains]).drop(columns="price_unit", errors="ignore")
    return replace(
        _outline_quotes(tables_by_kind, quotes),
        underlyings=_summary_by_underlying(rows, count_column="quotes"),
        findings=_quote_findings(quotes),
        rows=rows,
        warnings=tuple(warnings),
    )


def _outline_quotes(
    tables_by_kind: Mapping[str, list[QuoteFields]], quotes: Quotes | None
) -> Inspection:
    """Outline tables of market data. The unit of prices is known only if ``quotes`` were read."""
    readings = []
    for kind, group in tables_by_kind.items():
        for fields in group:
            roles = _quote_roles(fields)
            units = fields.units
            if quotes is not None:
                units = units | _price_units(quotes, fields.table.name)
            readings.append(_TableReading(fields.table, kind, fields.layout.name, roles, units))
    return _outline(readings)


def _quote_roles(fields: QuoteFields) -> dict[str, str]:
    """Return the role of each column, including the columns that are points of a surface."""
    points = list(layouts.bloomberg_fields(fields.table))
    roles = {point.column: "iv" for point in points}
    roles |= {point.spot: "spot" for point in points if point.spot}
    if fields.layout is layouts.LABELLED:
        roles |= {column: "iv" for column in fields.table.cells if layouts.labelled_point(column)}
    return roles | _role_by_column(fields.columns)


def _role_by_column(column_by_role: Mapping[str, str]) -> dict[str, str]:
    """Turn the mapping round. A column with several roles gets the first."""
    roles: dict[str, str] = {}
    for role, column in column_by_role.items():
        roles.setdefault(column, role)
    return roles


def _price_units(quotes: Quotes, file: str) -> dict[str, str]:
    """Return the unit of each role that is an option's price, if the file has chains."""
    chains = quotes.chains
    scale = chains["price_unit"][chains["file"] == file].median()
    if not scale > 0:  # NaN for a file without chains
        return {}
    unit = "currency" if scale == 1 else f"times {scale:.6g} gives currency"
    return {side + role: unit for side in ("", "call_", "put_") for role in ("price", "bid", "ask")}


def _outline(readings: list[_TableReading]) -> Inspection:
    """Return an inspection that has only its ``tables`` and ``roles``."""
    table_rows = []
    role_rows = []
    for number, reading in enumerate(readings):
        table = reading.table
        table_rows.append((table.name, reading.kind, reading.layout, len(table)))
        for column in table.header:
            role = reading.role_by_column.get(column, "")
            role_rows.append((number, table.name, column, role, reading.unit_by_role.get(role, "")))
    tables = pd.DataFrame(table_rows, columns=["file", "kind", "layout", "rows"])
    roles = pd.DataFrame(role_rows, columns=["table", "file", "column", "role", "unit"])
    return Inspection(tables, roles.set_index("table"))


def _summary_by_underlying(rows: pd.DataFrame, count_column: str) -> pd.DataFrame:
    """Count each underlying's rows, and give as much of its dates and strikes as the rows have."""
    statistics = {
        count_column: pd.NamedAgg("row", "size"),
        "dates": pd.NamedAgg("date", "nunique"),
        "first_date": pd.NamedAgg("date", "min"),
        "last_date": pd.NamedAgg("date", "max"),
        "last_spot": pd.NamedAgg("spot", "last"),
        "expiries": pd.NamedAgg("expiry" if "expiry" in rows else "days", "nunique"),
        "lowest_strike": pd.NamedAgg("strike", "min"),
        "highest_strike": pd.NamedAgg("strike", "max"),
    }
    available = {name: how for name, how in statistics.items() if how.column in rows}
    if "date" in rows:
        rows = rows.sort_values("date", kind="stable")
    summary = rows.groupby("underlying", as_index=False).agg(**available)
    return summary.dropna(axis=1, how="all")


def _quote_findings(quotes: Quotes) -> pd.DataFrame:
    """Return the readers' findings and the rows that no command can use, summed over the days."""
    findings = Findings("")
    # The first steps of preparation are run only for what they add to the findings.
    priced_quotes(quotes.chains, findings)
    for _, surface in quotes.surfaces.groupby("underlying"):
        normalise_surfaces(surface, findings)
    table = quality_table(quotes.quality, [findings])
    totals = table.groupby(["check", "action", "detail"], as_index=False, sort=False)["count"].sum()
    return totals[["check", "action", "count", "detail"]]


def _table_text(frame: pd.DataFrame) -> str:
    """Return a table as indented text, aligned to the left and without its blank columns."""
    if frame.empty:
        return "  nothing"
    columns = []
    for name, values in frame.items():
        cells = [_cell_text(value) for value in values]
        if any(cells):
            column = [str(name), *cells]
            width = max(map(len, column))
            columns.append([text.ljust(width) for text in column])
    return "\n".join(f"  {'  '.join(line)}".rstrip() for line in zip(*columns, strict=True))


def _cell_text(value: object) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d}"
    return f"{value:.8g}" if isinstance(value, float) else str(value)
