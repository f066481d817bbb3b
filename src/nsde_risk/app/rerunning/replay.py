"""A finished run's record, and the command line of ``run`` that replays it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import yaml

from nsde_risk.app.config.schema import CONFIG_MODULE
from nsde_risk.app.folder import SETTINGS, SOURCE, id_prefixes, write_text
from nsde_risk.app.naming import RECORD_WORD, run_name
from nsde_risk.app.tracking.record import OTHER_FILE_KEYS, QUOTE_KEYS, RunOrigins
from nsde_risk.app.tracking.store import PARENT_TAG, Store, is_trial, short_digest
from nsde_risk.errors import InputError
from nsde_risk.store.old_formats import as_stored

if TYPE_CHECKING:
    from mlflow.entities import Run

RERUN_TAG = "rerun_of"
MOST_LISTED = 12
"""The most runs, libraries or settings that one message of ``rerun`` names."""
_LIBRARIES = "tables/libraries.csv"
_GLOBAL_HEADER = "# @package _global_\n"
"""The line that tells Hydra that a config's keys belong at the top, and not under its group."""


@dataclass(frozen=True, eq=False)
class RecordedRun:
    """What the store holds of one run.

    Attributes:
        settings: every key that decided its results, with the defaults of its day.
        folder: holds the files that were fetched, including ``source/`` if it ran the user's code.
        libraries: the file of the libraries' versions; None for a release that kept none.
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
        """Find a finished run, and download what is needed to repeat it.

        Args:
            name: its id, the start of its id, or its folder.
            records: the folder under which its files are put.
        """
        run = _find_run(store, name)
        run_id = run.info.run_id
        if is_trial(run.data.params):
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
    def origins(self) -> RunOrigins | None:
        """Where the run ran, and with what; None for a release that did not note it."""
        return RunOrigins.from_tags(self.tags)

    def command(self, config_dirs: Sequence[Path], overrides: Sequence[str]) -> list[str]:
        """Write the configs that replay the run into ``folder``, and return the words for ``run``.

        The record is a config that comes after all groups, so only ``overrides`` change it.
        """
        _refuse_groups(overrides)
        record_word = f"{RECORD_WORD}{self.id}"
        group, option = record_word.lstrip("+").split("=")
        config = yaml.safe_dump(self._config(overrides), sort_keys=False)
        literal_config = config.replace("${", "\\${")  # or OmegaConf would interpolate it
        write_text(self.folder / group / f"{option}.yaml", _GLOBAL_HEADER + literal_config)
        group_words = self._write_group_options()

        # Input functions are not copied into a record, so their first folders are searched last.
        original_dirs = map(Path, self.origins.module_dirs if self.origins else ())
        folders = [self.folder, *config_dirs, self.folder / SOURCE, *original_dirs]
        flags = [f"--config-dir={folder}" for folder in folders if folder.is_dir()]
        return [*flags, *group_words, record_word, *overrides]

    def _write_group_options(self) -> list[str]:
        """Write stand-ins for the run's ``dataset`` and ``experiment``, and return their overrides.

        Runs are compared by these two choices too, and a file of the user's may have gone since.
        """
        stand_ins = {"dataset": self._dataset_config(), "experiment": _GLOBAL_HEADER}
        words = []
        for group, text in stand_ins.items():
            option = self.params.get(group, "null")
            is_bare_name = Path(option).name == option
            if option != "null" and is_bare_name:
                write_text(self.folder / group / f"{option}.yaml", text)
                words.append(f"{group}={option}")
        return words

    def _config(self, overrides: Sequence[str]) -> dict[str, Any]:
        """Return the recorded settings as a config for today's release and working directory."""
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
                    config[section][key] = _paths_from_here(config[section][key], self.origins)
        changed = run_name(overrides).removeprefix("default")
        config["tracking"] = {
            "experiment": self.experiment,
            "name": f"rerun of {self.name.removeprefix('rerun of ')} {changed}".strip(),
            "tags": {RERUN_TAG: self.id},
        }
        return config

    def _dataset_config(self) -> str:
        """Return the text of a config with the keys of the recorded kind of data."""
        keys = self.settings["dataset"]
        if "paths" in keys:
            schema = "files"
        elif "tick" in keys:
            schema = "synthetic_chains"
        else:
            schema = "synthetic"
        return f"defaults:\n  - /schema/{schema}@_here_\n"


def _find_run(store: Store, name: str) -> "Run":
    """Return the one finished run that an id, the start of an id or a folder stands for."""
    prefixes = id_prefixes(name)
    finished = store.runs("FINISHED")
    matches = [run for run in finished if name and run.info.run_id.startswith(prefixes)]
    if len(matches) == 1:
        return matches[0]
    sweep_jobs = [run for run in finished if run.data.tags.get(PARENT_TAG, "").startswith(prefixes)]
    candidates = matches or sweep_jobs
    if candidates:
        listed = [
            f"{short_digest(run.info.run_id)} ({run.info.run_name})"
            for run in candidates[:MOST_LISTED]
        ]
        raise InputError(f"{name!r} stands for several runs. Name one: {', '.join(listed)}.")
    raise InputError(f"{name!r} is not the id or the folder of a finished run.")


def _refuse_groups(overrides: Sequence[str]) -> None:
    """Refuse the choice of a group's option, over which the recorded values would silently win."""
    for override in overrides:
        key = override.lstrip("+~").partition("=")[0]
        is_group = resources.files(CONFIG_MODULE).joinpath(key).is_dir()
        if is_group and not key.startswith("hydra/"):
            raise InputError(
                f"{override} chooses a group, and rerun takes only keys, such as seed=1 or "
                f"'backtest.horizons=[1]'. The run's {SETTINGS} lists them."
            )


def _paths_from_here(paths: str | list[str], origins: RunOrigins) -> str | list[str]:
    """Return recorded paths in a form that leads to their files from this working directory.

    They stay as they were typed, unless the run began in another folder that still exists.
    """
    if isinstance(paths, list):
        return [str(_paths_from_here(path, origins)) for path in paths]
    began_in = Path(origins.working_dir)
    if began_in == Path.cwd() or not began_in.is_dir():
        return paths
    return str(began_in / Path(paths).expanduser())
