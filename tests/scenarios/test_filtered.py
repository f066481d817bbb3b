"""The filtered engine: its steps from the paper's model, its bounded networks and its filter."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.stats import multivariate_normal, multivariate_t

from nsde_risk.app.cli.run import check
from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.engines.activity import Activity, log_atm_volatility
from nsde_risk.engines.filtered import FilteredSde
from nsde_risk.engines.filtered.parameters import FilteredParameters
from nsde_risk.engines.filtered.residuals import ResidualFilter
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.euler import SdeState, tamed_step
from nsde_risk.engines.nsde.residuals import residuals
from nsde_risk.engines.nsde_engine import NeuralSde
from nsde_risk.engines.protocols import Training
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.errors import InputError
from nsde_risk.learning.context import Context
from nsde_risk.learning.state import plain_state
from nsde_risk.market.history import STEP
from nsde_risk.pricing import black
from nsde_risk.pricing.surface import Surfaces
from tests import small_model

pytestmark = pytest.mark.slow

SMALL = DynamicsSettings(epochs=12, width=16, index_width=8, learning_rate=0.01, dropout=0.0)
PATH_INPUTS = ("factors", "realised", "returns", "moves")


@cache
def trained(**keys):
    """Return the model as it would come back from a file, and the summary of its networks."""
    learner = FilteredSde(shrinkage=0).learner(ModelSettings(dynamics=replace(SMALL, **keys)))
    context = Context()
    state = learner.train(small_model.training(), context).state()
    return learner.restore(plain_state(state, "state")), context.record().summary


def fitted(model=None, count=2000, **arguments):
    """Return the engine with these arguments, fitted to ``model`` or to the small bounded one."""
    engine = FilteredSde(**arguments)
    history = small_model.training()["SYN1"]
    engine.fit(Training(history, None, count, 0, learned=model or trained()[0]))
    return engine


def market():
    """Return all days of the small market, those after training included."""
    return small_model.histories()["SYN1"]


def ending_at(volatility):
    """Return the market, rescaled over its last 200 days to end at this at-the-money volatility."""
    history = market()
    multiple = np.ones(len(history))
    last = np.exp(log_atm_volatility(history)[-1])
    multiple[-200:] = np.geomspace(1, volatility / last, 200)
    vols = history.vols * multiple[:, None]
    prices = black.call_price(history.lattice.m, vols * np.sqrt(history.lattice.tau))
    returns = np.diff(np.log(history.spot)) * multiple[:-1]
    spot = history.spot[0] * np.exp(np.append(0, returns.cumsum()))
    return replace(history, vols=vols, prices=prices, spot=spot)


def least_slack(prices):
    """Return the least slack of any condition on (N, M) prices. Arbitrage makes it negative."""
    constraints = lattice_constraints(market().lattice)
    return (constraints.matrix @ prices - constraints.bound[:, None]).min()


def steps():
    """Return the engine's arguments at each choice of the group ``step``, in order."""
    jobs = check(["-m", "step=glob(*)", "engines=[nsde_filtered]"])
    return [job.engines["nsde_filtered"].all_arguments for job in jobs]


@pytest.mark.parametrize("horizon", [1, 5])
def test_with_every_step_off_it_is_the_published_model(horizon):
    training = small_model.training()["SYN1"]
    # Both engines then replay every training day once, each in an order of its own.
    count = int(training.is_move.sum())
    paper = NeuralSde()
    paper.fit(Training(training, small_model.model(), count, 0))
    filtered = fitted(small_model.model(), count, **steps()[0])
    assert filtered.learner(ModelSettings()) == paper.learner(ModelSettings())

    ours = filtered.scenarios(market(), [horizon])[horizon]
    theirs = paper.scenarios(market(), [horizon])[horizon]
    our_order = np.argsort(ours.dates)
    their_order = np.argsort(theirs.dates)
    np.testing.assert_array_equal(ours.dates[our_order], theirs.dates[their_order])
    np.testing.assert_allclose(
        ours.log_return[our_order], theirs.log_return[their_order], atol=1e-6
    )
    np.testing.assert_allclose(
        ours.surfaces.vols[:, our_order], theirs.surfaces.vols[:, their_order], atol=1e-5
    )


