"""The sign and the size of each position of an export."""

import re

import numpy as np
import pandas as pd

from nsde_risk.io.books.export_table import ExportTable, listed_rows
from nsde_risk.io.contracts.known import facts_of
from nsde_risk.io.contracts.names import is_known_name
from nsde_risk.io.tables.text import quoted
from nsde_risk.numerics.arrays import Bools, Floats

US_MULTIPLIER = 100.0
"""The units of the underlying in a standard US option."""

_CONTRACT_HEADERS = ("contracts", "lots")
"""A quantity under one of these headers counts contracts, and never units of the underlying."""


def read_quantities(export: ExportTable, multiplier: Floats) -> Floats:
    """Return the (n,) contracts held, negative if short. ``multiplier`` is the file's, or NaN."""
    columns = export.columns
    if "long" in columns and "short" in columns:
        net = _long_less_short(export)
        if "quantity" not in columns:
            return net
        # A net position may include what was carried in, but an unsigned one must not pass.
        quantity = export.numbers("quantity", required=True)
        problem = "is positive, but the row is net short. Set columns.quantity='' to ignore it."
        export.table.refuse((quantity > 0) & (quantity == -net), columns["quantity"], problem)
    else:
        for role in ("long", "short"):  # alone, such a header means something else
            columns.pop(role, None)
    quantity = _in_contracts(export, export.numbers("quantity", required=True), multiplier)
    return _signed_by_side(export, quantity) if "side" in columns else quantity


def _long_less_short(export: ExportTable) -> Floats:
    """Return the net of the columns ``long`` and ``short``. The latter may have either sign."""
    bought = export.numbers("long")
    sold = export.numbers("short")
    export.table.refuse(bought < 0, export.columns["long"], "is negative.")
    if "quantity" not in export.columns:
        is_blank = np.isnan(bought) & np.isnan(sold)
        export.table.refuse(is_blank, export.columns["long"], "is missing.")
    return np.nan_to_num(bought) - np.abs(np.nan_to_num(sold))


def _signed_by_side(export: ExportTable, quantity: Floats) -> Floats:
    """Give the quantities the sign of their sides, which any signs of their own must agree with."""
    table = export.table
    sides = export.sides(export.columns["side"])
    problem = "is not one of long, buy, short or sell. To ignore the column, set columns.side=''."
    table.refuse(np.asarray(sides.isna()) & (quantity != 0), export.columns["side"], problem)

    is_short = np.asarray(sides == "short")
    column = export.columns["quantity"]
    table.refuse(~is_short & (quantity < 0), column, "is negative, but the side is long.")
    if (quantity < 0).any():
        problem = "is positive on the short side, though other short positions are negative."
        table.refuse(is_short & (quantity > 0), column, problem)
    return np.where(is_short, -np.abs(quantity), quantity)


def _in_contracts(export: ExportTable, quantity: Floats, multiplier: Floats) -> Floats:
    """Return the quantities in contracts, or refuse them if they may count units.

    Some brokers count units of the underlying, which the lot size must not multiply again.
    """
    if "quantity" in export.user_columns or export.header("quantity") in _CONTRACT_HEADERS:
        return quantity
    if "lots" in export.columns:
        return _reconciled_with_lots(export, quantity, multiplier)

    may_count_units = export.header("multiplier") == "lotsize" or export.header("quantity") in (
        "shares",
        "units",
    )
    has_lot_size = multiplier > 1
    if may_count_units and not (quantity[has_lot_size] % multiplier[has_lot_size]).any():
        column = export.columns["quantity"]
        problem = (
            "is a whole number of lots, so it may count units and not contracts. If it counts "
            f"contracts, set columns.quantity={quoted(column)}; if units, set "
            "columns.multiplier='' and multiplier=1."
        )
        export.table.refuse(has_lot_size & (quantity != 0), column, problem)
    return quantity


def _reconciled_with_lots(export: ExportTable, quantity: Floats, multiplier: Floats) -> Floats:
    """Return the contracts, where a column of lots shows whether the quantity counts units."""
    quantity_column = export.columns["quantity"]
    lots_column = export.columns["lots"]
    signed_lots = export.numbers("lots")
    lots = np.abs(signed_lots)
    in_contracts = np.isnan(lots) | np.isclose(np.abs(quantity), lots)
    in_units = ~in_contracts & np.isclose(np.abs(quantity), lots * multiplier)
    problem = (
        f"is neither {quoted(lots_column)} nor that times the multiplier. Set columns.quantity to "
        "the column that counts contracts."
    )
    export.table.refuse(~in_contracts & ~in_units, quantity_column, problem)
    if in_units.any():
        export.warn(
            f"{quoted(quantity_column)} counts units, so the contracts are {quoted(lots_column)}."
        )
    # Either column may be the one that carries the sign.
    is_short = (quantity < 0) | (signed_lots < 0)
    return np.where(is_short, -1, 1) * np.where(in_units, lots, np.abs(quantity))


def stated_multipliers(export: ExportTable) -> Floats:
    """Return the (n,) multipliers in the file's own column, or NaN where it has none."""
    if "multiplier" not in export.columns:
        return np.full(len(export.table), np.nan)
    return export.numbers("multiplier", positive=True)


