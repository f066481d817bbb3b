"""Each compiled kernel of the valuations gives what its plain twin does."""

import numpy as np
import pytest

from nsde_risk.valuation.contracts import payoff_sign
from nsde_risk.valuation.lattice_kernels import combine_legs, plain_combine_legs
from nsde_risk.valuation.listed import kernels, replay_kernels
from nsde_risk.valuation.listed.replay_kernels import CurvePool, OptionFeatures, ResidualPool
from nsde_risk.valuation.listed.terms import black_value

CONTRACTS = 24
SCENARIOS = 600  # two whole blocks and a part of one
PAST_DAYS = 15


@pytest.fixture
def rng():
    """Give each test the same draws."""
    return np.random.default_rng(0)


def starts(lengths):
    """Return where each of several runs begins when they lie end to end, and their total."""
    return np.append(0, np.cumsum(lengths))


def test_legs_are_combined_as_in_the_twin(rng):
    is_option = rng.random(CONTRACTS) < 0.7
    calls = rng.random((is_option.sum(), SCENARIOS))
    scale, linear, cash = rng.normal(size=(3, CONTRACTS))
    growth = rng.lognormal(0, 0.02, SCENARIOS)
    found = np.empty((CONTRACTS, SCENARIOS))
    combine_legs(calls, is_option, scale, linear, cash, growth, found)
    expected = plain_combine_legs(calls, is_option, scale, linear, cash, growth)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("in_order", [True, False])
def test_volatilities_are_scaled_as_in_the_twin(rng, in_order):
    expiries = 3
    points = 40
    tables = rng.normal(0, 0.1, (expiries, points, 4))
    tables[:, :, kernels.AGED] += np.log(0.2)
    tables[:, :, kernels.BETA] += 1
    tables[0, :, kernels.BETA] = 1  # the first expiry takes the kernel's short cut
    tables[:, :, kernels.SLIDE_LESS_AGED] = tables[:, :, kernels.SLIDE] - tables[:, :, kernels.AGED]
    log_return = rng.normal(0, 0.03, SCENARIOS)
    arguments = {
        "tables": tables,
        "knots": np.sort(rng.uniform(-1, 1, (expiries, points)), axis=1),
        "expiry": rng.integers(0, expiries, CONTRACTS),
        "exact": rng.normal([0, np.log(0.2)], 0.1, (CONTRACTS, 2)),
        "mark_vol": rng.lognormal(np.log(0.5), 1.5, CONTRACTS),
        "m": rng.normal(0, 0.2, CONTRACTS),
        "width": rng.uniform(0.02, 0.5, CONTRACTS),
        "log_return": np.sort(log_return) if in_order else log_return,
        "least_vol": 0.04,
    }
    vols = rng.uniform(0, 0.5, (CONTRACTS, SCENARIOS))
    vols[:, 7] = np.nan
    expected = kernels.plain_scaled_vols(vols, **arguments)
    kernels.scale_in_place(vols, **arguments)
    np.testing.assert_allclose(vols, expected, rtol=1e-10)


def test_prices_are_blacks(rng):
    kind = rng.integers(0, 4, CONTRACTS)
    m = rng.normal(0, 0.1, CONTRACTS)
    days = rng.choice([0.0, 2, 30, 400], CONTRACTS)
    forward = rng.uniform(90, 110, CONTRACTS)
    discount = rng.uniform(0.9, 1, CONTRACTS)
    offset = rng.normal(size=CONTRACTS)
    curve = rng.integers(0, 3, CONTRACTS)
    forward_moves, discount_moves = rng.normal(0, 0.03, (2, 3, SCENARIOS))
    values = rng.uniform(0.05, 0.8, (CONTRACTS, SCENARIOS))
    expected = offset[:, None] + black_value(
        kind[:, None],
        strike=(forward * np.exp(m))[:, None],
        days=days[:, None],
        forward=forward[:, None] * np.exp(forward_moves[curve]),
        discount=discount[:, None] * np.exp(discount_moves[curve]),
        vol=values,
    )
    sign = payoff_sign(kind)
    kernels.price_in_place(
        values, sign, m, days, forward, discount, offset, curve, forward_moves, discount_moves
    )
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-10)


def test_prices_become_changes_as_in_the_twin(rng):
    values = rng.normal(size=(CONTRACTS, SCENARIOS))
    values[3, 7] = np.nan
    price = rng.random(CONTRACTS)
    expected = kernels.plain_change(values, price)
    kernels.change_in_place(values, price)
    np.testing.assert_array_equal(values, expected)


def test_curves_are_interpolated_as_in_the_twin(rng):
    counts = rng.integers(1, 6, PAST_DAYS)
    pool = CurvePool(
        expiry_starts=starts(counts),
        days_left=np.concatenate([np.sort(rng.uniform(5, 300, count)) for count in counts]),
        moves=rng.normal(size=(2, counts.sum())),
        size_ratio=rng.uniform(0.5, 2, (2, PAST_DAYS)),
        is_listed=rng.random(PAST_DAYS) < 0.5,
    )
    days_left = np.array([0.0, 1, 20, 90, 250, 700])
    found = replay_kernels.interpolate_curves(days_left, pool)
    expected = replay_kernels.plain_interpolate_curves(days_left, pool)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_counterparts_are_found_as_in_the_twin(rng):
    expiries = 4  # of which the first has expired on each day
    days_left = np.sort(rng.uniform(1, 300, (PAST_DAYS, expiries)), axis=1)
    days_left[:, 0] = 0
    run_lengths = rng.integers(1, 9, 2 * days_left.size)
    quotes = rng.normal(size=(run_lengths.sum(), replay_kernels.QUOTE_COLUMNS))
    strikes = [np.sort(rng.normal(size=length)) for length in run_lengths]
    quotes[:, replay_kernels.MONEYNESS] = np.concatenate(strikes)
    quotes[:, replay_kernels.TIME_VALUE] = rng.random(len(quotes))
    quotes[:, replay_kernels.SCATTER] = rng.choice([0, 0.01, 1, 100], len(quotes))
    pool = ResidualPool(
        expiry_starts=starts([expiries] * PAST_DAYS),
        days_left=days_left.ravel(),
        run_starts=starts(run_lengths),
        quotes=quotes,
        size_ratio=rng.choice([0, 0.5, 1, 2], PAST_DAYS),
    )
    options = OptionFeatures(
        is_call=rng.random(CONTRACTS) < 0.5,
        moneyness=rng.normal(0, 1.5, CONTRACTS),
        time_value=rng.random(CONTRACTS),
        scatter=rng.choice([0, 0.5, 2], CONTRACTS),
        days_left=rng.choice([0.0, 3, 60, 500], CONTRACTS),
        chain_moneyness=np.sort(rng.normal(size=(2, 30)), axis=1).ravel(),
        own_run=rng.choice([[0, 0], [0, 30], [30, 60]], CONTRACTS),
    )
    found = replay_kernels.counterpart_residuals(options, pool)
    expected = replay_kernels.plain_counterpart_residuals(options, pool)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
