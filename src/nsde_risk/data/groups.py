"""Rows grouped by several numeric keys.

Most groups of a chain are one quote, and for so many small groups ``groupby`` is slow.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nsde_risk.arrays import Bools, Floats, Ints, kernel


class Groups:
    """G groups of n rows, in the order of their keys, of which none may be NaN.

    Attributes:
        first: (G,) each group's first row.
        sizes: (G,) its number of rows.

    Example:
        >>> groups = Groups(np.array([2, 1, 2, 2]), np.array([0.5, 0.5, 0.5, 0.1]))
        >>> groups.number, groups.median(np.array([1.0, 2.0, 3.0, 4.0]))
        (array([2, 0, 2, 1]), array([2., 4., 2.]))
    """

    def __init__(self, *keys: np.ndarray) -> None:
        self._order = _order(keys)
        new = np.zeros(len(self._order), bool)
        new[:1] = True
        for key in keys:
            ordered = key[self._order]
            new[1:] |= ordered[1:] != ordered[:-1]
        self._starts = np.append(np.flatnonzero(new), len(new))
        self.first, self.sizes = self._order[self._starts[:-1]], np.diff(self._starts)

    @property
    def number(self) -> Ints:
        """(n,) each row's group."""
        number = np.empty(len(self._order), np.int64)
        number[self._order] = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return number

    def median(self, values: Floats | Bools) -> Floats:
        """(G,) of the values that are not NaN, or else NaN."""
        return _medians(np.asarray(values, float)[self._order], self._starts)

    def largest(self, values: np.ndarray) -> np.ndarray:
        """(G,)."""
        return np.maximum.reduceat(values[self._order], self._starts[:-1])


def _order(keys: Sequence[np.ndarray]) -> Ints:
    """A stable order. Files are mostly sorted already, which NumPy's sort of one key exploits."""
    combined = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes = _ranks(key.view(np.int64) if key.dtype.kind == "M" else key)
        span = int(codes.max(initial=0)) + 1
        if int(combined.max(initial=0)) * span > 2**62:
            return np.lexsort(keys[::-1])
        combined = combined * span + codes
    return np.argsort(combined, kind="stable")


def _ranks(key: np.ndarray) -> Ints:
    """Small whole numbers in the order of the key's values."""
    if key.dtype.kind in "bi" and key.min(initial=0) >= 0 and key.max(initial=0) <= len(key):
        return key.astype(np.int64)
    # Dates and expiries come in long runs, and only the first of each needs looking up.
    starts = np.flatnonzero(np.append(True, key[1:] != key[:-1]))[: len(key)]
    return np.repeat(pd.factorize(key[starts], sort=True)[0], np.diff(starts, append=len(key)))


@kernel
def _medians(values: Floats, starts: Ints) -> Floats:
    medians = np.empty(len(starts) - 1)
    for group in range(len(medians)):
        first = stop = starts[group]
        alike = True
        for i in range(first, starts[group + 1]):
            if not np.isnan(values[i]):
                values[stop] = values[i]
                alike &= values[stop] == values[first]
                stop += 1
        medians[group] = values[first] if alike else np.median(values[first:stop])
    return medians
