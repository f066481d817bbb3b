import logging

import numpy as np
import pytest

from nsde_risk.arbitrage import simplex
from nsde_risk.arbitrage.constraints import build_constraints
from nsde_risk.arbitrage.rows import TOLERANCE
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.errors import InputError
from nsde_risk.pricing.black import implied_total_vol
from tests.arbitrage.oracle import delta_lattice, full_lp_cost, smile


def shared_strikes(jitter):
    """Eight expiries whose strikes coincide, or nearly: the degenerate case."""
    tau = np.repeat(np.arange(1, 9) / 8, 9)
    return tau, np.tile(np.linspace(0.8, 1.2, 9), 8) * (1 + jitter * tau)


def noisy(tau, k, scale, count):
    noise = np.random.default_rng(0).standard_normal((len(k), count))
    return smile(tau, k)[:, None] + scale * noise


@pytest.mark.parametrize("scale", [1e-4, 1e-3, 0.03, 2.0])
@pytest.mark.parametrize(
    "nodes", [delta_lattice(), shared_strikes(0), shared_strikes(1e-15), shared_strikes(1e-5)]
)
def test_the_optimum_is_that_of_the_full_lp_and_can_be_inverted(nodes, scale, caplog):
    tau, k = nodes
    constraints, given = build_constraints(tau, k), noisy(tau, k, scale, 70)
    prices = given.copy()
    with caplog.at_level(logging.INFO):
        repaired = repair_surfaces(constraints, prices)
    # Only wild prices on nearly equal strikes are ill-conditioned enough to need HiGHS.
    assert sum(record.args[0] for record in caplog.records) <= (2 if scale > 1 else 0)
    assert np.array_equal(repaired, constraints.violated(given))
    assert np.array_equal(prices[:, ~repaired], given[:, ~repaired])
    assert (constraints.matrix @ prices - constraints.bound[:, None]).min() >= -TOLERANCE
    assert not implied_total_vol(np.log(k)[:, None], prices, tolerance=TOLERANCE)[1].any()
    # Where HiGHS took over, the optimum is known only by comparison: so check every surface.
    for j in range(70) if caplog.records else (0, 63, 69):
        best = full_lp_cost(constraints, given[:, j])
        assert np.abs(prices[:, j] - given[:, j]).sum() == pytest.approx(best, rel=1e-8, abs=1e-10)


def test_a_surface_is_repaired_alike_alone_and_in_a_strided_batch():
    tau, k = delta_lattice()
    constraints, batch = build_constraints(tau, k), np.asfortranarray(noisy(tau, k, 1e-3, 80))
    alone = batch[:, 70:71].copy()
    repair_surfaces(constraints, batch)
    assert repair_surfaces(constraints, alone).all()
    assert np.array_equal(batch[:, 70:71], alone)


def test_highs_takes_over_when_the_steps_run_out(monkeypatch, caplog):
    tau, k = delta_lattice()
    constraints, given = build_constraints(tau, k), noisy(tau, k, 1e-3, 3)
    direct, rescued = given.copy(), given.copy()
    repair_surfaces(constraints, direct)
    monkeypatch.setattr(simplex, "_STEPS_A_NODE", 0)
    with caplog.at_level(logging.INFO):
        repair_surfaces(constraints, rescued)
    assert "3 of 3 surfaces" in caplog.text
    assert np.abs(rescued - given).sum(axis=0) == pytest.approx(np.abs(direct - given).sum(axis=0))


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_prices_that_are_not_finite_are_refused(value):
    tau, k = delta_lattice()
    prices = noisy(tau, k, 0.0, 2)
    prices[5, 1] = value
    with pytest.raises(InputError, match="not finite"):
        repair_surfaces(build_constraints(tau, k), prices)


def test_a_transposed_array_is_refused():
    tau, k = delta_lattice()
    with pytest.raises(InputError, match="shape"):
        repair_surfaces(build_constraints(tau, k), noisy(tau, k, 0.0, 2).T)
