"""``nsde-risk run``: compose every job with Hydra, check them all, then launch them."""

import argparse
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import yaml
from hydra import initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from nsde_risk.app.config.job import Job
from nsde_risk.app.config.locations import absolute
from nsde_risk.app.config.schema import CONFIG_MODULE, register_schemas
from nsde_risk.app.config.space import (
    DEFAULT_SEARCH,
    Line,
    Space,
    scored_engine,
    varied_engines,
    warn_of_idle_keys,
    warn_of_idle_settings,
)
from nsde_risk.app.console import logging_to, say
from nsde_risk.app.interrupts import interruptible
from nsde_risk.app.sweep import run_sweep
from nsde_risk.app.task import Outcome, Task
from nsde_risk.app.tracking.store import Store
from nsde_risk.errors import InputError, NsdeRiskError
from nsde_risk.learning.training_setup import SET_ELSEWHERE
from nsde_risk.study.search import SearchSettings
from nsde_risk.validation import closest, flatten, parameters

# Keys that no schema can list in advance, so Hydra would want a + before them.
_OPEN_KEY = re.compile(
    r"((engine|factors|(dynamics\.adaptive\.)?(network|optimizer)|trainer\.callbacks|tracking\.tags"
    r"|backtest\.(metrics|families))\.[^=]+"
    r"|dataset\.(columns|type_words)(\.[^=]+)?)="
)
# A group takes the name of an option; this key takes the value that a user may give it instead.
_KEY_OF_GROUP = {
    "dataset": "dataset.paths",
    "factors": "factors.kinds",
    "secondary": "secondary.count",
    "horizons": "backtest.horizons",
}
_LISTS = ("backtest.underlyings",)  # null by default, so the config does not show it
_CONFIG_ERRORS = (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, TypeError)


def run(words: Sequence[str]) -> int:
    with _session(words) as session:
        if session.arguments.cfg:
            session.show()
            return 0
        with logging_to():
            jobs, task = session.check()
        try:
            with interruptible():
                if session.is_sweep:
                    return run_sweep(jobs[0], task, words, partial(_launch, session, jobs))
                return int(bool(session.launch(task)[0].error))
        except BaseException:
            _close_orphans(jobs)  # a launcher kills its workers, which then cannot say so
            raise


def _launch(session: "_Session", jobs: Sequence[Job], task: Task) -> list[Outcome]:
    outcomes = session.launch(task)
    _close_orphans(jobs)  # the runs of jobs that were killed
    return outcomes


def check(words: Sequence[str]) -> list[Job]:
    """The jobs that a command line stands for, composed and checked but not run."""
    with _session(words) as session:
        return session.check()[0]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `nsde-risk run --help`.")


@contextmanager
def _session(words: Sequence[str]) -> Iterator["_Session"]:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-cd", "--config-dir", action="append", type=absolute, default=[])
    parser.add_argument("-cn", "--config-name", default="config")
    parser.add_argument("-c", "--cfg", choices=["job", "hydra", "all"])
    parser.add_argument("-p", "--package")
    parser.add_argument("--resolve", action="store_true")
    arguments = parser.parse_intermixed_args(words)
    for folder in arguments.config_dir:
        if not folder.is_dir():
            raise InputError(f"--config-dir: {folder} is not a folder.")
    register_schemas(arguments.config_dir)
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        yield _Session(arguments)


