"""Fit a model to a market, and backtest engines on it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import pandas as pd

from nsde_risk.api.arguments import (
    Day,
    Keys,
    as_day,
    as_whole_number,
    names_checked,
    underlying_names,
)
from nsde_risk.backtest.forecasts import Forecasts
from nsde_risk.backtest.metrics import OwnMetric
from nsde_risk.engines.model_settings import read_model_settings
from nsde_risk.engines.nsde.factors.settings import read_factor_settings
from nsde_risk.engines.protocols import Engine
from nsde_risk.engines.registry import EngineSpec, built_in, check_engine_name
from nsde_risk.errors import InputError
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.prepare.period import BacktestPeriod
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.risk.portfolios import PortfolioFamily
from nsde_risk.store.saved import SavedModel
from nsde_risk.study.backtest_results import Backtest
from nsde_risk.study.backtest_settings import Additions, BacktestSettings
from nsde_risk.study.dataset import Dataset
from nsde_risk.study.long_paths import MAX_PATHS
from nsde_risk.study.pipeline import Design, Train, run_study
from nsde_risk.study.runner import Runner
from nsde_risk.validation import as_mapping, convert, with_keys

Engines = str | Sequence[str] | Mapping[str, Keys | Engine]
"""Names of built-in engines; or by name, an engine object or a built-in one's own arguments."""


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """The results that ``nsde-risk run`` writes, in memory.

    Attributes:
        metrics: under the flat names of ``metrics.json``.
        tables: by name, ``verdict`` and ``quality`` among them.
        model: that of the first fit; None if no engine needed one.
    """

    metrics: dict[str, float]
    tables: dict[str, pd.DataFrame]
    model: SavedModel | None
    _forecasts: list[Forecasts]
    _listed: Sequence[Forecasts] = ()

    @property
    def verdict(self) -> pd.DataFrame:
        """The main table, with one row for each underlying, engine, horizon and level."""
        return self.tables["verdict"]

    def forecasts(self) -> pd.DataFrame:
        """Return the rows of ``forecasts.parquet``, which can run to millions."""
        return pd.concat([part.frame() for part in self._forecasts], ignore_index=True)

    def listed_forecasts(self) -> pd.DataFrame:
        """Return the rows of ``listed_forecasts.parquet``."""
        if not self._listed:
            raise InputError("Listed contracts were not tested: that takes chains, and no book.")
        return pd.concat([part.frame() for part in self._listed], ignore_index=True)

    def __repr__(self) -> str:
        lattice = self.verdict.to_string(index=False)
        listed = self.tables.get("listed_verdict")
        if listed is None:
            return lattice
        return f"Listed contracts\n{listed.to_string(index=False)}\n\nLattice\n{lattice}"


def fit(
    market: Source,
    test_start: Day | None = None,
    *,
    dataset: Keys = None,
    factors: Keys = None,
    dynamics: Keys = None,
    network: Keys = None,
    optimizer: Keys = None,
    trainer: Keys = None,
    engines: Engines = (),
    seed: int = 0,
    train: Train = "all",
) -> SavedModel:
    """Prepare a market, decode its factors and train their dynamics.

    Prices are written as ``G_0 + sum_i G_i xi_i`` (the paper's section 3.2), and networks learn the
    SDE of the factors xi and of each index by maximum likelihood (sections 3.3 and 3.4). The
    adaptive engine's networks are trained too.

    Args:
        market: surfaces or chains, as data frames or files.
        test_start: train on the days before it; by default on all days.
        dataset, factors, dynamics: config keys of these groups, such as ``{"epochs": 50}``.
        network, optimizer, trainer: the same. In any group a ``_target_`` may be the class itself,
            and an entry of ``inputs`` the function.
        engines: to keep with the model, such as ``{"fhs_iv": {"decay": 0.97}, "mine": Mine()}``.
            One that has a learner is trained.
        train: ``needed`` trains only what ``engines`` use.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> model.model.underlyings, model.model.factors.primary
        (('SYN1',), 2)
    """
    data = replace(_dataset(market, test_start, None, dataset), hold_out=False)
    design = Design(
        data, _engine_specs(engines), goal="model", train=convert(train, Train, "train")
    )
    runner = _runner(factors, dynamics, network, optimizer, trainer, seed)
    return cast(SavedModel, run_study(design, runner).model)


