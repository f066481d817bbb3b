"""The sign and the size of each position of an export."""

import re

import numpy as np
import pandas as pd

from nsde_risk.io.books.export import Export, listed_rows
from nsde_risk.io.contracts.known import facts_of
from nsde_risk.io.contracts.names import is_known_name
from nsde_risk.io.tables.text import keyword, quoted
from nsde_risk.numerics.arrays import Bools, Floats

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
    export: Export, contracts: pd.DataFrame, stated: Floats, default: float | None, implied: Floats
) -> Floats:
    """The file's, else ``default``, else the listed contract's, else the ``implied`` one, or NaN.

    Args:
        implied: (n,) the multiplier that market values and prices show, or NaN.
    """
    table, derivative = export.table, (contracts["type"] != "underlying").to_numpy()
    values = np.where(np.isnan(stated) & ~derivative, 1.0, stated)
    if default is not None:
        return np.where(np.isnan(values), default, values)

    lacking = np.isnan(values)
    usual = _usual_multipliers(export, contracts, lacking)
    contradicted = lacking & ~np.isnan(usual + implied) & (usual != implied)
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

    if (derivative & ~np.isnan(stated)).any():
        # Taking it as one would shrink the position a hundredfold, and nothing would show it.
        problem = "is missing, though other contracts have one. Fill it in, or set multiplier=..."
        table.refuse(np.isnan(values), export.columns["multiplier"], problem)
    return values


def _usual_multipliers(export: Export, contracts: pd.DataFrame, lacking: Bools) -> Floats:
    """Of the options that a symbol names, in their usual currency; NaN for any other row."""
    listed = contracts.assign(currency=export.currencies())[lacking & contracts["listed"]]
    usual = np.full(len(contracts), np.nan)
    for terms, rows in listed.groupby(["underlying", "root", "venue", "currency"]).groups.items():
        usual[rows] = _usual_multiplier(*terms)

    if keyword(export.columns.get("quantity", "")) in ("contracts", "lots"):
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
    if venue == "india":  # where quantities count units, unless their header says lots
        return 1.0
    facts = facts_of(root).otherwise(facts_of(underlying))
    if facts.multiplier is not None:
        return facts.multiplier if currency in ("", facts.currency) else np.nan
    in_dollars = (currency or facts.currency) in ("", "USD")
    return US_MULTIPLIER if venue == "us" and in_dollars and facts.kind != "future" else np.nan


def on_deliverables(export: Export, positions: pd.DataFrame) -> pd.DataFrame:
    """Return the positions with each adjusted option restated as a standard one.

    An option that delivers D units for M times its strike K pays ``max(D S - M K, 0)`` if it is a
    call. That is a call at ``K M / D`` with a multiplier of D, and so too for a put.
    """
    adjusted = positions["adjusted"].to_numpy()
    units = np.full(len(positions), np.nan)
    if "deliverable" in export.columns:
        # Vendors describe a deliverable in words too, which is no fault in a standard contract.
        is_number = export.words(export.columns["deliverable"]).str.fullmatch(r"[\d.]+").to_numpy()
        units[is_number] = export.table.only(is_number).numbers(export.columns["deliverable"])
        export.table.refuse(units <= 0, export.columns["deliverable"], "must be above zero.")
    problem = (
        "has an adjusted root, so it need not deliver what the standard contract does. If it "
        "delivers only the underlying, give the number of units in a column 'deliverable'."
    )
    export.table.refuse(adjusted & np.isnan(units), _symbol_column(export), problem)

    shares = np.where(positions["strike"].notna(), positions["multiplier"] / units, np.nan)
    restated = ~np.isnan(shares) & (adjusted | (shares != 1))
    if not restated.any():
        return positions
    export.warn(
        "options with another deliverable are restated as standard ones on that many units: "
        f"{listed_rows(export.table.rows[restated])}."
    )
    positions = positions.copy()
    for column in positions.columns.intersection(["strike", "book_price", "stated_price"]):
        positions.loc[restated, column] *= shares[restated]
    positions.loc[restated, "multiplier"] = units[restated]
    positions.loc[adjusted, "root"] = ""
    return positions


def _symbol_column(export: Export) -> str:
    roles = ("root", "contract", "underlying", "description")
    return next(export.columns[role] for role in roles if role in export.columns)
