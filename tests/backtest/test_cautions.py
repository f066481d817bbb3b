"""The warnings about what a backtest's averages hide."""

import numpy as np
import pandas as pd
from scipy.stats import binom

from nsde_risk.backtest.cautions import cautions

CASE = {"underlying": "SPX", "engine": "nsde", "horizon": 1}


def cautions_for(breaches, days=500, negative=0.0, outside=0.0):
    """Return the cautions about one engine, whose portfolios have these counts of breaches."""
    portfolios = pd.DataFrame({"breaches": breaches, "negative_var": negative, **CASE}).assign(
        level=0.99,
        days=days,
        side="long",
        portfolio=lambda rows: "p" + rows.index.astype(str),
        overlap_upper_p=binom.sf(np.array(breaches) - 1, days, 0.01),
    )
    flags = pd.DataFrame([{"flag": "outside_training", "mean": outside, **CASE}])
    return list(cautions(portfolios, flags))


def test_a_calibrated_engine_draws_no_caution_however_short_the_test():
    for days in 2, 10, 50, 500:
        assert not cautions_for(
            np.random.default_rng(0).binomial(days, 0.01, 100), days, outside=0.05
        )


def test_a_few_portfolios_with_most_breaches_are_named():
    (text,) = cautions_for([2] * 98 + [100, 250])
    assert "2 of 100 portfolios hold 64% of the breaches, led by long p99 on 250 of 500" in text


def test_negative_var_and_a_market_outside_training_are_named():
    negative, outside = cautions_for([5] * 4, negative=[0, 0.01, 0.4, 0.2], outside=0.5)
    assert "2 of 4 portfolios" in negative and "p2 on 40% of days" in negative
    assert "SPX is outside the range that nsde was trained on, on 50%" in outside
