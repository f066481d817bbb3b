"""Fit a model to a market, and backtest engines on it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import pandas as pd

from nsde_risk.api.arguments import Day, Keys, day, names_checked, underlying_names, whole
from nsde_risk.backtest.forecasts import Forecasts
from nsde_risk.backtest.metrics import OwnMetric
from nsde_risk.engines.model_settings import read_model_settings
from nsde_risk.engines.nsde.factors.settings import read_factor_settings
from nsde_risk.engines.protocols import Engine
from nsde_risk.engines.registry import EngineSpec, built_in, check_engine_name
from nsde_risk.errors import InputError
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.prepare.period import Period
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.risk.portfolios import PortfolioFamily
from nsde_risk.store.saved import SavedModel
from nsde_risk.study.backtesting import Backtest
from nsde_risk.study.dataset import Dataset
from nsde_risk.study.long_paths import MAX_PATHS
from nsde_risk.study.pipeline import Design, Train, run_study
from nsde_risk.study.plan import Additions, BacktestSettings
from nsde_risk.study.runner import Runner
from nsde_risk.validation import as_mapping, convert, parameters, updated

Engines = str | Sequence[str] | Mapping[str, Keys | Engine]
"""Names of built-in engines; or by name, an engine object or a built-in one's own arguments."""


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """What ``nsde-risk run`` writes, in memory.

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
        """One row for each underlying, engine, horizon and level."""
        return self.tables["verdict"]

    def forecasts(self) -> pd.DataFrame:
        """The rows of ``forecasts.parquet``, which can run to millions."""
        return pd.concat([part.frame() for part in self._forecasts], ignore_index=True)

    def listed_forecasts(self) -> pd.DataFrame:
        """The rows of ``listed_forecasts.parquet``."""
        if not self._listed:
            raise InputError("Listed contracts were not tested: that takes chains, and no book.")
        return pd.concat([part.frame() for part in self._listed], ignore_index=True)

    def __repr__(self) -> str:
        lattice = self.verdict.to_string(index=False)
        if (listed := self.tables.get("listed_verdict")) is None:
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
    design = Design(data, _engines(engines), goal="model", train=convert(train, Train, "train"))
    runner = _runner(factors, dynamics, seed, network=network, optimizer=optimizer, trainer=trainer)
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
    given = locals()
    settings = {key: given[key] for key in parameters(BacktestSettings)}
    runner = _runner(factors, dynamics, seed, network=network, optimizer=optimizer, trainer=trainer)
    runner = replace(runner, threads=whole(threads, "threads", 1))
    if not (specs := _engines(engines)):
        raise InputError("engines is empty, so there is nothing to backtest.")
    if underlyings is not None:
        settings["underlyings"] = underlying_names(underlyings)
    (chosen,) = updated([BacktestSettings()], settings, "backtest")
    data = _dataset(market, day(test_start, "test_start"), test_end, dataset)

    additions = Additions(
        as_mapping(metrics or {}, "metrics"), as_mapping(families or {}, "families")
    )
    paths = whole(paths, "paths", 0, MAX_PATHS)
    design = Design(
        data, specs, chosen, book, "backtest", convert(train, Train, "train"), additions, paths
    )
    outcome = run_study(design, runner)
    result = cast(Backtest, outcome.backtest)
    tables = {**result.tables, "quality": outcome.market.quality}
    on_quotes = result.listed.forecasts if result.listed else ()
    return BacktestResult(result.metrics, tables, outcome.model, result.forecasts, on_quotes)


def _runner(factors: Keys, dynamics: Keys, seed: int, **groups: Keys) -> Runner:
    decoding = read_factor_settings({} if factors is None else as_mapping(factors, "factors"))
    seed = whole(seed, "seed", 0)
    return Runner(read_model_settings({"dynamics": dynamics, **groups}, decoding, seed))


def _engines(engines: Engines) -> dict[str, EngineSpec]:
    if not isinstance(engines, Mapping):
        is_several = isinstance(engines, Iterable) and not isinstance(engines, str)
        names: list[Any] = list(engines) if is_several else [engines]
        if not all(isinstance(name, str) for name in names):
            raise InputError("An engine object needs a name, as in engines={'mine': Mine()}.")
        engines = dict.fromkeys(names)
    specs = {}
    for name, given in engines.items():
        check_engine_name(name)
        if isinstance(given, type):
            raise InputError(
                f"engines[{name!r}] is a class. Pass an object: {given.__name__}(...)."
            )
        is_arguments = given is None or isinstance(given, Mapping)
        if is_arguments:
            specs[name] = built_in(name, cast(Keys, given))
        else:
            specs[name] = EngineSpec.of(cast(Engine, given))
    return specs


def _dataset(market: Source, start: object, end: object, keys: Keys) -> Dataset:
    read, prepare = updated([ReadSettings(), PrepareSettings()], keys, "dataset")
    dates = {"test_start": start, "test_end": end}
    period = Period(*(None if date is None else str(day(date, key)) for key, date in dates.items()))
    return Dataset(period, prepare, source=market, read=read)
