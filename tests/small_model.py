"""The small synthetic market and quickly trained models of it, built once a process."""

from functools import cache

import numpy as np

from nsde_risk.data.prepare.histories import prepare_market
from nsde_risk.data.quotes.reader import read_quotes
from nsde_risk.data.synthetic import SMALL, synthetic_surfaces
from nsde_risk.dynamics.settings import DynamicsSettings
from nsde_risk.factors.decode import FactorSettings, decode_factors
from nsde_risk.study.runner import ModelSettings, Runner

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


@cache
def trained(kinds=TWO, joint=False):
    settings = DynamicsSettings(
        joint=joint, epochs=40, width=32, index_width=16, learning_rate=0.01, dropout=0.0
    )
    return Runner(ModelSettings(dynamics=settings)).train(factors(kinds), training())
