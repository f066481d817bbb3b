"""The columns that surface quotes and listed quotes share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nsde_risk.io.quotes import units
from nsde_risk.io.quotes.fields import QuoteFields, Texts, repeated

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Dates, Floats

SAME_SCALE = (0.2, 5)
"""The range of a strike or a forward over the spot, in which both seem to share a unit."""
_DISCOUNT_RANGE = (0.01, 2)


def carry_columns(fields: QuoteFields, tau: Floats, spot: Floats) -> dict[str, Any]:
    """Return the ``forward``, ``discount`` and ``dividends`` (a yield) that the table gives."""
    rate, dividends = units.rates_and_yields(fields)
    forward = fields.levels("forward")
    discount = fields.levels("discount")
    check_scale(fields, "forward", forward, spot)
    lowest, highest = _DISCOUNT_RANGE
    is_absurd = (discount > highest) | (discount < lowest)
    fields.refuse(is_absurd, "discount", "is not a discount factor.")
    discount = np.where(np.isnan(discount), np.exp(-rate * tau), discount)
    return {"forward": forward, "discount": discount, "dividends": dividends}


def check_scale(fields: QuoteFields, role: str, values: Floats, spot: Floats) -> None:
    """Refuse a file whose strikes or forwards are in another unit than its spots.

    They would give plausible, wrong results.
    """
    ratio = values / spot
    if fields.format.is_settled or np.isnan(ratio).all():
        return
    median = np.median(ratio[~np.isnan(ratio)])
    lowest, highest = SAME_SCALE
    if not lowest < median < highest:
        problem = f"is not on the scale of the spot: the median ratio is {median:.3g}."
        if role == "strike":
            problem += " If it is relative to spot, set dataset.columns.moneyness to its name."
        fields.refuse((ratio <= lowest) | (ratio >= highest), role, problem)


def check_has_spot(fields: QuoteFields, spot: Floats) -> None:
    """Refuse a surface that has no column of spots, if nothing else has given them."""
    if not fields.has("spot") and np.isnan(spot).all():
        fields.lacks("spot", "the spot", "; for one day's quotes, set dataset.spot")


def quote_frame(
    fields: QuoteFields, dates: Dates, names: Texts, spot: Floats, others: dict[str, Any]
) -> pd.DataFrame:
    """Return a quote for each row, with these columns and its ``file``, ``row`` and ``time``."""
    table = fields.table
    market = {"date": dates.astype("datetime64[s]"), "underlying": names, "spot": spot}
    origin = {"file": repeated(table.name, len(table)), "row": table.rows, "time": fields.times()}
    return pd.DataFrame(market | others | origin, copy=False)