def test_the_steps_lead_to_the_defaults_and_each_changes_the_scenarios():
    all_steps = steps()
    assert all_steps[-1] == vars(FilteredSde())
    spreads = set()
    for arguments in all_steps:
        model = small_model.model() if arguments["bound"] is None else None
        scenarios = fitted(model, **arguments).scenarios(market(), [1])[1]
        spreads.add(float(scenarios.surfaces.vols.std(axis=1).sum()))
    assert len(spreads) == len(all_steps) == 8


@pytest.mark.parametrize(("joint", "likelihood"), [(False, "gaussian"), (True, "student")])
def test_the_loss_is_the_likelihood_of_the_coefficients_that_forecasts_use(joint, likelihood):
    model, summary = trained(joint=joint, likelihood=likelihood, inputs=PATH_INPUTS)
    losses = []
    for name, history in small_model.training().items():
        days = model.conditions(history)
        drift, diffusion = model.observed_coefficients(name, days.day.factors, days)
        changes = np.diff(np.column_stack([np.log(history.spot), days.day.factors]), axis=0)
        activity = Activity.of(history)[0].realised_ratio[:-1] ** FilteredParameters.response
        starts = np.flatnonzero(history.is_move)
        for move in range(len(starts) - round(0.1 * len(starts)), len(starts)):
            day = starts[move]
            covariance = diffusion[day] @ diffusion[day].T * activity[move] ** 2 * STEP
            law = multivariate_normal(drift[day] * STEP, covariance)
            if likelihood == "student":
                law = multivariate_t(drift[day] * STEP, covariance * 4 / 6, df=6)
            losses.append(-law.logpdf(changes[day]))
    assert summary["val"].sum() == pytest.approx(np.mean(losses), abs=1e-4)
    assert abs(summary["val"].sum() - summary["constant_val"].sum()) > 1e-3


def test_a_days_residuals_replay_its_move():
    model, _ = trained(joint=True, likelihood="student", inputs=PATH_INPUTS)
    history = market()[:402]
    start = SdeState.at_end_of(history[:-1], model)
    seen = model.seen_from("SYN1", start.conditions)
    end = tamed_step(seen, "SYN1", start, residuals(model, history)[-1:])
    assert end.log_return[0] == pytest.approx(history.log_return(400, 401), rel=1e-5)
    np.testing.assert_allclose(end.factors, model.factors.encode(history.prices[-1:]), atol=1e-7)


def test_noise_stays_a_bounded_multiple_of_the_volatility_however_far_the_factors_go():
    model, _ = trained()
    days = model.conditions(market())
    wild = np.random.default_rng(0).normal(0, 10, days.day.factors.shape)
    diffusion = model.free_coefficients("SYN1", wild, days)[1]
    constant = np.outer(days.volatility, np.diag(model.constants["SYN1"]))
    multiple = np.diagonal(diffusion, axis1=1, axis2=2) / constant
    assert 1 / 1.4 - 1e-9 <= multiple.min() < multiple.max() <= 1.4 + 1e-9
    assert np.abs(np.log(multiple)).max() > 0.3

    plain = replace(model, network_weight=0).free_coefficients("SYN1", wild, days)
    np.testing.assert_allclose(np.diagonal(plain[1], axis1=1, axis2=2), constant)
    assert not plain[0].any()


@pytest.mark.parametrize("volatility", [0.04, 0.9])
def test_risk_follows_a_market_far_outside_its_training_range(volatility):
    engine = fitted(network_weight=0)
    node = np.abs(market().lattice.m).argmin()

    def relative_risk(history):
        """Return the risk of spot, and of a volatility's fall and rise, over that volatility."""
        scenarios = engine.scenarios(history, [1])[1]
        today = history.vols[-1, node]
        low, high = np.quantile(scenarios.surfaces.vols[node] - today, [0.05, 0.95])
        return np.array([scenarios.log_return.std(), low, high]) / today

    far = ending_at(volatility)
    np.testing.assert_allclose(relative_risk(far), relative_risk(market()), rtol=0.3)
    if volatility < 0.1:
        factors = small_model.factors()
        assert factors.polytope.distances(factors.encode(far.prices[-1:])[:, :2]).min() < 0


