"""The adaptive engine's networks, on markets whose law is known."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

from nsde_risk import load_model, save_model
from nsde_risk.engines.adaptive import AdaptiveSde
from nsde_risk.engines.adaptive.coefficients import DRIFT, OUTPUTS, diffusion, standardised
from nsde_risk.engines.adaptive.ensemble import filter_history, training_rows
from nsde_risk.engines.adaptive.lightning_module import CorrectionModule
from nsde_risk.engines.adaptive.networks import AdaptiveLearner
from nsde_risk.engines.protocols import Training
from nsde_risk.engines.schedule.days import MoveSizes
from nsde_risk.engines.settings import AdaptiveSettings
from nsde_risk.errors import InputError
from nsde_risk.learning.context import Context
from nsde_risk.learning.rows_data import RowsData
from nsde_risk.learning.training_setup import TrainingSetup
from tests import small_model
from tests.scenarios.markets import history_of

SMILE = np.tile([1.0, -1, 0, -1, 1], 3)


@cache
def weekend_market():
    """Over a weekend returns are twice as large, and the smile gains 2% that it then gives back."""
    rng = np.random.default_rng(0)
    weekend = np.arange(1500) % 5 == 4
    returns = rng.normal(0, 0.01, 1500) * (1 + weekend)
    level = np.cumsum(rng.normal(0, 0.003, 1500))
    smile = np.cumsum(rng.normal(0, 0.005, 1500) + 0.025 * (weekend - 0.2))
    log_vols = np.vstack([np.zeros(15), level[:, None] + np.outer(smile, SMILE) / 10])
    return history_of(returns, 0.2 * np.exp(log_vols))


def model_of(history, epochs=30, members=1, context=None, **keys):
    """Train adaptive networks on one history, with these keys of their settings."""
    learner = AdaptiveLearner(
        AdaptiveSettings(epochs=epochs, **keys), members, 0.5, TrainingSetup()
    )
    return learner.train({"TEST": history}, context or Context())


def record_of(history, *arguments, **keys):
    """Train as ``model_of`` does, and return what the training has logged."""
    context = Context()
    model_of(history, *arguments, context=context, **keys)
    return context.record()


def one_day(model, history, **arguments):
    engine = AdaptiveSde(**arguments)
    engine.fit(Training(history, None, 2000, 0, learned=model))
    return engine.scenarios(history, [1])[1]


def sde_of(model, history):
    return model.sde(history, AdaptiveSde(), MoveSizes.ordinary(history))


def weekend_effects(model, **arguments):
    """Friday's forecast against Wednesday's: of the index's deviation, and of the smile's move."""
    market = weekend_market()
    ratios = []
    drifts = []
    for friday in range(1404, 1500, 15):
        days = [market[: friday + 1], market[: friday - 1]]
        late, early = (one_day(model, known, **arguments) for known in days)
        ratios.append(late.log_return.std() / early.log_return.std())
        moves = [
            10 * SMILE @ np.log(day.surfaces.vols / known.vols[-1][:, None]).mean(axis=1) / 12
            for day, known in zip((late, early), days, strict=True)
        ]
        drifts.append(moves[0] - moves[1])
    return np.mean(ratios), np.mean(drifts)


@pytest.mark.slow
def test_the_networks_learn_a_scale_and_a_drift_that_the_filters_miss():
    model = model_of(weekend_market()[:1400])
    ratio, drift = weekend_effects(model)
    assert ratio == pytest.approx(2, rel=0.2) and drift == pytest.approx(0.025, rel=0.3)
    ratio, drift = weekend_effects(model, network_weight=0, closures="none")
    assert ratio < 1.05 and drift < 0.01


def test_what_is_not_an_input_or_not_learnt_stays_unseen():
    blind = model_of(weekend_market()[:1400], 6, inputs=("volatility",))
    assert weekend_effects(blind, closures="none")[0] < 1.1
    sde = sde_of(model_of(weekend_market(), 2, learn=("drift",)), weekend_market())
    assert sde.outputs[..., DRIFT].any() and not np.delete(sde.outputs, DRIFT, axis=2).any()


@pytest.mark.parametrize("likelihood", ["gaussian", "student"])
def test_the_loss_is_the_likelihood_of_the_coefficients_that_forecasts_use(likelihood):
    adaptive = AdaptiveSettings(factors=3, likelihood=likelihood)
    history = small_model.training()["SYN1"]
    filtered = filter_history(history, adaptive, MoveSizes.ordinary(history))
    rows, mix = training_rows([(history, filtered)], adaptive)
    all_but_the_first = np.arange(len(rows["errors"])) > 0
    data = RowsData(rows, all_but_the_first, 64)
    module = CorrectionModule(data, mix, adaptive, adaptive.network(TrainingSetup(), 0.5), 0)
    rows = {name: values[1:] for name, values in rows.items()}
    outputs = np.random.default_rng(0).normal(0, 0.2, (*rows["errors"].shape, OUTPUTS))

    roots = diffusion(outputs, 1.0, rows["covariances"], mix, rows["leverage"][0])
    errors = rows["errors"] - (outputs[..., DRIFT] * rows["terms"]).sum(axis=2)
    shocks = standardised(roots, errors)
    np.testing.assert_allclose(np.einsum("tij,tj->ti", roots, shocks), errors, atol=1e-12)
    law = stats.norm() if likelihood == "gaussian" else stats.t(6, scale=(4 / 6) ** 0.5)
    each = np.log(np.einsum("tii->ti", roots)) - law.logpdf(shocks)
    expected = np.average(each.mean(axis=0), weights=[3, 1, 2**-0.5, 3**-0.5])
    found = module.negative_log_likelihood(torch.tensor(outputs).float(), data.validation[:])
    assert float(found) == pytest.approx(expected, rel=1e-4)


def test_independent_noise_has_no_leverage_in_its_diffusion_and_keeps_it_in_its_shocks():
    history = small_model.training()["SYN1"]

    def correlation(joint):
        sde = sde_of(model_of(history, 2, joint=joint), history)
        return np.abs(
            np.corrcoef(sde.first_day_shocks[:, :2].T)[0, 1]
        ), sde.filtered.factors.loadings[0]

    (together, leverage) = correlation(True)
    (apart, none) = correlation(False)
    assert together < 0.15 and apart > 0.5 and (leverage < 0).all() and not none.any()


@pytest.mark.parametrize("keys", [{"factors": 0}, {"factors": 2, "inputs": ("own", "calendar")}])
def test_other_structures_train_save_and_forecast_alike(tmp_path, keys):
    history = small_model.training()["SYN1"]
    model = model_of(history, 2, **keys)
    save_model(small_model.saved({"nsde_adaptive": model}), tmp_path)
    before, after = (
        one_day(each, history) for each in (model, load_model(tmp_path).learned["nsde_adaptive"])
    )
    np.testing.assert_array_equal(before.surfaces.vols, after.surfaces.vols)
    assert len(sde_of(model, history).drift) == 1 + keys["factors"]
    assert [float((w == 0).mean()) for w in model.members[0].weights] == [0.5, 0.5]


def test_factors_rebuild_a_market_exactly_once_there_are_enough():
    one, two = (
        record_of(weekend_market(), members=0, factors=count, joint=False).metrics
        for count in (1, 2)
    )
    assert one["factors/adaptive/mape"] > 1e-3
    assert two == {"factors/adaptive/mape": pytest.approx(0, abs=1e-6), "factors/adaptive/psas": 0}


@pytest.mark.parametrize("keys", [{"factors": -1}, {"inputs": ()}, {"degrees": 2}, {"learn": ()}])
def test_bad_settings_are_named(keys):
    with pytest.raises(InputError, match=f"dynamics.adaptive.{next(iter(keys))}"):
        AdaptiveSettings(**keys)


def test_every_member_has_days_to_validate_on_in_the_shortest_history():
    summary = record_of(weekend_market()[:51], 2, members=4).summary
    assert len(summary) == 4 and np.isfinite(summary.val).all()


def test_a_surface_that_never_moves_has_no_factors_and_no_risk():
    returns = np.random.default_rng(0).normal(0, 0.01, 299)
    still = history_of(returns, np.full((300, 15), 0.2))
    day = one_day(model_of(still, 2), still)
    np.testing.assert_allclose(day.surfaces.vols, 0.2)
    assert day.log_return.std() == pytest.approx(0.01, rel=0.3)
