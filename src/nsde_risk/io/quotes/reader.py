"""Read surface histories and listed chains, in any supported layout, as ``Quotes``."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.carry import with_carry
from nsde_risk.io.quotes.chain_prices import price_volatilities
from nsde_risk.io.quotes.chains import kind_of, parse_chain
from nsde_risk.io.quotes.checks.files import daily_levels
from nsde_risk.io.quotes.checks.log import QualityLog
from nsde_risk.io.quotes.checks.moments import Separator, one_moment
from nsde_risk.io.quotes.checks.scale import on_one_scale
from nsde_risk.io.quotes.checks.stale import without_stale
from nsde_risk.io.quotes.curves import Curves, read_curve
from nsde_risk.io.quotes.deltas import place_deltas
from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.quotes.records import FileRecord, ReadRecord, conclude
from nsde_risk.io.quotes.roles import assign_columns, curve_file_names, named_curves, wanted_columns
from nsde_risk.io.quotes.schema import CHAIN_COLUMNS, SURFACE_COLUMNS, Quotes, typed
from nsde_risk.io.quotes.separators import find_separator
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.quotes.surfaces import parse_surface
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.sources import Source, read_tables, refuse_empty

logger = logging.getLogger(__name__)

_MOST_LOGGED_WARNINGS = 20
_MOST_LOGGED_FINDINGS = 10

ignoring_overflow = np.errstate(over="ignore", invalid="ignore", divide="ignore")
"""A decorator for parsers. Absurd magnitudes become infinite, and range checks then refuse them."""

FilesByKind = dict[str, list[QuoteFields]]
"""Tables with their roles, by the result of ``kind_of``. A kind without any has an empty list."""


def read_quotes(
    source: Source, settings: ReadSettings | None = None, *, dated: bool = True
) -> Quotes:
    """Parse quotes, and check that they make sense; what was assumed is listed in ``quality``.

    Curves may be among the files of ``source``, or be named in ``settings``. Unless ``dated``,
    a chain that gives its expiries in years or days needs no date, and is dated 1970-01-01.

    Raises:
        InputError: naming the file, the row and the column, or the key that settles a doubt.
    """
    settings = settings or ReadSettings()
    quotes, warnings = interpret(classify(source, settings), source, settings, dated=dated)
    log_findings(quotes.quality, warnings)
    return quotes


def read_rows(source: Source, settings: ReadSettings | None = None) -> pd.DataFrame:
    """Return the user's rows with all their columns, indexed by the (file, row) of ``Quotes``."""
    settings = settings or ReadSettings()
    curve_files = {table.name for _, table in named_curves(settings)}
    wanted = wanted_columns(settings, all_columns=True)
    rows = {}
    for table in read_tables(source, wanted, settings.parse_options()):
        if table.name not in curve_files and "curve" not in kind_of(
            assign_columns(table, settings)
        ):
            rows[table.name] = table.as_written()
    if not rows:
        raise InputError("The input holds curves, but no option quotes.")
    return pd.concat(rows, names=["file", "row"])


def log_findings(quality: pd.DataFrame, warnings: Sequence[str]) -> None:
    """Log the first warnings, and the first rows of the quality table."""
    for warning in warnings[:_MOST_LOGGED_WARNINGS]:
        logger.warning("%s", warning)
    unlogged = len(warnings) - _MOST_LOGGED_WARNINGS
    if unlogged > 0:
        logger.warning("%d more findings are in the quality table.", unlogged)
    for detail in quality.detail.head(_MOST_LOGGED_FINDINGS):
        logger.info("%s", detail)


def classify(source: Source, settings: ReadSettings) -> FilesByKind:
    """Load the tables of ``source`` and the named curves, and return them by kind."""
    tables = read_tables(source, wanted_columns(settings), settings.parse_options())
    return group_by_kind(tables, settings)


def group_by_kind(
    tables: Sequence[Table], settings: ReadSettings, *, has_chains: bool = False
) -> FilesByKind:
    """Return these tables and the named curves by kind.

    Args:
        has_chains: whether the input has chains besides ``tables``, which then need no quotes.
    """
    if not has_chains:
        refuse_empty(tables)
    files: FilesByKind = defaultdict(list)
    curves = named_curves(settings)
    for kind, table in curves:
        if len(table):
            files[kind].append(assign_columns(table, settings, strict=False))
    curve_files = curve_file_names(curves)
    for table in tables:
        if not len(table):
            logger.warning("%s has no rows of data.", table.name)
        elif table.name not in curve_files:
            fields = assign_columns(table, settings)
            kind = kind_of(fields)
            logger.debug(
                "%s: %s (%s), columns %s", table.name, kind, fields.layout.name, fields.columns
            )
            files[kind].append(fields)
    if not (files["surface"] or files["chain"] or has_chains):
        curve = (files["zero curve"] + files["forward curve"])[0].table
        raise InputError(
            f"{curve.name} holds a curve, but no option quotes. {curve.describe_header()} "
            "Give a surface or a chain with it."
        )
    return files


