"""The compiled searches through W past moves, for the curves and the residuals that they replay.

Each past day has its own expiries and strikes, so NumPy would need a Python loop over the days.
The days' arrays are laid end to end in a *pool*, and each kernel has a plain twin that states it.
"""

from dataclasses import dataclass

import numpy as np

from nsde_risk.numerics.arrays import Bools, Floats, Ints, inline, kernel

# The columns of a table of past quotes. All but the first are shares of that day's spot.
MONEYNESS = 0
"""ln(K / F) at the start of the move, in at-the-money deviations of the quote's expiry."""
SMOOTH = 1
"""The quote's residual, averaged over neighbouring strikes."""
ROUGH = 2
"""The rest of its residual."""
TIME_VALUE = 3
"""Its time value at the start of the move."""
SCATTER = 4
"""How noisy it was at the start of the move, or zero if that is not known."""
QUOTE_COLUMNS = 5

_SCATTER_WEIGHT = 0.75
"""The weight, in the log scale of a rough residual, of the two quotes' own scatter. The rest is
that of their two days. Most of such a residual is today's error, which tomorrow takes back."""
_LEAST_SCATTER_FACTOR = 0.2
_MOST_SCATTER_FACTOR = 9.0
"""Bounds on the factor by which scatter changes the days' ratio, since scatter is partly chance."""


@dataclass(frozen=True, eq=False)
class CurvePool:
    """The moves of forwards and rates on W past days, which have S expiries in all.

    Attributes:
        expiry_starts: (W + 1,) day w has the expiries from ``expiry_starts[w]`` up to the next.
        days_left: (S,) to each expiry at the end of its move. They increase within a day.
        moves: (2, S) the changes of ln(F / S), which is the basis, and of ln D.
        size_ratio: (2, W) today's recent size of each kind of move over that day's.
        is_listed: (W,) whether the move runs from one chain to another.
    """

    expiry_starts: Ints
    days_left: Floats
    moves: Floats
    size_ratio: Floats
    is_listed: Bools


@dataclass(frozen=True, eq=False)
class ResidualPool:
    """The residuals of n quotes on W past days, which have S expiries in all.

    Attributes:
        expiry_starts: (W + 1,) day w has the expiries from ``expiry_starts[w]`` up to the next.
        days_left: (S,) to each expiry at the end of its move, or zero if it expired on the way.
        run_starts: (2 S + 1,) expiry s has its puts from ``run_starts[2 s]`` on, and then its
            calls. Each such *run* of quotes is in order of strike.
        quotes: (n, QUOTE_COLUMNS) the table of past quotes.
        size_ratio: (W,) the *days' ratio*: today's recent size of residuals over that day's.
    """

    expiry_starts: Ints
    days_left: Floats
    run_starts: Ints
    quotes: Floats
    size_ratio: Floats


@dataclass(frozen=True, eq=False)
class OptionFeatures:
    """What is compared with past quotes, for each of C options of today.

    Attributes:
        is_call: (C,).
        moneyness, time_value, scatter: (C,) as in the table of past quotes.
        days_left: (C,) to expiry at the horizon.
        chain_moneyness: the moneyness of every quote in today's chain.
        own_run: (C, 2) the start and the stop, in that array, of the quotes with the option's
            expiry and type. The range is empty if there are none.
    """

    is_call: Bools
    moneyness: Floats
    time_value: Floats
    scatter: Floats
    days_left: Floats
    chain_moneyness: Floats
    own_run: Ints


def plain_interpolate_curves(days_left: Floats, pool: CurvePool) -> Floats:
    """Return each past day's (2, E, W) moves of the basis and of ln D at E expiries, rescaled.

    A move is linear between that day's expiries, and in proportion to time beyond them. But a spot
    that closes at another moment than the options moves the basis of every expiry alike, so a
    chain's move of the basis is flat before its first expiry.
    """
    result = np.empty((2, len(days_left), len(pool.is_listed)))
    for w, is_listed in enumerate(pool.is_listed):
        expiries = slice(pool.expiry_starts[w], pool.expiry_starts[w + 1])
        past_days = pool.days_left[expiries]
        proportion = days_left / np.clip(days_left, past_days[0], past_days[-1])
        is_flat = is_listed & (days_left > 0) & (days_left < past_days[0])
        basis, discount = (np.interp(days_left, past_days, row) for row in pool.moves[:, expiries])
        result[0, :, w] = basis * np.where(is_flat, 1.0, proportion)
        result[1, :, w] = discount * proportion
    return result * pool.size_ratio[:, None, :]


