"""The oracle, against the outcomes of the synthetic market whose law it knows."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binomtest, kstest

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.engines.baselines.oracle import Oracle
from nsde_risk.engines.protocols import Training
from nsde_risk.errors import InputError
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.market.synthetic import SyntheticSettings, synthetic_surfaces

SETTINGS = SyntheticSettings(
    start="2012-01-01", end="2018-12-31", underlyings=("SYN1",), days=(30, 365)
)


@pytest.fixture(scope="module")
def history():
    return prepare_market(read_quotes(synthetic_surfaces(SETTINGS)), None).histories["SYN1"]


def fitted(history, settings=SETTINGS, **arguments):
    oracle = Oracle(settings, **{"scenarios": 1500} | arguments)
    oracle.fit(Training(history[:250], None, 0, 0))
    return oracle


def outcomes(log_return, vols):
    """Spot; both wings; the skew; the term structure; and a butterfly that is mostly noise."""
    fly = vols[5] - 2 * vols[6] + vols[7]
    return np.array([log_return, vols[0], vols[12], vols[1] - vols[11], vols[19] - vols[6], fly])


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 5])
def test_outcomes_are_uniform_within_their_forecasts(history, horizon):
    oracle = fitted(history)
    ranks = []
    for day in range(0, len(history) - horizon, max(horizon, 2)):
        scenarios = oracle.scenarios(history[: day + 1], [horizon])[horizon]
        later = day + horizon
        real = outcomes(np.log(history.spot[later] / history.spot[day]), history.vols[later])
        ranks.append(
            (real > outcomes(scenarios.log_return, scenarios.surfaces.vols).T).mean(axis=0)
        )
    for rank in np.transpose(ranks):
        assert kstest(rank, "uniform").pvalue > 0.001
        for breaches in (rank < 0.025, rank > 0.975):
            assert binomtest(breaches.sum(), len(rank), 0.025).pvalue > 0.001


def test_scenarios_are_free_of_arbitrage_and_depend_on_the_seed_alone(history):
    lattice = history.lattice
    oracle = fitted(history)
    first = oracle.scenarios(history[:300], [1])[1]
    again = oracle.scenarios(history[:300], [1, 10])[1]
    other = fitted(history, seed=1).scenarios(history[:300], [1])[1]
    assert np.array_equal(first.surfaces.vols, again.surfaces.vols)
    assert not np.array_equal(first.log_return, other.log_return)
    assert first.flags["repaired"] > 0
    prices = first.surfaces.calls(lattice.tau, lattice.m)
    assert not lattice_constraints(lattice).violated(prices).any()


def test_other_data_are_refused(history):
    with pytest.raises(InputError, match="dataset=synthetic"):
        Oracle(None)
    with pytest.raises(InputError, match="SPX is not from it"):
        fitted(replace(history, underlying="SPX"))
    with pytest.raises(InputError, match="spot differs"):
        fitted(history, replace(SETTINGS, seed=1))
    with pytest.raises(InputError, match="no quotes on"):
        fitted(history, replace(SETTINGS, end="2012-06-30"))
    with pytest.raises(InputError, match="quoted expiries"):
        fitted(history, replace(SETTINGS, days=(30, 91)))
