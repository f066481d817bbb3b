"""Inputs that describe the path, Student's likelihood, and other decoders."""

import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_t

import nsde_risk as nr
from nsde_risk.engines.model_settings import read_model_settings
from nsde_risk.engines.nsde.conditions import MarketConditions
from nsde_risk.engines.nsde.factors.decode import decode_factors
from nsde_risk.engines.nsde.factors.metrics import factor_metrics
from nsde_risk.engines.nsde.factors.settings import FactorSettings, read_factor_settings
from nsde_risk.engines.nsde.formula import InputFormula
from nsde_risk.engines.nsde.likelihood import Likelihood
from nsde_risk.engines.nsde.residuals import residuals
from nsde_risk.engines.nsde.training import moves_inside, train_dynamics
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.errors import InputError
from nsde_risk.learning.context import Context
from nsde_risk.learning.training_setup import TrainingSetup
from nsde_risk.market.history import STEP
from tests import guide, small_model
from tests.app.helpers import BOOK, TINY, Cli

pytestmark = pytest.mark.slow

SMALL = DynamicsSettings(epochs=30, width=16, index_width=8, learning_rate=0.01, dropout=0.0)


def inputs(*entries):
    """Return the inputs that these entries of ``dynamics.inputs`` give."""
    return read_model_settings({"dynamics": {"inputs": entries}}, FactorSettings(), 0).inputs


def observed(*entries, history=None):
    """Return the conditions with these inputs, on each day of ``history`` or the small market."""
    history = history or small_model.histories()["SYN1"]
    return MarketConditions.observed(inputs(*entries), small_model.factors(), history)


def test_an_input_is_what_pandas_computes_from_past_days_alone():
    def falls(day):
        fall = np.where(day.log_return < 0, -day.log_return, 0)
        return [fall.average(0.9), np.clip(day.factor_changes[1], -1e-3, 1e-3)]

    history = small_model.histories()["SYN1"]
    assert history.is_move.all()
    log_returns = pd.Series(np.log(history.spot)).diff().fillna(0)
    average = (-log_returns).clip(lower=0).ewm(alpha=0.1, adjust=False).mean()
    second_factor = pd.Series(small_model.factors().encode(history.prices)[:, 1])
    move = second_factor.diff().fillna(0).clip(-1e-3, 1e-3)
    features = observed(falls).features
    np.testing.assert_allclose(features, np.column_stack([average, move]), atol=1e-15)
    np.testing.assert_allclose(observed(falls, history=history[:300]).features, features[:300])


def test_a_gap_is_no_move():
    history = small_model.histories()["SYN1"]
    gapped = history[np.r_[:200, 260:300]]
    features = observed("realised", history=gapped).features
    np.testing.assert_array_equal(features[200], features[199])


def test_a_path_that_repeats_history_has_its_inputs():
    history = small_model.histories()["SYN1"]
    past = observed("realised", "returns", "moves")
    factor_changes = np.diff(small_model.factors().encode(history.prices), axis=0)
    path = past[400:401]
    for day in range(400, 420):
        path = path.after(past.day.log_return[day + 1], factor_changes[[day]])
    # The factors leave a little of each day's at-the-money prices unexplained.
    np.testing.assert_allclose(path.volatility, past.volatility[420], rtol=0.01)
    np.testing.assert_allclose(path.features[0], past.features[420], atol=0.03)
    assert np.abs(past.features[420] - past.features[400]).max() > 0.5


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (["factors", "realized"], "lists factors, realised"),
        ([], "not empty"),
        (["no_such_module.f"], "cannot be imported"),
        ([lambda day: np.cumsum(day.log_return)], "uses cumsum"),
        ([lambda day: day.log_return - np.mean(day.log_return)], "uses mean"),
        ([lambda day: day.log_return if day.log_return > 0 else 0], "np.where"),
        ([lambda day: day.log_return.average(1.5)], "decay"),
        ([lambda day: 1.0], "must return a series"),
        ([lambda day: day.factors[2]], "reads column 2"),
        ([lambda day: np.log(day.log_return)], "is not finite"),
    ],
)
def test_a_bad_input_is_refused_with_its_cause(entries, message):
    with pytest.raises(InputError, match=message):
        observed(*entries)


def test_a_saved_input_cannot_name_another_function():
    with pytest.raises(ValueError, match="does not know"):
        InputFormula.from_state({"name": "x", "steps": [["load", [], []]], "outputs": [0]})


def test_a_network_learns_volatility_that_only_the_path_reveals():
    """Returns are three times as large after a fall, whatever the surface says."""
    rng = np.random.default_rng(0)
    history = small_model.training()["SYN1"]
    shocks = rng.normal(size=len(history))
    scale = np.where(np.roll(shocks, 1) < 0, 0.015, 0.005)
    history = replace(history, spot=100 * np.exp(np.cumsum(scale * shocks)))
    settings = replace(SMALL, batch_size=64)
    fell = inputs(lambda day: day.log_return < 0)
    model = train_dynamics(
        small_model.factors(), {"SYN1": history}, settings, TrainingSetup(), Context(), fell
    )
    learnt = model.index_volatility(history)[1:-1] * np.sqrt(STEP)
    np.testing.assert_allclose(learnt, scale[2:], rtol=0.15)
    assert residuals(model, history)[:, 0].std() == pytest.approx(1, rel=0.1)


