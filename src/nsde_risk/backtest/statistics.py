"""Statistical tests of VaR and ES forecasts, on K portfolios at once.

Series are (T, K), a day a row. ``count`` is (K,) breaches in ``days`` forecasts. Every result is
finite, with no breaches and with nothing else.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, rel_entr

from nsde_risk.backtest.null_distributions import (
    breach_distribution,
    independent_series,
    shortfall_sample,
)
from nsde_risk.numerics.arrays import Bools, Floats, Ints

SIGNIFICANCE = 0.05
ZONES = ("green", "yellow", "red")
_ZONE_STARTS = (0.95, 0.9999)
"""The cumulative probabilities of the count at which the yellow and the red zone start."""
_DQ_LAGS = 4
"""The dynamic quantile test regresses a breach on those of so many days before it."""
_DQ_RANK_TOLERANCE = 1e-11
"""Directions of its regressors' products below this share of the largest are left out."""
_TIE = 1e-9
"""Statistics that differ by less than this are equal but for rounding."""
_BISECTIONS = 16
"""The Weibull shape is sought between 0.1 and 10, by so many halvings of its logarithm's range."""


@dataclass(frozen=True, eq=False)
class HypothesisResult:
    """A test's (K,) statistics and p-values."""

    statistic: Floats
    pvalue: Floats

    @property
    def rejected(self) -> Bools:
        """Whether the test rejects at the 5% significance level."""
        return self.pvalue < SIGNIFICANCE


def kupiec(count: ArrayLike, days: int, level: float, upper: bool = False) -> HypothesisResult:
    """Test the proportion of failures by Kupiec's (1995) likelihood ratio.

    For x breaches in T days, of which e are expected, the ratio is
    ``2 (x ln(x / e) + (T - x) ln((T - x) / (T - e)))``. It is compared with a chi-squared law of
    one degree of freedom.

    Null: breaches are independent, with probability ``1 - level``. With ``upper``, only too many
    breaches reject. That is the paper's one-sided test: it keeps the two-sided critical value,
    so its size is about half the significance level.

    >>> round(float(kupiec(17, 1043, 0.99).statistic), 4)
    3.5118
    """
    count = np.asarray(count, dtype=float)
    expected = days * (1 - level)
    ratio = 2 * (rel_entr(count, expected) + rel_entr(days - count, days - expected))
    ratio = np.maximum(ratio, 0.0)
    if upper:
        ratio = np.where(count > expected, ratio, 0.0)
    return HypothesisResult(ratio, chdtrc(1, ratio))


def kupiec_band(count: ArrayLike, days: int, level: float) -> HypothesisResult:
    """Apply Kupiec's test with its bounds rounded outwards: the band of the paper's authors.

    Null: as for ``kupiec``. The band holds one more count at each end: 0 to 7 breaches in 252
    days at 99%, where the likelihood ratio accepts 1 to 6.
    """
    count = np.asarray(count, dtype=float)
    one_nearer_to_expected = np.clip(days * (1 - level), count - 1, count + 1)
    return kupiec(one_nearer_to_expected, days, level)


def count_test(
    count: ArrayLike, days: int, level: float, horizon: int = 1, upper: bool = False
) -> HypothesisResult:
    """Apply the exact binomial test or, with a ``horizon`` beyond one day, its overlap-aware form.

    Null: each forecast is breached with probability ``1 - level``, and breaches depend on each
    other only as overlapping sums of independent Gaussian days make them. The two-sided p-value
    is twice the smaller tail. With ``upper`` it is the chance of at least ``count`` breaches.
    """
    count = np.asarray(count, dtype=np.int64)
    probability = breach_distribution(days, level, horizon)
    at_least = np.cumsum(probability[::-1])[::-1][count]
    at_most = np.cumsum(probability)[count]
    pvalue = at_least if upper else 2 * np.minimum(at_least, at_most)
    return HypothesisResult(count.astype(float), np.minimum(pvalue, 1.0))