def test_boundary_conditions_act_only_close_to_a_face():
    model, _ = trained()
    today = model.conditions(market())[-1:]
    seen = model.seen_from("SYN1", today)
    polytope = seen.boundary.polytope
    np.testing.assert_allclose(seen.boundary.shrinkage(today.day.factors)[0], np.eye(2), atol=1e-12)

    distances = polytope.distances(today.day.factors)[0]
    normal = polytope.normals[distances.argmin()]
    on_face = today.day.factors - distances.min() * normal
    drift, diffusion = seen.coefficients("SYN1", on_face, today)
    assert np.abs(normal @ diffusion[0, 1:]).max() < 1e-6 * np.abs(diffusion).max()
    assert normal @ drift[0, 1:] > -1e-9


def test_the_filter_gives_old_residuals_todays_size_and_finds_quote_noise():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(2000, 3))
    noise[-150:, 1] *= 3
    noise[:, 2] = np.diff(rng.normal(size=2001))  # pure quote noise, of which half is undone
    parameters = FilteredParameters(covariance_weight=0.95, covariance_decay=0.97)
    found = ResidualFilter.fit(noise, parameters)
    tomorrow = found.next_scores(1, np.arange(2000), np.zeros((1, 3))) @ found.to_residuals.T
    np.testing.assert_allclose(tomorrow.std(axis=0)[:2], [1, 3], rtol=0.2)
    np.testing.assert_allclose(found.reversal, [0, 0, -0.5], atol=0.15)


def test_scenarios_are_free_of_arbitrage_and_one_path_at_every_horizon():
    engine = fitted(trained(joint=True, likelihood="student", inputs=PATH_INPUTS)[0], count=500)
    together = engine.scenarios(market(), [1, 10, 120])
    alone = engine.scenarios(market(), [10])[10]
    np.testing.assert_array_equal(alone.surfaces.vols, together[10].surfaces.vols)
    for scenarios in together.values():
        assert least_slack(scenarios.surfaces.prices()) > -1e-8
    growth = together[10].log_return.std() / together[1].log_return.std()
    assert growth == pytest.approx(np.sqrt(10), rel=0.25)


def test_a_forecast_does_not_depend_on_those_before_it():
    engine = fitted(window=300)
    for days in (600, 700, 701):
        engine.scenarios(market()[:days], [1])
    # The same dates with other prices must not be served the coefficients that were kept.
    engine.scenarios(ending_at(0.5), [1])
    np.testing.assert_array_equal(
        engine.scenarios(market(), [1])[1].surfaces.vols,
        fitted(window=300).scenarios(market(), [1])[1].surfaces.vols,
    )


def test_long_paths_start_today_and_stay_like_the_market():
    history = market()
    paths = fitted().paths(history, 2000, 4, seed=0)
    prices = np.ascontiguousarray(paths.prices.reshape(-1, len(history.lattice)).T)
    assert least_slack(prices) > -1e-9
    np.testing.assert_allclose(paths.prices[0, 0], history.prices[-1], atol=1e-6)
    vols = Surfaces.from_prices(history.lattice, prices).vols
    assert np.median(vols) == pytest.approx(np.median(history.vols), rel=0.3)
    returns = np.diff(np.log(paths.spot))
    assert returns.std() == pytest.approx(np.diff(np.log(history.spot)).std(), rel=0.4)


@pytest.mark.parametrize(
    "arguments",
    [{"bound": 1}, {"window": 10}, {"response": 2}, {"bound": None, "network_weight": 0}],
)
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(InputError, match=list(arguments)[-1]):
        FilteredSde(**arguments)
