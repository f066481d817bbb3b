"""The compiled trinomial grids behind ``early_exercise.exercise_premium``.

A grid values a put with a strike of one at evenly spaced values of ``y = ln(F / K)``, so it serves
every strike and every spot. Exercise at step n pays ``received[n] - paid[n] exp(y)``, in money of
the expiry. Grids are worked out as they are needed, on a fixed *ladder* of total volatilities. A
premium is interpolated between two rungs of the ladder, and between the nodes of their grids.

The reference is QuantLib's ``QdFpAmericanEngine``, or its finite differences for cash dividends.
"""

import math
from functools import cache

import numpy as np

from nsde_risk.numerics import fastmath
from nsde_risk.numerics.arrays import Floats, Ints, inline, kernel

STEPS = 96
"""The steps of time from today to the expiry."""

_SPACING = math.sqrt(1.5 / STEPS)
"""The distance between nodes, in standard deviations. A third of the probability then stays put."""
_NODES_A_SIDE = 44
_NODES = 2 * _NODES_A_SIDE + 1

# Rung r of the ladder has the total volatility _LEAST_VOL * exp(r * _LOG_VOL_STEP).
_LEAST_VOL = 1e-4
_LOG_VOL_STEP = 0.1
_RUNGS = 118
_HIGHEST_PLACE = _RUNGS - 1.001
"""A place on the ladder stays just under the last rung, so that there is a rung above it."""

_ROUNDING = 1e-12
"""A curve within this of one is taken to be one."""


@cache
def european_puts() -> Floats:
    """Return the (rungs, nodes) puts that cannot be exercised early, which no curve changes."""
    puts = np.empty((_RUNGS, _NODES))
    nothing = np.zeros(STEPS + 1)
    for rung in range(_RUNGS):
        _fill_puts(nothing, nothing, rung, puts[rung])
    return puts


@kernel
def _fill_puts(received: Floats, paid: Floats, rung: int, puts: Floats) -> None:
    """Fill (nodes,) ``puts`` with today's values on one rung's grid, working back from expiry."""
    step = _LEAST_VOL * math.exp(rung * _LOG_VOL_STEP) * _SPACING
    up = 2 / 3 / (1 + math.exp(step))  # so that the forward has no drift
    down = 2 / 3 - up
    forwards = np.empty(_NODES)
    waiting = np.empty(_NODES)
    for j in range(_NODES):
        forwards[j] = fastmath.exp(step * (j - _NODES_A_SIDE))
        puts[j] = max(1 - forwards[j], 0.0)
    for n in range(STEPS - 1, -1, -1):
        # At the edges a price is linear in the forward, so waiting leaves it as it is.
        waiting[0] = puts[0]
        waiting[_NODES - 1] = puts[_NODES - 1]
        for j in range(_NODES - 2):
            waiting[j + 1] = down * puts[j] + puts[j + 1] * (1 / 3) + up * puts[j + 2]
        strike = received[n]
        share = paid[n]
        for j in range(_NODES):
            payoff = strike - share * forwards[j]
            puts[j] = payoff if payoff > waiting[j] else waiting[j]


@kernel
def fill_premiums(
    group: Ints,
    by_group: Ints,
    cash_values: Floats,
    share_values: Floats,
    european: Floats,
    total_vol: Floats,
    values: Floats,
) -> None:
    """Turn (C, M) ``values`` of ln(K / F) into premiums, in place. Any not finite becomes NaN.

    Args:
        group: (C,) twice each option's row of the curves, plus one if it is a call.
        by_group: (C,) the order that sorts ``group``.
        cash_values, share_values: (G, STEPS + 1) what the strike and the underlying at each step
            are worth at expiry, over K and over F.
        european: the result of ``european_puts``.
        total_vol: (C, M) sigma sqrt(tau).
    """
    premiums = np.empty((_RUNGS, _NODES))
    rung_group = np.full(_RUNGS, -1)  # the group whose premiums each rung holds
    for option in by_group:
        path, is_call = divmod(group[option], 2)
        received = share_values[path] if is_call else cash_values[path]
        paid = cash_values[path] if is_call else share_values[path]
        row = values[option]
        if _waiting_never_costs(received, paid):
            for i in range(len(row)):
                row[i] = 0.0
            continue
        for i in range(len(row)):
            y = row[i] if is_call else -row[i]
            if not math.isfinite(y + total_vol[option, i]):
                row[i] = math.nan
                continue
            vol = max(total_vol[option, i], _LEAST_VOL)
            place = min(fastmath.log(vol / _LEAST_VOL) * (1 / _LOG_VOL_STEP), _HIGHEST_PLACE)
            for rung in range(int(place), int(place) + 2):
                if rung_group[rung] != group[option]:
                    rung_group[rung] = group[option]
                    _fill_puts(received, paid, rung, premiums[rung])
                    for j in range(_NODES):
                        premiums[rung, j] -= european[rung, j]
            node = y / (vol * _SPACING) + _NODES_A_SIDE
            premium = 0.0  # beyond the grid's far end
            if node < 1:
                premium = _deep_premium(received, paid, y)
            elif node < _NODES - 2:
                premium = _interpolate(premiums, place, node)
            # A put's premium is in units of its strike, and a call's in units of the forward.
            row[i] = max(premium, 0.0) * (1.0 if is_call else fastmath.exp(-y))


@inline
def _waiting_never_costs(received: Floats, paid: Floats) -> bool:
    """Say whether exercise at expiry receives as much as at any step, and pays as little."""
    costly_steps = 0
    for n in range(len(received)):
        costly_steps += not (received[n] < 1 + _ROUNDING and paid[n] > 1 - _ROUNDING)
    return costly_steps == 0


@inline
def _deep_premium(received: Floats, paid: Floats, y: float) -> float:
    """Return the premium of a put so far in the money that its best day to exercise is known."""
    forward = math.exp(y)
    premium = 0.0
    for n in range(STEPS):
        premium = max(premium, received[n] - 1 - (paid[n] - 1) * forward)
    return premium


@inline
def _interpolate(premiums: Floats, place: float, node: float) -> float:
    """Read (rungs, nodes) ``premiums`` at a fractional place on the ladder and a fractional node.

    The result is linear between rungs. Across nodes it is a cubic B-spline, whose second
    derivative is continuous, as gamma needs.
    """
    rung = int(place)
    upper_share = place - rung
    j = int(node)
    u = node - j
    v = 1 - u
    weights = (v**3, 4 + u * u * (3 * u - 6), 4 + v * v * (3 * v - 6), u**3)
    premium = 0.0
    for k in range(4):
        lower = premiums[rung, j - 1 + k]
        upper = premiums[rung + 1, j - 1 + k]
        premium += weights[k] * (lower + upper_share * (upper - lower)) * (1 / 6)
    return premium
