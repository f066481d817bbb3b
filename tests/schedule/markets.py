"""Synthetic markets with earnings and closures, and engines that need no training."""

from dataclasses import replace
from functools import cache

import numpy as np

from nsde_risk.engines.adaptive import AdaptiveSde
from nsde_risk.engines.adaptive.networks import AdaptiveNetworks
from nsde_risk.engines.protocols import Training
from nsde_risk.engines.settings import AdaptiveSettings
from nsde_risk.io.pieces import uncached
from nsde_risk.market.prepare.period import BacktestPeriod
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.market.synthetic import SMALL, ChainSettings
from nsde_risk.study.dataset import Dataset

EARNINGS = replace(SMALL, start="2015-01-01", end="2019-12-31", days=(30, 60, 91), earnings=True)
CLOSURES = replace(SMALL, start="2010-01-01", end="2019-12-31", closures=True)
CHAINS = ChainSettings(start="2018-06-01", end="2019-02-28", earnings=True)


@cache
def histories(settings):
    dataset = Dataset(BacktestPeriod("2019-01-01"), PrepareSettings(), settings)
    return dataset.load(uncached)[0].histories


def eves(history):
    """The days after whose close an event comes."""
    return np.flatnonzero(history.has_event)


def filters(history, count=4000, **arguments):
    """The adaptive engine with no networks."""
    engine = AdaptiveSde(network_weight=0, **arguments)
    engine.fit(Training(history, None, count, 0, learned=AdaptiveNetworks(AdaptiveSettings(), ())))
    return engine


def scenarios(history, horizon=1, **arguments):
    return filters(history, **arguments).scenarios(history, [horizon])[horizon]
