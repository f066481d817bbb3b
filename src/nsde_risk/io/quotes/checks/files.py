"""Files that are read together must agree on their units."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.checks.log import QualityLog
from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.quotes.units import RATE_KEYS
from nsde_risk.io.tables.text import keyword
from nsde_risk.numerics.groups import Groups

_SPLIT_STEP = 3.0
"""A step of this factor in an underlying's level, from one file to the next, brings a warning."""
_OTHER_UNIT_STEP = 60.0
"""A step of this factor is refused."""


class RateColumn(NamedTuple):
    """The unit in which a column of rates was read, and the keyword of its header."""

    unit: str
    header: str


@dataclass(frozen=True)
class FileUnits:
    """How a table's rates were read.

    Attributes:
        rates: the columns with any rate but zero, by role.
        has_quotes: whether the table holds options, as opposed to a curve.
    """

    name: str
    rows: int
    rates: dict[str, RateColumn]
    has_quotes: bool

    @classmethod
    def after_parsing(cls, fields: QuoteFields) -> "FileUnits":
        """Return the units that parsing has recorded in ``fields``."""
        rates = {
            role: RateColumn(fields.units[role], keyword(fields.columns[role]))
            for role in RATE_KEYS
            if role in fields.units
        }
        return cls(fields.table.name, len(fields.table), rates, fields.has("strike", "iv"))


def check_rate_units(files: Sequence[FileUnits], log: QualityLog) -> None:
    """Question the rates that were taken for fractions, if another file has them in percent.

    Raises:
        InputError: if that file is of the same kind and has the same header.
    """
    for role, key in RATE_KEYS.items():
        with_rates = [file for file in files if role in file.rates]
        in_percent = [file for file in with_rates if file.rates[role].unit == "percent"]
        assumed = [file for file in with_rates if file.rates[role].unit == "assumed fraction"]
        if not in_percent:
            continue
        for file in assumed:
            header = file.rates[role].header
            alike = [other for other in in_percent if other.rates[role].header == header]
            cause = (
                f"{file.name}: the {role} may be a fraction, but in "
                f"{(alike or in_percent)[0].name} it is in percent."
            )
            if any(other.has_quotes == file.has_quotes for other in alike):
                raise InputError(
                    f"{cause} Set dataset.{key}=percent if both are, or else give them one unit."
                )
            log.note("unit", "assumed", file.rows, f"{cause} It is read as a fraction")
            log.remarks.append(f"{cause} It is read as a fraction unless dataset.{key}=percent.")


def daily_levels(quotes: pd.DataFrame) -> pd.Series:
    """Return the median spot, or else the median strike, by underlying, date and file."""
    keys = quotes[["underlying", "date", "file"]]
    days = Groups(keys.underlying, keys.date, keys.file)
    levels = pd.Series(days.median(quotes.spot), pd.MultiIndex.from_frame(keys.iloc[days.first]))
    if levels.hasnans:
        levels = levels.where(levels.notna(), days.median(quotes.strike))
    return levels.dropna()


def check_levels(levels: pd.Series, log: QualityLog) -> None:
    """Question a large step between files: pence after pounds would be a return of 9,900%."""
    days = levels.rename("level").reset_index().itertuples()
    for before, after in pairwise(days):
        if before.underlying != after.underlying or before.file == after.file:
            continue
        step = np.exp(abs(np.log(after.level / before.level)))
        if step > _SPLIT_STEP:
            cause = (
                f"{before.underlying} is near {before.level:.6g} in {before.file}, and near "
                f"{after.level:.6g} on {after.date:%Y-%m-%d} in {after.file}. The files may differ "
                "in their unit or scale"
            )
            if step > _OTHER_UNIT_STEP:
                raise InputError(f"{cause}: convert one, or give it another dataset.underlying.")
            log.note("unit", "kept", 1, cause)
            log.remarks.append(f"{cause}, or a split lies between them.")