def complete_multipliers(
    export: ExportTable,
    contracts: pd.DataFrame,
    stated: Floats,
    default: float | None,
    implied: Floats,
) -> Floats:
    """Return each row's multiplier, from the first source that has one, or else NaN.

    The sources are ``stated``, ``default``, the listed contract's standard size, and ``implied``.
    A holding of the underlying has a multiplier of one, unless another is stated.

    Args:
        stated: (n,) the file's own multipliers, or NaN.
        default: the user's setting ``multiplier``.
        implied: (n,) the multiplier that market values and prices show, or NaN.
    """
    table = export.table
    is_derivative = (contracts["type"] != "underlying").to_numpy()
    values = np.where(np.isnan(stated) & ~is_derivative, 1.0, stated)
    if default is not None:
        return np.where(np.isnan(values), default, values)

    lacking = np.isnan(values)
    usual = _usual_multipliers(export, contracts, lacking)
    contradicted = lacking & ~np.isnan(usual) & ~np.isnan(implied) & (usual != implied)
    if contradicted.any():
        first = contradicted.argmax()
        problem = (
            f"means a multiplier of {implied[first]:g}, but such a contract usually has "
            f"{usual[first]:g}. Say which is right with a multiplier column, or multiplier=..."
        )
        table.fail(contradicted, export.columns["value"], problem)
    for multipliers, source in (
        (usual, "options named by a symbol take their standard multiplier"),
        (implied, "market values and prices give a multiplier"),
    ):
        taken = np.isnan(values) & ~np.isnan(multipliers)
        for multiplier in np.unique(multipliers[taken]):
            rows = listed_rows(table.rows[taken & (multipliers == multiplier)])
            export.warn(f"{source} of {multiplier:g} ({rows}); multiplier=... sets another.")
        values = np.where(taken, multipliers, values)

    if (is_derivative & ~np.isnan(stated)).any():
        # Taking it as one would shrink the position a hundredfold, and nothing would show it.
        problem = "is missing, though other contracts have one. Fill it in, or set multiplier=..."
        table.refuse(np.isnan(values), export.columns["multiplier"], problem)
    return values


def _usual_multipliers(export: ExportTable, contracts: pd.DataFrame, lacking: Bools) -> Floats:
    """Return the standard multipliers of the ``lacking`` options that a symbol names, or NaN."""
    listed = contracts.assign(currency=export.currencies())[lacking & contracts["listed"]]
    usual = np.full(len(contracts), np.nan)
    for terms, rows in listed.groupby(["underlying", "root", "venue", "currency"]).groups.items():
        usual[rows] = _usual_multiplier(*terms)

    if export.header("quantity") in _CONTRACT_HEADERS:
        # India's lot sizes change too often for a table to know them.
        usual[contracts["venue"] == "india"] = np.nan

    # Without a column of underlyings, nothing tells an adjusted root from a ticker with a digit.
    numbered = [root for root in listed["root"].unique() if re.search(r"\d", root)]
    doubtful = contracts["root"].isin([root for root in numbered if not is_known_name(root)])
    doubtful &= lacking & (contracts["venue"] == "us") & ~contracts["adjusted"]
    problem = "has a root with a digit, as adjusted and mini contracts do. Give its multiplier."
    export.table.refuse(np.asarray(doubtful), _symbol_column(export), problem)
    return usual


def _usual_multiplier(underlying: str, root: str, venue: str, currency: str) -> float:
    """Return a listed option's standard multiplier; NaN if unknown, or in an unusual currency."""
    if venue == "india":  # where quantities count units, unless their header says lots
        return 1.0
    facts = facts_of(root).otherwise(facts_of(underlying))
    if facts.multiplier is not None:
        return facts.multiplier if currency in ("", facts.currency) else np.nan
    in_dollars = (currency or facts.currency) in ("", "USD")
    is_standard_us_option = venue == "us" and in_dollars and facts.kind != "future"
    return US_MULTIPLIER if is_standard_us_option else np.nan


def on_deliverables(export: ExportTable, positions: pd.DataFrame) -> pd.DataFrame:
    """Return the positions with each adjusted option restated as a standard one.

    An option that delivers D units for M times its strike K pays ``max(D S - M K, 0)`` if it is a
    call. That is a call at ``K M / D`` with a multiplier of D, and so too for a put.
    """
    adjusted = positions["adjusted"].to_numpy()
    units = np.full(len(positions), np.nan)
    if "deliverable" in export.columns:
        # Vendors describe a deliverable in words too, which is no fault in a standard contract.
        column = export.columns["deliverable"]
        is_number = export.words(column).str.fullmatch(r"[\d.]+").to_numpy()
        units[is_number] = export.table.only(is_number).numbers(column)
        export.table.refuse(units <= 0, column, "must be above zero.")
    problem = (
        "has an adjusted root, so it need not deliver what the standard contract does. If it "
        "delivers only the underlying, give the number of units in a column 'deliverable'."
    )
    export.table.refuse(adjusted & np.isnan(units), _symbol_column(export), problem)

    price_factor = np.where(positions["strike"].notna(), positions["multiplier"] / units, np.nan)
    restated = ~np.isnan(price_factor) & (adjusted | (price_factor != 1))
    if not restated.any():
        return positions
    export.warn(
        "options with another deliverable are restated as standard ones on that many units: "
        f"{listed_rows(export.table.rows[restated])}."
    )
    positions = positions.copy()
    for column in positions.columns.intersection(["strike", "book_price", "stated_price"]):
        positions.loc[restated, column] *= price_factor[restated]
    positions.loc[restated, "multiplier"] = units[restated]
    positions.loc[adjusted, "root"] = ""
    return positions


def _symbol_column(export: ExportTable) -> str:
    """Return the column to name in an error about a row's root."""
    roles = ("root", "contract", "underlying", "description")
    return next(export.columns[role] for role in roles if role in export.columns)
