"""Which columns to load from a quote file, and the role of each."""

from dataclasses import replace

from nsde_risk.errors import InputError
from nsde_risk.io.quotes import layouts
from nsde_risk.io.quotes.chains import kind_of
from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.quotes.recognition import assign_roles, is_known, name_sides, recognise
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.headers import WantedColumns
from nsde_risk.io.tables.sources import is_one_of, read_tables
from nsde_risk.io.tables.text import is_missing, keyword, tidy

_KEYED_ROLES = ("date", "underlying", "spot", "expiry")
"""A key of the same name stands in for such a column, if that is absent or empty."""
_SHARED_ROLES = (*_KEYED_ROLES, "time", "days", "tenor", "strike", "forward", "root", "rate")
"""What a JSON document may say once for many quotes. A price there is the underlying's."""


def wanted_columns(settings: ReadSettings, all_columns: bool = False) -> WantedColumns:
    """Return what to look for in a quote file: the headers of all layouts, and the user's own."""
    mapped = {keyword(str(name)) for name in settings.columns.values() if name}

    def known(header: str) -> bool:
        return is_known(header) or (bool(mapped) and keyword(header) in mapped)

    shared = [name for role in _SHARED_ROLES for name in layouts.ROLES[role]]
    return WantedColumns(
        known, all_columns, rename=name_sides, shared=is_one_of([*shared, *mapped])
    )


def named_curves(settings: ReadSettings) -> list[tuple[str, Table]]:
    """Load the tables of the curves that the settings name, and return each after its kind."""
    # dataset.sheet is about the quotes' workbook.
    parse_options = replace(settings.parse_options(), sheet=None)
    sources = {"zero curve": settings.zero_curve, "forward curve": settings.forward_curve}
    return [
        (kind, table)
        for kind, source in sources.items()
        if source is not None
        for table in read_tables(source, wanted_columns(settings), parse_options)
    ]


def curve_file_names(curves: list[tuple[str, Table]]) -> set[str]:
    """Return the files of the named curves, which are not read again if among the quotes."""
    return {table.name for _, table in curves} - {"data frame"}


def assign_columns(table: Table, settings: ReadSettings, *, strict: bool = True) -> QuoteFields:
    """Return the table with its layout, and a column for each role that has one.

    Args:
        strict: whether a table of quotes must have a column for each role in ``dataset.columns``.
    """
    layout = recognise(table)
    mapping = {
        role: name for role, name in settings.columns.items() if not name or table.find(str(name))
    }
    fields = QuoteFields(table, layout, assign_roles(table, layout, mapping), settings)
    for role in _KEYED_ROLES:
        is_set = getattr(settings, role) is not None
        if is_set and fields.has(role) and _is_empty(table, fields.columns[role]):
            del fields.columns[role]
    # One mapping serves files of several layouts, so a role found by its usual name will do.
    lacking = [role for role in settings.columns if role not in mapping and not fields.has(role)]
    if strict and lacking and "curve" not in kind_of(fields):
        raise InputError(
            f"{table.name} has no column {settings.columns[lacking[0]]!r}, which "
            f"dataset.columns.{lacking[0]} names. {table.describe_header()}"
        )
    for note in table.notes:
        fields.note(*file_finding(note), count=1)
    return fields


def _is_empty(table: Table, column: str) -> bool:
    cells = table.cells[column].dropna().astype("str").unique()
    return all(is_missing(tidy(text)) for text in cells)


def file_finding(note: str) -> tuple[str, str, str]:
    """Return the check, the action and the detail of the finding for one of a table's notes."""
    action = "skipped" if note.endswith("skipped") else "assumed"
    return "file", action, note
