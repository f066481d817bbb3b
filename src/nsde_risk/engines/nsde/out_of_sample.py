"""How the paper's factors and their SDE do on the days after training."""

from collections.abc import Mapping

import numpy as np

from nsde_risk.engines.nsde.factors.metrics import factor_metrics
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.nsde.price_likelihood import price_losses
from nsde_risk.market.history import SurfaceHistory

Histories = Mapping[str, SurfaceHistory]


def factors_on_test_days(
    factors: FactorModel, histories: Histories, test_start: np.datetime64
) -> dict[str, float]:
    """MAPE, PDA and PSAS of the primary factors and of all, and the share outside the polytope.

    There are none if fewer than two days are tested, since PDA is a share of a variance.
    """
    prices = np.vstack([each.prices[each.dates >= test_start] for each in histories.values()])
    if len(prices) < 2:
        return {}
    table = factor_metrics(factors, histories, since=test_start)
    distances = factors.polytope.distances(factors.encode(prices)[:, : factors.primary])
    metrics = {"factors/test/outside": float(np.mean(distances.min(axis=1) < 0))}
    for name in "mape", "pda", "psas":
        metrics[f"factors/test/{name}"] = float(table[name].iloc[0])
        metrics[f"factors/test/full/{name}"] = float(table[name].iloc[-1])
    return metrics


def mean_price_losses(
    model: MarketModel, training: Histories, histories: Histories
) -> dict[str, float]:
    """The mean of ``price_losses`` over the training days, and over the days that follow them."""
    losses: dict[str, list[float]] = {"train": [], "test": []}
    for name, days in training.items():
        losses["train"] += price_losses(model, days, days).tolist()
        # The inputs that describe the path need the days before the test too.
        whole = histories[name]
        is_tested = whole.dates[:-1][whole.is_move] >= days.dates[-1]
        losses["test"] += price_losses(model, whole, days)[is_tested].tolist()
    return {f"loss/prices/{part}": float(np.mean(each)) for part, each in losses.items() if each}