@names_checked
def run_backtest(
    market: Source,
    test_start: Day,
    test_end: Day | None = None,
    *,
    engines: Engines = ("nsde_adaptive", "fhs_iv"),
    book: Source | None = None,
    dataset: Keys = None,
    factors: Keys = None,
    dynamics: Keys = None,
    network: Keys = None,
    optimizer: Keys = None,
    trainer: Keys = None,
    seed: int = 0,
    threads: int = 1,
    horizons: Sequence[int] = BacktestSettings.horizons,
    levels: Sequence[float] = BacktestSettings.levels,
    scenarios: int = BacktestSettings.scenarios,
    underlyings: str | Sequence[str] | None = None,
    refit_every: int | None = None,
    window: int | None = None,
    listed: bool | None = None,
    marks: Literal["quotes", "lattice"] = "quotes",
    currency: str | None = None,
    fx: Source | None = None,
    train: Train = "all",
    metrics: Mapping[str, OwnMetric] | None = None,
    families: Mapping[str, PortfolioFamily] | None = None,
    paths: int = 0,
) -> BacktestResult:
    """Train on the days before ``test_start``, and test each engine's forecasts from it on.

    A day is a breach if its P&L is below minus the VaR forecast before it. The paper's section 4.4
    tests how often breaches come, and whether they cluster. Engines are ranked by pinball loss,
    ``(1 - level - breach) (P&L + VaR)``. Arguments that are not listed here are those of ``fit``.

    Args:
        book: positions to test in place of the standard portfolios.
        threads: cores for training and forecasts. No result depends on it.
        horizons, levels: trading days, and confidence levels as fractions.
        scenarios: how many a model-based engine draws.
        underlyings: those to test; by default all, or all in the book.
        refit_every, window: trading days between fits, and in a rolling training window. By
            default there is one fit, on all earlier days.
        listed: also test strategies in listed contracts; by default for chains with no book.
        marks, currency, fx: for a book, as in ``value_at_risk``.
        metrics, families: by name, your own metrics and your own families of portfolios.
        paths: how many long paths each engine that simulates draws, for the scorecard in the
            table ``simulator_paths``. The command line draws 32.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> result = nr.run_backtest(
        ...     market, "2019-03-01", engines=["fhs_iv", "hs_iv"], horizons=[1], levels=[0.99]
        ... )
        >>> result.verdict[["engine", "horizon", "level"]].to_numpy().tolist()
        [['fhs_iv', 1, 0.99], ['hs_iv', 1, 0.99]]
    """
    runner = _runner(factors, dynamics, network, optimizer, trainer, seed)
    runner = replace(runner, threads=as_whole_number(threads, "threads", least=1))
    specs = _engine_specs(engines)
    if not specs:
        raise InputError("engines is empty, so there is nothing to backtest.")
    backtest_keys = {
        "underlyings": None if underlyings is None else underlying_names(underlyings),
        "horizons": horizons,
        "levels": levels,
        "scenarios": scenarios,
        "refit_every": refit_every,
        "window": window,
        "listed": listed,
        "marks": marks,
        "currency": currency,
        "fx": fx,
    }
    (settings,) = with_keys([BacktestSettings()], backtest_keys, "backtest")
    data = _dataset(market, as_day(test_start, "test_start"), test_end, dataset)
    additions = Additions(
        metrics=as_mapping(metrics or {}, "metrics"),
        families=as_mapping(families or {}, "families"),
    )
    design = Design(
        data,
        specs,
        backtest=settings,
        book=book,
        goal="backtest",
        paths=as_whole_number(paths, "paths", least=0, most=MAX_PATHS),
        train=convert(train, Train, "train"),
        additions=additions,
    )

    outcome = run_study(design, runner)
    backtest = cast(Backtest, outcome.backtest)
    return BacktestResult(
        metrics=backtest.metrics,
        tables={**backtest.tables, "quality": outcome.market.quality},
        model=outcome.model,
        _forecasts=backtest.forecasts,
        _listed=backtest.listed.forecasts if backtest.listed else (),
    )


def _runner(
    factors: Keys, dynamics: Keys, network: Keys, optimizer: Keys, trainer: Keys, seed: int
) -> Runner:
    """Return a runner that trains with the config keys of these groups."""
    factor_keys = {} if factors is None else as_mapping(factors, "factors")
    factor_settings = read_factor_settings(factor_keys)
    seed = as_whole_number(seed, "seed", least=0)
    groups = {"dynamics": dynamics, "network": network, "optimizer": optimizer, "trainer": trainer}
    return Runner(read_model_settings(groups, factor_settings, seed))


def _engine_specs(engines: Engines) -> dict[str, EngineSpec]:
    """Return how to build each engine, by name, from any of the forms of ``Engines``."""
    if not isinstance(engines, Mapping):
        is_several = isinstance(engines, Iterable) and not isinstance(engines, str)
        names: list[Any] = list(engines) if is_several else [engines]
        if not all(isinstance(name, str) for name in names):
            raise InputError("An engine object needs a name, as in engines={'mine': Mine()}.")
        engines = dict.fromkeys(names)
    specs = {}
    for name, engine_or_keys in engines.items():
        check_engine_name(name)
        if isinstance(engine_or_keys, type):
            raise InputError(
                f"engines[{name!r}] is a class. Pass an object: {engine_or_keys.__name__}(...)."
            )
        if engine_or_keys is None or isinstance(engine_or_keys, Mapping):
            specs[name] = built_in(name, engine_or_keys)
        else:
            specs[name] = EngineSpec.of(engine_or_keys)
    return specs


def _dataset(market: Source, test_start: object, test_end: object, keys: Keys) -> Dataset:
    """Describe the market, how to read and prepare it, and its test window."""
    read_settings, prepare_settings = with_keys(
        [ReadSettings(), PrepareSettings()], keys, "dataset"
    )
    period = BacktestPeriod(
        test_start=None if test_start is None else str(as_day(test_start, "test_start")),
        test_end=None if test_end is None else str(as_day(test_end, "test_end")),
    )
    return Dataset(period, prepare_settings, source=market, read=read_settings)
