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

_LARGEST_COMBINED_KEY = 2**31
"""A combined key above this is ranked anew, so that taking in one more key cannot overflow it."""


class Groups:
    """The G groups of n rows that share their keys, in the order of those keys.

    NaN is a key like any other, and comes last.

    Attributes:
        first: (G,) each group's first row.
        sizes: (G,) each group's number of rows.

    Example:
        >>> groups = Groups(np.array([2, 1, 2, 2]), np.array([0.5, 0.5, 0.5, 0.1]))
        >>> groups.number, groups.median(np.array([1.0, 2.0, 3.0, 4.0]))
        (array([2, 0, 2, 1]), array([2., 4., 2.]))
    """

    def __init__(self, *keys: Column) -> None:
        combined = np.zeros(len(keys[0]), np.int64)
        for key in keys:
            if combined.max(initial=0) > _LARGEST_COMBINED_KEY:
                combined = _ranks(combined)
            ranks = _ranks(key)
            combined = combined * (ranks.max(initial=0) + 1) + ranks
        self._order = np.argsort(combined, kind="stable")
        self._starts = _run_starts(combined[self._order])
        self.first = self._order[self._starts]
        self.sizes = np.diff(self._starts, append=len(combined))

    @cached_property
    def number(self) -> Ints:
        """The (n,) number of each row's group."""
        number = np.empty(len(self._order), np.int64)
        number[self._order] = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return number

    def median(self, values: Column) -> Floats:
        """Return (G,) each group's median of (n,) values, ignoring NaN unless it has no other."""
        ordered = np.asarray(values, float)[self._order]
        if len(ordered) == len(self.sizes):
            return ordered
        least = np.fmin.reduceat(ordered, self._starts)
        is_varied = least < np.fmax.reduceat(ordered, self._starts)
        medians = np.asarray(least)  # which is right wherever a group's values are all equal
        if is_varied.any():
            varied_sizes = self.sizes[is_varied]
            group_of_row = np.repeat(np.arange(len(varied_sizes)), varied_sizes)
            varied_values = pd.Series(ordered[np.repeat(is_varied, self.sizes)])
            medians[is_varied] = varied_values.groupby(group_of_row).median()
        return medians

    def largest(self, values: Column) -> np.ndarray:
        """Return (G,) each group's greatest of (n,) values."""
        return np.maximum.reduceat(np.asarray(values)[self._order], self._starts)


def _run_starts(values: Any) -> Ints:
    """Return the positions at which runs of equal values start."""
    starts_run = np.append(True, values[1:] != values[:-1])
    return np.flatnonzero(starts_run[: len(values)])  # no values have no run


def _ranks(key: Column) -> Ints:
    """Return (n,) whole numbers from 0 to n that are ordered, and tie, as the key's values do."""
    values: Any = pd.array(key) if isinstance(key.dtype, pd.StringDtype) else np.asarray(key)
    is_whole = values.dtype.kind in "bi"
    if is_whole and values.min(initial=0) >= 0 and values.max(initial=0) <= len(key):
        return np.asarray(values, np.int64)
    starts = _run_starts(values)
    run_ranks, _ = pd.factorize(values[starts], sort=True, use_na_sentinel=False)
    return np.repeat(run_ranks, np.diff(starts, append=len(values)))
