"""Hydra's structured configs, derived from the settings classes so that defaults stand once."""

import dataclasses
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.config_store import ConfigStore

from nsde_risk.app.config.job import ADDITIONS, Sources
from nsde_risk.app.config.options import RunOptions
from nsde_risk.engines.model_settings import ADAPTIVE_GROUPS, ModelSettings
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.market.prepare.period import BacktestPeriod
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.market.synthetic import SMALL, ChainSettings, SyntheticSettings
from nsde_risk.study.backtest_settings import BacktestSettings
from nsde_risk.validation import parameters, plain_settings, type_hints

CONFIG_MODULE = "nsde_risk.conf"

_SCALARS = (int, int | None, float, float | None, str, str | None)
"""The types that OmegaConf checks. They leave out bool, for which it takes any number."""


class _SchemaField(NamedTuple):
    """One key of a schema: its type as OmegaConf sees it, and its default."""

    hint: Any
    default: Any


_Fields = dict[str, _SchemaField]


def register_schemas(config_dirs: Iterable[Path] = ()) -> None:
    """Fill the config group ``schema``, on which the YAML files build.

    Args:
        config_dirs: the user's folders, whose files in ``engine/`` join the built-in ones.
    """
    any_dataset = _fields(BacktestPeriod()) | _fields(PrepareSettings())
    schemas = {
        "job": _job_fields() | _fields(RunOptions()),
        "files": _fields(Sources()) | any_dataset | _fields(ReadSettings()),
        "synthetic": _fields(SyntheticSettings()) | any_dataset,
        "synthetic_small": _fields(SMALL) | any_dataset,
        "synthetic_chains": _fields(ChainSettings()) | any_dataset,
    }
    store = ConfigStore.instance()
    for name, fields in schemas.items():
        store.store(name, _section(name, fields).hint, group="schema")
    engines = [f"/engine/{name}@engine.{name}" for name in _engines_with_files(config_dirs)]
    store.store("engines", {"defaults": engines}, group="schema")


def _job_fields() -> _Fields:
    """Return the top-level keys that decide a job's results."""
    model = ModelSettings()
    secondary = {"count": _SchemaField(int, model.factors.secondary)}
    adaptive = _fields(model.dynamics.adaptive)
    adaptive |= {group: _open_section() for group in ADAPTIVE_GROUPS}
    dynamics = _fields(model.dynamics) | {"adaptive": _section("adaptive", adaptive)}
    trainer = _fields(model.training_setup.trainer) | {"callbacks": _open_section()}
    backtest = _fields(BacktestSettings()) | {"book": _SchemaField(str | None, None)}
    backtest |= {key: _open_section() for key in ADDITIONS}
    return {
        "dataset": _SchemaField(Any, {}),
        "factors": _SchemaField(dict[str, Any], model.factors.config()),
        "secondary": _section("secondary", secondary),
        "dynamics": _section("dynamics", dynamics),
        "network": _open_section(),
        "optimizer": _open_section(),
        "trainer": _section("trainer", trainer),
        "backtest": _section("backtest", backtest),
        "search": _SchemaField(Any, None),
        "engines": _SchemaField(Any, []),
        "engine": _open_section(),
        "seed": _SchemaField(int, model.seed),
    }


def _fields(settings: Any) -> _Fields:
    """Return a key for each field of a settings dataclass, with its value as the default.

    OmegaConf checks only the names and the scalars. ``validation.bind`` checks other types later.
    """
    hints = type_hints(type(settings))
    fields = {}
    for name in parameters(type(settings)):
        value = getattr(settings, name)
        if dataclasses.is_dataclass(value):
            fields[name] = _section(name, _fields(value))
        else:
            hint = hints[name] if hints[name] in _SCALARS else Any
            fields[name] = _SchemaField(hint, plain_settings(value))
    return fields


def _section(name: str, fields: Mapping[str, _SchemaField]) -> _SchemaField:
    """Return a section that takes just these keys. Its type is a new dataclass."""
    declared = [(key, field.hint, _with_default(field.default)) for key, field in fields.items()]
    section = dataclasses.make_dataclass(name, declared)
    return _SchemaField(section, section())


def _with_default(value: Any) -> Any:
    """Declare a dataclass's field by a factory, which a list or a dict needs."""
    return dataclasses.field(default_factory=lambda: value)


def _open_section() -> _SchemaField:
    """Return an empty section that takes any keys."""
    return _SchemaField(dict[str, Any], {})


def _engines_with_files(config_dirs: Iterable[Path]) -> list[str]:
    """Return the names of the engines that have a YAML file, built in or in the user's folders."""
    folders = [
        resources.files(CONFIG_MODULE) / "engine",
        *(path / "engine" for path in config_dirs),
    ]
    files = [file.name for folder in folders if folder.is_dir() for file in folder.iterdir()]
    return sorted({name.removesuffix(".yaml") for name in files if name.endswith(".yaml")})
