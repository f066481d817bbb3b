"""The interval and the confidence set, on made-up markets whose truth is known."""

import numpy as np
import pytest
from scipy import stats

from nsde_risk.backtest.comparison import VariantLosses, compare_losses
from nsde_risk.backtest.scores import pinball_loss

LEVEL = 0.99
PORTFOLIOS = 6


def market(rng, days, horizon):
    """Fat-tailed, correlated P&Ls with clustered volatility, and their true VaR."""
    total = days + horizon - 1
    shocks = rng.standard_t(5, (total, 1)) * 0.8 + rng.standard_t(5, (total, PORTFOLIOS)) * 0.6
    pnl = sum(shocks[lag : lag + days] for lag in range(horizon)) / np.sqrt(horizon)
    volatility = np.exp(0.3 * persistent(rng, days))[:, None]
    return pnl * volatility, 3.2 * volatility


def persistent(rng, days):
    """A standard AR(1) series with a half-life of about a week."""
    noise = rng.normal(size=days + 100)
    return np.convolve(noise, 0.9 ** np.arange(100) * np.sqrt(1 - 0.81), "valid")[:days]


def variant(rng, pnl, var, seeds, seed_noise, model_noise, bias=0.0):
    """A variant errs in its own way from day to day, and each seed shifts its level."""
    days = len(pnl)
    error = bias + model_noise * persistent(rng, days)[:, None]
    losses = {
        str(seed): pinball_loss(pnl, var * np.exp(error + seed_noise * rng.normal()), LEVEL)
        for seed in range(seeds)
    }
    return VariantLosses.of(
        np.datetime64("2019-01-01") + np.arange(days), np.ones(pnl.shape, bool), losses
    )


def share_called_different(
    trials, count=2, days=250, horizon=1, seeds=3, seed_noise=0.1, model_noise=0.15, bias=0.0
):
    """Return the share of simulated comparisons in which some variant leaves the confidence set."""
    rng = np.random.default_rng(0)
    called = 0
    for trial in range(trials):
        pnl, var = market(rng, days, horizon)
        variants = {
            str(v): [variant(rng, pnl, var, seeds, seed_noise, model_noise, bias * (v > 0))]
            for v in range(count)
        }
        called += (compare_losses(variants, horizon, trial).mcs_pvalue < 0.05).any()
    return called / trials


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [{}, {"seed_noise": 0.0}, {"model_noise": 0.0, "seed_noise": 0.3}, {"count": 3, "horizon": 5}],
    ids=["both", "dates only", "seeds only", "three at five days"],
)
def test_equally_good_variants_are_seldom_called_different(setting):
    assert share_called_different(200, **setting) <= 0.07


def test_a_variant_with_half_the_var_is_found_out():
    assert share_called_different(40, bias=-0.7, seed_noise=0.03) > 0.8


def constant(levels, days=100):
    """Return a variant whose seeds each lose one of these amounts on every day."""
    seeds = {str(seed): np.full((days, 1), level) for seed, level in enumerate(levels)}
    return VariantLosses.of(
        np.datetime64("2019-01-01") + np.arange(days), np.ones((days, 1), bool), seeds
    )


def test_with_no_luck_of_dates_the_test_is_welchs():
    first = np.array([1.0, 1.1, 0.95])
    second = np.array([1.2, 1.5, 1.3, 1.25])
    table = compare_losses({"a": [constant(first)], "b": [constant(second)]}, 1)
    gap = np.log(second.mean() / first.mean())
    welch = stats.ttest_ind(gap + second / second.mean(), first / first.mean(), equal_var=False)
    assert table.mcs_pvalue.tolist() == pytest.approx([1, welch.pvalue])
    ends = np.log(table.loc["b", ["ratio_low", "ratio_high"]].to_numpy(float))
    assert ends == pytest.approx(tuple(welch.confidence_interval()))


def test_a_copy_of_a_market_adds_no_evidence_and_another_market_does():
    rng = np.random.default_rng(1)
    pairs = []
    for _ in range(6):
        pnl, var = market(rng, 250, 1)
        pairs.append([variant(rng, pnl, var, 3, 0.05, 0.15) for _ in "ab"])

    def width(markets):
        table = compare_losses(dict(zip("ab", zip(*markets, strict=True), strict=True)), 1)
        return np.log(table.ratio_high["b"] / table.ratio_low["b"])

    assert width([pairs[0]] * 2) == pytest.approx(width(pairs[:1]))
    assert width(pairs) < 0.7 * np.mean([width([pair]) for pair in pairs])


def test_equal_forecasts_tie_and_a_short_window_gets_no_interval():
    same = compare_losses({name: [constant([1.0, 2.0])] for name in "abc"}, 1)
    assert (same == 1).all(axis=None)
    short = compare_losses({"a": [constant([1.0], 10)], "b": [constant([2.0], 10)]}, 1)
    assert short.ratio.tolist() == pytest.approx([1, 2]) and short.mcs_pvalue.isna().all()


def test_copies_of_variants_change_no_p_value():
    rng = np.random.default_rng(0)
    dates = np.datetime64("2015-01-01") + np.arange(700)
    held = np.ones((700, 4), bool)
    common = rng.exponential(size=held.shape)
    good, bad = (
        [VariantLosses.of(dates, held, {"0": scale * common + rng.exponential(size=held.shape)})]
        for scale in (1, 1.2)
    )
    alone = compare_losses({"good": good, "bad": bad}, 1).mcs_pvalue
    copied = compare_losses({"a": good, "b": good, "c": bad, "d": bad}, 1).mcs_pvalue
    assert alone["bad"] < 0.01
    assert copied.tolist() == pytest.approx(alone.repeat(2).tolist(), rel=1e-6, abs=1e-30)
