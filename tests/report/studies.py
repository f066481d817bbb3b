"""Small studies, built once a process."""

from dataclasses import replace
from functools import cache

import numpy as np

from nsde_risk.engines.baselines.fhs_heston import HestonFhs
from nsde_risk.engines.baselines.historical import HistoricalIv
from nsde_risk.engines.learners import combined_model
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.factors.decode import decode_factors
from nsde_risk.engines.nsde.factors.metrics import factor_metrics
from nsde_risk.engines.nsde.factors.settings import FactorSettings
from nsde_risk.engines.nsde_engine import NeuralSde
from nsde_risk.engines.registry import EngineSpec
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.market.synthetic import SMALL, synthetic_surfaces
from nsde_risk.report.diagnostics.collect import diagnose
from nsde_risk.report.inputs import ReportInputs
from nsde_risk.study.backtest_results import evaluate_backtest
from nsde_risk.study.backtest_settings import BacktestSettings
from nsde_risk.study.backtesting import Backtester
from nsde_risk.study.plan import plan_backtest
from nsde_risk.study.runner import Runner, Trained
from tests import small_model

ODD = "_$\\FRAC{A$ <B>/沪深"
"""Broken mathtext, a tag, a path, a hidden legend label and letters that the font lacks."""
TEST_START = np.datetime64("2018-12-01")
ENGINES = {
    "nsde": EngineSpec(NeuralSde),
    "fhs_heston": EngineSpec(HestonFhs, {"window": 250}),
    "fhs_iv": EngineSpec(HistoricalIv),
}


@cache
def market():
    settings = replace(SMALL, start="2017-06-01", end="2019-01-31", underlyings=("SYN1",))
    quotes = read_quotes(synthetic_surfaces(settings).assign(underlying=ODD))
    return prepare_market(quotes, TEST_START)


@cache
def decoded(kinds=("statistical", "static"), secondary=3):
    training = {ODD: market().histories[ODD].until(TEST_START - 1)}
    factors = decode_factors(training, FactorSettings(kinds, secondary))
    metrics = factor_metrics(factors, training)
    return ReportInputs("<i>title</i>", True, market(), TEST_START, training, factors, metrics)


def trained(study, joint=False):
    settings = DynamicsSettings(
        joint=joint, epochs=30, width=16, index_width=8, learning_rate=0.01, dropout=0.0
    )
    factors = FactorSettings(study.factors.kinds, study.factors.secondary)
    trained = small_model.train(ModelSettings(factors, settings), study.training)
    return replace(study, model=combined_model(trained.learned), records=trained.records)


def backtested(study, engines, start=TEST_START, book=None, **settings):
    chosen = BacktestSettings(scenarios=200, **settings)
    plan = plan_backtest(study.market.histories, engines, start, chosen, book)
    forecasts = Backtester(Runner()).forecast(plan, Trained({"nsde": study.model}))
    return replace(study, backtest=evaluate_backtest(plan, forecasts))


@cache
def modelled():
    return trained(decoded())


@cache
def diagnosed():
    return diagnose(modelled(), steps=400)
