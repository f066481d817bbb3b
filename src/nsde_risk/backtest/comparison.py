"""The losses of several variants compared, allowing for the luck of both dates and seeds.

A variant's score is the mean over portfolios of the log of its mean loss, which is itself averaged
over seeds. The error of a difference of scores has two parts. That of the dates comes from one
stationary bootstrap for all variants, so it is paired. That of the seeds is their sample variance.
Both are estimated from little, so their sum gets Welch and Satterthwaite's degrees of freedom.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from nsde_risk.backtest.resampling import DateBootstrap, block_length, can_resample
from nsde_risk.backtest.statistics import SIGNIFICANCE
from nsde_risk.numerics.arrays import Bools, Dates, Floats

_RESAMPLES, _NULL_DRAWS = 1000, 50_000
_STRETCH = 2
"""With the backtest's own blocks, equally good variants differed in up to 11% of simulations."""
_SAME = 1e-20
"""A variance below this is rounding: the two variants made the same forecasts."""


@dataclass(frozen=True, eq=False)
class Losses:
    """One variant's losses on one market: T dates of K portfolios, from S seeds.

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
    def of(cls, dates: Dates, held: Bools, seeds: Mapping[str, Floats]) -> "Losses":
        """From each seed's (T, K) losses."""
        kept = {seed: np.where(held, loss, 0.0) for seed, loss in seeds.items()}
        means = {seed: loss.sum(axis=0) / held.sum(axis=0) for seed, loss in kept.items()}
        return cls(dates, held, np.mean(list(kept.values()), axis=0), means)

    @property
    def mean(self) -> Floats:
        """(K,) over dates and seeds."""
        return np.asarray(np.mean(list(self.by_seed.values()), axis=0))


def compare_losses(
    variants: Mapping[str, Sequence[Losses]], horizon: int, seed: int = 0
) -> pd.DataFrame:
    """Each variant against the first, pooled with equal weights over the same markets for all.

    Returns:
        By variant: ``ratio``, its 95% interval ``ratio_low`` and ``ratio_high``, and
        ``mcs_pvalue``. The last three are NaN if there are too few dates to resample.
    """
    every = list(variants.values())
    scores = np.array([np.mean([np.log(part.mean).mean() for part in own]) for own in every])
    table = pd.DataFrame({"ratio": np.exp(scores - scores[0])}, pd.Index(variants, name="variant"))
    days = min(len(part.dates) for part in every[0])
    if not can_resample(days, horizon):
        return table.assign(ratio_low=np.nan, ratio_high=np.nan, mcs_pvalue=np.nan)

    calendar = np.unique(np.concatenate([part.dates for part in every[0]]))
    bootstrap = DateBootstrap(len(calendar), horizon, _RESAMPLES, seed, _STRETCH)
    draws = np.mean(
        [_resampled(market, calendar, bootstrap) for market in zip(*every, strict=True)], axis=0
    )
    blocks = len(calendar) / (_STRETCH * block_length(len(calendar), horizon))
    # Resampled blocks lose the variance of about two of them: the mean's, and the joins'.
    draws = (draws - draws.mean(axis=0)) * np.sqrt(blocks / (blocks - 2))
    of_seeds, seed_freedom = np.array([_seed_variance(own) for own in every]).T

    of_dates = np.var(draws[:, :, None] - draws[:, None, :], axis=0)
    gaps = scores[:, None] - scores
    same = (of_dates < _SAME) & (gaps**2 < _SAME)
    variance = np.maximum(of_dates + of_seeds[:, None] + of_seeds, _SAME)
    wobble = of_seeds**2 / seed_freedom
    wobble = np.maximum(of_dates**2 / (blocks - 1) + wobble[:, None] + wobble, _SAME**2)
    law = stats.t(variance**2 / wobble)
    reach = np.where(same, 0.0, law.isf(SIGNIFICANCE / 2) * np.sqrt(variance))[:, 0]
    # As normal scores, pairs with different degrees of freedom can share one null distribution.
    tails = np.maximum(law.sf(np.abs(gaps) / np.sqrt(variance)), 1e-300)
    evidence = np.where(same, 0.0, np.sign(gaps) * stats.norm.isf(tails))
    covariance = draws.T @ draws / len(draws) + np.diag(of_seeds)
    # Identical variants enter as one: their difference is rounding error over a variance of zero.
    distinct, which = np.unique(same.argmax(axis=1), return_inverse=True)
    among = np.ix_(distinct, distinct)
    pvalues = _confidence_set(evidence[among], covariance[among], np.sqrt(variance)[among], seed)
    return table.assign(
        ratio_low=table["ratio"] * np.exp(-reach),
        ratio_high=table["ratio"] * np.exp(reach),
        mcs_pvalue=pvalues[which],
    )


def _resampled(market: Sequence[Losses], calendar: Dates, bootstrap: DateBootstrap) -> Floats:
    """(B, variants) scores. Markets share the resampled dates, since they may move together."""
    first = market[0]
    rows, total = np.searchsorted(calendar, first.dates), np.zeros((_RESAMPLES, len(market)))
    patterns, which = np.unique(np.packbits(first.held, axis=0), axis=1, return_inverse=True)
    for pattern in range(patterns.shape[1]):
        columns = np.flatnonzero(which.ravel() == pattern)
        days = first.held[:, columns[0]]
        weights = bootstrap.weights(np.isin(np.arange(len(calendar)), rows[days]))
        for number, losses in enumerate(market):
            total[:, number] += np.log(weights @ losses.daily[np.ix_(days, columns)]).sum(axis=1)
    return total / first.held.shape[1]


def _seed_variance(markets: Sequence[Losses]) -> tuple[float, float]:
    """The variance of a score over seeds, and its degrees of freedom; none is seen in one seed.

    One seed's model may serve several markets, so its effects on them are added before squaring.
    """
    effects: dict[str, float] = {}
    for part in markets:
        count, mean = len(part.by_seed), part.mean
        for seed, loss in part.by_seed.items():
            effect = np.mean(loss / mean - 1) / np.sqrt(count * max(count - 1, 1)) / len(markets)
            effects[seed] = effects.get(seed, 0.0) + float(effect)
    return sum(effect**2 for effect in effects.values()), max(len(effects) - 1, 1)


def _confidence_set(evidence: Floats, covariance: Floats, errors: Floats, seed: int) -> Floats:
    """(V,) p-values by the range rule of Hansen, Lunde and Nason's (2011) model confidence set.

    ``arch`` has this test for dates alone. Here the null is normal, with the (V, V) ``covariance``
    of the scores. ``evidence[i, j]`` is how much worse i is than j, in its standard ``errors``.
    """
    count = len(evidence)
    rng = np.random.default_rng(seed)
    noise = rng.multivariate_normal(np.zeros(count), covariance, _NULL_DRAWS, method="eigh")
    left, pvalues, highest = list(range(count)), np.ones(count), 0.0
    while len(left) > 1:
        among = evidence[np.ix_(left, left)]
        if (largest := among.max()) == 0:
            break
        if len(left) == 2:  # exact, so that the set and the interval never disagree
            pvalue = 2 * stats.norm.sf(largest)
        else:
            ranges = [
                ((noise[:, [i]] - noise[:, left]) / errors[i, left]).max(axis=1) for i in left
            ]
            pvalue = np.mean(np.max(ranges, axis=0) >= largest)
        highest = max(highest, float(pvalue))
        pvalues[left.pop(int(among.max(axis=1).argmax()))] = highest
    return pvalues
