"""Smiles quoted at labels: ATM with risk reversals and butterflies, or the likes of 25P."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.quotes import layouts, units
from nsde_risk.io.quotes.checks.log import refuse
from nsde_risk.io.quotes.common import carry_columns, check_has_spot, quote_frame
from nsde_risk.io.quotes.expiries import days_to_expiry
from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.quotes.underlyings import underlying_names

_EXPIRY = ["date", "underlying", "days", "time"]
_SMILE = [*_EXPIRY, "smile"]
"""The columns that tell smiles apart. ``smile`` numbers those of an expiry that is repeated."""
_SPREADS = ("rr", "bf")
"""The kinds of label that quote a difference of volatilities: risk reversals and butterflies."""
_LEAST_MIDDLE_OVER_REVERSAL = 0.75
"""If ATM plus butterfly is less than this share of the risk reversal, their units differ."""


def parse_labelled(fields: QuoteFields) -> pd.DataFrame:
    """Return the quotes of a table of labels, with the columns that ``parse_surface`` gives.

    A wing is ``ATM + BF +/- RR / 2``, so the butterfly is the smile's own and not a broker's.
    """
    if fields.settings.delta_convention is None:
        raise InputError(
            f"{fields.table.name} quotes volatilities at labels such as 25P or 25D RR, whose "
            "strikes depend on the market's delta. Set dataset.delta_convention to spot or "
            "forward, or to spot_pa or forward_pa if it is premium-adjusted."
        )
    if fields.has("days", "tau", "tenor"):
        fields.columns.pop("expiry", None)
    dates = fields.dates()
    names = underlying_names(fields)
    days = days_to_expiry(fields, dates)
    spot = fields.spots(dates, names)
    check_has_spot(fields, spot)
    columns = {"days": days, "moneyness": np.nan, "strike": np.nan}
    columns |= carry_columns(fields, days / 365, spot)
    rows = quote_frame(fields, dates, names, spot, columns)

    read_labels = _labels_in_rows if fields.has("label") else _labels_in_header
    quotes = read_labels(fields, rows)
    quotes = pd.concat([quotes[~quotes.kind.isin(_SPREADS)], *_wings(fields, quotes)])
    signed_delta = quotes.pop("size") * quotes.pop("kind").map({"atm": 0, "c": 1, "p": -1})
    call_delta = signed_delta.mask(signed_delta < 0, 1 + signed_delta).mask(signed_delta == 0, 0.5)
    quotes = quotes.assign(signed_delta=signed_delta, delta=np.round(call_delta, 12))
    quotes["convention"] = fields.settings.delta_convention
    return quotes.sort_values(["row", "delta"], kind="stable")


def _unit_factor(fields: QuoteFields, rows: pd.DataFrame, is_outright: np.ndarray) -> float:
    """Return what turns the outright volatilities into fractions. Spreads are too small to tell."""
    view = replace(fields, table=fields.table.only(is_outright))
    as_written = view.numbers("iv", percent=True)
    dates = rows.date.to_numpy()[is_outright]
    as_fractions = units.volatilities(view, dates, rows.underlying.array[is_outright])
    return 0.01 if (as_fractions < as_written / 2).any() else 1.0


def _labels_in_header(fields: QuoteFields, rows: pd.DataFrame) -> pd.DataFrame:
    """Return a quote for each row and labelled column, with its ``kind``, ``size`` and ``iv``."""
    table = fields.table
    labelled = {column: layouts.labelled_point(column) for column in table.cells}
    points = {column: point for column, point in labelled.items() if point}
    outright = [column for column, (kind, _) in points.items() if kind not in _SPREADS]
    if not outright:
        raise InputError(f"{table.name} has risk reversals, but no column 'ATM'.")
    every_row = np.ones(len(rows), bool)
    usual_factor = _unit_factor(units.with_iv_column(fields, outright[0]), rows, every_row)

    parts = []
    for column, (kind, size) in points.items():
        factor = 0.01 if table.in_percent(column, header=False) else usual_factor
        iv = table.numbers(column, percent=True) * factor
        atm_label = layouts.atm_convention(column)
        parts.append(rows.assign(kind=kind, size=size, atm_label=atm_label, iv=iv, smile=rows.row))
    return pd.concat(parts, ignore_index=True)


def _labels_in_rows(fields: QuoteFields, rows: pd.DataFrame) -> pd.DataFrame:
    """Return a quote for each row, with the ``kind`` and ``size`` of its label, and its ``iv``."""
    if not fields.has("iv"):
        fields.lacks("iv", "the implied volatility (iv)")
    codes, labels = pd.factorize(fields.table.labels(fields.columns["label"]))
    points = [layouts.labelled_point(label) or ("", np.nan) for label in labels]
    kinds = np.array([kind for kind, _ in points])[codes]
    sizes = np.array([size for _, size in points])[codes]
    fields.refuse(kinds == "", "label", "is not a label such as ATM, 25P, 10C, 25RR or 25BF.")
    is_outright = ~np.isin(kinds, _SPREADS)
    if not is_outright.any():
        fields.refuse(~is_outright, "label", "needs rows labelled ATM beside it.")

    iv = fields.numbers("iv", percent=True) * _unit_factor(fields, rows, is_outright)
    atm_label = np.array([layouts.atm_convention(label) for label in labels])[codes]
    quotes = rows.assign(kind=kinds, size=sizes, atm_label=atm_label, iv=iv)
    repetition = quotes.groupby([*_EXPIRY, "kind", "size"], dropna=False).cumcount()
    return quotes.assign(smile=repetition)


def _wings(fields: QuoteFields, quotes: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the calls and the puts behind the risk reversals."""
    atm = quotes[quotes.kind == "atm"]
    reversals = quotes[quotes.kind == "rr"]
    butterflies = quotes[quotes.kind == "bf"]
    point = [*_SMILE, "size"]
    spreads = pd.concat([reversals, butterflies])
    problem = "a risk reversal and a butterfly of one delta need each other, and an ATM quote."
    refuse(spreads[~spreads.duplicated(point, keep=False)], problem)

    wings = reversals.merge(butterflies[[*point, "iv"]].rename(columns={"iv": "fly"}), on=point)
    levels = atm[[*_SMILE, "iv"]].rename(columns={"iv": "atm"}).assign(has_atm=True)
    wings = wings.merge(levels, on=_SMILE, how="left")
    refuse(wings[wings.pop("has_atm").isna()], problem)
    middle = wings.pop("atm") + wings.pop("fly")
    problem = "the risk reversal or butterfly is too large for the ATM quote. Give them one unit."
    refuse(wings[middle < wings.iv.abs() * _LEAST_MIDDLE_OVER_REVERSAL], problem)

    detail = "butterflies are read as smile strangles, not as brokers' one-volatility strangles"
    fields.note("butterfly", "assumed", detail, len(wings))
    calls = wings.assign(kind="c", iv=middle + wings.iv / 2)
    puts = wings.assign(kind="p", iv=middle - wings.iv / 2)
    return [calls, puts]
