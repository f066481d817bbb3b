"""The law of the synthetic market: a small Markov state, and the surface that it implies.

One step is one trading day. The same functions make the data set and the oracle's scenarios.
States and shocks are arrays whose last axis runs over indices or over scenarios.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import exprel, ndtri

from nsde_risk.numerics.arrays import Floats

LOG_SPOT, FAST, SLOW, SKEW, SMILE, ACTIVITY, CRISIS = range(7)
STATE_SIZE = 7
_FACTORS = slice(FAST, CRISIS)
_TRADING_DAYS = 252

# The five mean-reverting factors, a day: fast, slow, skew, smile, activity.
_REVERSION = np.array([0.045, 0.005, 0.012, 0.02, 0.04])[:, None]
_VOLATILITY = np.array([0.055, 0.0165, 0.032, 0.03, 0.06])[:, None]
_CRISIS_MEAN = np.array([0.6, 1.2, 0.25, 0.0, -0.1])[:, None]

# Between the shocks of the return and of the five factors.
_CORRELATION = np.array(
    [
        [1.00, -0.76, -0.62, -0.10, 0.00, -0.40],
        [-0.76, 1.00, 0.58, 0.10, 0.00, 0.40],
        [-0.62, 0.58, 1.00, 0.05, 0.00, 0.30],
        [-0.10, 0.10, 0.05, 1.00, -0.20, 0.00],
        [0.00, 0.00, 0.00, -0.20, 1.00, 0.00],
        [-0.40, 0.40, 0.30, 0.00, 0.00, 1.00],
    ]
)
_COMMON_SHARE = 0.85
_DEGREES_OF_FREEDOM = 14

# A sell-off adds this many standard deviations, on average, to each shock.
_SELL_OFF = np.array([-2.6, 2.8, 2.0, 1.0, 0.0, 2.0])[:, None]
_SELL_OFF_CHANCE = 4 / _TRADING_DAYS
_CRISIS_START_CHANCE = 1 / (8 * _TRADING_DAYS)
_CRISIS_END_CHANCE = 1 / 70

_CALM_DRIFT, _CRISIS_DRIFT = 0.07, -0.7
_REALISED_OVER_IMPLIED = 0.86

# Forward variance relaxes from the fast level to the slow one, and then to the long-run one.
_FAST_SPEED, _SLOW_SPEED = 4.5, 0.2
_FAST_LEVEL, _SLOW_LEVEL, _LONG_RUN_LEVEL = 0.15, 0.195, 0.24

# Standard deviations of the relative error of a quoted volatility.
_SMOOTH_NOISE = np.array([0.003, 0.0015, 0.0007])  # level, slope and curvature of an expiry
_NOISE_REACH = 1.0  # the errors of two expiries decorrelate over this distance in ln(tau)
_NODE_NOISE = 0.0003
_BAD_QUOTE_NOISE, _BAD_QUOTE_CHANCE = 0.025, 0.0004


@dataclass(frozen=True)
class Shocks:
    """The randomness of D days, for P indices or scenarios.

    Attributes:
        moves: (D, 6, P) shocks of the return and the five factors, with mean zero.
        regime: (D, P) uniform draws that start and end crises.
    """

    moves: Floats
    regime: Floats

    @classmethod
    def draw(cls, days: int, paths: int, seed: int, index: int) -> Self:
        """Independent paths of one index. Indices that share a seed are dependent.

        Each variable has a stream of its own, so more days leave the earlier ones unchanged.
        """
        common, mixing, chance, size, regime, own = (
            np.random.default_rng([seed, *stream])
            for stream in ((1,), (2,), (3,), (4,), (5,), (6, index))
        )
        normal = np.sqrt(_COMMON_SHARE) * common.standard_normal((days, 6, paths))
        normal += np.sqrt(1 - _COMMON_SHARE) * own.standard_normal((days, 6, paths))
        shape = (days, 1, paths)
        student = np.sqrt((_DEGREES_OF_FREEDOM - 2) / mixing.chisquare(_DEGREES_OF_FREEDOM, shape))
        sell_off = (chance.random(shape) < _SELL_OFF_CHANCE) * size.gamma(6, 1 / 6, shape)
        moves = np.linalg.cholesky(_CORRELATION) @ normal * student
        moves += _SELL_OFF * (sell_off - _SELL_OFF_CHANCE)
        return cls(moves, regime.random((days, paths)))


def step(state: Floats, moves: Floats, regime: Floats) -> Floats:
    """The (7, P) state one trading day later, given that day's shocks."""
    crisis = state[CRISIS]
    factors = state[_FACTORS]
    activity = np.exp(state[ACTIVITY])
    volatility = _REALISED_OVER_IMPLIED * _FAST_LEVEL * np.exp(state[FAST] + state[SLOW]) * activity
    drift = _CALM_DRIFT + crisis * (_CRISIS_DRIFT - _CALM_DRIFT)

    change = _VOLATILITY * moves[1:]
    change[:-1] *= activity
    after = np.empty_like(state)
    after[LOG_SPOT] = (
        state[LOG_SPOT] + drift / _TRADING_DAYS + volatility * moves[0] / _TRADING_DAYS**0.5
    )
    after[_FACTORS] = factors + _REVERSION * (crisis * _CRISIS_MEAN - factors) + change
    after[CRISIS] = np.where(crisis, regime > _CRISIS_END_CHANCE, regime < _CRISIS_START_CHANCE)
    return after


