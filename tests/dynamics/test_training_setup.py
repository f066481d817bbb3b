"""Other networks, optimisers and callbacks, and the saved form of a user's own module."""

import json
from dataclasses import replace
from typing import ClassVar, get_args

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import nsde_risk as nr
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.learning import lightning_trainer
from nsde_risk.learning.layers import build_layers
from nsde_risk.learning.tracing import trace
from nsde_risk.learning.training_setup import Activation, read_training_setup
from tests import frozen_model, small_model

pytestmark = pytest.mark.slow

TINY = DynamicsSettings(epochs=8, width=16, index_width=8, joint=True)
POINTS = torch.randn(50, 2, generator=torch.Generator().manual_seed(0))


class Gated(nn.Module):
    def __init__(self, inputs, width, waves: int = 3):
        super().__init__()
        self.register_buffer("frequencies", torch.randn(inputs, waves))
        self.enter, self.gate = nn.Linear(inputs + waves, width), nn.Linear(width, width, False)
        self.norm, self.scale = nn.LayerNorm(width), nn.Parameter(torch.tensor(0.5))

    def forward(self, x):
        hidden = self.enter(torch.cat([x, torch.sin(x @ self.frequencies)], dim=1))
        update = nn.functional.leaky_relu(self.gate(hidden), 0.2) * hidden.sigmoid()
        return self.norm(
            hidden + self.scale * nn.functional.dropout(update, 0.1, self.training) / 2
        )


class Rates(pl.Callback):
    seen: ClassVar = []

    def on_train_epoch_start(self, trainer, module):
        self.seen.append((type(trainer.optimizers[0]), trainer.optimizers[0].param_groups[0]["lr"]))


def body(forward):
    def start(self, inputs):
        nn.Module.__init__(self)
        self.layer = nn.Linear(inputs, 4)

    return type("Body", (nn.Module,), {"__init__": start, "forward": forward})


def train(settings=TINY, groups=None, **options):
    return small_model.paper_fit(settings, read_training_setup(groups or {}), **options)


@pytest.mark.parametrize(
    "network", [*({"activation": a} for a in get_args(Activation)), {"_target_": Gated}]
)
def test_the_saved_form_computes_what_torch_does(network):
    torch.manual_seed(0)
    layers = build_layers(
        replace(TINY, depth=2).network(read_training_setup({"network": network}), 8), 2, 5
    )
    weights, biases, program = trace(layers, POINTS[:2])
    assert (program is None) == (network == {"activation": "relu"})
    if program:
        found = program.run(3 * POINTS.numpy(), weights, biases)
        np.testing.assert_allclose(found, layers(3 * POINTS).detach(), atol=2e-6)


def test_a_users_network_is_trained_pruned_and_saved_without_its_code(tmp_path):
    market = frozen_model.surfaces("2016-01-01", underlyings=["SYN1"])
    options = {"dynamics": {"epochs": 4, "width": 8, "index_width": 8}, "factors": {"secondary": 2}}
    model = nr.fit(market, network={"_target_": Gated, "waves": 2}, **options)
    nr.save_model(model, tmp_path)
    assert "Gated" not in (tmp_path / "manifest.json").read_text()
    ours, loaded = nr.market_sde(model), nr.market_sde(tmp_path)
    states = ours.factors()
    np.testing.assert_array_equal(loaded.diffusion(states), ours.diffusion(states))
    network = model.model.networks["factors"]
    assert [w.shape for w in network.weights] == [
        (8, 4),
        (8, 8),
        (5, 8),
    ] and network.sparsity == 0.5
    learned = json.loads((tmp_path / "manifest.json").read_text())["learned"]
    assert learned["nsde_adaptive"]["members"][0]["program"] is None


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"network": {"_target_": body(lambda s, x: s.layer(x).erf())}}, "it uses erf"),
        ({"network": {"_target_": body(lambda s, x: x if x.sum() > 0 else -x)}}, "be traced"),
        ({"network": {"_target_": body(lambda s, x: x.sum())}}, "must map"),
        (
            {"network": {"_target_": body(lambda s, x: nn.functional.softplus(x, beta=3))}},
            "gives other outputs",
        ),
        ({"network": {"_target_": Gated, "activation": "tanh"}}, "takes no `activation`"),
        ({"network": {"_target_": Gated, "wave": 1}}, "Did you mean network.waves"),
        ({"network": {"_target_": "torch.nn.ReLU"}}, "takes `inputs`"),
        ({"network": {"activation": "swish"}}, "silu"),
        ({"optimizer": {"lr": 0.1}}, "dynamics.learning_rate"),
        ({"optimizer": {"eps": -1}}, "Adam cannot be built"),
        ({"optimizer": {"scheduler": {"gamma": 0.5}}}, "scheduler._target_"),
        ({"trainer": {"callbacks": {"x": {"_target_": "torch.nn.ReLU"}}}}, "not a pytorch_l"),
        (
            {
                "trainer": {
                    "callbacks": {"x": {"_target_": pl.callbacks.EarlyStopping, "monitor": "a"}}
                }
            },
            "val_loss",
        ),
    ],
)
def test_a_part_that_cannot_work_is_refused_before_the_data_are_read(groups, message):
    with pytest.raises(nr.InputError, match=message):
        nr.fit("no such file.csv", **groups)


