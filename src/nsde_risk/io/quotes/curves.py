"""Zero and forward curves from files of their own, joined to quotes without looking ahead."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.expiries import days_to_expiry
from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.quotes.underlyings import underlying_names
from nsde_risk.io.quotes.units import rates_and_yields

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Dates, Floats

MAX_CURVE_AGE_DAYS = 7
"""A day without a curve takes the latest earlier one, if that is no older than this."""
_FORWARD_OVER_SPOT = (0.1, 10)
"""A forward curve that leaves this range is in another unit, such as forward points."""
_ZERO_KEY = "dataset.zero_curve"
_FORWARD_KEY = "dataset.forward_curve"


@dataclass(frozen=True, eq=False)
class Curves:
    """The points of all zero curves and of all forward curves, as ``read_curve`` returns them.

    Attributes:
        earlier_quotes: for a piece of a history, the quotes without forwards of its ``lead_in``.
    """

    zero: pd.DataFrame | None
    forward: pd.DataFrame | None
    earlier_quotes: pd.DataFrame | None = None

    @property
    def has_common_forward(self) -> bool:
        """Whether some forward curve names no underlying."""
        return self.forward is not None and bool((self.forward["underlying"] == "").any())

    def around(self, dates: Dates) -> Curves:
        """Return the curves with only the points that quotes of these increasing dates can use."""

        def cut(points: pd.DataFrame | None) -> pd.DataFrame | None:
            if points is None:
                return None
            is_recent = points["date"].between(dates[0] - MAX_CURVE_AGE_DAYS, dates[-1])
            # An underlying that has a curve of its own never takes the common one.
            is_first = ~points["underlying"].duplicated()
            return points[is_recent | is_first].reset_index(drop=True)

        return Curves(cut(self.zero), cut(self.forward))

    def lead_in(self, earlier: Dates, dates: Dates) -> Dates:
        """Return those ``earlier`` days whose forward curves the quotes of ``dates`` may take.

        An old forward curve is used with the spot of its own day. No day is needed if every
        underlying has a curve on each of the first ``dates``.
        """
        if self.forward is None:
            return earlier[:0]
        curves_a_day = self.forward.groupby("date")["underlying"].nunique()
        curve_days = curves_a_day.index.to_numpy("datetime64[D]")
        complete_days = curve_days[curves_a_day == self.forward["underlying"].nunique()]
        gaps = dates[~np.isin(dates, complete_days)]
        if not len(gaps):
            return earlier[:0]
        return earlier[(earlier >= gaps[0] - MAX_CURVE_AGE_DAYS) & np.isin(earlier, curve_days)]

    def discounts(self, quotes: pd.DataFrame, tau: Floats) -> tuple[Floats, int]:
        """Return each quote's discount factor, and how many took an earlier day's curve."""
        rates = np.empty(len(quotes))
        all_stale = 0
        for name, rows in quotes.groupby("underlying").indices.items():
            points = _points_of(self.zero, name, _ZERO_KEY)
            dates = quotes["date"].iloc[rows]
            rates[rows], stale = _interpolate(points, dates, tau[rows], _ZERO_KEY)
            all_stale += stale
        return np.exp(-rates * tau), all_stale

    def forwards(self, quotes: pd.DataFrame, tau: Floats) -> tuple[Floats, int]:
        """Return each quote's forward, and how many took an earlier day's curve.

        What is interpolated, and taken to a day without a curve, is the carry ln(F / S) / tau: an
        old forward beside a new spot would turn the day's move into carry.
        """
        rows_by_name = quotes.groupby("underlying").indices
        if self.has_common_forward:
            check_common_forward_curve(rows_by_name)
        forwards = np.empty(len(quotes))
        all_stale = 0
        for name, rows in rows_by_name.items():
            points = _points_of(self.forward, name, _FORWARD_KEY)
            spots = self._daily_spots(quotes.iloc[rows], points, name)
            ratio = points["value"] / spots.reindex(points["date"]).to_numpy()
            lowest, highest = _FORWARD_OVER_SPOT
            if ((ratio < lowest) | (ratio > highest)).any():
                raise InputError(
                    f"{_FORWARD_KEY} is not on the scale of the spot of {name}. Is it in points?"
                )
            carry_points = points.assign(value=np.log(ratio) / points["tau"]).dropna()
            dates = quotes["date"].iloc[rows]
            carry, stale = _interpolate(carry_points, dates, tau[rows], _FORWARD_KEY)
            forwards[rows] = spots.reindex(dates).to_numpy() * np.exp(carry * tau[rows])
            all_stale += stale
        return forwards, all_stale

    def _daily_spots(self, quotes: pd.DataFrame, points: pd.DataFrame, name: str) -> pd.Series:
        """Return one underlying's spot by date. A day without one takes its nearest forward."""
        quotes = quotes[["date", "spot"]]
        if self.earlier_quotes is not None:
            earlier = self.earlier_quotes[self.earlier_quotes.underlying == name]
            quotes = pd.concat([earlier[["date", "spot"]], quotes])
        spots = quotes.groupby("date")["spot"].median()
        nearest = points.sort_values("tau").groupby("date")["value"].first()
        spots = spots.fillna(nearest.reindex(spots.index))
        if spots.hasnans:
            date = spots.isna().idxmax()
            raise InputError(f"{_FORWARD_KEY} has no curve for {name} on {date:%Y-%m-%d}.")
        return spots


