"""Read surface histories and listed chains, in any supported layout, as ``Quotes``."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.accounts import Account, FileAccount, conclude
from nsde_risk.io.quotes.chains import kind_of, parse_chain, price_volatilities
from nsde_risk.io.quotes.checks.files import daily_levels
from nsde_risk.io.quotes.checks.log import Log
from nsde_risk.io.quotes.checks.moments import Separator, one_moment
from nsde_risk.io.quotes.checks.scale import on_one_scale
from nsde_risk.io.quotes.checks.stale import without_stale
from nsde_risk.io.quotes.curves import Curves, apply_forward_curve, apply_zero_curve, read_curve
from nsde_risk.io.quotes.deltas import place_deltas
from nsde_risk.io.quotes.fields import Fields
from nsde_risk.io.quotes.roles import assigned, named_curves, wanted
from nsde_risk.io.quotes.schema import CHAIN_COLUMNS, SURFACE_COLUMNS, Quotes, typed
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.quotes.surfaces import parse_surface
from nsde_risk.io.tables.blocks import tables_with
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.sources import Source, list_source, read_part, read_tables, refuse_empty

logger = logging.getLogger(__name__)

_MAX_WARNINGS = 20
# Absurd magnitudes overflow to infinity, which the range checks then refuse.
_unchecked = np.errstate(over="ignore", invalid="ignore", divide="ignore")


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
    report(quotes.quality, warnings)
    return quotes


def report(quality: pd.DataFrame, warnings: Sequence[str]) -> None:
    """Log the first of the findings."""
    for warning in warnings[:_MAX_WARNINGS]:
        logger.warning("%s", warning)
    if len(warnings) > _MAX_WARNINGS:
        logger.warning("%d more findings are in the quality table.", len(warnings) - _MAX_WARNINGS)
    for detail in quality.detail.head(10):
        logger.info("%s", detail)


def interpret(
    files: dict[str, list[Fields]], source: Source, settings: ReadSettings, *, dated: bool
) -> tuple[Quotes, list[str]]:
    """The quotes of classified ``files``, and the warnings about them."""
    curves, of_curves = read_curves(files)
    rest = curves, settings, separator_in(source, settings), sum(map(len, files.values())) > 1
    surfaces, of_surfaces = read_surfaces(files["surface"], *rest)
    chains, of_chains = read_chains(files["chain"], *rest, dated=dated)
    quality, styles, warnings = conclude([of_surfaces, of_chains, of_curves], settings)
    return Quotes(surfaces, chains, quality, styles, settings.max_repair), warnings


@_unchecked
def read_curves(files: dict[str, list[Fields]]) -> tuple[Curves, Account]:
    """The curves among classified ``files``."""
    zero, forward = files["zero curve"], files["forward curve"]
    points = (
        pd.concat([read_curve(fields, role) for fields in kind], ignore_index=True)
        if kind
        else None
        for kind, role in ((zero, "rate"), (forward, "forward"))
    )
    curves = Curves(*points)
    # One file can be named as both curves.
    return curves, Account({str(n): FileAccount.of(f) for n, f in enumerate(zero + forward)})


@_unchecked
def read_surfaces(
    files: Sequence[Fields],
    curves: Curves,
    settings: ReadSettings,
    separator: Separator,
    several: bool,
) -> tuple[pd.DataFrame, Account]:
    """The frame of ``Quotes.surfaces``; ``several`` says that the input has several tables."""
    if not files:
        return typed([], SURFACE_COLUMNS), Account()
    parts, log = [parse_surface(fields) for fields in files], Log()
    quotes = one_moment(pd.concat(parts, ignore_index=True), settings.repeats, separator, log)
    quotes = place_deltas(_with_carry(quotes, curves, log), settings.atm_convention, log)
    return quotes[list(SURFACE_COLUMNS)], _account(files, parts, quotes, log, several)


@_unchecked
def read_chains(
    files: Sequence[Fields],
    curves: Curves,
    settings: ReadSettings,
    separator: Separator,
    several: bool = True,
    *,
    dated: bool = True,
    log: Log | None = None,
) -> tuple[pd.DataFrame, Account]:
    """The frame of ``Quotes.chains``, from tables that have all the rows of their days."""
    if not files:
        return typed([], CHAIN_COLUMNS), Account()
    parts, log = [parse_chain(fields, dated=dated) for fields in files], log or Log()
    quotes = one_moment(pd.concat(parts, ignore_index=True), settings.repeats, separator, log)
    if len(quotes):
        quotes = without_stale(*on_one_scale(quotes, settings, log), log)
    quotes = price_volatilities(_with_carry(quotes, curves, log), log)
    return quotes[list(CHAIN_COLUMNS)], _account(files, parts, quotes, log, several)


def _account(
    files: Sequence[Fields],
    parts: Sequence[pd.DataFrame],
    quotes: pd.DataFrame,
    log: Log,
    several: bool,
) -> Account:
    accounts = {}
    for fields, part in zip(files, parts, strict=True):
        accounts[fields.table.name] = FileAccount.of(fields, part)
        log.readings |= {(fields.table.name, what): v for what, v in fields.readings().items()}
    return Account(accounts, log, daily_levels(quotes) if several else None)


def separator_in(source: Source, settings: ReadSettings) -> Separator:
    """Finds the column of fewest values, among those without a role, that tells rows apart."""

    def tables(day: pd.DataFrame) -> Iterator[Table]:
        how, files = (
            (wanted(settings, all_columns=True), settings.parse_options()),
            day.file.unique(),
        )
        for part in list_source(source):
            if not isinstance(part, Path):
                yield from read_part(part, *how)
            elif own := [name for name in files if name.startswith(str(part))]:
                yield from tables_with(day.row[day.file.isin(own)].to_numpy(), part, *how)

    def separator(day: pd.DataFrame) -> str | None:
        found = {}
        for table in tables(day):
            rows = day[day.file == table.name]
            used = assigned(table, settings, strict=False).columns.values()
            for column in table.cells.columns.difference(list(used)) if len(rows) else []:
                cells = table.cells.loc[rows.row, column].astype("str").to_numpy()
                values = rows.assign(value=cells)
                one_spot = values.groupby("value").spot.nunique().max() <= 1
                if (
                    1 < values.value.nunique() <= len(rows) / 3
                    and one_spot
                    and not values.duplicated(["contract", "value"]).any()
                ):
                    found[column] = values.value.nunique()
        return min(found, key=found.__getitem__, default=None)

    return separator


def read_rows(source: Source, settings: ReadSettings | None = None) -> pd.DataFrame:
    """The user's own rows with all their columns, indexed by the (file, row) of ``Quotes``."""
    settings = settings or ReadSettings()
    curve_files = {table.name for _, table in named_curves(settings)}
    rows = {
        table.name: table.as_written()
        for table in read_tables(
            source, wanted(settings, all_columns=True), settings.parse_options()
        )
        if table.name not in curve_files and "curve" not in kind_of(assigned(table, settings))
    }
    if not rows:
        raise InputError("The input holds curves, but no option quotes.")
    return pd.concat(rows, names=["file", "row"])