class _Session:
    """One command line. ``hydra.main`` would hide the jobs' results and print tracebacks."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.is_sweep: bool = arguments.multirun
        self._searches = False
        self._uses_joblib = False
        self._hydra: Any = GlobalHydra.instance().hydra
        self._name = arguments.config_name
        self._overrides = [f"++{o}" if _OPEN_KEY.match(o) else o for o in arguments.overrides]
        if arguments.config_dir:
            folders = ",".join(_quoted(f"file://{folder}") for folder in arguments.config_dir)
            self._overrides.insert(0, f"hydra.searchpath=[{folders}]")

    def show(self) -> None:
        with self._explaining():
            _refuse_slips(self._overrides)
            flags = self.arguments
            self._hydra.show_cfg(
                self._name, self._overrides, flags.cfg, flags.package, flags.resolve
            )

    def check(self) -> tuple[list[Job], Task]:
        """All the jobs, so that a wrong value in the last stops the first, and their task."""
        with self._explaining():
            _refuse_slips(self._overrides)
            config = self._compose(self._overrides, RunMode.MULTIRUN)
            if config.hydra.sweeper._target_.endswith("OptunaSweeper") and config.search is None:
                # Left to itself, the sweeper would tune on the test window.
                self._overrides.append("search=optuna")
                config = self._compose(self._overrides, RunMode.MULTIRUN)
            hydra, self._searches = config.hydra, config.search is not None
            if self._searches and not hydra.sweeper._target_.endswith("OptunaSweeper"):
                raise InputError("The keys search.* need search=optuna, and its sweeper.")
            self.is_sweep |= hydra.mode == RunMode.MULTIRUN or self._searches
            space = self._space(hydra)
            if space.swept and not self.is_sweep:
                raise InputError(_several_values(space, config))
            lines = space.probes() if self._searches else space.grid()
            together = int(hydra.sweeper.n_jobs) if self._searches else len(lines)
            self._uses_joblib = hydra.launcher._target_.endswith("JoblibLauncher")
            parallel = _parallel_jobs(hydra.launcher, together) if self.is_sweep else 1
            task = Task((*self.arguments.config_dir, Path.cwd()), space.swept, parallel)
            if self.is_sweep:
                jobs = {line: task.read(self._compose(line, RunMode.RUN)) for line in lines}
            else:
                jobs = {lines[0]: task.read(config)}
            if self._searches:
                task = replace(task, scored=scored_engine(space, jobs))
            warn_of_idle_keys(space, jobs)
            warn_of_idle_settings(space, jobs, partial(self._read_if_valid, task))
            return list(jobs.values()), replace(task, varied=varied_engines(space, jobs))

    def _read_if_valid(self, task: Task, line: Line) -> Job | None:
        try:
            return task.read(self._compose(line, RunMode.RUN))
        except _CONFIG_ERRORS:
            return None

    def _space(self, hydra: DictConfig) -> Space:
        listed = (hydra.sweeper.get("params") or {}) if self.is_sweep else {}
        given = [f"{key}={value}" for key, value in listed.items()]
        space = Space.of([*given, *self._overrides])
        if self._searches and not space.swept:
            usual = [f"{k}={v}" for k, v in DEFAULT_SEARCH.items() if k not in space.choices]
            say(f"No key has several values, so the search is over {' '.join(usual)}")
            self._overrides += usual
            space = Space.of([*given, *self._overrides])
        return space

    def launch(self, task: Task) -> list[Outcome]:
        if not self.is_sweep:
            return [self._hydra.run(self._name, task, self._overrides).return_value]
        overrides = [*self._overrides, "hydra.mode=MULTIRUN"]
        try:
            with logging_to(), self._isolation(task):
                batches = self._hydra.multirun(self._name, task, overrides)
        except Exception as error:  # jobs return their own failures, so this is the launcher's
            if self._searches and "No trials are completed" in str(error):
                return []
            raise NsdeRiskError(
                f"The launcher failed: {_first_paragraph(error)}\n"
                "Finished stages are cached, so the same command goes on from there."
            ) from error
        return [result.return_value for batch in batches or () for result in batch]

    def _isolation(self, task: Task) -> AbstractContextManager[None]:
        if not self._uses_joblib:
            return nullcontext()
        from nsde_risk.app.isolation import isolated_jobs  # joblib is an extra

        return isolated_jobs(task)

    def _compose(self, overrides: Sequence[str], mode: RunMode) -> DictConfig:
        config: DictConfig = self._hydra.compose_config(self._name, list(overrides), mode)
        HydraConfig.instance().set_config(config)
        return config

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except _CONFIG_ERRORS as error:
            raise InputError(self._explain(error)) from error

    def _explain(self, error: BaseException) -> str:
        """Hydra's and OmegaConf's errors, without their internals."""
        if isinstance(error, OverrideParseException):
            return (
                f"{error.override!r} is not a valid key=value. Put a value with spaces or special "
                "characters in quotes, as in \"key='a value'\"."
            )
        if isinstance(error, MissingConfigException):
            options = f" Choose from {', '.join(error.options)}." if error.options else ""
            hints = {"launcher": "Launchers need the extra `joblib` or `slurm`."}
            hints["sweeper"] = "A search needs the extra `optuna`."
            hint = "".join(f" {v}" for k, v in hints.items() if k in str(error.missing_cfg_file))
            return f"There is no config {error.missing_cfg_file!r}.{options}{hint}"
        if wrong := re.match(r"Could not override '([\w.]+)'\.\s+To append to your", str(error)):
            return self._explain_key(wrong[1])
        cause = error if isinstance(error, OmegaConfBaseException) else error.__cause__
        if isinstance(cause, OmegaConfBaseException) and cause.full_key:
            return f"{cause.full_key}: {str(cause).splitlines()[0]}"
        return _first_paragraph(error)

    def _explain_key(self, key: str) -> str:
        if key.startswith("search."):
            known = [f"search.{name}" for name in parameters(SearchSettings)]
            return f"{key} needs search=optuna, whose keys are {', '.join(known)}."
        keys = {}
        for dataset in ("synthetic", "files", "synthetic_chains"):
            config = self._hydra.compose_config("config", [f"dataset={dataset}"], RunMode.RUN)
            keys[dataset] = flatten(OmegaConf.to_container(config))  # type: ignore[arg-type]
        if owners := [dataset for dataset, known in keys.items() if key in known]:
            return f"{key} is a key of dataset={owners[0]} only."
        close = SET_ELSEWHERE.get(key) or closest(key, [*keys["files"], *keys["synthetic"]])
        hint = f"Did you mean {close}?" if close else "`nsde-risk run --cfg job` lists them."
        return f"{key} is not a key. {hint}"


def _refuse_slips(overrides: Sequence[str]) -> None:
    """Likely mistakes that Hydra would answer with an error about its own internals."""
    for override in overrides:
        key, _, value = override.partition("=")
        if key.startswith("~") and not key.startswith("~hydra"):
            raise InputError(f"{key[1:]} cannot be deleted. Give it a value, or null.")
        if key == "experiment" and value.startswith("[") and "," in value:
            say(f"warning: {override} merges into one job. To compare them, drop [ ] and add -m.")
        if key == "engine":
            raise InputError(f"engine is not a key of `run`. Did you mean 'engines=[{value}]'?")
        if key in _KEY_OF_GROUP and re.match(r"\[|[\d,]+$", value):
            raise InputError(
                f"{key}= takes the name of an option. Did you mean '{_KEY_OF_GROUP[key]}={value}'?"
            )


def _several_values(space: Space, config: DictConfig) -> str:
    key = space.swept[0]
    if key in space.intervals:
        return f"{key} is an interval, which needs search=optuna."
    # A group would take a list too, but merge its options into one job.
    is_list = key in _LISTS or OmegaConf.is_list(OmegaConf.select(config, key, default=None))
    other = f", or write a list as '{key}=[a,b]'" if is_list else ""
    return f"{key} has several values. Add -m to sweep over them{other}."


def _parallel_jobs(launcher: DictConfig, jobs: int) -> int:
    """How many jobs will share one machine's cores. A Slurm job has its allocation to itself."""
    if launcher._target_.endswith("JoblibLauncher"):
        from joblib import effective_n_jobs

        return min(jobs, int(effective_n_jobs(launcher.n_jobs)))
    return jobs if launcher._target_.endswith("LocalLauncher") else 1


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "\\'") + "'"


def _first_paragraph(error: BaseException) -> str:
    return " ".join(str(error).strip().split("\n\n")[0].split())[:600] or type(error).__name__


def _close_orphans(jobs: Sequence[Job]) -> None:
    for uri, experiment in {(job.options.uri, job.options.experiment) for job in jobs}:
        with suppress(NsdeRiskError, OSError), logging_to():
            Store(uri).close_orphans(experiment)
