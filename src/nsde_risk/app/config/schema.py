"""Hydra's structured configs, derived from the settings classes so that defaults stand once."""

import dataclasses
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from nsde_risk.app.config.job import ADDITIONS, Options, Sources
from nsde_risk.engines.model_settings import ADAPTIVE_GROUPS, ModelSettings
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.market.prepare.period import Period
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.market.synthetic import SMALL, ChainSettings, SyntheticSettings
from nsde_risk.study.plan import BacktestSettings
from nsde_risk.validation import parameters, plain, type_hints

CONFIG_MODULE = "nsde_risk.conf"

# Not bool, for which OmegaConf takes any number.
_SCALARS = [hint for kind in (int, float, str) for hint in (kind, kind | None)]
_Fields = dict[str, tuple[Any, Any]]


def register_schemas(config_dirs: Iterable[Path] = ()) -> None:
    """Fill the config group ``schema``, on which the YAML files build."""
    model = ModelSettings()
    secondary: _Fields = {"count": (int, model.factors.secondary)}
    open_groups: _Fields = {group: (dict[str, Any], {}) for group in ADAPTIVE_GROUPS}
    adaptive = _section("adaptive", _fields(model.dynamics.adaptive) | open_groups)
    additions: _Fields = {key: (dict[str, Any], {}) for key in ADDITIONS}
    job: _Fields = {
        "dataset": (Any, {}),
        "factors": (dict[str, Any], model.factors.config()),
        "secondary": _section("secondary", secondary),
        "dynamics": _section("dynamics", _fields(model.dynamics) | {"adaptive": adaptive}),
        "network": (dict[str, Any], {}),
        "optimizer": (dict[str, Any], {}),
        "trainer": _section(
            "trainer", _fields(model.training_setup.trainer) | {"callbacks": (dict[str, Any], {})}
        ),
        "backtest": _section(
            "backtest", _fields(BacktestSettings()) | {"book": (str | None, None)} | additions
        ),
        "search": (Any, None),
        "engines": (Any, []),
        "engine": (dict[str, Any], {}),
        "seed": (int, model.seed),
    }
    dataset = _fields(Period()) | _fields(PrepareSettings())
    schemas = {
        "job": job | _fields(Options()),
        "files": _fields(Sources()) | dataset | _fields(ReadSettings()),
        "synthetic": _fields(SyntheticSettings()) | dataset,
        "synthetic_small": _fields(SMALL) | dataset,
        "synthetic_chains": _fields(ChainSettings()) | dataset,
    }
    store = ConfigStore.instance()
    for name, fields in schemas.items():
        store.store(name, _section(name, fields)[0], group="schema")
    engines = [f"/engine/{name}@engine.{name}" for name in _engine_files(config_dirs)]
    store.store("engines", {"defaults": engines}, group="schema")


def _fields(settings: Any) -> _Fields:
    """OmegaConf checks keys and scalars; ``bind`` checks the types that it cannot express."""
    hints, fields = type_hints(type(settings)), {}
    for name in parameters(type(settings)):
        value = getattr(settings, name)
        if dataclasses.is_dataclass(value):
            fields[name] = _section(name, _fields(value))
        else:
            fields[name] = (hints[name] if hints[name] in _SCALARS else Any, plain(value))
    return fields


def _section(name: str, fields: Mapping[str, tuple[Any, Any]]) -> tuple[type, Any]:
    section = dataclasses.make_dataclass(
        name,
        [
            (key, hint, dataclasses.field(default_factory=lambda value=value: value))  # type: ignore[misc]
            for key, (hint, value) in fields.items()
        ],
    )
    return section, section()


def _engine_files(config_dirs: Iterable[Path]) -> list[str]:
    folders = [
        resources.files(CONFIG_MODULE) / "engine",
        *(path / "engine" for path in config_dirs),
    ]
    files = [file.name for folder in folders if folder.is_dir() for file in folder.iterdir()]
    return sorted({name.removesuffix(".yaml") for name in files if name.endswith(".yaml")})
