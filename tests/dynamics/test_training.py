"""Training of the paper's networks: what it learns, and that it can be repeated and resumed."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.data_module import MovesData
from nsde_risk.engines.nsde.factors.polytope import Polytope
from nsde_risk.engines.nsde.lightning_module import SdeModule
from nsde_risk.engines.nsde.moves import TrainingMoves
from nsde_risk.engines.nsde.residuals import residuals
from nsde_risk.engines.nsde.secondary import Autoregression
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.learning.lightning_trainer import fit, isolated_torch
from nsde_risk.learning.training_setup import TrainerSettings, TrainingSetup
from nsde_risk.market.history import STEP
from tests import small_model

pytestmark = pytest.mark.slow

TINY = DynamicsSettings(epochs=8, width=16, index_width=8, ensemble=1)


def train(settings=TINY, **options):
    """Train a tiny version of the paper's model on the small market."""
    return small_model.paper_fit(settings, **options)


def fitted(moves, boundary, settings):
    """Train one network on these moves, and return its module and its data."""
    with isolated_torch():
        data = MovesData(moves, boundary, settings.batch_size)
        module = SdeModule(data, settings, TrainingSetup(), 0)
        fit(module, data)
    return module, data


def test_training_recovers_the_drift_and_diffusion_of_a_known_sde():
    rng = np.random.default_rng(0)
    angles = np.array([0.3, 1.7, 2.9, 4.2, 5.3])
    polytope = Polytope.around_origin(np.c_[np.cos(angles), np.sin(angles)], np.full(5, 0.3))
    # The faces change rank within this box.
    middle = np.array([-0.19, -0.11])
    points = rng.uniform(-0.05, 0.05, (20_000, 2)) + middle
    x = points - middle
    drift = x @ np.array([[-30.0, 5.0], [0.0, -20.0]])
    sigma = np.zeros((len(x), 2, 2))
    sigma[:, 0, 0] = 0.06 + 0.6 * x[:, 0]
    sigma[:, 1, 1] = 0.04 - 0.3 * x[:, 1]
    sigma[:, 1, 0] = -0.02
    noise = np.einsum("tij,tj->ti", sigma, rng.normal(size=x.shape)) * np.sqrt(STEP)
    moves = TrainingMoves(points, points, drift * STEP + noise, np.arange(len(x)) >= 18_000)
    boundary = Boundary.fit(polytope, points)
    settings = DynamicsSettings(epochs=80, width=32, batch_size=2000, learning_rate=3e-3, dropout=0)

    module, data = fitted(moves, boundary, settings)
    raw, lower = module.export(data)(points)
    learnt = boundary.shrinkage(points) @ lower
    covariance = learnt @ learnt.transpose(0, 2, 1)
    truth = sigma @ sigma.transpose(0, 2, 1)
    assert np.linalg.norm(raw - drift) < 0.12 * np.linalg.norm(drift)
    assert np.linalg.norm(covariance - truth) < 0.08 * np.linalg.norm(truth)


def test_the_loss_is_the_gaussian_likelihood_of_the_exported_coefficients():
    model = small_model.model(joint=True)
    rng = np.random.default_rng(0)
    # Half the points are next to a face, where the drift correction acts.
    points = model.factors.polytope.nearest_inside(rng.normal(0, 0.08, (200, 2)), 1e-8)
    diffusion = model.coefficients("SYN1", points)[1]
    changes = np.einsum("tij,tj->ti", diffusion, rng.normal(size=(200, 3))) * np.sqrt(STEP)
    moves = TrainingMoves(points, points, changes, np.arange(200) >= 100)
    module, data = fitted(moves, model.boundary, replace(TINY, learning_rate=0.01))
    # Give the raw drift something to correct.
    module.best_state["layers.head.bias"][:2] = torch.tensor([0.5, -0.5])
    model = replace(model, networks={"joint": module.export(data)}, index_drift={"SYN1": 0.0})
    drift, diffusion = model.coefficients("SYN1", points[100:])
    assert (drift[:, 1:] != model.networks["joint"](points[100:])[0]).any()
    expected = [
        np.linalg.slogdet(sigma * np.sqrt(STEP))[1]
        - multivariate_normal(np.zeros(3)).logpdf(np.linalg.solve(sigma * np.sqrt(STEP), error))
        for error, sigma in zip(changes[100:] - drift * STEP, diffusion, strict=True)
    ]
    loss = module.eval().loss(data.validation[:]).item()
    assert loss == pytest.approx(np.mean(expected), abs=2e-3)


