"""Rows grouped by several keys, faster than ``groupby`` on what quote files look like.

Dates, names and expiries come in long runs, of which only the first row needs looking up. And
most groups need no median worked out, being one quote or one repeated spot.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

if TYPE_CHECKING:  # the module loads numba, which reading does not need
    from nsde_risk.numerics.arrays import Floats, Ints

Column: TypeAlias = np.ndarray | pd.Series


class Groups:
    """G groups of n rows, in the order of their keys. NaN is a key like any other, and the last.

    Attributes:
        first: (G,) each group's first row.
        sizes: (G,) its number of rows.

    Example:
        >>> groups = Groups(np.array([2, 1, 2, 2]), np.array([0.5, 0.5, 0.5, 0.1]))
        >>> groups.number, groups.median(np.array([1.0, 2.0, 3.0, 4.0]))
        (array([2, 0, 2, 1]), array([2., 4., 2.]))
    """

    def __init__(self, *keys: Column) -> None:
        combined = np.zeros(len(keys[0]), np.int64)
        for key in keys:
            # Ranks are at most n, so this keeps the product below the largest integer.
            combined = _ranks(combined) if combined.max(initial=0) > 2**31 else combined
            ranks = _ranks(key)
            combined = combined * (ranks.max(initial=0) + 1) + ranks
        self._order = np.argsort(combined, kind="stable")
        self._starts = _run_starts(combined[self._order])
        self.first = self._order[self._starts]
        self.sizes = np.diff(self._starts, append=len(combined))

    @cached_property
    def number(self) -> Ints:
        """(n,) each row's group."""
        number = np.empty(len(self._order), np.int64)
        number[self._order] = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return number

    def median(self, values: Column) -> Floats:
        """(G,) of the values that are not NaN, or else NaN."""
        ordered = np.asarray(values, float)[self._order]
        if len(ordered) == len(self.sizes):
            return ordered
        low, high = (extreme.reduceat(ordered, self._starts) for extreme in (np.fmin, np.fmax))
        if len(varied := np.flatnonzero(low < high)):
            codes = np.repeat(np.arange(len(varied)), self.sizes[varied])
            rows = pd.Series(ordered[np.repeat(low < high, self.sizes)])
            low[varied] = rows.groupby(codes).median()
        return np.asarray(low)

    def largest(self, values: Column) -> np.ndarray:
        """(G,) the greatest value of each."""
        return np.maximum.reduceat(np.asarray(values)[self._order], self._starts)


def _run_starts(values: Any) -> Ints:
    return np.flatnonzero(np.append(True, values[1:] != values[:-1]))[: len(values)]


def _ranks(key: Column) -> Ints:
    """Whole numbers from 0 to n, in the order of the key's values."""
    values: Any = pd.array(key) if isinstance(key.dtype, pd.StringDtype) else np.asarray(key)
    if (
        values.dtype.kind in "bi"
        and values.min(initial=0) >= 0
        and values.max(initial=0) <= len(key)
    ):
        return np.asarray(values, np.int64)
    starts = _run_starts(values)
    ranks = pd.factorize(values[starts], sort=True, use_na_sentinel=False)[0]
    return np.repeat(ranks, np.diff(starts, append=len(values)))
