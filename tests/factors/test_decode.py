"""Decoding: the basis, its polytope, and what each kind of factor is best at."""

from dataclasses import replace

import numpy as np
import pytest

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.engines.nsde.factors import kernels
from nsde_risk.engines.nsde.factors.decode import decode_factors
from nsde_risk.engines.nsde.factors.drift import no_arbitrage_drift
from nsde_risk.engines.nsde.factors.metrics import factor_metrics
from nsde_risk.engines.nsde.factors.settings import FactorSettings
from nsde_risk.errors import InputError
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.history import STEP
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.pricing import black
from tests import small_model
from tests.small_model import TEST_START, THREE, TWO


def prices():
    """Return the (T, N) normalised calls of all training days."""
    return np.vstack([history.prices for history in small_model.training().values()])


def metrics(*kinds):
    """Return the table of metrics of these kinds of factors, on the training days."""
    return factor_metrics(small_model.factors(kinds), small_model.training())


def test_statistical_factors_leave_the_error_of_a_truncated_svd():
    factors = small_model.factors(("statistical", "statistical"))
    singular = np.linalg.svd(prices() / factors.vega - factors.mean, compute_uv=False)
    for count in (1, 2, 15):
        error = (factors.decode(factors.encode(prices())[:, :count]) - prices()) / factors.vega
        assert np.sum(error**2) == pytest.approx(np.sum(singular[count:] ** 2), rel=1e-6)


@pytest.mark.parametrize("kinds", [TWO, THREE, ("static", "dynamic")])
def test_any_order_gives_an_orthogonal_basis_and_factors_of_range_a_tenth(kinds):
    factors = small_model.factors(kinds)
    unit = factors.basis / np.linalg.norm(factors.basis, axis=1, keepdims=True)
    np.testing.assert_allclose(unit @ unit.T, np.eye(len(kinds) + 13), atol=1e-8)
    np.testing.assert_allclose(np.ptp(factors.encode(prices()), axis=0), 0.1)


@pytest.mark.parametrize("kinds", [("statistical",), TWO, THREE])
def test_the_polytope_holds_exactly_the_arbitrage_free_factors(kinds):
    factors = small_model.factors(kinds)
    points = np.random.default_rng(0).normal(0, 0.05, (2000, len(kinds)))
    inside = factors.polytope.distances(points).min(axis=1) > 0
    constraints = lattice_constraints(factors.lattice)
    slack = constraints.matrix @ factors.decode(points).T - constraints.bound[:, None]
    assert 0.05 < inside.mean() < 0.95
    np.testing.assert_array_equal(inside, slack.min(axis=0) >= 0)


def test_each_kind_is_best_at_its_own_metric():
    assert metrics("dynamic").pda[0] < metrics("statistical").pda[0]
    assert metrics(*TWO).psas[0] <= metrics("statistical", "statistical").psas[0]
    assert metrics(*TWO).pda.is_monotonic_decreasing
    assert metrics(*TWO).mape[13] < 0.2 * metrics(*TWO).mape[0]


def test_the_drift_on_a_flat_surface_is_the_gamma_theta_balance():
    history = small_model.training()["SYN1"]
    lattice = history.lattice
    root = np.sqrt(lattice.tau)
    flat = replace(
        history,
        spot=np.exp(0.3 * np.sqrt(STEP) * (np.arange(len(history)) % 2)),
        vols=np.full(history.vols.shape, 0.2),
        prices=np.tile(black.call_price(lattice.m, 0.2 * root), (len(history), 1)),
    )
    exact = black.vega(lattice.m, 0.2 * root, lattice.tau) / lattice.tau * (0.3**2 - 0.2**2) / 0.4
    np.testing.assert_allclose(no_arbitrage_drift(flat)[0], exact, rtol=0.02)


def test_counting_days_outside_matches_its_plain_twin():
    rng = np.random.default_rng(0)
    points = 0.1 * rng.normal(size=(3, 700)).cumsum(axis=1)
    rows = rng.normal(size=(40, 3))
    slack = rng.uniform(2, 9, 40)
    expected = kernels.plain_count_outside(points, rows, slack)
    assert 0 < expected < 700
    assert kernels.count_outside(points, rows, slack) == expected


def test_the_mean_relative_errors_match_their_plain_twin():
    rng = np.random.default_rng(0)
    arguments = {
        "residual": rng.normal(size=(200, 30)),
        "scores": rng.normal(size=200),
        "direction": rng.normal(size=30),
        "inverse_prices": rng.uniform(1, 10, (200, 30)),
    }
    np.testing.assert_allclose(
        kernels.mean_relative_errors(**arguments),
        kernels.plain_mean_relative_errors(**arguments),
        rtol=1e-12,
    )


def test_bad_settings_name_their_key():
    with pytest.raises(InputError, match=r"factors\.kinds"):
        FactorSettings(("statistical", "clever"))
    with pytest.raises(InputError, match=r"secondary\.count"):
        decode_factors(small_model.training(), FactorSettings(secondary=40))


@pytest.mark.slow
def test_two_primary_factors_describe_real_spx(shared_data):
    market = prepare_market(read_quotes(shared_data / "spx_surface.csv.gz"), TEST_START)
    training = {"SPX": market.histories["SPX"].until(TEST_START - 1)}
    row = factor_metrics(decode_factors(training, FactorSettings()), training).loc[0]
    assert row.mape <= 0.055
    assert row.psas <= 0.003
