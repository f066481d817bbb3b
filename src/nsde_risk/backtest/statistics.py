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
_DQ_LAGS = 4


@dataclass(frozen=True, eq=False)
class HypothesisResult:
    """A test's (K,) statistics and p-values."""

    statistic: Floats
    pvalue: Floats

    @property
    def rejected(self) -> Bools:
        """At the 5% significance level."""
        return self.pvalue < SIGNIFICANCE


def kupiec(count: ArrayLike, days: int, level: float, upper: bool = False) -> HypothesisResult:
    """Kupiec's (1995) likelihood ratio for the proportion of failures.

    Null: breaches are independent, with probability ``1 - level``. With ``upper``, only too many
    breaches reject. That is the paper's one-sided test: it keeps the two-sided critical value,
    so its size is about half the significance level.

    >>> round(float(kupiec(17, 1043, 0.99).statistic), 4)
    3.5118
    """
    count, expected = np.asarray(count, dtype=float), days * (1 - level)
    ratio = 2 * (rel_entr(count, expected) + rel_entr(days - count, days - expected))
    ratio = np.maximum(ratio, 0.0) * (count > expected if upper else 1.0)
    return HypothesisResult(ratio, chdtrc(1, ratio))


def kupiec_band(count: ArrayLike, days: int, level: float) -> HypothesisResult:
    """Kupiec's test with its bounds rounded outwards, which gives the band of the paper's authors.

    Null: as for ``kupiec``. The band holds one more count at each end: 0 to 7 breaches in 252
    days at 99%, where the likelihood ratio accepts 1 to 6.
    """
    count = np.asarray(count, dtype=float)
    return kupiec(np.clip(days * (1 - level), count - 1, count + 1), days, level)


def count_test(
    count: ArrayLike, days: int, level: float, horizon: int = 1, upper: bool = False
) -> HypothesisResult:
    """The exact binomial test or, with a ``horizon`` beyond one day, its overlap-aware form.

    Null: each forecast is breached with probability ``1 - level``, and breaches depend on each
    other only as overlapping sums of independent Gaussian days make them. The two-sided p-value
    is twice the smaller tail. With ``upper`` it is the chance of at least ``count`` breaches.
    """
    count = np.asarray(count, dtype=np.int64)
    probability = breach_distribution(days, level, horizon)
    pvalue = np.cumsum(probability[::-1])[::-1][count]
    if not upper:
        pvalue = 2 * np.minimum(pvalue, np.cumsum(probability)[count])
    return HypothesisResult(count.astype(float), np.minimum(pvalue, 1.0))


def traffic_light(count: ArrayLike, days: int, level: float, horizon: int = 1) -> Ints:
    """The Basel zone, as an index into ``ZONES``, under the null of ``count_test``.

    Yellow starts where the chance of at most ``count`` breaches reaches 95%, and red at 99.99%.
    No breach at all is green, however short the window.
    """
    count = np.asarray(count, dtype=np.int64)
    cumulative = np.cumsum(breach_distribution(days, level, horizon))[count]
    return np.where(count == 0, 0, np.digitize(cumulative, [0.95, 0.9999]))


def christoffersen(breaches: Bools) -> HypothesisResult:
    """Christoffersen's (1998) independence test, for 1-day forecasts.

    Null: a breach is as likely after a breach as after a quiet day.
    """
    before, after = breaches[:-1], breaches[1:]
    table = np.array([[(a & b).sum(axis=0) for b in (~after, after)] for a in (~before, before)])
    expected = table.sum(axis=1, keepdims=True) * table.sum(axis=0) / max(len(after), 1)
    ratio = np.maximum(2 * rel_entr(table, expected).sum(axis=(0, 1)), 0.0)
    return HypothesisResult(ratio, chdtrc(1, ratio))


def conditional_coverage(breaches: Bools, level: float) -> HypothesisResult:
    """The sum of Kupiec's and Christoffersen's ratios, for 1-day forecasts.

    Null: a breach has probability ``1 - level``, whatever happened the day before.
    """
    coverage = kupiec(breaches.sum(axis=0), len(breaches), level)
    ratio = coverage.statistic + christoffersen(breaches).statistic
    return HypothesisResult(ratio, chdtrc(2, ratio))


def duration(breaches: Bools, level: float) -> HypothesisResult:
    """Christoffersen and Pelletier's (2004) duration test, for 1-day forecasts.

    Null: breaches are independent with probability ``1 - level``, so the wait for the next has no
    memory. The alternative is a Weibull wait. Fewer than two breaches cannot reject. The p-value
    is simulated, as waits are few and whole numbers of days.
    """
    return _simulated(_weibull_ratio(breaches), _duration_sample(len(breaches), level))


