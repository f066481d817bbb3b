"""The result of a backtest: the forecasts of all fits, joined and judged against the market."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from nsde_risk.backtest.cautions import cautions
from nsde_risk.backtest.day_kinds import by_day_kind
from nsde_risk.backtest.forecasts import LISTED, STANDARD, Forecasts, concatenate
from nsde_risk.backtest.simulator.score_summary import summarise_scores
from nsde_risk.backtest.summary import Evaluation, evaluate
from nsde_risk.study.plan import Pair, Plan
from nsde_risk.study.schedule import tested_calendar

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Backtest:
    """The forecasts of a backtest, their evaluation, and what its engines have to show.

    Attributes:
        forecasts: for each underlying, engine and horizon, joined over all fits.
        engine_tables: by underlying and engine, the tables of each ``Diagnosable`` engine.
        listed: the backtest of strategies in listed contracts, if they were tested.
        hedged_families: the families of portfolios that are no bet on spot.
        scenario_scores, long_paths: how the engines do as simulators of the market.
    """

    forecasts: list[Forecasts]
    evaluation: Evaluation
    engine_tables: dict[tuple[str, str], dict[str, pd.DataFrame]]
    listed: "Backtest | None" = None
    hedged_families: tuple[str, ...] = ()
    scenario_scores: Evaluation = field(default_factory=lambda: Evaluation({}, {}))
    long_paths: Evaluation = field(default_factory=lambda: Evaluation({}, {}))

    @property
    def metrics(self) -> dict[str, float]:
        """The metrics of the standard and the listed backtest, and of the engines as simulators."""
        listed = self.listed.metrics if self.listed else {}
        as_simulators = self.scenario_scores.metrics | self.long_paths.metrics
        return self.evaluation.metrics | listed | as_simulators

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """All tables by name. The names of the listed backtest's begin with ``listed_``."""
        listed = self.listed.tables if self.listed else {}
        prefixed = {f"{LISTED}_{name}": table for name, table in listed.items()}
        as_simulators = self.scenario_scores.tables | self.long_paths.tables
        return self.evaluation.tables | prefixed | as_simulators


@dataclass(frozen=True, eq=False)
class WindowResult:
    """What one engine gives on one underlying, over the test days that one fit serves.

    Attributes:
        forecasts: by the name of the set of portfolios, those of each horizon.
        tables: the engine's own diagnostics, each with a column ``date``.
        scores: the scores of each day's whole scenarios.
    """

    forecasts: dict[str, list[Forecasts]] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)


WindowResults = Sequence[Mapping[Pair, WindowResult]]
"""For each window in order, the result of every underlying and engine."""


def evaluate_backtest(plan: Plan, windows: WindowResults) -> Backtest:
    """Join the results of all windows, and test and score the forecasts."""
    engine_tables = {}
    for pair in plan.pairs:
        tables = _join_tables([results[pair].tables for results in windows])
        if tables:
            engine_tables[pair.subject, pair.engine] = tables
    return replace(
        _evaluate_portfolios(plan, windows, STANDARD),
        engine_tables=engine_tables,
        listed=_evaluate_portfolios(plan, windows, LISTED) if plan.listed else None,
        scenario_scores=summarise_scores(_daily_scores(plan, windows)),
    )


def _evaluate_portfolios(plan: Plan, windows: WindowResults, portfolio_set: str) -> Backtest:
    """Return the backtest of one set of portfolios, the standard or the listed."""
    parts: list[Forecasts] = []
    for results in windows:
        for pair in plan.pairs:
            parts += results[pair].forecasts.get(portfolio_set, [])
    forecasts = concatenate(parts)
    _warn_of_unquoted(forecasts)

    overall = evaluate(forecasts, name=portfolio_set, scoring=plan.scoring)
    histories = {subject: [leg.history for leg in plan.legs(subject)] for subject, _ in plan.pairs}
    by_kind = by_day_kind(forecasts, histories, portfolio_set)
    tables = overall.tables | by_kind.tables
    if portfolio_set == STANDARD:
        tables["calendar"] = tested_calendar(plan)
    for caution in cautions(tables["portfolios"], tables["flags"]):
        logger.warning("%s", caution)
    evaluation = Evaluation(overall.metrics | by_kind.metrics, tables)
    return Backtest(forecasts, evaluation, {}, hedged_families=plan.scoring.hedged_families)


def _warn_of_unquoted(forecasts: Sequence[Forecasts]) -> None:
    """Warn of listed options whose outcome is no quote, once for each underlying and horizon."""
    # All engines hold the same options, so any one of them serves.
    one_engine = {(each.underlying, each.horizon): each for each in forecasts}
    for each in one_engine.values():
        if each.unquoted:
            logger.warning(
                "%s: %s of the %s listed options held have no quote after %d trading day%s. Their "
                "P&L comes from that day's smile.",
                each.underlying,
                f"{each.unquoted:,}",
                f"{each.contracts:,}",
                each.horizon,
                "s" if each.horizon > 1 else "",
            )


def _daily_scores(plan: Plan, windows: WindowResults) -> pd.DataFrame:
    """Put the daily scores of the scenarios of every underlying and engine into one table."""
    parts = []
    for pair in plan.pairs:
        for results in windows:
            scores = results[pair].scores
            if len(scores):
                labelled = scores.assign(underlying=pair.subject, engine=pair.engine)
                parts.append(labelled[["underlying", "engine", *scores]])
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _join_tables(fits: Sequence[Mapping[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    """Join an engine's tables over its fits. A date's rows come from the first fit to have them."""
    joined: dict[str, pd.DataFrame] = {}
    for tables in fits:
        for name, table in tables.items():
            if name not in joined:
                joined[name] = table
                continue
            is_new = ~np.isin(table["date"], joined[name]["date"])
            joined[name] = pd.concat([joined[name], table[is_new]], ignore_index=True)
    return joined
