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
    """Compare the two over ``history``, whose first ``training_days`` the model has seen."""
    returns = log_returns(history)
    is_move = history.is_move
    training_moves = int(is_move[: training_days - 1].sum())
    is_training = np.arange(len(returns)) < training_moves
    # Both are daily volatilities, as known on the day before each return.
    neural = model.index_volatility(history)[:-1][is_move] * np.sqrt(STEP)
    garch = garch_volatility(returns, training_moves)
    errors = returns - returns[is_training].mean()
    to_annual = np.sqrt(TRADING_DAYS)
    scores = [
        {
            "sample": sample,
            "neural_mean": neural[days].mean() * to_annual,
            "garch_mean": garch[days].mean() * to_annual,
            "correlation": correlation(neural[days], garch[days]),
            "wasserstein": wasserstein_distance(neural[days], garch[days]) * to_annual,
            "neural_qlike": _qlike(errors[days], neural[days]),
            "garch_qlike": _qlike(errors[days], garch[days]),
        }
        for sample, days in (("train", is_training), ("test", ~is_training))
        if days.sum() >= MIN_SAMPLE
    ]
    series = {
        "date": history.dates[1:][is_move],
        "sample": np.where(is_training, "train", "test"),
        "neural": neural * to_annual,
        "garch": garch * to_annual,
    }
    return VolatilityCheck(pd.DataFrame(series), pd.DataFrame(scores))


def garch_volatility(returns: Floats, training_moves: int) -> Floats:
    """Return the daily volatility of each of (T,) returns, as known on the day before it.

    The parameters of GARCH(1,1) are fitted to the first ``training_moves`` returns.
    """
    from arch import arch_model

    # The optimiser is unreliable at the natural scale of daily returns.
    scale = returns[:training_moves].std()
    training_model = arch_model(returns[:training_moves] / scale, rescale=False)
    fit = training_model.fit(disp="off", show_warning=False)
    if fit.convergence_flag:
        raise NumericalError(f"GARCH(1,1) did not converge: {fit.optimization_result.message}.")
    # Given raw returns, arch would start its recursion from the mean of all days, later ones too.
    errors = returns / scale - fit.params["mu"]
    filtered = arch_model(errors, mean="zero", rescale=False).fix(fit.params.drop("mu"))
    return np.asarray(filtered.conditional_volatility * scale)


def _qlike(errors: Floats, volatility: Floats) -> float:
    """Return the QLIKE loss: twice the mean Gaussian negative log-likelihood, less a constant."""
    return float(np.mean((errors / volatility) ** 2 + 2 * np.log(volatility)))