def test_the_optimizer_scheduler_and_callbacks_are_those_of_the_config():
    scheduler = {"_target_": "torch.optim.lr_scheduler.ExponentialLR", "gamma": 0.5}
    optimizer = {"_target_": "torch.optim.SGD", "scheduler": scheduler}
    trainer = {"callbacks": {"rates": {"_target_": Rates}}, "gradient_clip_val": 1}
    train(replace(TINY, epochs=3), {"optimizer": optimizer, "trainer": trainer})
    assert Rates.seen == [(torch.optim.SGD, rate) for rate in (1e-3, 5e-4, 2.5e-4)]


@pytest.mark.parametrize(("patience", "epochs"), [(1, 6), (9, 10)])
def test_early_stopping_waits_for_pruning_and_holds_on_a_resumed_run(tmp_path, patience, epochs):
    stop = {"_target_": pl.callbacks.EarlyStopping, "monitor": "val_loss", "min_delta": 99}
    groups = {"trainer": {"callbacks": {"stop": stop | {"patience": patience}}}}
    settings = replace(TINY, epochs=40, prune_epochs=5)
    first, again = (train(settings, groups, checkpoints=tmp_path) for _ in range(2))
    assert len(first.losses) == epochs and again.losses.equals(first.losses)
    assert first.model.networks["joint"].sparsity == 0.5


def test_patience_ends_the_same_training_sooner_and_holds_on_a_resumed_run(tmp_path, monkeypatch):
    settings = replace(TINY, epochs=40, prune_epochs=5, learning_rate=0.1, patience=None)
    whole = train(settings).losses
    best = whole.val[5:].cummin()
    expected = best.index[best == best.shift(3)][0] + 1
    assert len(whole) == 40 > expected
    assert train(replace(settings, patience=3)).losses.equals(whole)  # too few batches

    monkeypatch.setattr(lightning_trainer, "_PATIENT_BATCHES", 0)
    for _ in range(2):
        stopped = train(replace(settings, patience=3), checkpoints=tmp_path)
        assert stopped.losses.equals(whole[:expected])
        assert stopped.summary.best_epoch["joint"] == expected - 4

    steady = {"_target_": "torch.optim.lr_scheduler.ExponentialLR", "gamma": 1.0}
    assert (
        len(train(replace(settings, patience=3), {"optimizer": {"scheduler": steady}}).losses) == 40
    )


def test_only_a_setup_of_library_classes_may_leave_the_process():
    assert read_training_setup({"optimizer": {"_target_": "torch.optim.SGD"}}).is_portable
    assert not read_training_setup({"network": {"_target_": Gated}}).is_portable
    assert not read_training_setup(
        {"trainer": {"callbacks": {"rates": {"_target_": Rates}}}}
    ).is_portable