def traffic_light(count: ArrayLike, days: int, level: float, horizon: int = 1) -> Ints:
    """Return the Basel zone, as an index into ``ZONES``, under the null of ``count_test``.

    Yellow starts where the chance of at most ``count`` breaches reaches 95%, and red at 99.99%.
    No breach at all is green, however short the window.
    """
    count = np.asarray(count, dtype=np.int64)
    cumulative = np.cumsum(breach_distribution(days, level, horizon))[count]
    return np.where(count == 0, 0, np.digitize(cumulative, _ZONE_STARTS))


def christoffersen(breaches: Bools) -> HypothesisResult:
    """Apply Christoffersen's (1998) independence test, for 1-day forecasts.

    Null: a breach is as likely after a breach as after a quiet day. The ratio is
    ``2 sum(n ln(n / e))`` over the counts n of the four transitions from one day to the next, where
    e is the count that independence would give.
    """
    before = breaches[:-1]
    after = breaches[1:]
    transitions = np.array(
        [
            [(~before & ~after).sum(axis=0), (~before & after).sum(axis=0)],
            [(before & ~after).sum(axis=0), (before & after).sum(axis=0)],
        ]
    )
    expected = transitions.sum(axis=1, keepdims=True) * transitions.sum(axis=0) / max(len(after), 1)
    ratio = np.maximum(2 * rel_entr(transitions, expected).sum(axis=(0, 1)), 0.0)
    return HypothesisResult(ratio, chdtrc(1, ratio))


def conditional_coverage(breaches: Bools, level: float) -> HypothesisResult:
    """Test the sum of Kupiec's and Christoffersen's ratios, for 1-day forecasts.

    Null: a breach has probability ``1 - level``, whatever happened the day before.
    """
    coverage = kupiec(breaches.sum(axis=0), len(breaches), level)
    ratio = coverage.statistic + christoffersen(breaches).statistic
    return HypothesisResult(ratio, chdtrc(2, ratio))


def duration(breaches: Bools, level: float) -> HypothesisResult:
    """Apply Christoffersen and Pelletier's (2004) duration test, for 1-day forecasts.

    Null: breaches are independent with probability ``1 - level``, so the wait for the next has no
    memory. The alternative is a Weibull wait. Fewer than two breaches cannot reject. The p-value
    is simulated, as waits are few and whole numbers of days.
    """
    return _upper_tail_test(_weibull_ratio(breaches), _duration_sample(len(breaches), level))


def dynamic_quantile(breaches: Bools, var: Floats, level: float) -> HypothesisResult:
    """Apply Engle and Manganelli's (2004) dynamic quantile test, for 1-day forecasts.

    Null: a breach has probability ``1 - level`` whatever the day's VaR and the last four days'
    breaches were. The p-value is simulated, as the chi-squared one rejects too often when
    breaches are rare.
    """
    return _upper_tail_test(
        _quantile_wald(breaches, var, level), _quantile_sample(len(breaches), level)
    )


def acerbi_szekely(
    pnl: Floats, var: Floats, es: Floats, level: float, horizon: int = 1
) -> HypothesisResult:
    """Test Acerbi and Szekely's (2014) ``Z2 = 1 - mean(breach * loss / ES) / (1 - level)``.

    Null: VaR and ES are right, so Z2 has mean zero. Negative values mean that ES is too low, and
    only they reject. The p-value is that of Gaussian P&L with the same overlap. A breach on a day
    whose ES is not positive counts as ``loss / ES = 1``, its mean under the null.
    """
    severity = np.divide(-pnl, es, out=np.ones(pnl.shape), where=es > 0)
    z = 1 - (severity * (pnl < -var)).mean(axis=0) / (1 - level)
    return HypothesisResult(z, _share_below(shortfall_sample(len(pnl), level, horizon), z))


def _share_below(sample: Floats, value: Floats) -> Floats:
    """Return a Monte Carlo p-value from a sorted sample. Ties count in favour of the null."""
    return (1 + np.searchsorted(sample, value + _TIE, side="right")) / (1 + len(sample))


def _upper_tail_test(value: Floats, sample: Floats) -> HypothesisResult:
    """Test statistics that reject when they are large, against a sample of them under the null."""
    return HypothesisResult(value, _share_below(np.sort(-sample), -value))


@lru_cache(maxsize=64)
def _duration_sample(days: int, level: float) -> Floats:
    """Simulate the duration test's statistic under its null."""
    batches = independent_series(days, level)
    return np.concatenate([_weibull_ratio(breaches) for breaches, _ in batches])


