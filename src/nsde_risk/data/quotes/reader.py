"""Read surface histories and listed chains, in any supported layout, as ``Quotes``."""

import logging
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from nsde_risk.data.listings import Style
from nsde_risk.data.quotes import curves, layouts
from nsde_risk.data.quotes.chains import kind_of, parse_chain, price_volatilities, stated_styles
from nsde_risk.data.quotes.checks.files import check_levels, check_rate_units
from nsde_risk.data.quotes.checks.log import Log
from nsde_risk.data.quotes.checks.moments import one_moment
from nsde_risk.data.quotes.checks.scale import on_one_scale
from nsde_risk.data.quotes.checks.stale import without_stale
from nsde_risk.data.quotes.deltas import place_deltas
from nsde_risk.data.quotes.fields import Fields
from nsde_risk.data.quotes.schema import CHAIN_COLUMNS, QUALITY_COLUMNS, SURFACE_COLUMNS, Quotes
from nsde_risk.data.quotes.settings import ReadSettings
from nsde_risk.data.quotes.surfaces import parse_surface
from nsde_risk.errors import InputError
from nsde_risk.tables.columns import Table
from nsde_risk.tables.headers import Wanted
from nsde_risk.tables.sources import Source, read_tables
from nsde_risk.tables.text import keyword

logger = logging.getLogger(__name__)

_MAX_WARNINGS = 20
_DTYPES = {"date": "datetime64[s]", "expiry": "datetime64[s]", "is_call": bool}
_DTYPES |= dict.fromkeys(("underlying", "root", "file", "check", "action", "detail"), "str")
_DTYPES |= dict.fromkeys(("row", "count"), "int64")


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
    for warning in warnings[:_MAX_WARNINGS]:
        logger.warning("%s", warning)
    if len(warnings) > _MAX_WARNINGS:
        logger.warning("%d more findings are in the quality table.", len(warnings) - _MAX_WARNINGS)
    for detail in quotes.quality.detail.head(10):
        logger.info("%s", detail)
    return quotes


def interpret(
    files: dict[str, list[Fields]], source: Source, settings: ReadSettings, *, dated: bool
) -> tuple[Quotes, list[str]]:
    """The quotes of classified ``files``, and the warnings about them."""
    log, tables = Log(), [fields for kind in files.values() for fields in kind]
    separator = partial(_separator, source, settings)
    # Absurd magnitudes overflow to infinity, which the range checks then refuse.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        surfaces = [parse_surface(fields) for fields in files["surface"]]
        chains = [parse_chain(fields, dated=dated) for fields in files["chain"]]
        zero = [curves.read_curve(fields, "rate") for fields in files["zero curve"]]
        forward = [curves.read_curve(fields, "forward") for fields in files["forward curve"]]
        check_rate_units(tables, log)
        surface, chain = _typed([], SURFACE_COLUMNS), _typed([], CHAIN_COLUMNS)
        if surfaces:
            surface = pd.concat(surfaces, ignore_index=True)
            surface = _with_carry(
                one_moment(surface, settings.repeats, separator, log), zero, forward, log
            )
            surface = place_deltas(surface, settings.atm_convention, log)[list(SURFACE_COLUMNS)]
        if chains:
            chain = one_moment(
                pd.concat(chains, ignore_index=True), settings.repeats, separator, log
            )
            chain = without_stale(*on_one_scale(chain, settings, log), log)
            chain = price_volatilities(_with_carry(chain, zero, forward, log), log)
            chain = chain[list(CHAIN_COLUMNS)]
        if len(tables) > 1:
            check_levels([surface, chain], log)
    pairs = zip(files["surface"] + files["chain"], surfaces + chains, strict=True)
    styles: dict[str, Style] = {}
    for fields, quotes in pairs:
        for name, style in stated_styles(fields, quotes).items():
            styles[name] = styles.get(name, settings.style(name)).otherwise(style)
    log.warnings += settings.unknown_names(styles)

    for fields in tables:
        for *finding, detail in fields.findings:
            log.rows.append((pd.NaT, "", *finding, f"{fields.table.name}: {detail}"))
        log.warnings += dict.fromkeys(fields.warnings)
    quality = _typed(log.rows, QUALITY_COLUMNS)
    return Quotes(surface, chain, quality, styles, settings.max_repair), log.warnings


def _separator(source: Source, settings: ReadSettings, day: pd.DataFrame) -> str | None:
    """The column of fewest values, among those without a role, that tells a day's rows apart."""
    found = {}
    for table in _tables(source, settings, all_columns=True):
        rows = day[day.file == table.name]
        used = _fields(table, settings, strict=False).columns.values()
        for column in table.cells.columns.difference(list(used)) if len(rows) else []:
            values = rows.assign(value=table.cells.loc[rows.row, column].astype("str").to_numpy())
            one_spot = values.groupby("value").spot.nunique().max() <= 1
            if (
                1 < values.value.nunique() <= len(rows) / 3
                and one_spot
                and not values.duplicated(["contract", "value"]).any()
            ):
                found[column] = values.value.nunique()
    return min(found, key=found.__getitem__, default=None)


