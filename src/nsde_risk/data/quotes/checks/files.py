"""Files that are read together must agree on their units."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from nsde_risk.data.quotes.checks.log import Log
from nsde_risk.data.quotes.fields import Fields
from nsde_risk.errors import InputError
from nsde_risk.tables.text import keyword

_KEYS = {"rate": "rate_unit", "dividend_yield": "dividend_unit"}
_SPLIT, _OTHER_UNIT = 3.0, 60.0
"""Steps in an underlying's level from one file to the next, to warn and to refuse."""


def check_rate_units(files: Sequence[Fields], log: Log) -> None:
    """A rate of 0.10 is taken as a fraction for want of evidence, which another file may give."""
    for role, key in _KEYS.items():
        units = defaultdict(list)
        for fields in files:
            units[fields.units.get(role)].append(fields)
        for low in units["assumed fraction"] if units["percent"] else []:
            header = keyword(low.columns[role])
            alike = [f for f in units["percent"] if keyword(f.columns[role]) == header]
            cause = (
                f"{low.table.name}: the {role} may be a fraction, but in "
                f"{(alike or units['percent'])[0].table.name} it is in percent."
            )
            if any(f.has("strike", "iv") == low.has("strike", "iv") for f in alike):
                raise InputError(
                    f"{cause} Set dataset.{key}=percent if both are, or else give them one unit."
                )
            log.note("unit", "assumed", len(low.table), f"{cause} It is read as a fraction")
            log.warnings.append(f"{cause} It is read as a fraction unless dataset.{key}=percent.")


def check_levels(parts: Sequence[pd.DataFrame], log: Log) -> None:
    """Pence after pounds would count as a return of 9,900%."""
    columns = ["underlying", "date", "file", "spot", "strike"]
    rows = pd.concat([part[columns] for part in parts])
    if rows.file.nunique() < 2:
        return
    levels = rows.groupby(columns[:3]).median()
    days = levels.spot.fillna(levels.strike).dropna().items()
    for ((name, _, file), before), ((same, date, other), after) in pairwise(days):
        step = np.exp(abs(np.log(after / before)))
        if name == same and file != other and step > _SPLIT:
            cause = (
                f"{name} is near {before:.6g} in {file}, and near {after:.6g} on {date:%Y-%m-%d} "
                f"in {other}. The files may differ in their unit or scale"
            )
            if step > _OTHER_UNIT:
                raise InputError(f"{cause}: convert one, or give it another dataset.underlying.")
            log.note("unit", "kept", 1, cause)
            log.warnings.append(f"{cause}, or a split lies between them.")
