"""``nsde-risk run``: compose every job with Hydra, check them all, then launch them."""

import argparse
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from hydra import initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from nsde_risk.app.config.job import Job
from nsde_risk.app.config.locations import absolute
from nsde_risk.app.config.mistakes import (
    CONFIG_ERRORS,
    explain_several_values,
    explained_errors,
    first_paragraph,
    refuse_slips,
)
from nsde_risk.app.config.schema import CONFIG_MODULE, register_schemas
from nsde_risk.app.config.space import (
    DEFAULT_SEARCH,
    JobOverrides,
    SweepSpace,
    scored_engine,
    varied_engines,
    warn_of_idle_fixed_keys,
    warn_of_idle_swept_keys,
)
from nsde_risk.app.console import logging_to, say
from nsde_risk.app.interrupts import interruptible
from nsde_risk.app.sweep import run_sweep
from nsde_risk.app.task import JobOutcome, JobTask
from nsde_risk.app.tracking.store import Store
from nsde_risk.errors import InputError, NsdeRiskError

# Keys that no schema can list in advance, so Hydra would want a + before them.
_OPEN_KEY = re.compile(
    r"((engine|factors|(dynamics\.adaptive\.)?(network|optimizer)|trainer\.callbacks|tracking\.tags"
    r"|backtest\.(metrics|families))\.[^=]+"
    r"|dataset\.(columns|type_words)(\.[^=]+)?)="
)


def run(words: Sequence[str]) -> int:
    """Run the job, sweep or search of a command line, and return the exit status."""
    with _hydra_session(words) as session:
        if session.arguments.cfg:
            session.show_config()
            return 0
        with logging_to():
            jobs, task = session.check()

        def launch_sweep(sweep_task: JobTask) -> list[JobOutcome]:
            outcomes = session.launch(sweep_task)
            _close_orphans(jobs)
            return outcomes

        try:
            with interruptible():
                if session.is_sweep:
                    return run_sweep(jobs[0], task, words, launch_sweep)
                outcome = session.launch(task)[0]
                return 1 if outcome.error else 0
        except BaseException:
            _close_orphans(jobs)  # a launcher kills its workers, which then cannot say so
            raise


def check(words: Sequence[str]) -> list[Job]:
    """Return the jobs that a command line stands for, composed and checked but not run."""
    with _hydra_session(words) as session:
        jobs, _ = session.check()
        return jobs


class _FlagParser(argparse.ArgumentParser):
    """A parser whose errors are reported like the product's others."""

    def error(self, message: str) -> NoReturn:
        """Raise an ``InputError``, where argparse would print its usage and exit."""
        raise InputError(f"{message}. See `nsde-risk run --help`.")


def _parse_flags(words: Sequence[str]) -> argparse.Namespace:
    """Separate the flags, which are spelled as Hydra's own, from the ``overrides``."""
    parser = _FlagParser(add_help=False, allow_abbrev=False)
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
    return arguments


@contextmanager
def _hydra_session(words: Sequence[str]) -> Iterator["_HydraSession"]:
    """Initialise Hydra for one command line, until the block ends."""
    arguments = _parse_flags(words)
    register_schemas(arguments.config_dir)
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        yield _HydraSession(arguments)


