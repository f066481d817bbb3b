"""The small synthetic market and quickly trained models of it, built once a process."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np

from nsde_risk.engines.learners import Learners, combined_model
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.factors.decode import decode_factors
from nsde_risk.engines.nsde.factors.settings import FactorSettings
from nsde_risk.engines.nsde.training import train_dynamics
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.learning.context import Context
from nsde_risk.learning.training_setup import TrainingSetup
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.market.synthetic import SMALL, synthetic_surfaces
from nsde_risk.store.saved import SavedModel
from nsde_risk.study.runner import Runner

TEST_START = np.datetime64("2019-01-01")
TWO = ("statistical", "static")
THREE = ("dynamic", "statistical", "static")


@cache
def histories():
    return prepare_market(read_quotes(synthetic_surfaces(SMALL)), TEST_START).histories


@cache
def training():
    return {name: history.until(TEST_START - 1) for name, history in histories().items()}


@cache
def factors(kinds=TWO):
    return decode_factors(training(), FactorSettings(kinds))


def train(settings, histories, threads=1, **options):
    """Both standard learners, whose failure is not forgiven."""
    learners = Learners.of({}, settings)
    learners = replace(learners, needed=frozenset(learners.by_name))
    return Runner(settings, threads=threads).train(learners, histories, **options)


def paper_fit(settings, training_setup=None, **options):
    """The paper's ``model`` on the usual factors, with its ``losses`` and their ``summary``."""
    context = Context(**options)
    model = train_dynamics(
        factors(), training(), settings, training_setup or TrainingSetup(), context
    )
    return SimpleNamespace(model=model, **vars(context.record()))


@cache
def trained(kinds=TWO, joint=False):
    settings = DynamicsSettings(
        joint=joint, epochs=40, width=32, index_width=16, learning_rate=0.01, dropout=0.0
    )
    return train(ModelSettings(FactorSettings(kinds), settings), training())


def model(*shape, **named):
    return combined_model(trained(*shape, **named).learned)


def saved(learned=None, **fields):
    """A saved model of the whole market."""
    end = max(history.dates[-1] for history in training().values())
    return SavedModel(histories(), learned or trained().learned, end, tuple(training()), **fields)
