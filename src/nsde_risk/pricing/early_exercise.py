"""What the right to exercise early adds to Black's price.

The forward to the expiry is lognormal, and the underlying at an earlier time t is that forward
times today's ``F(t) / F(T)``. So any dividends, borrow costs and rates that the curves show are
priced. The premium is an American less a European put on one trinomial grid, whose errors then
largely cancel; a call is a put with the strike and the forward exchanged.

One grid serves every strike and every spot, so it is worked out once for each expiry and each of
a ladder of volatilities, and then interpolated.
"""

import math
from functools import cache

import numpy as np

from nsde_risk.numerics import fastmath
from nsde_risk.numerics.arrays import Bools, Floats, Ints, kernel

STEPS = 96
TIMES = np.linspace(0.0, 1.0, STEPS + 1)
"""The shares of an option's life at which it may be exercised."""

_SPACING = math.sqrt(1.5 / STEPS)
"""Between nodes, in standard deviations. A third of the probability then stays at its node."""
_REACH = 44
_NODES = 2 * _REACH + 1
_LEAST_VOL, _VOL_STEP, _VOLS = 1e-4, 0.1, 118
"""The ladder of total volatilities: its first, its step in logarithms, and its length."""


def exercise_premium(
    is_call: Bools, m: Floats, total_vol: Floats, path: Ints, growth: Floats, interest: Floats
) -> Floats:
    """(C, M) the American price less the European, over ``D F`` as in ``black``.

    Args:
        is_call, path: (C,) each option's type, and its row of the curves.
        m, total_vol: (C, M) ln(K / F) and sigma sqrt(tau).
        growth, interest: (G, STEPS + 1) ``F(t) / F(T)`` and ``D(t) / D(T)`` at ``TIMES``. For an
            option on a future the growth is one.
    """
    key = 2 * np.asarray(path, np.int64) + is_call
    legs = np.stack([interest, interest * growth])
    m, total_vol = (np.array(a, float, order="C") for a in np.broadcast_arrays(m, total_vol))
    _premiums(np.argsort(key, kind="stable"), key, legs, _european(), m, total_vol)
    return m


@cache
def _european() -> Floats:
    """(vols, nodes) the puts that cannot be exercised early, which no curve changes."""
    puts, never = np.empty((_VOLS, _NODES)), np.zeros(STEPS + 1)
    for row, out in enumerate(puts):
        _put(never, never, row, out)
    return puts


@kernel
def _put(received: Floats, given: Floats, row: int, out: Floats) -> None:
    """At each node of ln(F / K), the put whose early exercise pays ``received - given F / K``."""
    step = _LEAST_VOL * math.exp(row * _VOL_STEP) * _SPACING
    up = 2 / 3 / (1 + math.exp(step))  # so that the forward has no drift
    down, level, held = 2 / 3 - up, np.empty(_NODES), np.empty(_NODES)
    for j in range(_NODES):
        level[j] = fastmath.exp(step * (j - _REACH))
        out[j] = max(1 - level[j], 0.0)
    for n in range(STEPS - 1, -1, -1):
        # At the edges a price is linear in the forward, so waiting leaves it as it is.
        held[0], held[_NODES - 1] = out[0], out[_NODES - 1]
        for j in range(_NODES - 2):
            held[j + 1] = down * out[j] + out[j + 1] * (1 / 3) + up * out[j + 2]
        strike, share = received[n], given[n]
        for j in range(_NODES):
            payoff = strike - share * level[j]
            out[j] = payoff if payoff > held[j] else held[j]


@kernel
def _premiums(
    order: Ints, key: Ints, legs: Floats, european: Floats, m: Floats, total_vol: Floats
) -> None:
    """Overwrite ``m`` with the premiums."""
    table, filled, current = np.empty((_VOLS, _NODES)), np.zeros(_VOLS, np.bool_), -1
    for c in order:
        is_call = key[c] % 2
        received, given = legs[is_call, key[c] // 2], legs[1 - is_call, key[c] // 2]
        if received.max() < 1 + 1e-12 and given.min() > 1 - 1e-12:  # waiting never costs
            m[c] = 0.0
            continue
        if key[c] != current:
            current, filled[:] = key[c], False
        for i in range(m.shape[1]):
            y, vol = m[c, i] if is_call else -m[c, i], max(total_vol[c, i], _LEAST_VOL)
            if not math.isfinite(y + total_vol[c, i]):
                m[c, i] = math.nan
                continue
            place = min(fastmath.log(vol / _LEAST_VOL) * (1 / _VOL_STEP), _VOLS - 1.001)
            row, node, value = int(place), y / (vol * _SPACING) + _REACH, 0.0
            if not (filled[row] and filled[row + 1]):
                for r in range(row, row + 2):
                    if not filled[r]:
                        _put(received, given, r, table[r])
                        table[r], filled[r] = table[r] - european[r], True
            if node < 1:
                # So far in the money that the best day to exercise is known now.
                level = math.exp(y)
                for n in range(STEPS):
                    value = max(value, received[n] - 1 - (given[n] - 1) * level)
            elif node < _NODES - 2:
                j, upper = int(node), place - row
                u, v = node - j, 1 - (node - j)
                # A cubic B-spline, whose second derivative is continuous, as gamma needs.
                weights = (v**3, 4 + u * u * (3 * u - 6), 4 + v * v * (3 * v - 6), u**3)
                for k in range(4):
                    low, high = table[row, j - 1 + k], table[row + 1, j - 1 + k]
                    value += weights[k] * (low + upper * (high - low)) * (1 / 6)
            m[c, i] = max(value, 0.0) * (1.0 if is_call else fastmath.exp(-y))
