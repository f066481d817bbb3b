"""Which columns to load from a quote file, and the role of each."""

from dataclasses import replace

from nsde_risk.errors import InputError
from nsde_risk.io.quotes import layouts
from nsde_risk.io.quotes.chains import kind_of
from nsde_risk.io.quotes.fields import Fields
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.headers import Wanted
from nsde_risk.io.tables.sources import is_one_of, read_tables
from nsde_risk.io.tables.text import is_missing, keyword, tidy

_KEYED_ROLES = ("date", "underlying", "spot", "expiry")
"""A key of the same name stands in for such a column, if that is absent or empty."""
_SHARED_ROLES = (*_KEYED_ROLES, "time", "days", "tenor", "strike", "forward", "root", "rate")
"""What a JSON document may say once for many quotes. A price there is the underlying's."""


def wanted(settings: ReadSettings, all_columns: bool = False) -> Wanted:
    mapped = {keyword(str(name)) for name in settings.columns.values() if name}

    def known(header: str) -> bool:
        return layouts.is_known(header) or (bool(mapped) and keyword(header) in mapped)

    shared = [name for role in _SHARED_ROLES for name in layouts.ROLES[role]]
    return Wanted(known, all_columns, layouts.name_sides, shared=is_one_of([*shared, *mapped]))


def named_curves(settings: ReadSettings) -> list[tuple[str, Table]]:
    """The tables of the curves that the settings name, each with its kind."""
    # dataset.sheet is about the quotes' workbook.
    parse_options = replace(settings.parse_options(), sheet=None)
    named = {"zero curve": settings.zero_curve, "forward curve": settings.forward_curve}
    return [
        (kind, table)
        for kind, source in named.items()
        if source is not None
        for table in read_tables(source, wanted(settings), parse_options)
    ]


def assigned(table: Table, settings: ReadSettings, *, strict: bool = True) -> Fields:
    """With a column for each role. If ``strict``, ``dataset.columns`` must all be found."""
    layout = layouts.recognise(table)
    present = {r: name for r, name in settings.columns.items() if not name or table.find(str(name))}
    fields = Fields(table, layout, layouts.assign_roles(table, layout, present), settings)
    for role in _KEYED_ROLES:
        if getattr(settings, role) is not None and _is_empty(table, fields.columns.get(role)):
            del fields.columns[role]
    table.concluded("the roles of its columns", (layout.name, dict(fields.columns)))
    # One mapping serves files of several layouts, so a role found by its usual name will do.
    lacking = settings.columns.keys() - present.keys() - fields.columns.keys()
    for role in lacking if strict and lacking and "curve" not in kind_of(fields) else ():
        raise InputError(
            f"{table.name} has no column {settings.columns[role]!r}, which "
            f"dataset.columns.{role} names. {table.describe_header()}"
        )
    for note in table.notes:
        fields.note(*file_note(note), 1)
    return fields


def _is_empty(table: Table, column: str | None) -> bool:
    if column is None:
        return False
    cells = table.cells[column].dropna().astype("str").unique()
    return all(is_missing(tidy(text)) for text in cells)


def file_note(note: str) -> tuple[str, str, str]:
    """The check, the action and the detail of one of a table's ``notes``."""
    return "file", "skipped" if note.endswith("skipped") else "assumed", note
