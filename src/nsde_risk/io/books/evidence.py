"""The prices and market values that a book states, as evidence of how it is to be read.

A row's value is its quantity times its multiplier times its price. Any three of these therefore
check the fourth, whatever broker wrote them.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.books.export_table import ExportTable
from nsde_risk.numerics.arrays import Bools, Floats

COLUMNS = ("stated_price", "stated_value", "is_mark")
"""One unit's price, the position's value, and whether that price is the day's and not a cost."""

BEYOND_CURRENCIES = 1.8
"""A value in the account's currency differs from the local one by less, among the major ones."""

_USUAL_SIZES = np.outer(10.0 ** np.arange(7), [1, 2, 2.5, 5]).ravel()
"""The round multipliers that contracts usually have: 1, 2, 2.5, 5, 10, 20 and so on."""
_NEAR_USUAL_SIZE = 0.01
"""A ratio may miss one by this share, since a last price differs from the mark behind the value."""
_NEAR_WHOLE_SIZE = 1e-4
"""A ratio within this share of any other whole number counts as that multiplier."""
_LARGEST_WHOLE_SIZE = 500
"""That holds up to this size. Above it, too many numbers are near a whole one by chance."""
_MATERIAL = 0.01
"""A gap counts from this share of the book's gross value, since cheap options have old prices."""


def read_amounts(export: ExportTable, role: str) -> Floats:
    """Return a column of prices or values. TWS writes a C before a price that is the last close."""
    table = export.table
    column = export.columns[role]
    cells = table.cells[column]
    if cells.dtype.kind not in "iuf":
        texts = cells.astype("str").str.strip()
        is_close = texts.str.fullmatch(r"[Cc]\d[\d.,]*")
        if is_close.any():
            bare = cells.mask(is_close, texts.str[1:])
            table = replace(table, cells=table.cells.assign(**{column: bare}))
            export = replace(export, table=table)
    return export.numbers(role)


def read_figures(export: ExportTable, contracts: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return the (n,) ``COLUMNS`` of an export, NaN where it states nothing."""
    # Crypto exchanges give prices and values in coin.
    is_comparable = (contracts["venue"] != "crypto").to_numpy()
    figures = {}
    for role in ("price", "value"):
        amounts = np.full(len(export.table), np.nan)
        try:
            if role in export.columns:
                amounts = read_amounts(export, role)
        except InputError as error:
            export.warnings.append(f"The book's {role}s are not checked. {error}")
        # Brokers write zero where they have no figure.
        figures[f"stated_{role}"] = np.where(is_comparable & (amounts != 0), amounts, np.nan)
    figures["stated_price"] = np.abs(figures["stated_price"])
    may_be_cost = export.header("price") == "price" and "price" not in export.user_columns
    figures["is_mark"] = ~np.isnan(figures["stated_price"]) & (not may_be_cost)
    return figures


def implied_multipliers(positions: pd.DataFrame) -> Floats:
    """Return the (n,) multipliers that values and prices show, or NaN where they show none.

    It must be a size that a contract could have, and most of the options or futures on the
    underlying must show the same one.
    """
    ratios = _value_ratios(positions)
    if np.isnan(ratios).all():
        return ratios
    sizes = pd.Series(_nearest_multipliers(ratios), positions.index)
    family = [positions["underlying"], positions["strike"].isna(), positions["type"] == "future"]
    # If most of a family's rows show one size, that is their median.
    median = sizes.groupby(family).transform("median")
    agrees = (sizes == median).astype(float).mask(np.isnan(ratios))
    has_majority = agrees.groupby(family).transform("mean") > 0.5
    return np.asarray(median.where(has_majority), float)


def value_confirms_price(positions: pd.DataFrame) -> Bools:
    """Tell whether each row's value follows from its price, which is then no cost."""
    share = np.abs(_value_ratios(positions)) / positions["multiplier"].fillna(1.0).to_numpy()
    return np.asarray(np.abs(share - 1) <= _NEAR_USUAL_SIZE)


def contradictions(positions: pd.DataFrame) -> list[str]:
    """Return a warning for each way in which rows' own values speak against how they were read."""
    value = positions["stated_value"]
    if value.isna().all():
        return []
    multiplier = positions["multiplier"].fillna(1.0)
    worked_out = positions["quantity"] * multiplier * positions["stated_price"]
    # A future's value may be its notional, or only its gain.
    is_funded = positions["type"] != "future"

    size = _nearest_multipliers(np.abs(_value_ratios(positions)))
    shows_other_size = ~np.isnan(size) & (np.abs(size / multiplier - 1) > 2 * _NEAR_USUAL_SIZE)
    is_material = (value.abs() - worked_out.abs()).abs() > _MATERIAL * value[is_funded].abs().sum()
    is_far = factor_between(value, worked_out) > BEYOND_CURRENCIES
    differs = shows_other_size | (is_far & is_material & is_funded & positions["is_mark"])

    warnings = []
    if differs.any():
        first = differs.idxmax()
        row = positions.loc[first]
        warnings.append(
            f"{where(positions[differs])}: the book gives a value of {figure(value[first])}, but a "
            f"quantity of {figure(row['quantity'])}, a multiplier of {figure(multiplier[first])} "
            f"and its price of {figure(row['stated_price'])} make {figure(worked_out[first])}. "
            "Check the multiplier and the unit of the price. If the value is in another currency, "
            "set columns.value=''."
        )
    may_be_short = is_funded & (value < 0) & (positions["quantity"] > 0)
    if may_be_short.any():
        warnings.append(
            f"{where(positions[may_be_short])}: the position is read as long, but the book gives "
            f"it a value of {figure(value[may_be_short].iloc[0])}. If it is short, give it a "
            "negative quantity, or name the column of sides by columns.side."
        )
    return warnings


def factor_between(first: pd.Series, second: pd.Series) -> pd.Series:
    """Return how many times the larger of two amounts is the smaller, whatever their signs."""
    larger = np.maximum(first.abs(), second.abs())
    smaller = np.minimum(first.abs(), second.abs())
    return larger / smaller


def where(rows: pd.DataFrame) -> str:
    """Name the first of some positions, and count the others."""
    others = f" (and {len(rows) - 1:,} more like it)" if len(rows) > 1 else ""
    return f"{rows['file'].iloc[0]}, row {rows['row'].iloc[0]}{others}"


def figure(amount: float) -> str:
    """Write an amount with six significant digits, and a large one in whole units."""
    return f"{amount:,.0f}" if abs(amount) >= 1e5 else f"{amount:,.6g}"


def _value_ratios(positions: pd.DataFrame) -> Floats:
    """Return each row's value over its quantity and price, which should be its multiplier."""
    quantity = positions["quantity"].mask(positions["quantity"] == 0)
    return np.asarray(positions["stated_value"] / (quantity * positions["stated_price"]), float)


def _nearest_multipliers(ratios: Floats) -> Floats:
    """Return the multiplier that each ratio is, within rounding; NaN for one that is none."""
    sizes = np.full(len(ratios), np.nan)
    whole = np.round(ratios)
    is_whole = np.abs(ratios - whole) <= _NEAR_WHOLE_SIZE * whole
    is_whole &= (whole >= 1) & (whole <= _LARGEST_WHOLE_SIZE)
    sizes[is_whole] = whole[is_whole]
    for usual in _USUAL_SIZES:
        sizes[np.abs(ratios / usual - 1) <= _NEAR_USUAL_SIZE] = usual
    return sizes
