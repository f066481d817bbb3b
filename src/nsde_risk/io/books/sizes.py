"""The sign and the size of each position of an export."""

import numpy as np
import pandas as pd

from nsde_risk.io.books.export import Export, listed_rows
from nsde_risk.io.tables.text import keyword, quoted
from nsde_risk.numerics.arrays import Floats

US_MULTIPLIER = 100.0


def read_quantities(export: Export, multiplier: Floats) -> Floats:
    """Contracts held, negative if short. ``multiplier`` is the file's own, or NaN."""
    table, columns = export.table, export.columns
    if "long" in columns and "short" in columns:
        bought, sold = export.numbers("long"), export.numbers("short")
        table.refuse(bought < 0, columns["long"], "is negative.")
        net = np.nan_to_num(bought) - np.abs(np.nan_to_num(sold))
        if "quantity" not in columns:
            table.refuse(np.isnan(bought) & np.isnan(sold), columns["long"], "is missing.")
            return net
        # A net position may include what was carried in, but an unsigned one must not pass.
        quantity = export.numbers("quantity", required=True)
        problem = "is positive, but the row is net short. Set columns.quantity='' to ignore it."
        table.refuse((quantity > 0) & (quantity == -net), columns["quantity"], problem)
    else:
        for role in ("long", "short"):  # alone, it is something else
            columns.pop(role, None)
    quantity = _in_contracts(export, export.numbers("quantity", required=True), multiplier)
    if "side" not in columns:
        return quantity
    sides = export.sides(columns["side"])
    problem = "is not one of long, buy, short or sell. To ignore the column, set columns.side=''."
    table.refuse(np.asarray(sides.isna()) & (quantity != 0), columns["side"], problem)
    short = np.asarray(sides == "short")
    column = columns["quantity"]
    table.refuse(~short & (quantity < 0), column, "is negative, but the side is long.")
    if (quantity < 0).any():
        problem = "is positive on the short side, though other short positions are negative."
        table.refuse(short & (quantity > 0), column, problem)
    return np.where(short, -np.abs(quantity), quantity)


def _in_contracts(export: Export, quantity: Floats, multiplier: Floats) -> Floats:
    """Some brokers count units of the underlying, which the lot size must not multiply again."""
    table, column = export.table, export.columns["quantity"]
    if "quantity" in export.given or keyword(column) in ("contracts", "lots"):
        return quantity
    if "lots" in export.columns:
        lots, other = np.abs(export.numbers("lots")), export.columns["lots"]
        same = np.isnan(lots) | np.isclose(np.abs(quantity), lots)
        in_units = ~same & np.isclose(np.abs(quantity), lots * multiplier)
        problem = (
            f"is neither {quoted(other)} nor that times the multiplier. Set columns.quantity to "
            "the column that counts contracts."
        )
        table.refuse(~same & ~in_units, column, problem)
        if in_units.any():
            export.warn(f"{quoted(column)} counts units, so the contracts are {quoted(other)}.")
        # Either column may be the one that carries the sign.
        short = (quantity < 0) | (export.numbers("lots") < 0)
        return np.where(short, -1, 1) * np.where(in_units, lots, np.abs(quantity))
    sized = multiplier > 1
    by_lot = keyword(export.columns.get("multiplier", "")) == "lotsize"
    counts_units = keyword(column) in ("shares", "units")
    if (by_lot or counts_units) and not (quantity[sized] % multiplier[sized]).any():
        problem = (
            "is a whole number of lots, so it may count units and not contracts. If it counts "
            f"contracts, set columns.quantity={quoted(column)}; if units, set "
            "columns.multiplier='' and multiplier=1."
        )
        table.refuse(sized & (quantity != 0), column, problem)
    return quantity


def stated_multipliers(export: Export) -> Floats:
    """NaN where the file has none."""
    if "multiplier" not in export.columns:
        return np.full(len(export.table), np.nan)
    return export.numbers("multiplier", positive=True)


def complete_multipliers(
    export: Export, contracts: pd.DataFrame, stated: Floats, default: float | None
) -> Floats:
    """The file's, else ``default``, else the venue's standard. NaN for a contract with none."""
    table, derivative = export.table, (contracts["type"] != "underlying").to_numpy()
    values = np.where(np.isnan(stated) & ~derivative, 1.0, stated)
    if default is not None:
        return np.where(np.isnan(values), default, values)
    name = export.columns.get("contract") or export.columns["underlying"]
    in_dollars = export.currencies().isin(["", "USD"])
    listed = np.isnan(values) & np.asarray((contracts["venue"] == "us") & in_dollars)
    problem = "has a root with a digit, as adjusted and mini contracts do. Give its multiplier."
    table.refuse(listed & np.asarray(contracts["root"].str.contains(r"\d")), name, problem)
    if listed.any():
        export.warn(
            f"options named by a US symbol take the standard multiplier of {US_MULTIPLIER:g} "
            f"({listed_rows(table.rows[listed])}); multiplier=... sets another."
        )
    values = np.where(listed, US_MULTIPLIER, values)
    if (derivative & ~np.isnan(stated)).any():
        # Taking it as one would shrink the position a hundredfold, and nothing would show it.
        problem = "is missing, though other contracts have one. Fill it in, or set multiplier=..."
        table.refuse(np.isnan(values), export.columns["multiplier"], problem)
    return values
