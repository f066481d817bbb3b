"""The few rows of a long file of chains from which its format is inferred.

Most conclusions rest on one telling row, such as a date after the 12th of a month or the highest
rate, and the sample has such rows wherever in the file they lie. The rest rest on a median or a
majority, for which it has rows at even steps.
"""

import numpy as np
import pandas as pd

from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.tables.notation import proving_rows

_STEP = 97
"""About one row in a hundred is taken. A prime does not keep step with calls and puts in turn."""
_NAMING_ROLES = ("underlying", "root", "type", "side")
_SYMBOL_START = 8
"""So many characters of a contract's symbol hold its root, and little of what follows."""
_ROLES_WITH_RANGES = ("rate", "dividend_yield", "days", "time")
"""The smallest and largest values of these bear on their units."""


def telling_rows(fields: QuoteFields) -> np.ndarray:
    """Return a mask of the rows that belong in the sample, besides the first of each day."""
    cells = fields.table.cells
    by_role = {role: cells[column] for role, column in fields.columns.items()}
    is_telling = fields.table.rows % _STEP == 0

    names = [by_role[role] for role in _NAMING_ROLES if role in by_role]
    if fields.has(fields.symbol_role):
        names.append(by_role[fields.symbol_role].astype("str").str[:_SYMBOL_START])
    is_telling |= _first_of_each(names, len(cells))
    expiries = [by_role[role] for role in ("type", "expiry") if role in by_role]
    is_telling |= _first_of_each(expiries, len(cells))

    rows = proving_rows(cells)
    for role in _ROLES_WITH_RANGES:
        if role in by_role:
            rows += _extreme_rows(by_role[role])
    for column in fields.columns.values():  # a typed column may be empty but for a few rows
        rows.append(cells[column].first_valid_index())
    return is_telling | cells.index.isin([row for row in rows if row is not None])


def _first_of_each(columns: list[pd.Series], count: int) -> np.ndarray:
    """Return a mask of the first row with each combination of these columns' cells."""
    if not columns:
        return np.zeros(count, bool)
    try:
        return ~pd.concat(columns, axis=1, ignore_index=True).duplicated().to_numpy()
    except (TypeError, NotImplementedError):  # lists or records in cells
        return _first_of_each([column.map(str) for column in columns], count)


def _extreme_rows(cells: pd.Series) -> list[int]:
    """Return the rows of the smallest and the largest plain number, under either decimal mark."""
    if cells.dtype.kind not in "iuf":
        texts = cells.astype("str").drop_duplicates().str.replace(",", ".")
        cells = pd.to_numeric(texts, errors="coerce")
    numbers = cells.dropna()
    return [numbers.idxmin(), numbers.idxmax()] if len(numbers) else []
