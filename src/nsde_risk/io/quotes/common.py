"""The columns that surface quotes and listed quotes share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nsde_risk.io.quotes import units
from nsde_risk.io.quotes.fields import Fields, repeated

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Floats


def carry_columns(fields: Fields, tau: Floats, spot: Floats) -> dict[str, Any]:
    rate, dividends = units.rates_and_yields(fields)
    forward, discount = fields.levels("forward"), fields.levels("discount")
    check_scale(fields, "forward", forward, spot)
    fields.refuse((discount > 2) | (discount < 0.01), "discount", "is not a discount factor.")
    discount = np.where(np.isnan(discount), np.exp(-rate * tau), discount)
    return {"forward": forward, "discount": discount, "dividends": dividends}


def check_scale(fields: Fields, role: str, values: Floats, spot: Floats) -> None:
    """Strikes or forwards in another unit than the spot would give plausible, wrong results."""
    ratio = values / spot
    known = ~np.isnan(ratio)
    if known.any() and not 0.2 < np.median(ratio[known]) < 5:
        advice = " If it is relative to spot, set dataset.columns.moneyness to its name."
        fields.refuse(
            (ratio <= 0.2) | (ratio >= 5),
            role,
            f"is not on the scale of the spot: the median ratio is {np.median(ratio[known]):.3g}."
            + (advice if role == "strike" else ""),
            doubt=True,
        )


def quote_frame(
    fields: Fields, dates: Any, names: Any, spot: Floats, rest: dict[str, Any]
) -> pd.DataFrame:
    table = fields.table
    keys = {"date": dates.astype("datetime64[s]"), "underlying": names, "spot": spot}
    origin = {"file": repeated(table.name, len(table)), "row": table.rows, "time": fields.times()}
    return pd.DataFrame(keys | rest | origin, copy=False)
