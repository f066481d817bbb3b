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
"""Of the Ljung-Box tests."""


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
    every, count = residuals(model, history), int(history.is_move[: training_days - 1].sum())
    frame = pd.DataFrame(every[:count], columns=names)
    marginals = marginal_tests(frame)
    if len(every) - count >= MIN_SAMPLE:
        marginals.insert(3, "test_std", every[count:].std(axis=0))
        marginals["test_mean"] = every[count:].mean(axis=0)
    return NoiseCheck(frame, marginals, cross_correlations(frame))


def marginal_tests(frame: pd.DataFrame) -> pd.DataFrame:
    """Moments and tests of each column.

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
            lagged = autocorrelation(series, LAGS)
            _, pvalues = q_stat(lagged, len(series))
            row |= {f"{prefix}acf1": lagged[0], f"{prefix}ljung_box_p": pvalues[-1]}
        rows.append(row)
    return pd.DataFrame(rows)


def cross_correlations(frame: pd.DataFrame) -> pd.DataFrame:
    """Each pair's correlation on the same day, and with either series a day ahead."""
    from statsmodels.tsa.stattools import ccf

    values, rows = dict(zip(frame, frame.to_numpy().T, strict=True)), []
    for first, second in combinations(values, 2):
        # ccf(x, y)[k] pairs x on day t + k with y on day t.
        same, leads = ccf(values[second], values[first], adjusted=False, nlags=2)
        lags = ccf(values[first], values[second], adjusted=False, nlags=2)[1]
        rows.append((first, second, np.clip(same, -1, 1), leads, lags))
    columns = ["first", "second", "correlation", "first_leads", "second_leads"]
    return pd.DataFrame(rows, columns=columns)
