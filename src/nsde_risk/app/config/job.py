"""From a composed config to a checked ``Job``. Nothing after this module sees the config."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nsde_risk.app.config.dataset import JobDataset
from nsde_risk.app.config.locations import Locations, Tracking, absolute
from nsde_risk.backtest.recorded import PINBALL, check_score
from nsde_risk.engines.model_settings import ModelSettings, read_model_settings
from nsde_risk.engines.nsde.factors.settings import read_factor_settings
from nsde_risk.engines.registry import EngineSpec, check_engine_name, load_engine
from nsde_risk.errors import InputError
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.market.prepare.period import Period
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.market.synthetic import ChainSettings, SyntheticSettings
from nsde_risk.report.diagnostics.collect import check_steps, diagnose
from nsde_risk.report.pages import FigureFormat
from nsde_risk.study.long_paths import check_paths
from nsde_risk.study.pipeline import Train
from nsde_risk.study.plan import Additions, BacktestSettings
from nsde_risk.study.search import SearchSettings
from nsde_risk.validation import (
    as_mapping,
    build,
    build_each,
    convert,
    import_class,
    parameters,
    plain,
    refuse_unknown,
)

DEFAULT_EXPERIMENT = "nsde-risk"
_SECTIONS = ("dataset", "factors", "secondary", "dynamics", "backtest", "engines", "engine", "seed")
ADDITIONS = ("metrics", "families")
"""The sections of ``backtest`` that hold the user's own objects."""
_TRAINING_SETUP = ("network", "optimizer", "trainer")


@dataclass(frozen=True)
class Sources:
    """The user's own data.

    Attributes:
        paths: files, folders or patterns, relative to the working directory.
    """

    paths: tuple[str, ...] = ()


@dataclass(frozen=True)
class CacheOptions:
    """The ``cache.*`` keys.

    Attributes:
        dir: the stage cache; None is ``outputs/cache`` under ``home``.
    """

    dir: str | None = None


@dataclass(frozen=True)
class ReportOptions:
    """The ``report.*`` keys.

    Attributes:
        enabled: false leaves out diagnostics, figures and ``report.html``.
        steps: the length of the simulated path that diagnostics compare with the data.
        paths: how many long paths of each engine are scored against the test days; 0 scores none.
        formats: ``pdf`` and ``svg`` are written beside each figure's PNG file.
        score: what a sweep's verdict is about: ``pinball`` for VaR, or a score of whole scenarios
            such as ``energy_score``.
    """

    enabled: bool = True
    steps: int = parameters(diagnose)["steps"].default
    paths: int = 32
    formats: tuple[FigureFormat, ...] = ("png",)
    score: str = PINBALL

    def __post_init__(self) -> None:
        check_steps(self.steps)
        check_paths(self.paths, "report.paths")
        check_score(self.score, "report.score")


@dataclass(frozen=True)
class RunTracking(Tracking):
    """The ``tracking.*`` keys of ``run``.

    Attributes:
        name: of the run, or of a sweep's parent run; None takes it from the overrides.
        notes: the start of the run's description.
        tags: further tags, as in ``tracking.tags.desk=equity``.
    """

    experiment: str | None = DEFAULT_EXPERIMENT
    name: str | None = None
    notes: str | None = None
    tags: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in self.tags:
            own = key in ("verdict", "error") or key.startswith(("mlflow.", "nsde_risk.", "data."))
            if own or not re.fullmatch(r"\w[\w .-]{0,99}", key):
                raise InputError(
                    f"tracking.tags: {key!r} is reserved, or is not up to 100 letters and digits."
                )


@dataclass(frozen=True, kw_only=True)
class Options(Locations):
    """Where and how a job runs, as opposed to what it computes.

    Attributes:
        threads: how many run at once; None is the job's share of the cores.
        train: ``needed`` trains only what the engines use. With ``all``, a job that trains at all
            also saves the models of ``nsde`` and ``nsde_adaptive``.
    """

    tracking: RunTracking = field(default_factory=RunTracking)
    cache: CacheOptions = field(default_factory=CacheOptions)
    report: ReportOptions = field(default_factory=ReportOptions)
    threads: int | None = None
    train: Train = "all"

    def __post_init__(self) -> None:
        if self.threads is not None and self.threads < 1:
            raise InputError(f"threads must be null or at least 1, not {self.threads}.")

    @property
    def experiment(self) -> str:
        return self.tracking.experiment or DEFAULT_EXPERIMENT

    @property
    def outputs(self) -> Path:
        return absolute(self.home) / "outputs"

    @property
    def cache_dir(self) -> Path:
        return absolute(self.cache.dir or self.outputs / "cache")


