"""The compiled loops that list and count the rows which ``constraints`` describes.

Quotes are numbered in order of expiry and then of strike. ``expiry`` holds the (N,) ranks of their
expiries, and ``k`` their values of K / F.

The reference for the rows is an independent linear programme on the union of all strikes
(``union_grid_cost`` in ``tests/arbitrage/oracle.py``). The plain twin of the tally is
``Rows.slack`` on the stored rows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsde_risk.arbitrage.row_kernels import (
    ORIGIN,
    Row,
    ceiling_row,
    chord_row,
    floor_row,
    spread_row,
    write_row,
)
from nsde_risk.arbitrage.rows import (
    BUTTERFLY,
    CALENDAR,
    CALENDAR_BUTTERFLY,
    CALENDAR_VERTICAL,
    FAMILIES,
    OUTRIGHT,
    TOLERANCE,
    VERTICAL,
    RowArrays,
)
from nsde_risk.numerics.arrays import Bools, Floats, Ints, inline, kernel

# The two lines of a tally.
_ALL = 0
_VIOLATED = 1


class ConstraintArrays(NamedTuple):
    """The arrays of ``Constraints``, for a kernel to fill."""

    rows: RowArrays
    family: NDArray[np.int8]
    implied: Bools


@kernel
def fill_constraints(expiry: Ints, k: Floats, out: ConstraintArrays) -> None:
    """Write every row, quote by quote, into arrays of the length that ``tally_rows`` gives."""
    size = len(k)
    # A quote's Left and Right, in order of expiry.
    left = np.empty(size + 1, np.int64)
    right = np.empty(size + 1, np.int64)
    right_spans = np.empty(size + 1, np.int64)
    count = 0
    for quote in range(size):
        is_first = quote == 0 or expiry[quote - 1] != expiry[quote]
        is_last = quote == size - 1 or expiry[quote + 1] != expiry[quote]
        if is_last:
            count = _append(out, count, floor_row(quote, 0.0), OUTRIGHT, False)
        if is_first:
            count = _append(out, count, floor_row(quote, 1.0 - k[quote]), VERTICAL, False)
            count = _append(out, count, ceiling_row(k, quote), VERTICAL, False)
        else:
            count = _append(out, count, spread_row(quote - 1, quote), VERTICAL, False)

        strike_below = 0.0 if is_first else k[quote - 1]
        strike_above = np.inf if is_last else k[quote + 1]
        left[0] = ORIGIN if is_first else quote - 1
        right[0] = quote + 1
        lefts = 1
        rights = 0 if is_last else 1
        requoted = size  # the first later expiry that has this strike too, if there is one
        for later in range(quote + 1, size):
            if expiry[later] == expiry[quote] or not strike_below < k[later] < strike_above:
                continue
            if k[later] == k[quote]:
                count = _append(out, count, spread_row(later, quote), CALENDAR, requoted < size)
                requoted = min(requoted, expiry[later])
            elif k[later] < k[quote]:
                # The chord from `later` to the next strike, which is no dearer, implies this row.
                row = spread_row(later, quote)
                count = _append(out, count, row, CALENDAR_VERTICAL, not is_last)
                left[lefts] = later
                lefts += 1
            else:
                right[rights] = later
                rights += 1
        count = _append_chords(
            out, count, expiry, k, quote, left[:lefts], right[:rights], requoted, right_spans
        )


@inline
def _append_chords(
    out: ConstraintArrays,
    count: int,
    expiry: Ints,
    k: Floats,
    quote: int,
    left: Ints,
    right: Ints,
    requoted: int,
    right_spans: Ints,
) -> int:
    """Write a row for each chord over a quote from Left to Right, and return the new count.

    A chord is implied if it spans another later quote that expires no later than both its ends.
    So each end gets the first expiry that has a strike between it and the quote, or at the quote's
    own strike, which is ``requoted``. ``right_spans`` is working space for those of Right.
    """
    for j in range(len(right)):
        right_spans[j] = _first_expiry_between(expiry, k, right, k[quote], k[right[j]], requoted)
    for i in range(len(left)):
        left_span = requoted
        if i > 0:  # a chord from the quote's own expiry is never implied
            left_span = _first_expiry_between(expiry, k, left[1:], k[left[i]], k[quote], requoted)
        for j in range(len(right)):
            row = chord_row(k, left[i], quote, right[j])
            in_one_expiry = i == 0 and expiry[right[j]] == expiry[quote]
            family = BUTTERFLY if in_one_expiry else CALENDAR_BUTTERFLY
            earlier_end = min(expiry[row.nodes[0]], expiry[right[j]])
            count = _append(out, count, row, family, min(left_span, right_spans[j]) <= earlier_end)
    return count


@inline
def _first_expiry_between(
    expiry: Ints, k: Floats, quotes: Ints, low: float, high: float, at_most: int
) -> int:
    """Return the first expiry of these quotes with a strike between two others, or ``at_most``."""
    for i in range(len(quotes)):
        if low < k[quotes[i]] < high:
            return min(at_most, expiry[quotes[i]])
    return at_most


@inline
def _append(out: ConstraintArrays, count: int, row: Row, family: int, is_implied: bool) -> int:
    """Write a row after the first ``count``, and return the new count."""
    write_row(out.rows, count, row)
    out.family[count] = family
    out.implied[count] = is_implied
    return count + 1


@kernel
def tally_rows(expiry: Ints, k: Floats, by_strike: Ints, c: Floats) -> Ints:
    """Return (2, 6) counts by family: of all the rows, and of those that the prices c violate.

    No chord is formed. A quote lies above one if the slope into it from the chord's left end
    exceeds the slope out of it to the right end. (N,) ``by_strike`` sorts the quotes by strike.
    """
    size = len(k)
    tally = np.zeros((2, len(FAMILIES)), np.int64)
    slopes_in = np.empty(size + 1)
    slopes_out = np.empty(size + 1)
    # The strikes and prices of later expiries, by strike. `cursor` follows the quote up them.
    later_k = np.empty(size)
    later_c = np.empty(size)
    later_count = cursor = 0
    for quote in range(size):
        is_first = quote == 0 or expiry[quote - 1] != expiry[quote]
        is_last = quote == size - 1 or expiry[quote + 1] != expiry[quote]
        level = c[quote] - TOLERANCE
        if is_first:
            later_count = _list_later(expiry, k, c, by_strike, expiry[quote], later_k, later_c)
            cursor = 0
            _count(tally, VERTICAL, c[quote], 1.0 - k[quote])
            _count(tally, VERTICAL, -c[quote], ceiling_row(k, quote).bound)
            slopes_in[0] = (level - 1.0) / k[quote]
        else:
            _count(tally, VERTICAL, c[quote - 1] - c[quote], 0.0)
            slopes_in[0] = (level - c[quote - 1]) / (k[quote] - k[quote - 1])
        if is_last:
            _count(tally, OUTRIGHT, c[quote], 0.0)
        else:
            slopes_out[0] = (c[quote + 1] - level) / (k[quote + 1] - k[quote])

        lefts = 1
        while cursor < later_count and later_k[cursor] < k[quote]:
            _count(tally, CALENDAR_VERTICAL, later_c[cursor] - c[quote], 0.0)
            slopes_in[lefts] = (level - later_c[cursor]) / (k[quote] - later_k[cursor])
            lefts += 1
            cursor += 1
        while cursor < later_count and later_k[cursor] == k[quote]:
            _count(tally, CALENDAR, later_c[cursor] - c[quote], 0.0)
            cursor += 1
        rights = 0 if is_last else 1
        for i in range(cursor, later_count):
            if not is_last and later_k[i] >= k[quote + 1]:
                break
            slopes_out[rights] = (later_c[i] - level) / (later_k[i] - k[quote])
            rights += 1
        _count_chords(tally, slopes_in[:lefts], slopes_out[:rights], not is_last)
    return tally


@inline
def _list_later(
    expiry: Ints, k: Floats, c: Floats, by_strike: Ints, rank: int, later_k: Floats, later_c: Floats
) -> int:
    """Copy the strikes and prices of the expiries after ``rank``, by strike, and count them."""
    count = 0
    for i in range(len(by_strike)):
        # Writing first and keeping afterwards leaves no branch to mispredict.
        quote = by_strike[i]
        later_k[count] = k[quote]
        later_c[count] = c[quote]
        count += expiry[quote] > rank
    return count


@inline
def _count(tally: Ints, family: int, value: float, bound: float) -> None:
    """Count the row ``value >= bound``."""
    tally[_ALL, family] += 1
    tally[_VIOLATED, family] += value < bound - TOLERANCE


@inline
def _count_chords(tally: Ints, slopes_in: Floats, slopes_out: Floats, has_butterfly: bool) -> None:
    """Count the chords over one quote. If it has a butterfly, that is the first slope of each."""
    least_out = np.inf
    for j in range(len(slopes_out)):
        least_out = min(least_out, slopes_out[j])
    violated = 0
    for i in range(len(slopes_in)):
        if slopes_in[i] > least_out:  # most left ends violate no chord, and need no pairing
            for j in range(len(slopes_out)):
                violated += slopes_in[i] > slopes_out[j]
    butterfly_fails = has_butterfly and slopes_in[0] > slopes_out[0]
    tally[_ALL, BUTTERFLY] += has_butterfly
    tally[_VIOLATED, BUTTERFLY] += butterfly_fails
    tally[_ALL, CALENDAR_BUTTERFLY] += len(slopes_in) * len(slopes_out) - has_butterfly
    tally[_VIOLATED, CALENDAR_BUTTERFLY] += violated - butterfly_fails
