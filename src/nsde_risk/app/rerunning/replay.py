"""A finished run's record, and the command line of ``run`` that replays it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import yaml

from nsde_risk.app.config.schema import CONFIG_MODULE
from nsde_risk.app.folder import SETTINGS, SOURCE, run_ids, write_text
from nsde_risk.app.naming import RECORD_WORD, run_name
from nsde_risk.app.tracking.record import OTHER_FILE_KEYS, QUOTE_KEYS, Origins
from nsde_risk.app.tracking.store import PARENT_TAG, Store
from nsde_risk.errors import InputError
from nsde_risk.store.old_formats import as_stored

if TYPE_CHECKING:
    from mlflow.entities import Run

RERUN_TAG = "rerun_of"
_LIBRARIES = "tables/libraries.csv"
_GLOBAL = "# @package _global_\n"


@dataclass(frozen=True, eq=False)
class Record:
    """What the store holds of one run.

    Attributes:
        settings: every key that decided its results, with the defaults of its day.
        folder: holds a copy of its ``source/``, if it ran code of the user's.
        libraries: the file of their versions; None for a run of a release that kept none.
    """

    id: str
    name: str
    experiment: str
    params: Mapping[str, str]
    tags: Mapping[str, str]
    settings: Mapping[str, Any]
    folder: Path
    libraries: Path | None

    @classmethod
    def fetch(cls, store: Store, name: str, records: Path) -> Self:
        """The run of this id, start of an id or folder. Its files are put under ``records``."""
        run = _find(store, name)
        run_id = run.info.run_id
        if "search.objective" in run.data.params:
            raise InputError(
                f"The run {run_id} is a trial of a search, which never saw the test window. "
                "Repeat the search, or use the command that it ended with."
            )
        folder = records / run_id
        settings_file = store.download(run_id, SETTINGS, folder)
        if settings_file is None:
            raise InputError(f"The store has lost the {SETTINGS} of the run {run_id}.")
        try:
            settings = yaml.safe_load(settings_file.read_text(encoding="utf-8"))
        except (yaml.YAMLError, UnicodeDecodeError):
            settings = None
        if not isinstance(settings, dict) or not {"dataset", "engine"} <= settings.keys():
            raise InputError(f"The {SETTINGS} of the run {run_id} is damaged.")
        store.download(run_id, SOURCE, folder)
        with store.access():
            experiment = store.client.get_experiment(run.info.experiment_id).name
        return cls(
            id=run_id,
            name=run.info.run_name,
            experiment=experiment,
            params=run.data.params,
            tags=run.data.tags,
            settings=settings,
            folder=folder,
            libraries=store.download(run_id, _LIBRARIES, folder),
        )

    @property
    def origins(self) -> Origins | None:
        return Origins.from_tags(self.tags)

    def command(self, config_dirs: Sequence[Path], overrides: Sequence[str]) -> list[str]:
        """The words for ``run``. This writes the configs that they name into ``folder``.

        The record is a config that comes after all groups, so only ``overrides`` change it.
        """
        _refuse_groups(overrides)
        recorded_word = f"{RECORD_WORD}{self.id}"
        group, option = recorded_word.lstrip("+").split("=")
        config = yaml.safe_dump(self._config(overrides), sort_keys=False)
        write_text(self.folder / group / f"{option}.yaml", _GLOBAL + config.replace("${", "\\${"))

        # Runs are compared by these two choices too. One of the user's own may have gone since.
        choices = []
        for group, text in ("dataset", self._dataset_config()), ("experiment", _GLOBAL):
            option = self.params.get(group, "null")
            if option != "null" and Path(option).name == option:
                write_text(self.folder / group / f"{option}.yaml", text)
                choices.append(f"{group}={option}")

        # Input functions are not copied into a record, so their first folders are searched last.
        first_dirs = map(Path, self.origins.module_dirs if self.origins else ())
        folders = [self.folder, *config_dirs, self.folder / SOURCE, *first_dirs]
        flags = [f"--config-dir={folder}" for folder in folders if folder.is_dir()]
        return [*flags, *choices, recorded_word, *overrides]

    def _config(self, overrides: Sequence[str]) -> dict[str, Any]:
        config = {
            key: dict(value) if isinstance(value, dict) else value
            for key, value in self.settings.items()
        }
        for name, arguments in config["engine"].items():
            if arguments["_target_"].startswith("nsde_risk."):
                # An argument that is newer than the run gets the value that stands for its absence.
                config["engine"][name] = as_stored(name, {}) | arguments
        if self.origins is not None:
            config |= self.origins.options
            for dotted in *QUOTE_KEYS, *OTHER_FILE_KEYS:
                section, key = dotted.split(".")
                if config[section].get(key):
                    config[section][key] = _seen_from_here(config[section][key], self.origins)
        changed = run_name(overrides).removeprefix("default")
        config["tracking"] = {
            "experiment": self.experiment,
            "name": f"rerun of {self.name.removeprefix('rerun of ')} {changed}".strip(),
            "tags": {RERUN_TAG: self.id},
        }
        return config

    def _dataset_config(self) -> str:
        """A config with the keys of the recorded kind of data."""
        keys = self.settings["dataset"]
        kind = "files" if "paths" in keys else "synthetic_chains" if "tick" in keys else "synthetic"
        return f"defaults:\n  - /schema/{kind}@_here_\n"


def _find(store: Store, name: str) -> "Run":
    starts = tuple(run_ids(Path(name)) if Path(name).is_dir() else [name])
    finished = store.runs("FINISHED")
    matches = [run for run in finished if name and run.info.run_id.startswith(starts)]
    if len(matches) == 1:
        return matches[0]
    jobs = [run for run in finished if run.data.tags.get(PARENT_TAG, "").startswith(starts)]
    if matches or jobs:
        listed = [f"{run.info.run_id[:8]} ({run.info.run_name})" for run in matches or jobs]
        raise InputError(f"{name!r} stands for several runs. Name one: {', '.join(listed[:12])}.")
    raise InputError(f"{name!r} is not the id or the folder of a finished run.")


def _refuse_groups(overrides: Sequence[str]) -> None:
    """The recorded values would silently win over those of a group's option."""
    for override in overrides:
        key = override.lstrip("+~").partition("=")[0]
        is_group = resources.files(CONFIG_MODULE).joinpath(key).is_dir()
        if is_group and not key.startswith("hydra/"):
            raise InputError(
                f"{override} chooses a group, and rerun takes only keys, such as seed=1 or "
                f"'backtest.horizons=[1]'. The run's {SETTINGS} lists them."
            )


def _seen_from_here(paths: str | list[str], origins: Origins) -> str | list[str]:
    """A relative path stays as it was typed, unless the run began in another folder."""
    if isinstance(paths, list):
        return [str(_seen_from_here(path, origins)) for path in paths]
    began_in = Path(origins.working_dir)
    if began_in == Path.cwd() or not began_in.is_dir():
        return paths
    return str(began_in / Path(paths).expanduser())