@dataclass(frozen=True, eq=False)
class Job:
    """One job's settings.

    Attributes:
        book: a file of positions to backtest in place of the standard portfolios.
        engines: those to backtest. A model is trained and saved only if one of them learns, and
            ``[]`` stops after the factors.
        parameters: all that decides the results, defaults included, by config key.
    """

    dataset: JobDataset
    model: ModelSettings
    backtest: BacktestSettings
    book: str | None
    engines: dict[str, EngineSpec]
    options: Options
    parameters: dict[str, Any]
    additions: Additions

    @property
    def own_classes(self) -> list[type]:
        """Every class that the config names, and the engines' learners. Some may be the user's."""
        learners = [spec.learner(self.model) for spec in self.engines.values()]
        decoder = self.model.factors.decoder
        return [
            *(spec.engine for spec in self.engines.values()),
            *(type(learner) for learner in learners if learner is not None),
            *map(type, self.additions.metrics.values()),
            *map(type, self.additions.families.values()),
            *([decoder.kind] if decoder else []),
            *self.model.training_setup.classes,
            *self.model.adaptive_training_setup.classes,
        ]


def read_job(config: Mapping[str, Any], module_dirs: Sequence[Path] = ()) -> Job:
    """Check a resolved config. The user's own classes are also sought in ``module_dirs``."""
    refuse_unknown(config, [*_SECTIONS, *_TRAINING_SETUP, "search", *parameters(Options)])
    dataset = _dataset(as_mapping(config["dataset"], "dataset"))
    refuse_unknown(config["secondary"], ["count"], "secondary.")
    if "secondary" in config["factors"]:
        raise InputError("factors.secondary is not a key. Did you mean secondary.count?")
    factors = {**config["factors"], "secondary": config["secondary"]["count"]}
    decoding = read_factor_settings(factors, module_dirs)
    model = read_model_settings(config, decoding, config["seed"], module_dirs)
    own_keys = _without(config["backtest"], "book", *ADDITIONS)
    backtest = build(BacktestSettings, own_keys, "backtest.")
    additions = Additions(
        *(_objects(config["backtest"][key], f"backtest.{key}", module_dirs) for key in ADDITIONS)
    )
    engines = _engines(config["engines"], config["engine"], dataset, module_dirs)
    for name, spec in engines.items():
        spec.check(name, model)
    described = {key: config[key] for key in _SECTIONS} | {
        "engines": list(engines),
        "engine": {name: _describe(config["engine"][name], spec) for name, spec in engines.items()},
    }
    described |= model.config()
    if config["search"] is not None:
        search = build(SearchSettings, as_mapping(config["search"], "search"), "search.")
        if search.engine not in (None, *engines) or not engines:
            raise InputError(f"search.engine must be one of engines=[{','.join(engines)}].")
        dataset, described["search"] = replace(dataset, search=search), plain(search)
    options = build(Options, _without(config, *_SECTIONS, *_TRAINING_SETUP, "search"))
    book = config["backtest"]["book"]
    return Job(dataset, model, backtest, book, engines, options, described, additions)


def _objects(section: Any, key: str, module_dirs: Sequence[Path]) -> dict[str, Any]:
    """By name, the objects that a section describes, each by a ``_target_`` and its arguments."""
    objects = {}
    for name, values in as_mapping(section, key).items():
        place = f"{key}.{name}"
        if not isinstance(values, Mapping) or "_target_" not in values:
            raise InputError(f"{place}._target_=module.Class is required.")
        kind = import_class(values["_target_"], place, module_dirs)
        objects[name] = build(kind, _without(values, "_target_"), f"{place}.")
    return objects


def _without(values: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key not in keys}


def _dataset(values: Mapping[str, Any]) -> JobDataset:
    if "paths" not in values:
        law = ChainSettings if "tick" in values else SyntheticSettings
        return JobDataset(*build_each((Period, PrepareSettings, law), values, "dataset."))
    kinds = (Period, PrepareSettings, Sources, ReadSettings)
    period, prepare, sources, read = build_each(kinds, values, "dataset.")
    if not sources.paths:
        raise InputError("dataset=files needs files: add 'dataset.paths=[surfaces.csv]'.")
    return JobDataset(period, prepare, None, sources.paths, read)


def _engines(
    chosen: Any, defined: Mapping[str, Any], dataset: JobDataset, module_dirs: Sequence[Path]
) -> dict[str, EngineSpec]:
    names = convert(chosen, tuple[str, ...], "engines")
    if len(set(names)) < len(names):
        raise InputError(f"engines lists an engine twice: {', '.join(names)}.")
    known = [n for n, v in defined.items() if isinstance(v, Mapping) and "_target_" in v]
    for name in (*names, *defined):
        if name not in known:
            raise InputError(
                f"There is no engine {name!r}. Choose from {', '.join(known)}, or define it with "
                f"engine.{name}._target_=module.Class."
            )
        check_engine_name(name)
    for name in known:
        # A wrong key is refused even where the engine is idle, if that takes no foreign import.
        built_in = str(defined[name]["_target_"]).startswith("nsde_risk.")
        if name not in names and built_in and len(defined[name]) > 1:
            engine = import_class(defined[name]["_target_"], f"engine.{name}", module_dirs)
            refuse_unknown(defined[name], ["_target_", *parameters(engine)], f"engine.{name}.")
    return {
        name: load_engine(name, defined[name], dataset.synthetic, module_dirs) for name in names
    }


def _describe(values: Mapping[str, Any], spec: EngineSpec) -> dict[str, Any]:
    arguments = spec.all_arguments.items()
    own = {key: value for key, value in arguments if not isinstance(value, SyntheticSettings)}
    return {"_target_": values["_target_"], **plain(own)}