def true_volatility(state: Floats, tau: Floats, deltas: Floats) -> Floats:
    """(E, J, P) implied volatilities without noise, at E expiries and J forward call deltas.

    Each smile is SSVI (Gatheral and Jacquier). At a given delta its total volatility solves a
    quadratic equation, so no iteration is needed.
    """
    t = tau[:, None, None]
    fast, slow = exprel(-_FAST_SPEED * t), exprel(-_SLOW_SPEED * t)
    atm = np.sqrt(
        fast * (_FAST_LEVEL * np.exp(state[FAST] + state[SLOW])) ** 2
        + (slow - fast) * (_SLOW_LEVEL * np.exp(state[SLOW])) ** 2
        + (1 - slow) * _LONG_RUN_LEVEL**2
    )
    total = atm * np.sqrt(t)
    # Both are bounded, which keeps the smile free of butterfly arbitrage in any state.
    rho = -0.72 - 0.2 * np.tanh(state[SMILE])
    psi = (0.78 + 0.5 * np.tanh(1.5 * state[SKEW])) * (2 * t / (1 + t)) ** 0.15

    z = ndtri(deltas)[:, None]
    wing = (1 - rho**2) * psi**2
    a = 4 - 2 * rho * psi * total - wing * total**2 / 4
    half_b = (2 * rho * psi + wing * total / 2) * z
    return np.asarray((np.sqrt(half_b**2 + a * (4 + wing * z**2)) - half_b) * (atm / a))


def quote_noise(tau: Floats, deltas: Floats, count: int, rng: np.random.Generator) -> Floats:
    """(E, J, count) independent factors by which quoted volatilities miss the true ones.

    A vendor smooths its surfaces, so most of the error is smooth across deltas and expiries.
    The rare bad quote is what causes arbitrage.
    """
    size, chance = rng.spawn(2)
    normal = size.standard_normal((count, len(tau), 3 + len(deltas)))
    is_bad = chance.random((count, len(tau), len(deltas))) < _BAD_QUOTE_CHANCE
    distance = np.abs(np.subtract.outer(np.log(tau), np.log(tau)))
    smooth = np.linalg.cholesky(np.exp(-distance / _NOISE_REACH)) @ normal[..., :3]
    z = ndtri(deltas)
    shapes = _SMOOTH_NOISE[:, None] * np.array([np.ones_like(z), z, z**2])
    error = smooth @ shapes + np.where(is_bad, _BAD_QUOTE_NOISE, _NODE_NOISE) * normal[..., 3:]
    return np.ascontiguousarray(np.exp(error).transpose(1, 2, 0))