def interpret(
    files: FilesByKind, source: Source, settings: ReadSettings, *, dated: bool
) -> tuple[Quotes, list[str]]:
    """Return the quotes in the classified tables of ``source``, and the warnings about them."""
    curves, curve_record = read_curves(files)
    separator = partial(find_separator, source=source, settings=settings)
    several = sum(map(len, files.values())) > 1
    surfaces, surface_record = read_surfaces(
        files["surface"], curves, settings, separator, several=several
    )
    chains, chain_record = read_chains(
        files["chain"], curves, settings, separator, several=several, dated=dated
    )
    quality, styles, warnings = conclude([surface_record, chain_record, curve_record], settings)
    return Quotes(surfaces, chains, quality, styles, settings.max_repair), warnings


@ignoring_overflow
def read_curves(files: FilesByKind) -> tuple[Curves, ReadRecord]:
    """Return the curves among the classified tables, and the record of reading them."""

    def points(kind: str, role: str) -> pd.DataFrame | None:
        parts = [read_curve(fields, role) for fields in files[kind]]
        return pd.concat(parts, ignore_index=True) if parts else None

    curves = Curves(zero=points("zero curve", "rate"), forward=points("forward curve", "forward"))
    # The records are numbered, since one file can be named as both curves.
    records = map(FileRecord.after_parsing, files["zero curve"] + files["forward curve"])
    return curves, ReadRecord({str(number): record for number, record in enumerate(records)})


@ignoring_overflow
def read_surfaces(
    files: Sequence[QuoteFields],
    curves: Curves,
    settings: ReadSettings,
    separator: Separator,
    *,
    several: bool,
) -> tuple[pd.DataFrame, ReadRecord]:
    """Return the frame of ``Quotes.surfaces``, and the record of reading it.

    Args:
        several: whether the input has several tables, whose levels must then be compared.
    """
    if not files:
        return typed([], SURFACE_COLUMNS), ReadRecord()
    log = QualityLog()
    parsed = [parse_surface(fields) for fields in files]
    quotes = one_moment(pd.concat(parsed, ignore_index=True), settings.repeats, separator, log)
    quotes = with_carry(quotes, curves, log)
    quotes = place_deltas(quotes, settings.atm_convention, log)
    levels = daily_levels(quotes) if several else None
    return quotes[list(SURFACE_COLUMNS)], ReadRecord(_file_records(files, parsed), log, levels)


@ignoring_overflow
def read_chains(
    files: Sequence[QuoteFields],
    curves: Curves,
    settings: ReadSettings,
    separator: Separator,
    *,
    several: bool = True,
    dated: bool = True,
    log: QualityLog | None = None,
) -> tuple[pd.DataFrame, ReadRecord]:
    """Return the frame of ``Quotes.chains``, and the record of reading it.

    Args:
        files: tables that together have all the rows of their days.
        several: whether the input has several tables, whose levels must then be compared.
    """
    if not files:
        return typed([], CHAIN_COLUMNS), ReadRecord()
    log = log or QualityLog()
    quotes, parsed = check_chains(files, settings, separator, log, dated=dated)
    quotes = with_carry(quotes, curves, log)
    quotes = price_volatilities(quotes, log)
    levels = daily_levels(quotes) if several else None
    return quotes[list(CHAIN_COLUMNS)], ReadRecord(_file_records(files, parsed), log, levels)


@ignoring_overflow
def check_chains(
    files: Sequence[QuoteFields],
    settings: ReadSettings,
    separator: Separator,
    log: QualityLog,
    *,
    dated: bool = True,
) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """Return the quotes that pass each day's checks, and each table's quotes before the checks."""
    parsed = [parse_chain(fields, dated=dated) for fields in files]
    quotes = one_moment(pd.concat(parsed, ignore_index=True), settings.repeats, separator, log)
    if len(quotes):
        settled = {
            fields.table.name: fields.format.conversions
            for fields in files
            if fields.format.is_settled
        }
        quotes, parity = on_one_scale(quotes, settled, settings, log)
        quotes = without_stale(quotes, parity, log)
    return quotes, parsed


def _file_records(
    files: Sequence[QuoteFields], parsed: Sequence[pd.DataFrame]
) -> dict[str, FileRecord]:
    return {
        fields.table.name: FileRecord.after_parsing(fields, quotes)
        for fields, quotes in zip(files, parsed, strict=True)
    }
