"""Historical simulation of Heston's parameters, on markets whose parameters are known."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

from nsde_risk.engines.baselines.fhs_heston import _HIGHEST, _LOWEST, HestonFhs, _heston_vols
from nsde_risk.engines.filtering import ewma_volatility
from nsde_risk.engines.protocols import Diagnosable, Training
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.market.history import STEP
from nsde_risk.pricing import heston_calibration
from tests.scenarios.markets import LATTICE, heston_vols, history_of

DAYS = 260
TRAINING_DAYS = 250
STILL = 100


def market(rho):
    """A Heston market whose variance moves, plus a bump that Heston cannot fit.

    Nothing moves on days ``STILL`` to ``STILL + 60``.
    """
    rng = np.random.default_rng(0)
    changes = rng.standard_normal((DAYS - 1, 2)) * [0.01, 0.04]
    changes[STILL : STILL + 60] = 0
    parameters = np.tile(np.array([[0.04, 2.0, 0.05, 0.5, 0.0]]).T, DAYS)
    parameters[0, 1:] *= np.exp(np.cumsum(changes[:, 1]))
    parameters[4] = rho
    vols = heston_vols(parameters)
    vols[:, 7] *= 1.01
    return history_of(changes[:, 0], vols), parameters


@pytest.fixture(scope="module")
def training():
    """The training days, with a cache that lets all tests share one calibration of them."""
    store = {}

    def cached(name, key, build):
        key = (name, key[1].tobytes())
        if key not in store:
            store[key] = build()
        return store[key]

    return Training(market(-0.7)[0][:TRAINING_DAYS], None, 0, 0, cached)


def fitted(training, **settings):
    engine = HestonFhs(**settings)
    engine.fit(training)
    return engine


def test_tables_follow_the_true_parameters(training):
    history, truth = market(-0.7)
    engine = fitted(training)
    engine.scenarios(history, [1])
    assert isinstance(engine, Diagnosable)
    tables = engine.tables()
    fits = tables["heston_calibration"]
    assert np.array_equal(fits["date"], history.dates)
    assert fits["v0"].to_numpy() == pytest.approx(truth[0], rel=0.03)
    assert fits["eta"].to_numpy() == pytest.approx(0.35, rel=0.05)
    assert set(fits["status"]) == {"ok"}
    for name in ("v0", "theta", "kappa", "eta", "lambda"):
        changes = tables["heston_shocks"][name] * tables["heston_volatility"][name]
        assert changes.to_numpy() == pytest.approx(np.diff(np.log(fits[name])), abs=1e-9)


def test_scenarios_move_variance_by_its_filtered_shocks(training):
    history, truth = market(-0.7)
    scenarios = fitted(training, anchor=False).scenarios(history, [1, 10])
    changes = np.diff(np.log(truth[0]))[:, None]
    volatility = ewma_volatility(changes, 0.95)
    expected = truth[0, -1] * np.exp(changes / volatility[:-1] * volatility[-1])[:, 0]
    assert scenarios[1].parameters[0] == pytest.approx(expected, rel=0.03)
    assert scenarios[10].calls(LATTICE.tau, LATTICE.m).shape == (len(LATTICE), DAYS - 10)


def test_anchoring_keeps_the_fit_error_out_of_the_profit_and_loss(training):
    history = training.history

    def error(anchor):
        scenarios = fitted(training, anchor=anchor).scenarios(history, [1])[1]
        still = scenarios.calls(LATTICE.tau, LATTICE.m)[:, STILL + 55]
        return np.abs(still - history.prices[-1]).max()

    assert error(anchor=True) < 1e-5
    assert error(anchor=False) > 2e-4


def test_a_forecast_does_not_depend_on_what_was_asked_before(training):
    history, _ = market(-0.7)
    other = market(-0.6)[0]
    other.prices[:252] = history.prices[:252]
    other.vols[:252] = history.vols[:252]
    engine = fitted(training)
    engine.scenarios(other, [1])
    again = engine.scenarios(history[:255], [1])[1]
    fresh = fitted(training).scenarios(history[:255], [1])[1]
    assert np.array_equal(again.surfaces.vols, fresh.surfaces.vols)


def test_the_cache_spares_the_calibration(training, monkeypatch):
    fitted(training)
    monkeypatch.delattr(heston_calibration, "calibrate")
    assert len(fitted(training, decay=0.9).scenarios(training.history, [1])[1].log_return) == 249


def test_a_skew_that_changes_sign():
    history, _ = market(0.3 * np.cos(np.arange(DAYS) / 40))
    engine = fitted(Training(history, None, 0, 0), anchor=False)
    fits = engine.tables()["heston_calibration"]
    assert fits["eta"].min() < -0.05 < 0.05 < fits["eta"].max()
    scenarios = engine.scenarios(history, [1])[1]
    assert scenarios.flags["clipped"] == 0
    assert 0 < np.abs(scenarios.parameters[4] - fits["rho"].iloc[-1]).max() < 0.1


def test_wasserstein_decay_matches_the_neural_volatility(training, caplog):
    history = training.history
    daily = ewma_volatility(np.diff(np.log(history.spot))[:, None], 0.9)[:, 0]
    model = SimpleNamespace(index_volatility=lambda _: daily / np.sqrt(STEP))
    chosen = fitted(replace(training, model=model), decay="wasserstein")
    given = fitted(training, decay=0.9)
    assert chosen.uses_model
    assert not given.uses_model
    assert chosen.tables()["heston_shocks"].equals(given.tables()["heston_shocks"])
    assert (chosen.tables()["heston_volatility"]["decay"] == 0.9).all()
    with pytest.raises(InputError, match="neural model"):
        fitted(training, decay="wasserstein")

    assert "end of its range" not in caplog.text
    constant = SimpleNamespace(index_volatility=lambda _: np.full(len(daily), daily[0] / STEP**0.5))
    fitted(replace(training, model=constant), decay="wasserstein")
    assert "decay 0.995, an end of its range" in caplog.text


def test_failed_calibrations_are_visible_and_too_many_are_refused(training, monkeypatch, caplog):
    history, _ = market(-0.7)
    engine = fitted(training)
    monkeypatch.setattr(heston_calibration, "_MAX_EVALUATIONS", 1)
    assert engine.scenarios(history[:251], [1])[1].flags["calibration_failed"] == 1
    assert engine.tables()["heston_calibration"]["status"].iloc[-1] == "failed"
    assert "1 failed" in caplog.text
    with pytest.raises(NumericalError, match="leave fhs_heston out"):
        fitted(Training(history, None, 0, 0))


def test_every_corner_of_the_scenario_bounds_can_be_priced():
    corners = np.array(list(product(*np.hstack([_LOWEST, _HIGHEST])))).T
    assert (_heston_vols(LATTICE, corners) > 0).all()


def test_bad_settings_are_refused():
    with pytest.raises(InputError, match="wasserstein"):
        HestonFhs(decay="garch")
    with pytest.raises(InputError, match="stiffness"):
        HestonFhs(stiffness=-1.0)