def test_students_law_is_fitted_by_maximum_likelihood():
    covariance = np.array([[4.0, 1.0], [1.0, 1.0]])
    law = multivariate_t([0, 0.5], covariance * 3 / 5, df=5, seed=0)
    sample = law.rvs(20_000)
    mean, fitted = Likelihood(5).fit(sample, drifts=1)
    np.testing.assert_allclose(mean, [0, 0.5], atol=0.02)
    np.testing.assert_allclose(fitted, covariance, rtol=0.05)
    assert Likelihood(5).loss(sample - law.loc, covariance) == pytest.approx(
        -law.logpdf(sample).mean()
    )


def test_the_papers_networks_minimise_students_likelihood():
    fit = small_model.paper_fit(replace(SMALL, epochs=4, joint=True, likelihood="student"))
    losses = []
    for name, history in small_model.training().items():
        points = fit.model.conditions(history).day.factors
        drift, diffusion = fit.model.coefficients(name, points)
        changes = np.diff(np.column_stack([np.log(history.spot), points]), axis=0)
        usable = np.flatnonzero(moves_inside(history, points, fit.model.boundary))
        for day in usable[-round(0.1 * len(usable)) :]:
            shape = diffusion[day] @ diffusion[day].T * STEP * 4 / 6
            losses.append(-multivariate_t(drift[day] * STEP, shape, df=6).logpdf(changes[day]))
    assert fit.summary["val"].item() == pytest.approx(np.mean(losses), abs=1e-4)


def test_noise_in_the_wings_leaves_liquid_factors_as_they_are():
    history = small_model.training()["SYN1"]
    settings = FactorSettings(secondary=3, liquid_delta=0.3)
    clean = decode_factors({"SYN1": history}, settings)
    wings = ~clean.liquid
    assert 0 < wings.sum() < len(wings)
    noise = np.random.default_rng(0).uniform(0, 0.01, history.prices.shape) * wings
    noisy = {"SYN1": replace(history, prices=history.prices + noise)}
    found = decode_factors(noisy, settings)
    np.testing.assert_allclose(found.encode(noisy["SYN1"].prices), clean.encode(history.prices))
    assert factor_metrics(found, noisy)["mape"].iloc[-1] < 0.01

    # The wings still move with the factors.
    moves = np.diff(history.prices, axis=0)[:, wings]
    rebuilt = np.diff(clean.decode(clean.encode(history.prices)), axis=0)[:, wings]
    assert np.sum((moves - rebuilt) ** 2) < 0.2 * np.sum(moves**2)


class Rows:
    """A decoder whose directions are any function of the prices."""

    def __init__(self, make):
        self.make = make

    def directions(self, prices, lattice):
        return self.make(prices)


def decoded(make):
    """Return the small market's factors, with the directions that ``make`` gives."""
    settings = read_factor_settings({"_target_": Rows, "make": make})
    return decode_factors(small_model.training(), settings)


def test_a_decoder_of_principal_components_gives_the_statistical_factors():
    found = decoded(lambda prices: np.linalg.svd(prices, full_matrices=False)[2][:2])
    expected = small_model.factors(("statistical", "statistical"))
    np.testing.assert_allclose(found.basis, expected.basis, atol=1e-8)
    np.testing.assert_allclose(found.polytope.offsets, expected.polytope.offsets, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda prices: prices[0], "not the shape"),
        (lambda prices: prices[:7], "1 to 6 rows"),
        (lambda prices: prices[[0, 0]], "mix of the others"),
        (lambda prices: prices[:1] * np.nan, "finite"),
    ],
)
def test_a_bad_decoder_is_refused_with_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        decoded(make)


def test_the_guides_input_and_decoder_are_saved_and_serve_var_without_their_code(tmp_path):
    conf = tmp_path / "my_conf"
    conf.mkdir()
    (conf / "falls.py").write_text(guide.example("Your own input"))
    (conf / "shapes.py").write_text(guide.example("Your own decoder"))
    cli = Cli(tmp_path)
    keys = (
        "engines=[nsde,nsde_filtered]",
        "dynamics.inputs=[factors,falls.downside]",
        "dynamics.likelihood=student",
        "factors._target_=shapes.LevelAndSlope",
        "factors.power=0.3",
        "report.enabled=true",
    )
    run = cli.run("--config-dir", conf, *TINY, *keys).check()
    for module in ("falls", "shapes"):
        (conf / f"{module}.py").unlink()
        del sys.modules[module]

    saved = nr.load_model(run.folder)
    book = tmp_path / "book.csv"
    BOOK.to_csv(book, index=False)
    for engine in ("nsde", "nsde_filtered"):
        model = saved.learned[engine]
        assert model.factors.kinds == ("LevelAndSlope", "LevelAndSlope")
        assert np.ptp(model.factors.basis[0]) < 1e-12
        out = tmp_path / engine
        cli(
            "var",
            f"model={run.folder}",
            f"book={book}",
            f"engine={engine}",
            "horizon=3",
            f"out={out}",
        ).check()
        var = json.loads((out / "risk.json").read_text())["var"]
        assert var == pytest.approx(nr.value_at_risk(saved, BOOK, engine=engine, horizon=3).var)

        # The figure depends on the input: with another formula in its place, it changes.
        other = replace(model, inputs=inputs("factors", lambda day: day.volatility + 3))
        changed = replace(saved, learned={**saved.learned, engine: other})
        assert nr.value_at_risk(changed, BOOK, engine=engine, horizon=3).var != pytest.approx(var)
        assert len(nr.simulate(saved, days=5, engine=engine)) > 0

    with pytest.raises(InputError, match="depend on the market's path"):
        nr.market_sde(saved, "SYN1").drift([8.0, 0.0, 0.0])
