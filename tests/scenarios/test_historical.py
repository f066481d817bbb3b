"""Plain and filtered historical simulation, on markets whose daily changes are known."""

from dataclasses import replace

import numpy as np
import pytest

from nsde_risk.engines.baselines.historical import HistoricalIv
from nsde_risk.engines.filtering import ewma_volatility
from nsde_risk.engines.protocols import Training
from nsde_risk.errors import InputError
from tests.scenarios.markets import LATTICE, history_of


def market(days, scale=1.0):
    """Return a Gaussian history, and its log changes of spot and then of each volatility."""
    rng = np.random.default_rng(0)
    changes = 0.01 * rng.standard_normal((days - 1, 1 + len(LATTICE))) * np.reshape(scale, (-1, 1))
    vols = 0.2 * np.exp(np.vstack([np.zeros(len(LATTICE)), np.cumsum(changes[:, 1:], axis=0)]))
    return history_of(changes[:, 0], vols), changes


def log_changes(history, scenarios):
    """Return each scenario's log changes of spot and then of each volatility."""
    vols = np.log(scenarios.surfaces.vols.T / history.vols[-1])
    return np.column_stack([scenarios.log_return, vols])


def test_plain_simulation_replays_the_window():
    history, changes = market(1200)
    scenarios = HistoricalIv(filtered=False).scenarios(history, [1, 5])
    assert log_changes(history, scenarios[1]) == pytest.approx(changes[-1000:], abs=1e-12)
    five_days = np.log(history.spot[-996:] / history.spot[-1001:-5])
    assert scenarios[5].log_return == pytest.approx(five_days, abs=1e-12)


def test_filter_rescales_from_the_volatility_before_each_move_to_todays():
    history, changes = market(400)
    volatility = ewma_volatility(changes, 0.9)
    expected = (changes / volatility[:-1] * volatility[-1])[-300:]
    scenarios = HistoricalIv(window=300, decay=0.9).scenarios(history, [1, 2])
    assert log_changes(history, scenarios[1]) == pytest.approx(expected, abs=1e-12)
    assert log_changes(history, scenarios[2]) == pytest.approx(expected[1:] + expected[:-1])


def test_only_the_filter_follows_a_rise_in_volatility():
    history, _ = market(1001, np.where(np.arange(1000) < 900, 1.0, 3.0))
    filtered, plain = (
        log_changes(history, HistoricalIv(filtered).scenarios(history, [1])[1]).std()
        for filtered in (True, False)
    )
    assert filtered == pytest.approx(0.03, rel=0.15)
    assert plain < 0.015


@pytest.mark.parametrize("filtered", [True, False])
def test_a_jump_across_a_gap_is_not_a_move(filtered):
    history, _ = market(300)
    later = np.arange(300) >= 290
    gapped = replace(history, dates=history.dates + 30 * later, spot=history.spot * (1 + later))
    returns = HistoricalIv(filtered).scenarios(gapped, [1])[1].log_return
    assert len(returns) == 298
    assert np.abs(returns).max() < 0.06


def test_a_zero_volatility_neither_makes_a_shock_nor_breaks_pricing():
    history, _ = market(300)
    history.vols[[100, 298], 0] = 0.0
    history.vols[299, 4] = 0.0
    scenarios = HistoricalIv().scenarios(history, [1])[1]
    assert np.abs(np.log(scenarios.surfaces.vols[0] / history.vols[-1, 0])).max() < 0.06
    assert scenarios.flags["zero_volatility"] == 1 / len(LATTICE)
    assert np.isfinite(scenarios.calls(LATTICE.tau, LATTICE.m)).all()


@pytest.mark.parametrize("stale", [slice(0, 100), slice(50, 350)])
def test_stale_quotes_do_not_blow_up_the_next_move(stale):
    scale = np.ones(499)
    scale[stale] = 0.0
    history, _ = market(500, scale)
    assert np.abs(log_changes(history, HistoricalIv().scenarios(history, [1])[1])).max() < 0.4


def test_a_year_of_history_supports_ten_days_at_99_percent():
    history, _ = market(250)
    engine = HistoricalIv()
    engine.fit(Training(history, None, 0, 0))
    assert len(engine.scenarios(history, [10])[10].log_return) == 240
    with pytest.raises(InputError, match=r"21 days.*has 20"):
        engine.fit(Training(history[:20], None, 0, 0))
    with pytest.raises(InputError, match="Horizons"):
        engine.scenarios(history, [250])


@pytest.mark.parametrize("settings", [{"window": 100}, {"decay": 95}, {"decay": "fast"}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        HistoricalIv(**settings)