@lru_cache(maxsize=64)
def _quantile_sample(days: int, level: float) -> Floats:
    """Simulate the dynamic quantile test's statistic under its null."""
    batches = independent_series(days, level)
    return np.concatenate([_quantile_wald(breaches, var, level) for breaches, var in batches])


def _waits(breaches: Bools) -> tuple[Ints, Ints, Bools]:
    """List the waits for a breach, of all portfolios one after another.

    A wait ends at a breach or, censored, on the last day. A portfolio's first wait is censored too,
    and there is none before a breach on the first day.

    Returns:
        Each wait's portfolio, its length in days, and whether it is complete, and not censored.
    """
    ends_wait = breaches.copy()
    ends_wait[-1] = True
    portfolio, end_day = np.nonzero(ends_wait.T)
    is_first = np.diff(portfolio, prepend=-1) > 0
    length = np.where(is_first, end_day + 1, np.diff(end_day, prepend=0))
    is_complete = ~is_first & breaches[end_day, portfolio]
    is_wait = ~(is_first & (end_day == 0)) | (len(breaches) == 1)
    return portfolio[is_wait], length[is_wait], is_complete[is_wait]


def _weibull_ratio(breaches: Bools) -> Floats:
    """Return the (K,) likelihood ratios of a Weibull wait to an exponential one.

    With its best scale, a Weibull law of shape b has, up to a constant, the log likelihood::

        n ln(b / the sum of all wait^b) + b * (the sum of the n complete waits' logarithms)

    The exponential law is that of b = 1.
    """
    portfolios = breaches.shape[1]
    portfolio, length, is_complete = _waits(breaches)
    log_wait = np.log(length)

    def by_portfolio(values: Floats | Bools) -> Floats:
        return np.bincount(portfolio, weights=values, minlength=portfolios).astype(float)

    complete_waits = by_portfolio(is_complete)
    complete_log_sum = by_portfolio(is_complete * log_wait)

    def log_likelihood(shape: Floats) -> Floats:
        power_sum = by_portfolio(np.exp(shape[portfolio] * log_wait))
        return complete_waits * np.log(shape / power_sum) + shape * complete_log_sum

    # That likelihood is concave in the shape, so bisect on the sign of its slope.
    shape = np.ones(portfolios)
    for halvings in range(1, _BISECTIONS + 1):
        power = np.exp(shape[portfolio] * log_wait)
        weighted_log_wait = by_portfolio(power * log_wait) / by_portfolio(power)
        slope = complete_waits * (1 / shape - weighted_log_wait) + complete_log_sum
        shape *= 10 ** (np.sign(slope) / 2**halvings)
    return np.maximum(2 * (log_likelihood(shape) - log_likelihood(np.ones(portfolios))), 0.0)


def _quantile_wald(breaches: Bools, var: Floats, level: float) -> Floats:
    """Return the (K,) statistics ``h' X inverse(X' X) X' h / (level (1 - level))``.

    The hits h are the breaches less their probability. The regressors X are a constant, the day's
    VaR and the hits of the last four days.
    """
    days, portfolios = breaches.shape
    if days <= _DQ_LAGS:
        return np.zeros(portfolios)
    hits = breaches.T - (1 - level)
    todays_var = var[_DQ_LAGS:].T
    largest_var = np.abs(todays_var).max(axis=1, keepdims=True)
    scaled_var = todays_var / np.where(largest_var > 0, largest_var, 1)
    lagged_hits = [hits[:, _DQ_LAGS - lag : days - lag] for lag in range(1, _DQ_LAGS + 1)]
    regressors = np.stack([np.ones(scaled_var.shape), scaled_var, *lagged_hits], axis=1)
    # With no breaches, or a constant VaR, some regressors repeat the constant.
    inverse = np.linalg.pinv(regressors @ regressors.mT, rtol=_DQ_RANK_TOLERANCE, hermitian=True)
    moments = regressors @ hits[:, _DQ_LAGS:, None]
    explained = (moments.mT @ inverse @ moments)[:, 0, 0]
    return np.asarray(explained / (level * (1 - level)))