def interpolate_curves(days_left: Floats, pool: CurvePool) -> Floats:
    """Return what ``plain_interpolate_curves`` does, from a compiled loop."""
    return _interpolate_curves(
        days_left, pool.expiry_starts, pool.days_left, pool.moves, pool.size_ratio, pool.is_listed
    )


@kernel
def _interpolate_curves(
    days_left: Floats,
    expiry_starts: Ints,
    past_days: Floats,
    moves: Floats,
    size_ratio: Floats,
    is_listed: Bools,
) -> Floats:
    """Do the work of ``interpolate_curves``, on the arrays of the pool."""
    result = np.zeros((2, len(days_left), len(is_listed)))
    for w in range(len(is_listed)):
        first = expiry_starts[w]
        last = expiry_starts[w + 1] - 1
        for e in range(len(days_left)):
            days = days_left[e]
            within = min(max(days, past_days[first]), past_days[last])
            low = first
            while low < last - 1 and past_days[low + 1] < within:
                low += 1
            high = min(low + 1, last)
            share = 0.0
            if high > low:
                share = (within - past_days[low]) / (past_days[high] - past_days[low])
            for curve in range(2):
                move = moves[curve, low] + share * (moves[curve, high] - moves[curve, low])
                is_flat = curve == 0 and is_listed[w] and 0 < days < within
                proportion = 1.0 if is_flat else days / within
                result[curve, e, w] = size_ratio[curve, w] * move * proportion
    return result


def plain_counterpart_residuals(options: OptionFeatures, pool: ResidualPool) -> Floats:
    """Return the (C, W) residual that each past day gives to each option, as a share of spot.

    An option's *counterpart* on a past day is the quote of its type with the nearest expiry and
    then the nearest moneyness. With the days' ratio r, the option takes::

        r * smooth + r * clip((scatter / counterpart's scatter / r) ** 0.75, 0.2, 9) * rough,

    where the smooth part is interpolated in moneyness, and the rough part is the counterpart's.

    Where today's strikes lie closer together than that day's, several would share a counterpart,
    and a butterfly would lose its noise. So an option that lies k strikes above the one of today
    that is nearest to the counterpart takes its rough part from the day k places later.
    """
    days = len(pool.size_ratio)
    result = np.empty((len(options.is_call), days))
    for c, moneyness in enumerate(options.moneyness):
        todays_strikes = options.chain_moneyness[slice(*options.own_run[c])]
        smooth = np.empty(days)
        rough = np.empty(days)
        rough_day = np.arange(days)
        for w, ratio in enumerate(pool.size_ratio):
            quotes = _plain_nearest_run(pool, w, options.days_left[c], options.is_call[c])
            strikes = quotes[:, MONEYNESS]
            counterpart = quotes[np.abs(strikes - moneyness).argmin()]
            size = ratio
            # Beyond a day's last strike, an option that is worth less can also move less.
            is_beyond = moneyness > strikes[-1] if options.is_call[c] else moneyness < strikes[0]
            if is_beyond and options.time_value[c] < counterpart[TIME_VALUE]:
                size *= options.time_value[c] / counterpart[TIME_VALUE]
            smooth[w] = size * np.interp(moneyness, strikes, quotes[:, SMOOTH])
            if min(options.scatter[c], counterpart[SCATTER], ratio) > 0:
                factor = (options.scatter[c] / counterpart[SCATTER] / ratio) ** _SCATTER_WEIGHT
                size *= np.clip(factor, _LEAST_SCATTER_FACTOR, _MOST_SCATTER_FACTOR)
            rough[w] = size * counterpart[ROUGH]
            if len(todays_strikes):
                rough_day[w] += np.abs(todays_strikes - moneyness).argmin()
                rough_day[w] -= np.abs(todays_strikes - counterpart[MONEYNESS]).argmin()
        result[c] = smooth + rough[rough_day % days]
    return result


def _plain_nearest_run(pool: ResidualPool, day: int, days_left: float, is_call: bool) -> Floats:
    """Return one past day's quotes of this type, on the expiry that is nearest by ratio.

    An option that expires within the horizon is matched only with expiries that did so too.
    """
    expiries = np.arange(pool.expiry_starts[day], pool.expiry_starts[day + 1])
    expiries = expiries[(pool.days_left[expiries] == 0) == (days_left == 0)]
    distance = np.abs(np.log((pool.days_left[expiries] + 1) / (days_left + 1)))
    run = 2 * expiries[distance == distance.min()][-1] + is_call
    return pool.quotes[pool.run_starts[run] : pool.run_starts[run + 1]]


