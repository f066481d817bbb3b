"""The neural volatility of an index against GARCH(1,1)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import wasserstein_distance

from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.errors import NumericalError
from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.report.diagnostics.sample_statistics import MIN_SAMPLE, correlation, log_returns

TRADING_DAYS = 252
"""Both volatilities are annualised by this count, though a year of model time has 365 steps."""


@dataclass(frozen=True, eq=False)
class VolatilityCheck:
    """Two forecasts of each daily return's volatility, both fitted to the training days alone.

    Attributes:
        series: ``date, sample, neural, garch``. The date is that of the return, and ``sample`` is
            ``train`` or ``test``.
        scores: a row for each sample. A lower QLIKE loss is a better forecast.
    """

    series: pd.DataFrame
    scores: pd.DataFrame


def check_volatility(
    model: MarketModel, history: SurfaceHistory, training_days: int
) -> VolatilityCheck:
    """Compare over ``history``, whose first ``training_days`` are those that the model saw."""
    returns, moves = log_returns(history), history.is_move
    trained = np.arange(len(returns)) < moves[: training_days - 1].sum()
    neural = model.index_volatility(history)[:-1][moves] * np.sqrt(STEP)
    garch = garch_volatility(returns, int(trained.sum()))
    errors, year = returns - returns[trained].mean(), np.sqrt(TRADING_DAYS)
    scores = [
        {
            "sample": sample,
            "neural_mean": neural[days].mean() * year,
            "garch_mean": garch[days].mean() * year,
            "correlation": correlation(neural[days], garch[days]),
            "wasserstein": wasserstein_distance(neural[days], garch[days]) * year,
            "neural_qlike": _qlike(errors[days], neural[days]),
            "garch_qlike": _qlike(errors[days], garch[days]),
        }
        for sample, days in (("train", trained), ("test", ~trained))
        if days.sum() >= MIN_SAMPLE
    ]
    series = {
        "date": history.dates[1:][moves],
        "sample": np.where(trained, "train", "test"),
        "neural": neural * year,
        "garch": garch * year,
    }
    return VolatilityCheck(pd.DataFrame(series), pd.DataFrame(scores))


def garch_volatility(returns: Floats, fitted: int) -> Floats:
    """(T,) each return's volatility as known the day before, fitted to the first ``fitted``."""
    from arch import arch_model

    # The optimiser is unreliable at the natural scale of daily returns.
    unit = returns[:fitted].std()
    fit = arch_model(returns[:fitted] / unit, rescale=False).fit(disp="off", show_warning=False)
    if fit.convergence_flag:
        raise NumericalError(f"GARCH(1,1) did not converge: {fit.optimization_result.message}.")
    # Given raw returns, arch would start its recursion from the mean of all days, later ones too.
    errors = returns / unit - fit.params["mu"]
    whole = arch_model(errors, mean="zero", rescale=False).fix(fit.params.drop("mu"))
    return np.asarray(whole.conditional_volatility * unit)


def _qlike(errors: Floats, volatility: Floats) -> float:
    return float(np.mean((errors / volatility) ** 2 + 2 * np.log(volatility)))
