"""From a composed config to a checked ``Job``. Nothing after this module sees the config."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nsde_risk.app.config.dataset import JobDataset
from nsde_risk.app.config.options import RunOptions
from nsde_risk.engines.model_settings import ModelSettings, read_model_settings
from nsde_risk.engines.nsde.factors.settings import read_factor_settings
from nsde_risk.engines.registry import EngineSpec, check_engine_name, load_engine
from nsde_risk.errors import InputError
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.market.prepare.period import BacktestPeriod
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.market.synthetic import ChainSettings, SyntheticSettings
from nsde_risk.study.backtest_settings import Additions, BacktestSettings
from nsde_risk.study.search import SearchSettings
from nsde_risk.validation import (
    as_mapping,
    build,
    build_each,
    convert,
    import_class,
    parameters,
    plain_settings,
    refuse_unknown,
)

ADDITIONS = ("metrics", "families")
"""The sections of ``backtest`` that hold the user's own objects."""
_SECTIONS = ("dataset", "factors", "secondary", "dynamics", "backtest", "engines", "engine", "seed")
_KEYS_THAT_DECIDE_RESULTS = (*_SECTIONS, "network", "optimizer", "trainer", "search")
"""All other keys at the top of a config are the fields of ``RunOptions``."""


@dataclass(frozen=True)
class Sources:
    """The user's own data.

    Attributes:
        paths: files, folders or patterns, relative to the working directory.
    """

    paths: tuple[str, ...] = ()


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
    options: RunOptions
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
    """Check a resolved config, and return its job.

    Args:
        module_dirs: where to look for the user's own classes, after Python's path.
    """
    refuse_unknown(config, [*_KEYS_THAT_DECIDE_RESULTS, *parameters(RunOptions)])
    dataset = _read_dataset(as_mapping(config["dataset"], "dataset"))
    model = _read_model(config, module_dirs)
    backtest_keys = config["backtest"]
    backtest = build(BacktestSettings, _without(backtest_keys, "book", *ADDITIONS), "backtest.")
    additions = Additions(
        metrics=_build_objects(backtest_keys["metrics"], "backtest.metrics", module_dirs),
        families=_build_objects(backtest_keys["families"], "backtest.families", module_dirs),
    )
    engines = _read_engines(config["engines"], config["engine"], dataset, module_dirs)
    for name, spec in engines.items():
        spec.check(name, model)
    if config["search"] is not None:
        dataset = replace(dataset, search=_read_search(config["search"], list(engines)))
    return Job(
        dataset=dataset,
        model=model,
        backtest=backtest,
        book=backtest_keys["book"],
        engines=engines,
        options=build(RunOptions, _without(config, *_KEYS_THAT_DECIDE_RESULTS)),
        parameters=_recorded_parameters(config, model, engines, dataset.search),
        additions=additions,
    )


def _read_model(config: Mapping[str, Any], module_dirs: Sequence[Path]) -> ModelSettings:
    """Return the settings of the factors and the networks."""
    refuse_unknown(config["secondary"], ["count"], "secondary.")
    if "secondary" in config["factors"]:
        raise InputError("factors.secondary is not a key. Did you mean secondary.count?")
    factor_keys = {**config["factors"], "secondary": config["secondary"]["count"]}
    factors = read_factor_settings(factor_keys, module_dirs)
    return read_model_settings(config, factors, config["seed"], module_dirs)


def _read_search(section: Any, engines: Sequence[str]) -> SearchSettings:
    """Return the settings of a search, which must have one of ``engines`` to score."""
    search = build(SearchSettings, as_mapping(section, "search"), "search.")
    if not engines or search.engine not in (None, *engines):
        raise InputError(f"search.engine must be one of engines=[{','.join(engines)}].")
    return search


def _build_objects(section: Any, key: str, module_dirs: Sequence[Path]) -> dict[str, Any]:
    """Build the named objects of a section, each from a ``_target_`` and its arguments."""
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


def _read_dataset(values: Mapping[str, Any]) -> JobDataset:
    """Return the dataset of the ``dataset`` section, whose keys tell which kind it is."""
    if "paths" not in values:
        synthetic_class = ChainSettings if "tick" in values else SyntheticSettings
        period, prepare, synthetic = build_each(
            (BacktestPeriod, PrepareSettings, synthetic_class), values, "dataset."
        )
        return JobDataset(period, prepare, synthetic=synthetic)
    period, prepare, sources, read = build_each(
        (BacktestPeriod, PrepareSettings, Sources, ReadSettings), values, "dataset."
    )
    if not sources.paths:
        raise InputError("dataset=files needs files: add 'dataset.paths=[surfaces.csv]'.")
    return JobDataset(period, prepare, source=sources.paths, read=read)


def _read_engines(
    chosen: Any, sections: Mapping[str, Any], dataset: JobDataset, module_dirs: Sequence[Path]
) -> dict[str, EngineSpec]:
    """Load the engines that the job tests.

    Args:
        chosen: the value of ``engines``, which names them.
        sections: the value of ``engine``, with the ``_target_`` and arguments of every engine.
    """
    names = convert(chosen, tuple[str, ...], "engines")
    if len(set(names)) < len(names):
        raise InputError(f"engines lists an engine twice: {', '.join(names)}.")
    known = [
        name
        for name, section in sections.items()
        if isinstance(section, Mapping) and "_target_" in section
    ]
    for name in (*names, *sections):
        if name not in known:
            raise InputError(
                f"There is no engine {name!r}. Choose from {', '.join(known)}, or define it with "
                f"engine.{name}._target_=module.Class."
            )
        check_engine_name(name)
    for name in known:
        if name not in names:
            _check_unused_engine(name, sections[name], module_dirs)
    return {
        name: load_engine(name, sections[name], dataset.synthetic, module_dirs) for name in names
    }


def _check_unused_engine(
    name: str, section: Mapping[str, Any], module_dirs: Sequence[Path]
) -> None:
    """Refuse a wrong key of a built-in engine that is not tested. A user's is not imported."""
    is_built_in = str(section["_target_"]).startswith("nsde_risk.")
    has_arguments = len(section) > 1
    if is_built_in and has_arguments:
        engine = import_class(section["_target_"], f"engine.{name}", module_dirs)
        refuse_unknown(section, ["_target_", *parameters(engine)], f"engine.{name}.")


def _recorded_parameters(
    config: Mapping[str, Any],
    model: ModelSettings,
    engines: Mapping[str, EngineSpec],
    search: SearchSettings | None,
) -> dict[str, Any]:
    """Return every key that decides the results, with defaults filled in and no unused engine."""
    recorded = {key: config[key] for key in _SECTIONS}
    recorded["engines"] = list(engines)
    recorded["engine"] = {
        name: {"_target_": config["engine"][name]["_target_"], **_recorded_arguments(spec)}
        for name, spec in engines.items()
    }
    recorded |= model.config()
    if search is not None:
        recorded["search"] = plain_settings(search)
    return recorded


def _recorded_arguments(spec: EngineSpec) -> dict[str, Any]:
    """Return an engine's arguments, less the oracle's market, which ``dataset`` records."""
    return {
        key: plain_settings(value)
        for key, value in spec.all_arguments.items()
        if not isinstance(value, SyntheticSettings)
    }