def check_common_forward_curve(underlyings: Collection[str]) -> None:
    """Refuse a forward curve that names no underlying, if several would take it."""
    if len(underlyings) > 1:
        raise InputError(
            f"{_FORWARD_KEY} needs an underlying column, since the quotes have several."
        )


def read_curve(fields: QuoteFields, role: str) -> pd.DataFrame:
    """Return the points of a curve whose values have the ``role`` of ``rate`` or ``forward``.

    The columns are ``date``, ``underlying`` (empty for all), ``tau`` in years, and ``value``.
    """
    if not fields.has(role):
        fields.lacks(role, f"the curve's {role}")
    dates = fields.dates()
    tau = days_to_expiry(fields, dates) / 365
    values = rates_and_yields(fields)[0] if role == "rate" else fields.levels(role)
    names = underlying_names(fields) if fields.has("underlying") else ""
    curve = pd.DataFrame({"date": dates, "underlying": names, "tau": tau, "value": values})
    has_time = tau > 0 if role == "forward" else tau >= 0
    usable = ~np.isnan(values) & has_time
    fields.note("curve", "dropped", "points without a value or time left", int((~usable).sum()))
    return curve[usable]


def _points_of(curve: pd.DataFrame, name: str, key: str) -> pd.DataFrame:
    """Return an underlying's own points, or else those that name no underlying."""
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
    """Return the values at ``tau`` on the latest curve not after each date, and how many are old.

    A curve is linear in tau, and flat beyond its ends.
    """
    points = points.drop_duplicates(["date", "tau", "value"]).sort_values(["date", "tau"])
    clashes = points[points.duplicated(["date", "tau"])]
    if len(clashes):
        point = clashes.iloc[0]
        raise InputError(
            f"{key} has two values for {point['tau'] * 365:g} days on {point['date']:%Y-%m-%d}."
        )
    quote_days = dates.to_numpy(dtype="datetime64[D]")
    curve_days, starts, counts = np.unique(
        points["date"].to_numpy(dtype="datetime64[D]"), return_index=True, return_counts=True
    )
    latest = np.searchsorted(curve_days, quote_days, side="right") - 1
    age = np.zeros(len(quote_days))
    if len(curve_days):
        age = (quote_days - curve_days[latest]).astype(np.int64)
    uncovered = (latest < 0) | (age > MAX_CURVE_AGE_DAYS)
    if uncovered.any():
        raise InputError(
            f"{key} has no curve on {quote_days[uncovered].min()} or in the {MAX_CURVE_AGE_DAYS} "
            "days before. Extend it, or leave those quotes out."
        )

    knots = points["tau"].to_numpy()
    values = points["value"].to_numpy()
    result = np.empty(len(tau))
    for number, rows in pd.Series(latest).groupby(latest).indices.items():
        curve = slice(starts[number], starts[number] + counts[number])
        result[rows] = np.interp(tau[rows], knots[curve], values[curve])
    return result, int((age > 0).sum())