def test_the_joint_model_removes_the_leverage_correlation():
    def leverage(joint):
        z = residuals(small_model.model(joint=joint), small_model.training()["SYN1"])
        np.testing.assert_allclose(z[:, :3].std(axis=0), 1, atol=0.2)
        return np.corrcoef(z[:, 0], z[:, 1])[0, 1]

    assert leverage(joint=False) < -0.5
    assert abs(leverage(joint=True)) < 0.12


def test_the_joint_model_has_the_same_ensemble():
    apart, joint = (small_model.trained(joint=flag).records for flag in (False, True))
    assert apart["nsde_adaptive"].summary.equals(joint["nsde_adaptive"].summary)


def test_each_layer_is_exported_half_zero_from_the_best_fully_pruned_epoch():
    trained = small_model.trained().records["nsde"]
    assert list(small_model.model().networks) == ["factors", "index_SYN1", "index_SYN2"]
    for name, network in small_model.model().networks.items():
        assert [float((weight == 0).mean()) for weight in network.weights] == [0.5] * 4
        assert all(bias.all() for bias in network.biases)
        curve = trained.losses[trained.losses.model == name]
        assert trained.summary.val[name] == curve.val[curve.epoch >= 20].min()


def test_results_depend_on_the_seed_and_not_on_threads_or_random_state():
    first = train().losses
    torch.set_num_threads(2)
    torch.manual_seed(99)
    assert train().losses.equals(first)
    assert not train(seed=1).losses.equals(first)


@pytest.mark.parametrize("damage", [False, True])
def test_an_interrupted_training_resumes_to_the_same_weights(tmp_path, damage):
    def interrupt(epoch):
        if (epoch.network, epoch.number) == ("index_SYN1", 5):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(checkpoints=tmp_path, on_epoch=interrupt)
    if damage:
        (tmp_path / "network1.ckpt").write_bytes((tmp_path / "network1.ckpt").read_bytes()[:999])
    seen = []
    resumed = train(checkpoints=tmp_path, on_epoch=seen.append)
    whole = train()
    assert (seen[0].network, seen[0].number) == ("index_SYN1", 0 if damage else 4)
    assert resumed.losses.equals(whole.losses)
    for name, network in whole.model.networks.items():
        for ours, theirs in zip(resumed.model.networks[name].weights, network.weights, strict=True):
            np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("rate", [10.0, 1e12])
def test_a_diverging_loss_names_the_remedy(rate):
    with pytest.raises(NumericalError, match=r"dynamics\.learning_rate"):
        train(replace(TINY, learning_rate=rate))


def test_an_unknown_accelerator_is_refused():
    with pytest.raises(InputError, match=r"trainer\.accelerator"):
        train(training_setup=TrainingSetup(trainer=TrainerSettings("abacus")))


def test_the_autoregression_recovers_known_parameters():
    rng = np.random.default_rng(0)
    before = rng.normal(size=(20_000, 2))
    after = np.array([0.1, -0.2]) + np.array([0.9, 0.3]) * before
    found = Autoregression.fit(before, after + rng.normal(0, [0.1, 0.4], before.shape))
    np.testing.assert_allclose(found.intercept, [0.1, -0.2], atol=0.01)
    np.testing.assert_allclose(found.persistence, [0.9, 0.3], atol=0.01)
    np.testing.assert_allclose(found.scale, [0.1, 0.4], atol=0.01)
