"""Whether the model's residuals are the independent standard normals that training assumes."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.nsde.residuals import residuals
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.report.diagnostics.sample_statistics import MIN_SAMPLE, autocorrelation, factor_names

LAGS = 10
"""The number of lags, in days, of the Ljung-Box tests."""


@dataclass(frozen=True, eq=False)
class NoiseCheck:
    """One underlying's residuals on the training days.

    Attributes:
        residuals: a column for ``index`` and one for each factor.
        marginals: a row for each of those columns.
        pairs: a row for each pair of them.
    """

    residuals: pd.DataFrame
    marginals: pd.DataFrame
    pairs: pd.DataFrame


def check_noise(model: MarketModel, history: SurfaceHistory, training_days: int) -> NoiseCheck:
    """Test the residuals of the first ``training_days``; of later ones give mean and spread."""
    names = ["index", *factor_names(model.factors)]
    all_residuals = residuals(model, history)
    training_moves = int(history.is_move[: training_days - 1].sum())
    training = pd.DataFrame(all_residuals[:training_moves], columns=names)
    test = all_residuals[training_moves:]
    marginals = marginal_tests(training)
    if len(test) >= MIN_SAMPLE:
        after_std = marginals.columns.get_loc("std") + 1
        marginals.insert(after_std, "test_std", test.std(axis=0))
        marginals["test_mean"] = test.mean(axis=0)
    return NoiseCheck(training, marginals, cross_correlations(training))


def marginal_tests(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the moments and tests of each column, a row for each.

    The null of Jarque-Bera is a normal law. That of Ljung-Box is no autocorrelation up to ``LAGS``
    days, of the values or of their squares.
    """
    from statsmodels.stats.stattools import jarque_bera
    from statsmodels.tsa.stattools import q_stat

    rows = []
    for name in frame:
        values: Floats = frame[name].to_numpy()
        _, pvalue, skew, kurtosis = jarque_bera(values)
        row = {"series": name, "mean": values.mean(), "std": values.std(), "skew": skew}
        row |= {"excess_kurtosis": kurtosis - 3, "jarque_bera_p": pvalue}
        for prefix, series in ("", values), ("squares_", values**2):
            autocorrelations = autocorrelation(series, LAGS)
            _, pvalues = q_stat(autocorrelations, len(series))
            row[f"{prefix}acf1"] = autocorrelations[0]
            row[f"{prefix}ljung_box_p"] = pvalues[-1]
        rows.append(row)
    return pd.DataFrame(rows)


def cross_correlations(frame: pd.DataFrame) -> pd.DataFrame:
    """Return each pair's correlation on the same day, and with either series a day ahead."""
    from statsmodels.tsa.stattools import ccf

    series = dict(zip(frame, frame.to_numpy().T, strict=True))
    rows = []
    for first, second in combinations(series, 2):
        # ccf(x, y)[k] pairs x on day t + k with y on day t.
        same_day, first_leads = ccf(series[second], series[first], adjusted=False, nlags=2)
        _, second_leads = ccf(series[first], series[second], adjusted=False, nlags=2)
        rows.append((first, second, np.clip(same_day, -1, 1), first_leads, second_leads))
    columns = ["first", "second", "correlation", "first_leads", "second_leads"]
    return pd.DataFrame(rows, columns=columns)