def classify(source: Source, settings: ReadSettings) -> dict[str, list[Fields]]:
    """The tables of ``source`` and the named curves, with their roles, by ``kind_of``."""
    return by_kind(read_tables(source, wanted(settings), settings.parse_options()), settings)


def by_kind(
    tables: Sequence[Table], settings: ReadSettings, *, has_chains: bool = False
) -> dict[str, list[Fields]]:
    """As ``classify``. With ``has_chains``, the input has chains besides ``tables``."""
    if not has_chains:
        refuse_empty(tables)
    files: dict[str, list[Fields]] = defaultdict(list)
    named = named_curves(settings)
    for kind, table in named:
        if len(table):
            files[kind].append(assigned(table, settings, strict=False))
    curve_files = {table.name for _, table in named} - {"data frame"}
    for table in tables:
        if not len(table):
            logger.warning("%s has no rows of data.", table.name)
        elif table.name not in curve_files:
            fields = assigned(table, settings)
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


def _with_carry(quotes: pd.DataFrame, curves: Curves, log: Log) -> pd.DataFrame:
    """With forwards and discounts from the curves where the files gave none."""
    tau = (quotes["tau"] if "tau" in quotes else quotes["days"] / 365).to_numpy()
    note = partial(log.note, "carry")
    for column, points, apply in (
        ("discount", curves.zero, apply_zero_curve),
        ("forward", curves.forward, apply_forward_curve),
    ):
        lacking = quotes[column].isna().to_numpy()
        if points is not None and lacking.any():
            values, stale = apply(quotes[lacking], tau[lacking], points)
            quotes.loc[lacking, column] = values
            if column == "forward" and (points["underlying"] == "").any():
                log.readings["", "whose forward curve it is"] = quotes.underlying[lacking].iloc[0]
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
