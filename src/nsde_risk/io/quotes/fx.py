"""Smiles quoted at labels: ATM with risk reversals and butterflies, or the likes of 25P."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.quotes import layouts, units
from nsde_risk.io.quotes.checks.log import refuse
from nsde_risk.io.quotes.common import carry_columns, quote_frame
from nsde_risk.io.quotes.fields import Fields

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Floats

_SMILE = ["date", "underlying", "days", "time", "smile"]


def parse_labelled(fields: Fields) -> pd.DataFrame:
    """As ``parse_surface``. A wing is ``ATM + BF +/- RR / 2``: the butterfly is the smile's own."""
    if fields.settings.delta_convention is None:
        raise InputError(
            f"{fields.table.name} quotes volatilities at labels such as 25P or 25D RR, whose "
            "strikes depend on the market's delta. Set dataset.delta_convention to spot or "
            "forward, or to spot_pa or forward_pa if it is premium-adjusted."
        )
    if fields.has("days", "tau", "tenor"):
        fields.columns.pop("expiry", None)
    dates, names = fields.dates(), fields.underlyings()
    days, spot = fields.days(dates), fields.spots(dates, names)
    if not fields.has("spot") and np.isnan(spot).all():
        fields.lacks("spot", "the spot", "; for one day's quotes, set dataset.spot")
    columns = {"days": days, "moneyness": np.nan, "strike": np.nan}
    rows = quote_frame(
        fields, dates, names, spot, columns | carry_columns(fields, days / 365, spot)
    )
    quotes = _by_row(fields, rows) if fields.has("label") else _by_column(fields, rows)
    quotes = pd.concat([quotes[~quotes.kind.isin(["rr", "bf"])], *_wings(fields, quotes)])
    signed = quotes.pop("size") * quotes.pop("kind").map({"atm": 0, "c": 1, "p": -1})
    delta = np.round(signed.mask(signed < 0, 1 + signed).mask(signed == 0, 0.5), 12)
    quotes = quotes.assign(signed_delta=signed, delta=delta)
    quotes["convention"] = fields.settings.delta_convention
    return quotes.sort_values(["row", "delta"], kind="stable")


def _unit(fields: Fields, rows: pd.DataFrame, outright: np.ndarray) -> float:
    """What the outright volatilities are multiplied by. Spreads are too small to show it."""
    view = replace(fields, table=fields.table.only(outright))
    given = view.numbers("iv", percent=True)
    read = units.volatilities(view, rows.date.to_numpy()[outright], rows.underlying.array[outright])
    return 0.01 if (read < given / 2).any() else 1.0


def _by_column(fields: Fields, rows: pd.DataFrame) -> pd.DataFrame:
    points = {c: point for c in fields.table.cells if (point := layouts.labelled_point(c))}
    outright = [c for c, (kind, _) in points.items() if kind not in ("rr", "bf")]
    if not outright:
        raise InputError(f"{fields.table.name} has risk reversals, but no column 'ATM'.")
    everything = np.ones(len(rows), bool)
    unit = _unit(replace(fields, columns={"iv": outright[0]}), rows, everything)

    def values(column: str) -> Floats:
        signed = fields.table.in_percent(column, header=False)
        return fields.table.numbers(column, percent=True) * (0.01 if signed else unit)

    parts = [
        rows.assign(
            kind=kind,
            size=size,
            atm_label=layouts.atm_convention(column),
            iv=values(column),
            smile=rows.row,
        )
        for column, (kind, size) in points.items()
    ]
    return pd.concat(parts, ignore_index=True)


def _by_row(fields: Fields, rows: pd.DataFrame) -> pd.DataFrame:
    if not fields.has("iv"):
        fields.lacks("iv", "the implied volatility (iv)")
    codes, labels = pd.factorize(fields.table.labels(fields.columns["label"]))
    found = [layouts.labelled_point(label) or ("", np.nan) for label in labels]
    kind, size = (np.array(part)[codes] for part in zip(*found, strict=True))
    fields.refuse(kind == "", "label", "is not a label such as ATM, 25P, 10C, 25RR or 25BF.")
    outright = ~np.isin(kind, ("rr", "bf"))
    fields.refuse(~outright & ~outright.any(), "label", "needs rows labelled ATM beside it.")
    iv = fields.numbers("iv", percent=True) * _unit(fields, rows, outright)
    atm_label = np.array([layouts.atm_convention(label) for label in labels])[codes]
    quotes = rows.assign(kind=kind, size=size, atm_label=atm_label, iv=iv)
    again = quotes.groupby([*_SMILE[:-1], "kind", "size"], dropna=False).cumcount()
    return quotes.assign(smile=again)


def _wings(fields: Fields, quotes: pd.DataFrame) -> list[pd.DataFrame]:
    """The calls and the puts behind the risk reversals."""
    atm, reversal, fly = (quotes[quotes.kind == kind] for kind in ("atm", "rr", "bf"))
    point = [*_SMILE, "size"]
    both = pd.concat([reversal, fly])
    problem = "a risk reversal and a butterfly of one delta need each other, and an ATM quote."
    refuse(both[~both.duplicated(point, keep=False)], problem)
    wings = reversal.merge(fly[[*point, "iv"]].rename(columns={"iv": "fly"}), on=point)
    level = atm[[*_SMILE, "iv"]].rename(columns={"iv": "atm"}).assign(found=True)
    wings = wings.merge(level, on=_SMILE, how="left")
    refuse(wings[wings.pop("found").isna()], problem)
    middle = wings.pop("atm") + wings.pop("fly")
    problem = "the risk reversal or butterfly is too large for the ATM quote. Give them one unit."
    refuse(wings[middle < wings.iv.abs() * 0.75], problem)
    detail = "butterflies are read as smile strangles, not as brokers' one-volatility strangles"
    fields.note("butterfly", "assumed", detail, len(wings))
    return [wings.assign(kind=k, iv=middle + w * wings.iv / 2) for k, w in (("c", 1), ("p", -1))]