def counterpart_residuals(options: OptionFeatures, pool: ResidualPool) -> Floats:
    """Return what ``plain_counterpart_residuals`` does, from a compiled loop.

    It is quickest with the options in order of expiry.
    """
    return _counterpart_residuals(
        np.stack([options.moneyness, options.time_value, options.scatter, options.days_left]),
        options.is_call,
        options.chain_moneyness,
        options.own_run,
        pool.expiry_starts,
        pool.days_left,
        pool.run_starts,
        pool.quotes,
        pool.size_ratio,
    )


@kernel
def _counterpart_residuals(
    features: Floats,
    is_call: Bools,
    chain_moneyness: Floats,
    own_run: Ints,
    expiry_starts: Ints,
    past_days_left: Floats,
    run_starts: Ints,
    quotes: Floats,
    size_ratio: Floats,
) -> Floats:
    """Do the work of ``counterpart_residuals``, with a column of ``features`` for each option."""
    days = len(size_ratio)
    strikes = quotes[:, MONEYNESS].copy()  # contiguous, for the searches
    result = np.empty((len(is_call), days))
    rough = np.empty(days)
    day_shift = np.zeros(days, np.int64)
    nearest_expiry = np.empty(days, np.int64)
    matched_days_left = -1.0  # that of the options which ``nearest_expiry`` serves
    for c in range(len(is_call)):
        moneyness, time_value, scatter, days_left = features[:, c]
        if days_left != matched_days_left:
            matched_days_left = days_left
            _find_nearest_expiries(days_left, expiry_starts, past_days_left, nearest_expiry)
        first, stop = own_run[c]
        own_rank = _nearest(chain_moneyness, first, stop, moneyness)
        for w in range(days):
            run = 2 * nearest_expiry[w] + is_call[c]
            low, high, share = _bracket(strikes, run_starts[run], run_starts[run + 1], moneyness)
            counterpart = high if share > 0.5 else low

            size = size_ratio[w]
            is_beyond = moneyness > strikes[high] if is_call[c] else moneyness < strikes[low]
            if is_beyond and time_value < quotes[counterpart, TIME_VALUE]:
                size *= time_value / quotes[counterpart, TIME_VALUE]
            smooth = quotes[low, SMOOTH] + share * (quotes[high, SMOOTH] - quotes[low, SMOOTH])
            result[c, w] = size * smooth

            past_scatter = quotes[counterpart, SCATTER]
            if scatter > 0 and past_scatter > 0 and size_ratio[w] > 0:
                factor = (scatter / past_scatter / size_ratio[w]) ** _SCATTER_WEIGHT
                size *= min(max(factor, _LEAST_SCATTER_FACTOR), _MOST_SCATTER_FACTOR)
            rough[w] = size * quotes[counterpart, ROUGH]
            day_shift[w] = own_rank - _nearest(chain_moneyness, first, stop, strikes[counterpart])
        for w in range(days):
            result[c, w] += rough[(w + day_shift[w]) % days]
    return result


@inline
def _find_nearest_expiries(
    days_left: float, expiry_starts: Ints, past_days_left: Floats, nearest: Ints
) -> None:
    """Fill ``nearest`` with the expiry that ``_plain_nearest_run`` picks on each of the W days."""
    for w in range(len(nearest)):
        least_ratio = np.inf
        for s in range(expiry_starts[w], expiry_starts[w + 1]):
            past = past_days_left[s]
            ratio = max(past + 1, days_left + 1) / min(past + 1, days_left + 1)
            if (past == 0) == (days_left == 0) and ratio <= least_ratio:
                least_ratio = ratio
                nearest[w] = s


@inline
def _nearest(values: Floats, first: int, stop: int, target: float) -> int:
    """Return the index of the nearest of the increasing ``values[first:stop]``, or 0 if empty."""
    if stop <= first:
        return 0
    low, high, share = _bracket(values, first, stop, target)
    return high if share > 0.5 else low


@inline
def _bracket(values: Floats, first: int, stop: int, target: float) -> tuple[int, int, float]:
    """Return the two neighbours of ``target`` in the increasing ``values[first:stop]``.

    They are given as their indices, and the upper one's weight in a linear interpolation.
    """
    low = first
    high = stop - 1
    while high - low > 1:
        middle = (low + high) // 2
        if values[middle] > target:
            high = middle
        else:
            low = middle
    share = (target - values[low]) / (values[high] - values[low]) if high > low else 0.0
    return low, high, min(max(share, 0.0), 1.0)
