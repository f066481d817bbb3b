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
from nsde_risk.study.backtest_results import Backtest
from nsde_risk.study.pipeline import StudyResult


@dataclass(frozen=True, eq=False)
class ReportInputs:
    """The results of one job, for its report. A stage that did not run is None, and is left out.

    Attributes:
        synthetic: marks the page and every figure.
        training: the days behind ``factors`` and ``model``; with refits, those of the first fit.
        factor_metrics: a row for each number of secondary factors.
        model: the paper's model.
        records: the record of each learner's training, by the learner's name.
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
        outcome: StudyResult,
        title: str,
        synthetic: bool,
        parameters: Mapping[str, object],
        warnings: Sequence[str],
    ) -> Self:
        """Gather the inputs from what the pipeline returned."""
        factors, factor_metrics = outcome.factors or (None, pd.DataFrame())
        return cls(
            title=title,
            synthetic=synthetic,
            market=outcome.market,
            test_start=outcome.test_start,
            training=outcome.training,
            factors=factors,
            factor_metrics=factor_metrics,
            model=combined_model(outcome.trained.learned),
            records=outcome.trained.records,
            backtest=outcome.backtest,
            parameters=parameters,
            warnings=warnings,
        )

    def table(self, name: str) -> pd.DataFrame:
        """Return one of the backtest's tables, or an empty one if it was not made."""
        tables = self.backtest.evaluation.tables if self.backtest else {}
        return tables.get(name, pd.DataFrame())

    @property
    def forecasts(self) -> list[Forecasts]:
        """The backtest's forecasts, one set for each underlying, engine and horizon."""
        return self.backtest.forecasts if self.backtest else []

    @property
    def hedged_families(self) -> tuple[str, ...]:
        """The families of portfolios that are no bet on spot."""
        return self.backtest.hedged_families if self.backtest else ()

    @property
    def featured(self) -> list[str]:
        """The underlyings that get figures of their own: those backtested, or else all."""
        return list(dict.fromkeys(run.underlying for run in self.forecasts) or self.training)

    @property
    def engines(self) -> list[str]:
        """The names of the engines that were backtested."""
        return list(dict.fromkeys(run.engine for run in self.forecasts))

    @cached_property
    def file_names(self) -> dict[str, str]:
        """The spelling of each underlying and engine in the names of files."""
        return safe_names(self.engines) | safe_names([*self.market.histories, *self.featured])