def dynamic_quantile(breaches: Bools, var: Floats, level: float) -> HypothesisResult:
    """Engle and Manganelli's (2004) dynamic quantile test, for 1-day forecasts.

    Null: a breach has probability ``1 - level`` whatever the day's VaR and the last four days'
    breaches were. The p-value is simulated, as the chi-squared one rejects too often when
    breaches are rare.
    """
    return _simulated(_quantile_wald(breaches, var, level), _quantile_sample(len(breaches), level))


def acerbi_szekely(
    pnl: Floats, var: Floats, es: Floats, level: float, horizon: int = 1
) -> HypothesisResult:
    """Acerbi and Szekely's (2014) ``Z2 = 1 - mean(breach * loss / ES) / (1 - level)``.

    Null: VaR and ES are right, so Z2 has mean zero. Negative values mean that ES is too low, and
    only they reject. The p-value is that of Gaussian P&L with the same overlap. A breach on a day
    whose ES is not positive counts as ``loss / ES = 1``, its mean under the null.
    """
    severity = np.divide(-pnl, es, out=np.ones(pnl.shape), where=es > 0)
    z = 1 - (severity * (pnl < -var)).mean(axis=0) / (1 - level)
    return HypothesisResult(z, _share_below(shortfall_sample(len(pnl), level, horizon), z))


def _share_below(sample: Floats, value: Floats) -> Floats:
    """A Monte Carlo p-value, in which ties up to rounding count in favour of the null."""
    return (1 + np.searchsorted(sample, value + 1e-9, side="right")) / (1 + len(sample))


def _simulated(value: Floats, sample: Floats) -> HypothesisResult:
    return HypothesisResult(value, _share_below(np.sort(-sample), -value))


@lru_cache(maxsize=64)
def _duration_sample(days: int, level: float) -> Floats:
    return np.concatenate([_weibull_ratio(hits) for hits, _ in independent_series(days, level)])


@lru_cache(maxsize=64)
def _quantile_sample(days: int, level: float) -> Floats:
    return np.concatenate(
        [_quantile_wald(*pair, level) for pair in independent_series(days, level)]
    )


def _weibull_ratio(breaches: Bools) -> Floats:
    """The likelihood ratio of a Weibull wait to an exponential one, each with its best scale."""
    days, width = breaches.shape
    # A wait ends at a breach or, censored, on the last day. The first one is censored too.
    ends = breaches.copy()
    ends[-1] = True
    column, day = np.nonzero(ends.T)
    first = np.diff(column, prepend=-1) > 0
    wait = np.where(first, day + 1, np.diff(day, prepend=0))
    keep = ~(first & (day == 0)) | (days == 1)
    whole = (~first & breaches[day, column])[keep]
    column, log_wait = column[keep], np.log(wait[keep])

    def total(values: Floats | Bools) -> Floats:
        return np.bincount(column, values, width).astype(float)

    count, log_sum = total(whole), total(whole * log_wait)

    def likelihood(shape: Floats) -> Floats:
        return count * np.log(shape / total(np.exp(shape[column] * log_wait))) + shape * log_sum

    # The profile likelihood is concave in the shape, so bisect on the sign of its slope.
    shape = np.ones(width)
    for halvings in range(1, 17):
        power = np.exp(shape[column] * log_wait)
        slope = count * (1 / shape - total(power * log_wait) / total(power)) + log_sum
        shape *= 10 ** (np.sign(slope) / 2**halvings)
    return np.maximum(2 * (likelihood(shape) - likelihood(np.ones(width))), 0.0)


def _quantile_wald(breaches: Bools, var: Floats, level: float) -> Floats:
    """The sum of squares that the regressors explain, over the variance of a breach."""
    days, width = breaches.shape
    if days <= _DQ_LAGS:
        return np.zeros(width)
    hits, var = breaches.T - (1 - level), var[_DQ_LAGS:].T
    size = np.abs(var).max(axis=1, keepdims=True)
    lags = [hits[:, _DQ_LAGS - lag : days - lag] for lag in range(1, _DQ_LAGS + 1)]
    regressors = np.stack([np.ones(var.shape), var / np.where(size > 0, size, 1), *lags], axis=1)
    # With no breaches, or a constant VaR, some regressors repeat the constant.
    inverse = np.linalg.pinv(regressors @ regressors.mT, rtol=1e-11, hermitian=True)
    moments = regressors @ hits[:, _DQ_LAGS:, None]
    return np.asarray((moments.mT @ inverse @ moments)[:, 0, 0] / (level * (1 - level)))
