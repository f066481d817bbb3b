"""What a report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from nsde_risk.backtest.forecasts import Forecasts
from nsde_risk.backtest.summary import safe_names
from nsde_risk.engines.learners import combined_model
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.learning.context import TrainingRecord
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.market import Market
from nsde_risk.study.backtesting import Backtest
from nsde_risk.study.pipeline import Outcome


@dataclass(frozen=True, eq=False)
class Study:
    """The results of one job. A stage that did not run is None, and the report leaves it out.

    Attributes:
        synthetic: marks the page and every figure.
        training: the days behind ``factors`` and ``model``; with refits, those of the first fit.
        factor_metrics: by number of secondary factors.
        model: the paper's.
        records: of each learner's training, by its name.
        parameters: settings to list, by config key.
        warnings: what the job warned of.
    """

    title: str
    synthetic: bool
    market: Market
    test_start: np.datetime64
    training: Mapping[str, SurfaceHistory]
    factors: FactorModel | None = None
    factor_metrics: pd.DataFrame = field(default_factory=pd.DataFrame)
    model: MarketModel | None = None
    records: Mapping[str, TrainingRecord] = field(default_factory=dict)
    backtest: Backtest | None = None
    parameters: Mapping[str, object] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        outcome: Outcome,
        title: str,
        synthetic: bool,
        parameters: Mapping[str, object],
        warnings: Sequence[str],
    ) -> Self:
        factors, factor_metrics = outcome.factors or (None, pd.DataFrame())
        return cls(
            title,
            synthetic,
            outcome.market,
            outcome.test_start,
            outcome.training,
            factors,
            factor_metrics,
            combined_model(outcome.trained.learned),
            outcome.trained.records,
            outcome.backtest,
            parameters,
            warnings,
        )

    def table(self, name: str) -> pd.DataFrame:
        """One of the backtest's tables, or an empty one if it was not made."""
        tables = self.backtest.evaluation.tables if self.backtest else {}
        return tables.get(name, pd.DataFrame())

    @property
    def forecasts(self) -> list[Forecasts]:
        return self.backtest.forecasts if self.backtest else []

    @property
    def hedged_families(self) -> tuple[str, ...]:
        return self.backtest.hedged_families if self.backtest else ()

    @property
    def featured(self) -> list[str]:
        """The underlyings that get figures of their own: those backtested, or else all."""
        return list(dict.fromkeys(run.underlying for run in self.forecasts) or self.training)

    @property
    def engines(self) -> list[str]:
        return list(dict.fromkeys(run.engine for run in self.forecasts))

    @cached_property
    def safe(self) -> dict[str, str]:
        """The spelling of each underlying and engine in the names of files."""
        return safe_names(self.engines) | safe_names([*self.market.histories, *self.featured])
