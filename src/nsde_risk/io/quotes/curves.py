"""Zero and forward curves from files of their own, joined to quotes without looking ahead."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.fields import Fields
from nsde_risk.io.quotes.units import rates_and_yields
from nsde_risk.io.tables.columns import Doubt

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Bools, Dates, Floats

MAX_CURVE_AGE_DAYS = 7
"""A day without a curve takes the latest earlier one, if that is no older than this."""


@dataclass(frozen=True, eq=False)
class Curves:
    """All points of the zero curves and of the forward curves, as from ``read_curve``."""

    zero: pd.DataFrame | None
    forward: pd.DataFrame | None

    def around(self, dates: Dates) -> Curves:
        """With only the points that quotes of these increasing dates can use."""

        def cut(points: pd.DataFrame | None) -> pd.DataFrame | None:
            if points is None:
                return None
            recent = points["date"].between(dates[0] - MAX_CURVE_AGE_DAYS, dates[-1])
            # An underlying that has a curve of its own never takes the common one.
            return points[recent | ~points["underlying"].duplicated()].reset_index(drop=True)

        return Curves(cut(self.zero), cut(self.forward))

    def may_begin(self, dates: Dates) -> Bools:
        """(T,) the days that can begin a piece: an old forward curve needs its own day's spot."""
        if self.forward is None:
            return np.ones(len(dates), bool)
        curves = self.forward.groupby("date")["underlying"].nunique()
        whole = curves.index[curves == self.forward["underlying"].nunique()]
        return np.isin(dates, whole.to_numpy("datetime64[D]"))


def read_curve(fields: Fields, role: str) -> pd.DataFrame:
    """Columns date, underlying (empty for all), tau and value, for a ``rate`` or a ``forward``."""
    if not fields.has(role):
        fields.lacks(role, f"the curve's {role}")
    dates = fields.dates()
    tau = fields.days(dates) / 365
    values = rates_and_yields(fields)[0] if role == "rate" else fields.levels(role)
    names = fields.underlyings() if fields.has("underlying") else ""
    curve = pd.DataFrame({"date": dates, "underlying": names, "tau": tau, "value": values})
    usable = ~np.isnan(values) & (tau > 0 if role == "forward" else tau >= 0)
    fields.note("curve", "dropped", "points without a value or time left", int((~usable).sum()))
    return curve[usable]


def apply_zero_curve(quotes: pd.DataFrame, tau: Floats, curve: pd.DataFrame) -> tuple[Floats, int]:
    """Each quote's discount factor, and the number of quotes that took an earlier day's curve."""
    rates, stale = np.empty(len(quotes)), 0
    for name, rows in quotes.groupby("underlying").indices.items():
        points = _points_of(curve, name, "dataset.zero_curve")
        dates = quotes["date"].iloc[rows]
        rates[rows], late = _interpolate(points, dates, tau[rows], "dataset.zero_curve")
        stale += late
    return np.exp(-rates * tau), stale


def apply_forward_curve(
    quotes: pd.DataFrame, tau: Floats, curve: pd.DataFrame
) -> tuple[Floats, int]:
    """Each quote's forward, and the number of quotes that took an earlier day's curve.

    What is interpolated, and carried to a day without a curve, is the carry ln(F / S) / tau: an
    old forward beside a new spot would turn the day's move into carry.
    """
    key = "dataset.forward_curve"
    groups = quotes.groupby("underlying").indices
    if len(groups) > 1 and (curve["underlying"] == "").any():
        raise InputError(f"{key} needs an underlying column, since the quotes have several.")
    forwards, stale = np.empty(len(quotes)), 0
    for name, rows in groups.items():
        points, dates = _points_of(curve, name, key), quotes["date"].iloc[rows]
        # On a day without a spot, the nearest forward serves as the origin.
        nearest = points.sort_values("tau").groupby("date")["value"].first()
        origin = quotes.iloc[rows].groupby("date")["spot"].median()
        origin = origin.fillna(nearest.reindex(origin.index))
        if origin.hasnans:
            raise InputError(f"{key} has no curve for {name} on {origin.isna().idxmax():%Y-%m-%d}.")
        ratio = points["value"] / origin.reindex(points["date"]).to_numpy()
        if ((ratio < 0.1) | (ratio > 10)).any():
            raise InputError(f"{key} is not on the scale of the spot of {name}. Is it in points?")
        carry = np.log(ratio) / points["tau"]
        carried, late = _interpolate(points.assign(value=carry).dropna(), dates, tau[rows], key)
        forwards[rows] = origin.reindex(dates).to_numpy() * np.exp(carried * tau[rows])
        stale += late
    return forwards, stale


def _points_of(curve: pd.DataFrame, name: str, key: str) -> pd.DataFrame:
    for label in (name, ""):
        points = curve[curve["underlying"] == label]
        if len(points):
            return points
    raise InputError(
        f"{key} has no curve for {name}. It must name the underlying as the quotes do."
    )


def _interpolate(
    points: pd.DataFrame, dates: pd.Series, tau: Floats, key: str
) -> tuple[Floats, int]:
    """Linear in tau and flat beyond the ends, on the latest curve not after each date."""
    points = points.drop_duplicates(["date", "tau", "value"]).sort_values(["date", "tau"])
    if (clash := points.duplicated(["date", "tau"])).any():
        point = points[clash].iloc[0]
        raise InputError(
            f"{key} has two values for {point['tau'] * 365:g} days on {point['date']:%Y-%m-%d}."
        )
    wanted = dates.to_numpy(dtype="datetime64[D]")
    days, starts, counts = np.unique(
        points["date"].to_numpy(dtype="datetime64[D]"), return_index=True, return_counts=True
    )
    day = np.searchsorted(days, wanted, side="right") - 1
    age = (wanted - days[day]).astype(np.int64) if len(days) else np.zeros(len(wanted))
    if (uncovered := (day < 0) | (age > MAX_CURVE_AGE_DAYS)).any():
        raise (Doubt if "forward" in key else InputError)(
            f"{key} has no curve on {wanted[uncovered].min()} or in the {MAX_CURVE_AGE_DAYS} days "
            "before. Extend it, or leave those quotes out."
        )
    knots, values, result = points["tau"].to_numpy(), points["value"].to_numpy(), np.empty(len(tau))
    for number, rows in pd.Series(day).groupby(day).indices.items():
        curve = slice(starts[number], starts[number] + counts[number])
        result[rows] = np.interp(tau[rows], knots[curve], values[curve])
    return result, int((age > 0).sum())
