"""How often the neural engines' 99% VaR is breached under the synthetic market's true law."""

from functools import cache

import numpy as np
import pytest

import nsde_risk as nr
from nsde_risk.engines.baselines.oracle import Oracle
from nsde_risk.engines.protocols import Training
from nsde_risk.market.synthetic import SyntheticSettings, synthetic_surfaces
from nsde_risk.risk.portfolios import standard_portfolios
from nsde_risk.valuation.lattice import LatticeValuation

pytestmark = pytest.mark.slow

MARKET = SyntheticSettings(
    start="2010-01-01",
    end="2019-12-31",
    underlyings=("SYN1",),
    days=(30, 91, 365),
    deltas=(0.2, 0.35, 0.5, 0.65, 0.8),
)
TEST_START = np.datetime64("2016-01-01")


@cache
def model():
    dynamics = {"epochs": 40, "width": 32, "index_width": 16, "learning_rate": 0.01}
    return nr.fit(
        synthetic_surfaces(MARKET), str(TEST_START), factors={"secondary": 8}, dynamics=dynamics
    )


def true_breach_rate(name, scale=1.0):
    """The mean chance that a standard portfolio, long or short, loses more than ``scale`` VaRs.

    The oracle gives each day's chance itself, so this has none of the noise of counted breaches.
    """
    saved = model()
    history = saved.histories["SYN1"]
    engine = saved.engine(name)
    oracle = Oracle(MARKET, scenarios=4000)
    for each in engine, oracle:
        each.fit(Training(saved.training(history), saved.model, 2000, 0))
    portfolios = standard_portfolios(history.lattice)
    chances = []
    for day in np.flatnonzero(history.dates >= TEST_START)[::10]:
        known = history[: day + 1]
        positions = portfolios.positions(known)
        valuation = LatticeValuation(positions.contracts, known, -1, portfolios.convention)
        forecast, truth = (
            positions.weights @ valuation.pnl(each.scenarios(known, [1])[1], elapsed=1)
            for each in (engine, oracle)
        )
        low, high = scale * np.quantile(forecast, [0.01, 0.99], axis=1, keepdims=True)
        chances += [np.mean(truth < low), np.mean(truth > high)]
    return np.mean(chances)


@pytest.mark.parametrize(
    ("engine", "least", "most"), [("nsde_adaptive", 0.006, 0.015), ("nsde", 0.004, 0.025)]
)
def test_the_true_breach_rate_is_near_one_percent(engine, least, most):
    assert least < true_breach_rate(engine) < most
    # The bounds are tight enough to refuse a VaR that is off by 30%.
    assert true_breach_rate(engine, scale=0.7) > most
    assert true_breach_rate(engine, scale=1 / 0.7) < least
