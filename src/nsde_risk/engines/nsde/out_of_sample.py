"""How the paper's factors and their SDE do on the days after training."""

from collections.abc import Mapping

import numpy as np

from nsde_risk.engines.nsde.factors.metrics import factor_metrics
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.nsde.price_likelihood import price_losses
from nsde_risk.market.history import SurfaceHistory


def factors_on_test_days(
    factors: FactorModel, histories: Mapping[str, SurfaceHistory], test_start: np.datetime64
) -> dict[str, float]:
    """Return the metrics ``factors/test/...``, of the days from ``test_start`` on.

    They are the share of days outside the polytope, and MAPE, PDA and PSAS, both of the primary
    factors and, under ``full/``, of all. There are none if fewer than two days are tested, since
    PDA is a share of a variance.
    """
    test_prices = np.vstack(
        [history.prices[history.dates >= test_start] for history in histories.values()]
    )
    if len(test_prices) < 2:
        return {}
    by_secondary_count = factor_metrics(factors, histories, since=test_start)
    primary = factors.encode(test_prices)[:, : factors.primary]
    metrics = {"factors/test/outside": float(np.mean(factors.polytope.depth(primary) < 0))}
    for name in ("mape", "pda", "psas"):
        metrics[f"factors/test/{name}"] = float(by_secondary_count[name].iloc[0])
        metrics[f"factors/test/full/{name}"] = float(by_secondary_count[name].iloc[-1])
    return metrics


def mean_price_losses(
    model: MarketModel,
    training: Mapping[str, SurfaceHistory],
    histories: Mapping[str, SurfaceHistory],
) -> dict[str, float]:
    """Return the means of ``price_losses`` over the training moves and over those that follow.

    They are ``loss/prices/train`` and, if any moves follow, ``loss/prices/test``.

    Args:
        training: by underlying, its training days.
        histories: by underlying, all its days.
    """
    losses_by_part: dict[str, list[float]] = {"train": [], "test": []}
    for underlying, training_days in training.items():
        losses_by_part["train"] += price_losses(model, training_days, training_days).tolist()
        # The inputs that describe the path need the days before the test too.
        all_days = histories[underlying]
        is_tested = all_days.dates[:-1][all_days.is_move] >= training_days.dates[-1]
        losses_by_part["test"] += price_losses(model, all_days, training_days)[is_tested].tolist()
    return {
        f"loss/prices/{part}": float(np.mean(losses))
        for part, losses in losses_by_part.items()
        if losses
    }
