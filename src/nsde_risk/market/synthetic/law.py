"""The law of the synthetic market: a small Markov state, and the surface that it implies.

One step is one trading day. The same functions make the data set and the oracle's scenarios.
States and shocks are arrays whose last axis runs over indices or over scenarios. A state's rows:

    LOG_SPOT     the logarithm of the index
    FAST, SLOW   logarithms of a short-lived and of a lasting multiple of volatility
    SKEW, SMILE  the factors that set the smile's steepness and its asymmetry
    ACTIVITY     the logarithm of a hidden multiple of the size of moves, which no price shows
    CRISIS       one in a crisis, and zero otherwise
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
_SHOCK_COUNT = len(_CORRELATION)
_COMMON_SHARE = 0.85  # of the variance of the normal shocks, which all indices share
_DEGREES_OF_FREEDOM = 14  # of the shocks' Student law

# A sell-off adds this many standard deviations, on average, to each shock.
_SELL_OFF = np.array([-2.6, 2.8, 2.0, 1.0, 0.0, 2.0])[:, None]
_SELL_OFF_SHAPE = 6  # of the gamma law of a sell-off's size, whose mean is one

# The chances of each day.
_SELL_OFF_CHANCE = 4 / _TRADING_DAYS
_CRISIS_START_CHANCE = 1 / (8 * _TRADING_DAYS)
_CRISIS_END_CHANCE = 1 / 70

# The index's log drift a year, and its usual volatility over that of the shortest options.
_CALM_DRIFT = 0.07
_CRISIS_DRIFT = -0.7
_REALISED_OVER_IMPLIED = 0.86

# Forward variance relaxes from the fast level to the slow one, and then to the long-run one.
# Speeds are a year. Levels are volatilities, when the factors are zero.
_FAST_SPEED = 4.5
_SLOW_SPEED = 0.2
_FAST_LEVEL = 0.15
_SLOW_LEVEL = 0.195
_LONG_RUN_LEVEL = 0.24

# The smile's rho and psi move within a range around their centres. These bounds keep it free of
# butterfly arbitrage in any state.
_RHO_CENTRE = -0.72
_RHO_RANGE = 0.2
_PSI_CENTRE = 0.78
_PSI_RANGE = 0.5
_PSI_RESPONSE = 1.5  # to the skew factor
_PSI_TERM_POWER = 0.15  # with which psi grows as the expiry lengthens

# Standard deviations of the relative error of a quoted volatility.
_SMOOTH_NOISE = np.array([0.003, 0.0015, 0.0007])  # level, slope and curvature of an expiry
_NOISE_REACH = 1.0  # the errors of two expiries decorrelate over this distance in ln(tau)
_NODE_NOISE = 0.0003
_BAD_QUOTE_NOISE = 0.025
_BAD_QUOTE_CHANCE = 0.0004  # of each quote, to have that noise in place of the node's


@dataclass(frozen=True)
class SyntheticShocks:
    """The randomness of D days, for P indices or scenarios.

    Attributes:
        moves: (D, 6, P) shocks of the return and the five factors, with mean zero.
        regime: (D, P) uniform draws that start and end crises.
    """

    moves: Floats
    regime: Floats

    @classmethod
    def draw(cls, days: int, paths: int, seed: int, index: int) -> Self:
        """Draw independent paths of one index. Indices that share a seed are dependent.

        Each variable has a stream of its own, so more days leave the earlier ones unchanged.
        """
        common_rng = np.random.default_rng([seed, 1])
        mixing_rng = np.random.default_rng([seed, 2])
        sell_off_rng = np.random.default_rng([seed, 3])
        sell_off_size_rng = np.random.default_rng([seed, 4])
        regime_rng = np.random.default_rng([seed, 5])
        index_rng = np.random.default_rng([seed, 6, index])

        one_a_shock = (days, _SHOCK_COUNT, paths)
        normal = np.sqrt(_COMMON_SHARE) * common_rng.standard_normal(one_a_shock)
        normal += np.sqrt(1 - _COMMON_SHARE) * index_rng.standard_normal(one_a_shock)

        # One scale for all of a day's shocks gives them a Student law with a variance of one.
        one_a_day = (days, 1, paths)
        chi_squared = mixing_rng.chisquare(_DEGREES_OF_FREEDOM, one_a_day)
        student_scale = np.sqrt((_DEGREES_OF_FREEDOM - 2) / chi_squared)
        moves = np.linalg.cholesky(_CORRELATION) @ normal * student_scale

        is_sell_off = sell_off_rng.random(one_a_day) < _SELL_OFF_CHANCE
        size = sell_off_size_rng.gamma(_SELL_OFF_SHAPE, 1 / _SELL_OFF_SHAPE, one_a_day)
        moves += _SELL_OFF * (is_sell_off * size - _SELL_OFF_CHANCE)
        return cls(moves, regime_rng.random((days, paths)))


def step(state: Floats, moves: Floats, regime: Floats) -> Floats:
    """Return the (7, P) state one trading day later, given one day of ``SyntheticShocks``."""
    crisis = state[CRISIS]
    factors = state[_FACTORS]
    activity = np.exp(state[ACTIVITY])
    volatility = _REALISED_OVER_IMPLIED * _FAST_LEVEL * np.exp(state[FAST] + state[SLOW]) * activity
    drift = _CALM_DRIFT + crisis * (_CRISIS_DRIFT - _CALM_DRIFT)

    change = _VOLATILITY * moves[1:]
    change[:-1] *= activity  # it scales every factor's shock but its own
    after = np.empty_like(state)
    after[LOG_SPOT] = (
        state[LOG_SPOT] + drift / _TRADING_DAYS + volatility * moves[0] / _TRADING_DAYS**0.5
    )
    after[_FACTORS] = factors + _REVERSION * (crisis * _CRISIS_MEAN - factors) + change
    after[CRISIS] = np.where(crisis, regime > _CRISIS_END_CHANCE, regime < _CRISIS_START_CHANCE)
    return after


def true_volatility(state: Floats, tau: Floats, deltas: Floats) -> Floats:
    """Return the (E, J, P) volatilities without noise, at E expiries and J forward call deltas.

    Each smile is SSVI (Gatheral and Jacquier). With ``theta`` the total variance at the money and
    ``x = psi m / sqrt(theta)``, the total variance at the moneyness ``m`` is

        w = theta / 2 (1 + rho x + sqrt((x + rho)^2 + 1 - rho^2)).

    At the delta N(z), ``m = w / 2 - z sqrt(w)``. The ratio ``y`` of the volatility to that at the
    money then solves ``a y^2 + 2 half_b y = c``, so no iteration is needed.
    """
    years = tau[:, None, None]
    fast_weight = exprel(-_FAST_SPEED * years)
    slow_weight = exprel(-_SLOW_SPEED * years)
    atm_vol = np.sqrt(
        fast_weight * (_FAST_LEVEL * np.exp(state[FAST] + state[SLOW])) ** 2
        + (slow_weight - fast_weight) * (_SLOW_LEVEL * np.exp(state[SLOW])) ** 2
        + (1 - slow_weight) * _LONG_RUN_LEVEL**2
    )
    root_theta = atm_vol * np.sqrt(years)
    rho = _RHO_CENTRE - _RHO_RANGE * np.tanh(state[SMILE])
    term_structure = (2 * years / (1 + years)) ** _PSI_TERM_POWER
    psi = (_PSI_CENTRE + _PSI_RANGE * np.tanh(_PSI_RESPONSE * state[SKEW])) * term_structure

    z = ndtri(deltas)[:, None]
    wing = (1 - rho**2) * psi**2
    a = 4 - 2 * rho * psi * root_theta - wing * root_theta**2 / 4
    half_b = (2 * rho * psi + wing * root_theta / 2) * z
    c = 4 + wing * z**2
    return np.asarray((np.sqrt(half_b**2 + a * c) - half_b) * (atm_vol / a))


def quote_noise(tau: Floats, deltas: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw (E, J, count) factors by which the volatilities of ``count`` surfaces are misquoted.

    A vendor smooths its surfaces, so most of the error is smooth across deltas and expiries.
    The rare bad quote is what causes arbitrage.
    """
    size_rng, bad_quote_rng = rng.spawn(2)
    shape_count = len(_SMOOTH_NOISE)
    normal = size_rng.standard_normal((count, len(tau), shape_count + len(deltas)))

    distance = np.abs(np.subtract.outer(np.log(tau), np.log(tau)))
    correlation = np.exp(-distance / _NOISE_REACH)
    loadings = np.linalg.cholesky(correlation) @ normal[..., :shape_count]
    z = ndtri(deltas)
    shapes = _SMOOTH_NOISE[:, None] * np.array([np.ones_like(z), z, z**2])
    smooth_error = loadings @ shapes

    is_bad = bad_quote_rng.random((count, len(tau), len(deltas))) < _BAD_QUOTE_CHANCE
    node_error = np.where(is_bad, _BAD_QUOTE_NOISE, _NODE_NOISE) * normal[..., shape_count:]
    return np.ascontiguousarray(np.exp(smooth_error + node_error).transpose(1, 2, 0))