def read_rows(source: Source, settings: ReadSettings | None = None) -> pd.DataFrame:
    """The user's own rows with all their columns, indexed by the (file, row) of ``Quotes``."""
    settings = settings or ReadSettings()
    curve_files = {table.name for _, table in _named_curves(settings)}
    rows = {
        table.name: table.as_written()
        for table in _tables(source, settings, all_columns=True)
        if table.name not in curve_files and "curve" not in kind_of(_fields(table, settings))
    }
    if not rows:
        raise InputError("The input holds curves, but no option quotes.")
    return pd.concat(rows, names=["file", "row"])


def _tables(source: Source, settings: ReadSettings, all_columns: bool = False) -> list[Table]:
    mapped = {keyword(str(name)) for name in settings.columns.values() if name}

    def known(header: str) -> bool:
        return layouts.is_known(header) or (bool(mapped) and keyword(header) in mapped)

    return read_tables(source, Wanted(known, all_columns, layouts.name_sides), settings.spelling())


def _named_curves(settings: ReadSettings) -> list[tuple[str, Table]]:
    # dataset.sheet is about the quotes' workbook.
    plain = replace(settings, sheet=None)
    named = {"zero curve": settings.zero_curve, "forward curve": settings.forward_curve}
    return [
        (kind, table)
        for kind, source in named.items()
        if source is not None
        for table in _tables(source, plain)
    ]


def _fields(table: Table, settings: ReadSettings, *, strict: bool = True) -> Fields:
    layout = layouts.recognise(table)
    present = {r: name for r, name in settings.columns.items() if not name or table.find(str(name))}
    fields = Fields(table, layout, layouts.assign_roles(table, layout, present), settings)
    # One mapping serves files of several layouts, so a role found by its usual name will do.
    if strict and "curve" not in kind_of(fields):
        for role in settings.columns.keys() - present.keys() - fields.columns.keys():
            raise InputError(
                f"{table.name} has no column {settings.columns[role]!r}, which "
                f"dataset.columns.{role} names. {table.describe_header()}"
            )
    for note in table.notes:
        fields.note("file", "skipped" if note.endswith("skipped") else "assumed", note, 1)
    return fields


def classify(source: Source, settings: ReadSettings) -> dict[str, list[Fields]]:
    """The tables of ``source`` and the named curves, with their roles, by ``kind_of``."""
    files: dict[str, list[Fields]] = defaultdict(list)
    named = _named_curves(settings)
    for kind, table in named:
        if len(table):
            files[kind].append(_fields(table, settings, strict=False))
    curve_files = {table.name for _, table in named} - {"data frame"}
    for table in _tables(source, settings):
        if not len(table):
            logger.warning("%s has no rows of data.", table.name)
        elif table.name not in curve_files:
            fields = _fields(table, settings)
            kind = kind_of(fields)
            logger.debug(
                "%s: %s (%s), columns %s", table.name, kind, fields.layout.name, fields.columns
            )
            files[kind].append(fields)
    if not files["surface"] and not files["chain"]:
        curve = (files["zero curve"] + files["forward curve"])[0].table
        raise InputError(
            f"{curve.name} holds a curve, but no option quotes. {curve.describe_header()} "
            "Give a surface or a chain with it."
        )
    return files


def _with_carry(
    quotes: pd.DataFrame, zero: list[pd.DataFrame], forward: list[pd.DataFrame], log: Log
) -> pd.DataFrame:
    """With forwards and discounts from the curves where the files gave none."""
    tau = (quotes["tau"] if "tau" in quotes else quotes["days"] / 365).to_numpy()
    note = partial(log.note, "carry")
    for column, pieces, apply in (
        ("discount", zero, curves.apply_zero_curve),
        ("forward", forward, curves.apply_forward_curve),
    ):
        lacking = quotes[column].isna().to_numpy()
        if pieces and lacking.any():
            values, stale = apply(
                quotes[lacking], tau[lacking], pd.concat(pieces, ignore_index=True)
            )
            quotes.loc[lacking, column] = values
            note("filled", stale, f"no curve on the day; the {column} is from an earlier curve")

    implied = quotes["forward"].isna() & quotes["discount"].notna() & quotes["spot"].notna()
    guessed = implied & quotes["dividends"].isna()
    if "is_call" in quotes and guessed.any():
        # Parity knows the dividends, so it is better than taking them as zero.
        has_parity = _has_parity(quotes) & quotes["given_iv"].isna()
        implied, guessed = implied & ~(guessed & has_parity), guessed & ~has_parity
    if implied.any():
        grown = quotes["spot"] * np.exp(-quotes["dividends"].fillna(0) * tau) / quotes["discount"]
        quotes["forward"] = quotes["forward"].mask(implied, grown)
    note("assumed", guessed.sum(), "rates but no forwards or dividend yields; dividends are zero")
    unused = quotes["forward"].isna() & quotes["dividends"].notna()
    note("ignored", unused.sum(), "a dividend yield gives no forward without a rate and a spot")
    return quotes.assign(no_dividends=guessed)


def _has_parity(chains: pd.DataFrame) -> pd.Series:
    """Whether a quote's expiry has, that day, some strike with both a call and a put."""
    expiry = [chains[name] for name in ("date", "underlying", "tau")]
    paired = chains["is_call"].groupby([*expiry, chains["strike"]]).transform("nunique") == 2
    return paired.groupby(expiry).transform("any")


def _typed(rows: list[tuple], columns: tuple[str, ...]) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=list(columns))
    return frame.astype({column: _DTYPES.get(column, "float64") for column in columns})
