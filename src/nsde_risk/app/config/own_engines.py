"""``--config-dir`` for the commands that use a saved model: it supplies a user's engine."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import yaml

from nsde_risk.app.config.locations import absolute
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.registry import check_engine_name, engine_names, load_engine
from nsde_risk.errors import InputError
from nsde_risk.store.saved import OwnEngine, SavedModel
from nsde_risk.validation import import_class


def split_config_dirs(words: Sequence[str]) -> tuple[list[Path], list[str]]:
    """Return the folders that ``--config-dir`` names, and the other words of a command line."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("-cd", "--config-dir", action="append", type=absolute, default=[])
    try:
        flags, rest = parser.parse_known_args(words)
    except argparse.ArgumentError:
        raise InputError("--config-dir needs a folder.") from None
    for folder in flags.config_dir:
        if not folder.is_dir():
            raise InputError(f"--config-dir: {folder} is not a folder.")
    return flags.config_dir, rest


def with_engine(saved: SavedModel, name: str, config_dirs: Sequence[Path]) -> SavedModel:
    """Return the model with the class of the user's engine ``name``, found in ``config_dirs``.

    An engine that the model holds keeps the arguments that it was tested with. Any other takes
    those of its file in ``engine/``. The model is returned as it is if it already has the class, or
    if there is no folder to look in.
    """
    stored = saved.own_engines.get(name)
    has_class = name in engine_names() if stored is None else stored.supplied is not None
    if has_class or not config_dirs:
        return saved
    check_engine_name(name)
    config = _read_engine_file(name, config_dirs)
    # As in `run`, a module that the user's own file names may also lie in the working directory.
    module_dirs = [*config_dirs, Path.cwd()]
    if stored is None:
        if config is None:
            raise InputError(f"--config-dir has no engine/{name}.yaml.")
        spec = load_engine(name, config, None, module_dirs)
        spec.check(name, ModelSettings())
        return replace(saved, own_engines={**saved.own_engines, name: OwnEngine.of(spec)})
    if config is not None:
        engine_class = import_class(config["_target_"], f"engine.{name}", module_dirs)
    else:
        engine_class = _class_in_folders(name, stored.target, config_dirs)
    return saved.supplying(name, engine_class)


def _read_engine_file(name: str, config_dirs: Sequence[Path]) -> Mapping[str, Any] | None:
    """Return the content of the first ``engine/NAME.yaml`` in the folders, or None."""
    for folder in config_dirs:
        file = folder / "engine" / f"{name}.yaml"
        if not file.is_file():
            continue
        try:
            config = yaml.safe_load(file.read_text(encoding="utf-8"))
        except (yaml.YAMLError, UnicodeDecodeError) as error:
            raise InputError(f"{file} is not valid YAML: {error}") from None
        if not isinstance(config, Mapping) or "_target_" not in config:
            raise InputError(f"{file} needs _target_: module.Class.")
        return config
    return None


def _class_in_folders(name: str, target: str, config_dirs: Sequence[Path]) -> type:
    """Import the class of an engine that has no file, as it was defined on the command line.

    ``target`` comes from the model's file, which must not be able to run code of its choice. So
    only an engine class that the user's folders define will do.
    """
    package = target.partition(".")[0]
    if package.isidentifier() and PathFinder.find_spec(package, list(map(str, config_dirs))):
        kind: type = import_class(target, f"engine.{name}", config_dirs)
        if kind.__module__.partition(".")[0] == package and "scenarios" in dir(kind):
            return kind
    raise InputError(
        f"The engine {name} is {target}, and --config-dir has neither that class nor "
        f"engine/{name}.yaml."
    )
