"""The losses of several variants compared, allowing for the luck of both dates and seeds.

A variant's score is the mean over portfolios of the log of its mean loss, which is itself averaged
over seeds. The error of a difference of scores has two parts. That of the dates comes from one
stationary bootstrap for all variants, so it is paired. That of the seeds is their sample variance.
Both are estimated from little, so their sum gets Welch and Satterthwaite's degrees of freedom::

    variance = the sum of the parts v
    degrees  = variance^2 / the sum of (v^2 / the degrees of freedom of v)

Arrays are for V variants, and the bootstrap draws B resamples.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import stats

from nsde_risk.backtest.resampling import DateBootstrap, block_length, can_resample
from nsde_risk.backtest.statistics import SIGNIFICANCE
from nsde_risk.numerics.arrays import Bools, Dates, Floats

_RESAMPLES = 1000
_NULL_DRAWS = 50_000
"""How many normal draws make the null distribution of the model confidence set."""
_BLOCK_MULTIPLE = 2
"""With the backtest's own blocks, equally good variants differed in up to 11% of simulations."""
_SAME = 1e-20
"""A variance below this is rounding: the two variants made the same forecasts."""
_LEAST_TAIL = 1e-300
"""Keeps the normal score of a tail probability finite."""


@dataclass(frozen=True, eq=False)
class VariantLosses:
    """One variant's losses on one market: T dates of K portfolios, from several seeds.

    Attributes:
        held: (T, K) where a portfolio held something.
        daily: (T, K) the mean over seeds; zero where nothing was held.
        by_seed: (K,) the mean over dates, for each seed.
    """

    dates: Dates
    held: Bools
    daily: Floats
    by_seed: Mapping[str, Floats]

    @classmethod
    def of(cls, dates: Dates, held: Bools, seeds: Mapping[str, Floats]) -> Self:
        """Average each seed's (T, K) losses over the seeds, and over the dates that were held."""
        losses = {seed: np.where(held, loss, 0.0) for seed, loss in seeds.items()}
        by_seed = {seed: loss.sum(axis=0) / held.sum(axis=0) for seed, loss in losses.items()}
        return cls(dates, held, daily=np.mean(list(losses.values()), axis=0), by_seed=by_seed)

    @property
    def mean(self) -> Floats:
        """The (K,) mean loss over dates and seeds."""
        return np.asarray(np.mean(list(self.by_seed.values()), axis=0))


def compare_losses(
    variants: Mapping[str, Sequence[VariantLosses]], horizon: int, seed: int = 0
) -> pd.DataFrame:
    """Compare each variant with the first, over markets that are pooled with equal weights.

    Args:
        variants: by name, the losses on each market. All have the same markets, in one order.
        seed: of the bootstrap and of the confidence set's draws.

    Returns:
        By variant: ``ratio``, its 95% interval ``ratio_low`` and ``ratio_high``, and
        ``mcs_pvalue``. The last three are NaN if there are too few dates to resample.
    """
    by_variant = list(variants.values())
    scores = np.array([_score(markets) for markets in by_variant])
    table = pd.DataFrame({"ratio": np.exp(scores - scores[0])}, pd.Index(variants, name="variant"))
    fewest_days = min(len(market.dates) for market in by_variant[0])
    if not can_resample(fewest_days, horizon):
        return table.assign(ratio_low=np.nan, ratio_high=np.nan, mcs_pvalue=np.nan)

    differences = _ScoreDifferences.of(scores, by_variant, horizon, seed)
    half_width = differences.half_widths()[:, 0]
    return table.assign(
        ratio_low=table["ratio"] * np.exp(-half_width),
        ratio_high=table["ratio"] * np.exp(half_width),
        mcs_pvalue=_confidence_set(differences, seed),
    )


def _score(markets: Sequence[VariantLosses]) -> float:
    """Return the mean over markets of the mean over portfolios of the log of the mean loss."""
    return float(np.mean([np.log(market.mean).mean() for market in markets]))


@dataclass(frozen=True, eq=False)
class _ScoreDifferences:
    """The differences of the scores of every two variants, and their sampling error.

    Attributes:
        values: (V, V) the score of the row's variant, less that of the column's.
        errors: (V, V) their standard errors.
        degrees: (V, V) the degrees of freedom of those.
        is_same: (V, V) whether the two made the same forecasts.
        covariance: (V, V) of the scores themselves.
    """

    values: Floats
    errors: Floats
    degrees: Floats
    is_same: Bools
    covariance: Floats

    @classmethod
    def of(
        cls, scores: Floats, by_variant: Sequence[Sequence[VariantLosses]], horizon: int, seed: int
    ) -> Self:
        """Add the luck of the dates and that of each variant's seeds, as the module describes."""
        date_effects, blocks = _date_effects(by_variant, horizon, seed)
        date_variance = np.var(date_effects[:, :, None] - date_effects[:, None, :], axis=0)
        seed_variance, seed_degrees = np.array([_seed_variance(each) for each in by_variant]).T
        variance = np.maximum(date_variance + seed_variance[:, None] + seed_variance, _SAME)

        date_term = date_variance**2 / (blocks - 1)
        seed_term = seed_variance**2 / seed_degrees
        denominator = np.maximum(date_term + seed_term[:, None] + seed_term, _SAME**2)
        values = scores[:, None] - scores
        return cls(
            values=values,
            errors=np.sqrt(variance),
            degrees=variance**2 / denominator,
            is_same=(date_variance < _SAME) & (values**2 < _SAME),
            covariance=date_effects.T @ date_effects / len(date_effects) + np.diag(seed_variance),
        )

    def half_widths(self) -> Floats:
        """Return half the width of the (V, V) Student intervals of 95%."""
        quantiles = stats.t.isf(SIGNIFICANCE / 2, self.degrees)
        return np.where(self.is_same, 0.0, quantiles * self.errors)

    def normal_scores(self) -> Floats:
        """Return the (V, V) normal quantiles that have the tail probabilities of the t statistics.

        As normal scores, pairs with different degrees of freedom can share one null distribution.
        """
        tails = stats.t.sf(np.abs(self.values) / self.errors, self.degrees)
        sizes = stats.norm.isf(np.maximum(tails, _LEAST_TAIL))
        return np.where(self.is_same, 0.0, np.sign(self.values) * sizes)


