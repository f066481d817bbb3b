"""Files that are read together must agree on their units."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.checks.log import Log
from nsde_risk.io.quotes.fields import Fields
from nsde_risk.io.quotes.units import RATE_KEYS
from nsde_risk.io.tables.text import keyword
from nsde_risk.numerics.groups import Groups

_SPLIT, _OTHER_UNIT = 3.0, 60.0
"""Steps in an underlying's level from one file to the next, to warn and to refuse."""


@dataclass(frozen=True)
class FileUnits:
    """How a table's rates were read.

    Attributes:
        rates: by role, the unit and the keyword of the header.
        has_quotes: as opposed to a curve.
    """

    name: str
    rows: int
    rates: dict[str, tuple[str, str]]
    has_quotes: bool

    @classmethod
    def of(cls, fields: Fields) -> "FileUnits":
        roles = [role for role in RATE_KEYS if role in fields.units]
        rates = {role: (fields.units[role], keyword(fields.columns[role])) for role in roles}
        return cls(fields.table.name, len(fields.table), rates, fields.has("strike", "iv"))


def check_rate_units(files: Sequence[FileUnits], log: Log) -> None:
    """A rate of 0.10 is taken as a fraction for want of evidence, which another file may give."""
    for role, key in RATE_KEYS.items():
        units = defaultdict(list)
        for file in files:
            units[file.rates.get(role, ("", ""))[0]].append(file)
        for low in units["assumed fraction"] if units["percent"] else []:
            alike = [f for f in units["percent"] if f.rates[role][1] == low.rates[role][1]]
            cause = (
                f"{low.name}: the {role} may be a fraction, but in "
                f"{(alike or units['percent'])[0].name} it is in percent."
            )
            if any(f.has_quotes == low.has_quotes for f in alike):
                raise InputError(
                    f"{cause} Set dataset.{key}=percent if both are, or else give them one unit."
                )
            log.note("unit", "assumed", low.rows, f"{cause} It is read as a fraction")
            log.remarks.append(f"{cause} It is read as a fraction unless dataset.{key}=percent.")


def daily_levels(quotes: pd.DataFrame) -> pd.Series:
    """By underlying, date and file: the spot, or else the middle strike."""
    keys = quotes[["underlying", "date", "file"]]
    days = Groups(*(keys[name] for name in keys))
    levels = pd.Series(days.median(quotes.spot), pd.MultiIndex.from_frame(keys.iloc[days.first]))
    if levels.hasnans:
        levels = levels.where(levels.notna(), days.median(quotes.strike))
    return levels.dropna()


def check_levels(levels: pd.Series, log: Log) -> None:
    """Pence after pounds would count as a return of 9,900%."""
    for ((name, _, file), before), ((same, date, other), after) in pairwise(levels.items()):
        step = np.exp(abs(np.log(after / before)))
        if name == same and file != other and step > _SPLIT:
            cause = (
                f"{name} is near {before:.6g} in {file}, and near {after:.6g} on {date:%Y-%m-%d} "
                f"in {other}. The files may differ in their unit or scale"
            )
            if step > _OTHER_UNIT:
                raise InputError(f"{cause}: convert one, or give it another dataset.underlying.")
            log.note("unit", "kept", 1, cause)
            log.remarks.append(f"{cause}, or a split lies between them.")