class _HydraSession:
    """Hydra at work on one command line.

    It stands in for ``hydra.main``, which would hide the jobs' results and print tracebacks. Call
    ``check`` before ``launch``: it finds out whether the command is a sweep or a search, and
    completes the overrides.
    """

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.is_sweep: bool = arguments.multirun
        self._is_search = False
        self._uses_joblib = False
        self._hydra: Any = GlobalHydra.instance().hydra
        self._config_name = arguments.config_name
        self._overrides = [
            f"++{override}" if _OPEN_KEY.match(override) else override
            for override in arguments.overrides
        ]
        if arguments.config_dir:
            folders = ",".join(_quoted(f"file://{folder}") for folder in arguments.config_dir)
            self._overrides.insert(0, f"hydra.searchpath=[{folders}]")

    def show_config(self) -> None:
        """Print the composed config, as ``--cfg`` asks."""
        with explained_errors(self._hydra):
            refuse_slips(self._overrides)
            flags = self.arguments
            self._hydra.show_cfg(
                self._config_name, self._overrides, flags.cfg, flags.package, flags.resolve
            )

    def check(self) -> tuple[list[Job], JobTask]:
        """Return the checked jobs, and the task that will run them.

        All are read before any starts, so that a wrong value in the last stops the first. Of a
        search, only the few jobs of ``SweepSpace.probes`` are read.
        """
        with explained_errors(self._hydra):
            refuse_slips(self._overrides)
            config = self._compose_command()
            self._is_search = config.search is not None
            self.is_sweep |= config.hydra.mode == RunMode.MULTIRUN or self._is_search
            self._uses_joblib = _is_class(config.hydra.launcher, "JoblibLauncher")

            space = self._sweep_space(config.hydra.sweeper)
            if space.swept and not self.is_sweep:
                raise InputError(explain_several_values(space, config))
            job_overrides = space.probes() if self._is_search else space.grid()
            task = JobTask(
                module_dirs=(*self.arguments.config_dir, Path.cwd()),
                swept=space.swept,
                parallel=self._jobs_on_one_machine(config.hydra, len(job_overrides)),
            )
            if self.is_sweep:
                jobs = {overrides: self._read(task, overrides) for overrides in job_overrides}
            else:
                jobs = {job_overrides[0]: task.read(config)}

            if self._is_search:
                task = replace(task, scored_engine=scored_engine(space, jobs))
            warn_of_idle_swept_keys(space, jobs)
            warn_of_idle_fixed_keys(space, jobs, partial(self._read_if_valid, task))
            return list(jobs.values()), replace(task, varied_engines=varied_engines(space, jobs))

    def _compose_command(self) -> DictConfig:
        """Compose the whole command. Optuna's sweeper and the ``search`` keys must go together."""
        config = self._compose(self._overrides, RunMode.MULTIRUN)
        if _is_class(config.hydra.sweeper, "OptunaSweeper") and config.search is None:
            # Left to itself, the sweeper would tune on the test window.
            self._overrides.append("search=optuna")
            config = self._compose(self._overrides, RunMode.MULTIRUN)
        if config.search is not None and not _is_class(config.hydra.sweeper, "OptunaSweeper"):
            raise InputError("The keys search.* need search=optuna, and its sweeper.")
        return config

    def _sweep_space(self, sweeper: DictConfig) -> SweepSpace:
        """Return the values of each key, from the command line and the sweeper's ``params``.

        A search in which no key has several values gets the default ones as further overrides.
        """
        params = (sweeper.get("params") or {}) if self.is_sweep else {}
        from_config = [f"{key}={value}" for key, value in params.items()]
        space = SweepSpace.parse([*from_config, *self._overrides])
        if self._is_search and not space.swept:
            defaults = [
                f"{key}={value}"
                for key, value in DEFAULT_SEARCH.items()
                if key not in space.choices
            ]
            say(f"No key has several values, so the search is over {' '.join(defaults)}")
            self._overrides += defaults
            space = SweepSpace.parse([*from_config, *self._overrides])
        return space

    def _jobs_on_one_machine(self, hydra_config: DictConfig, job_count: int) -> int:
        """Count the jobs that will share a machine's cores. A Slurm job has its own allocation."""
        if not self.is_sweep:
            return 1
        launched_together = int(hydra_config.sweeper.n_jobs) if self._is_search else job_count
        if self._uses_joblib:
            from joblib import effective_n_jobs

            return min(launched_together, int(effective_n_jobs(hydra_config.launcher.n_jobs)))
        return launched_together if _is_class(hydra_config.launcher, "LocalLauncher") else 1

    def _read(self, task: JobTask, overrides: JobOverrides) -> Job:
        return task.read(self._compose(overrides, RunMode.RUN))

    def _read_if_valid(self, task: JobTask, overrides: JobOverrides) -> Job | None:
        try:
            return self._read(task, overrides)
        except CONFIG_ERRORS:
            return None

    def launch(self, task: JobTask) -> list[JobOutcome]:
        """Run the jobs, and return how each ended. Optuna's sweeper returns none of them."""
        if not self.is_sweep:
            return [self._hydra.run(self._config_name, task, self._overrides).return_value]
        overrides = [*self._overrides, "hydra.mode=MULTIRUN"]
        try:
            with logging_to(), self._isolation(task):
                batches = self._hydra.multirun(self._config_name, task, overrides)
        except Exception as error:  # jobs return their own failures, so this is the launcher's
            if self._is_search and "No trials are completed" in str(error):
                return []
            raise NsdeRiskError(
                f"The launcher failed: {first_paragraph(error)}\n"
                "Finished stages are cached, so the same command goes on from there."
            ) from error
        return [result.return_value for batch in batches or () for result in batch]

    def _isolation(self, task: JobTask) -> AbstractContextManager[None]:
        """Return a context in which a killed job of the joblib launcher stops no other."""
        if not self._uses_joblib:
            return nullcontext()
        from nsde_risk.app.isolation import isolated_jobs  # joblib is an extra

        return isolated_jobs(task)

    def _compose(self, overrides: Sequence[str], mode: RunMode) -> DictConfig:
        """Compose a config, and make it the one that ``${hydra:...}`` refers to."""
        config: DictConfig = self._hydra.compose_config(self._config_name, list(overrides), mode)
        HydraConfig.instance().set_config(config)
        return config


def _is_class(plugin: DictConfig, class_name: str) -> bool:
    """Tell whether the config of a launcher or a sweeper names this class."""
    return bool(plugin._target_.endswith(class_name))


def _quoted(text: str) -> str:
    """Quote a value for Hydra's grammar."""
    return "'" + text.replace("'", "\\'") + "'"


def _close_orphans(jobs: Sequence[Job]) -> None:
    """Mark as KILLED the runs of dead processes in the jobs' experiments, if the store allows."""
    for uri, experiment in {(job.options.uri, job.options.experiment) for job in jobs}:
        with suppress(NsdeRiskError, OSError), logging_to():
            Store(uri).close_orphans(experiment)