def _date_effects(
    by_variant: Sequence[Sequence[VariantLosses]], horizon: int, seed: int
) -> tuple[Floats, float]:
    """Resample the dates, which all markets share since they may move together.

    Returns:
        The (B, V) deviations of the scores from their mean, and how many blocks the dates make.
    """
    calendar = np.unique(np.concatenate([market.dates for market in by_variant[0]]))
    bootstrap = DateBootstrap(len(calendar), horizon, _RESAMPLES, seed, _BLOCK_MULTIPLE)
    by_market = zip(*by_variant, strict=True)
    draws = np.mean([_resampled_scores(each, calendar, bootstrap) for each in by_market], axis=0)
    blocks = len(calendar) / (_BLOCK_MULTIPLE * block_length(len(calendar), horizon))
    # Resampled blocks lose the variance of about two of them: the mean's, and the joins'.
    return (draws - draws.mean(axis=0)) * np.sqrt(blocks / (blocks - 2)), blocks


def _resampled_scores(
    variants: Sequence[VariantLosses], calendar: Dates, bootstrap: DateBootstrap
) -> Floats:
    """Return the (B, V) scores of the variants on one market, for resamples of ``calendar``."""
    held = variants[0].held
    calendar_rows = np.searchsorted(calendar, variants[0].dates)
    total = np.zeros((_RESAMPLES, len(variants)))
    # Portfolios that are held on the same days share their weights.
    patterns, pattern_of_column = np.unique(np.packbits(held, axis=0), axis=1, return_inverse=True)
    for pattern in range(patterns.shape[1]):
        columns = np.flatnonzero(pattern_of_column.ravel() == pattern)
        days = held[:, columns[0]]
        weights = bootstrap.weights(np.isin(np.arange(len(calendar)), calendar_rows[days]))
        for number, losses in enumerate(variants):
            mean_losses = weights @ losses.daily[np.ix_(days, columns)]
            total[:, number] += np.log(mean_losses).sum(axis=1)
    return total / held.shape[1]


def _seed_variance(markets: Sequence[VariantLosses]) -> tuple[float, float]:
    """Return the variance that its seeds leave in one variant's score, and its degrees of freedom.

    With S seeds on one market, that is ``sum(d^2) / (S (S - 1))``, where d is a seed's relative
    deviation from the mean loss, averaged over portfolios. A single seed shows none. One seed's
    model may serve several markets, so its effects on them are added before squaring.
    """
    effects: dict[str, float] = {}
    for market in markets:
        seeds = len(market.by_seed)
        mean_loss = market.mean
        for seed, loss in market.by_seed.items():
            deviation = np.mean(loss / mean_loss - 1)
            effect = deviation / np.sqrt(seeds * max(seeds - 1, 1)) / len(markets)
            effects[seed] = effects.get(seed, 0.0) + float(effect)
    return sum(effect**2 for effect in effects.values()), max(len(effects) - 1, 1)


def _confidence_set(differences: _ScoreDifferences, seed: int) -> Floats:
    """Return the (V,) p-values of the model confidence set.

    Identical variants enter as one: their difference is rounding error over a variance of zero.
    """
    first_alike = differences.is_same.argmax(axis=1)
    distinct, place_among_distinct = np.unique(first_alike, return_inverse=True)
    pairs = np.ix_(distinct, distinct)
    pvalues = _range_rule(
        differences.normal_scores()[pairs],
        differences.covariance[pairs],
        differences.errors[pairs],
        seed,
    )
    return pvalues[place_among_distinct]


def _range_rule(evidence: Floats, covariance: Floats, errors: Floats, seed: int) -> Floats:
    """Return (V,) p-values by the range rule of Hansen, Lunde and Nason (2011).

    The worst variant is removed again and again. Each time, the largest evidence between any two
    that remain is tested against its law if all were equally good. A variant's p-value is the
    highest up to its removal. ``arch`` has this test for dates alone; here the null is normal.

    Args:
        evidence: (V, V) how much worse the row's variant is than the column's, as a normal score.
        covariance: (V, V) of the scores.
        errors: (V, V) the standard errors of their differences.
    """
    count = len(evidence)
    rng = np.random.default_rng(seed)
    null_scores = rng.multivariate_normal(np.zeros(count), covariance, _NULL_DRAWS, method="eigh")
    remaining = list(range(count))
    pvalues = np.ones(count)
    highest_pvalue = 0.0
    while len(remaining) > 1:
        evidence_against = evidence[np.ix_(remaining, remaining)].max(axis=1)
        largest = evidence_against.max()
        if largest == 0:
            break
        if len(remaining) == 2:  # exact, so that the set and the interval never disagree
            pvalue = 2 * stats.norm.sf(largest)
        else:
            null_largest = np.full(_NULL_DRAWS, -np.inf)
            for i in remaining:
                against_i = (null_scores[:, [i]] - null_scores[:, remaining]) / errors[i, remaining]
                null_largest = np.maximum(null_largest, against_i.max(axis=1))
            pvalue = np.mean(null_largest >= largest)
        highest_pvalue = max(highest_pvalue, float(pvalue))
        worst = remaining.pop(int(evidence_against.argmax()))
        pvalues[worst] = highest_pvalue
    return pvalues
