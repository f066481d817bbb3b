"""One job from start to end: its name, its MLflow run, and how each kind of ending is reported."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from nsde_risk.api import value_at_risk
from nsde_risk.app.config.job import Job, read_job
from nsde_risk.app.console import ProgressReporter, display_path, logging_to, say
from nsde_risk.app.fingerprint import code_version
from nsde_risk.app.folder import MODEL, REPORT, held_run_folder, link_latest
from nsde_risk.app.interrupts import interruptible, stop_if_interrupted
from nsde_risk.app.messages import describe_error
from nsde_risk.app.naming import run_description, run_name, shortened_values
from nsde_risk.app.outputs import run_job
from nsde_risk.app.tracking.record import origin_tags
from nsde_risk.app.tracking.run import TrackedRun
from nsde_risk.app.tracking.store import (
    CODE_TAG,
    FOLDER_TAG,
    NOTE_TAG,
    ORDER_TAG,
    PARENT_TAG,
    SEEDLESS_TAG,
    SWEPT_TAG,
    Store,
    TrackingError,
    now_in_milliseconds,
    order_tag,
)
from nsde_risk.errors import NsdeRiskError
from nsde_risk.parallel import usable_cores
from nsde_risk.validation import flatten, parameters

logger = logging.getLogger(__name__)

_LOG = "run.log"
_DEFAULT_VAR_ENGINE = parameters(value_at_risk)["engine"].default
_EXAMPLE_BOOK_UNDERLYINGS = {"SYN1", "SYN2"}
_ERROR_TAG_LENGTH = 5000
"""The most characters of an error's message that a run's tag keeps."""


@dataclass(frozen=True)
class JobOutcome:
    """How a job ended.

    Attributes:
        error: the message of its failure, or None if it finished.
        uri: the tracking store that holds its run.
        objective: its score, if it is a finished trial of a search.
    """

    name: str
    folder: Path
    error: str | None = None
    run_id: str = ""
    uri: str = ""
    objective: float | None = None

    def __float__(self) -> float:
        """Return the objective to Optuna's sweeper, which counts an error as a failed trial."""
        if self.objective is None:
            raise ValueError(self.error)
        return self.objective


@dataclass(frozen=True)
class ParentRun:
    """A sweep's own MLflow run. ``started`` is in milliseconds since the epoch."""

    uri: str
    experiment: str
    run_id: str
    started: int


@dataclass(frozen=True)
class JobTask:
    """The function that Hydra calls with each job's config, perhaps in another process.

    Attributes:
        module_dirs: where else to look for the modules of a user's classes: the folders of
            ``--config-dir``, and then the working directory.
        swept: the keys in which the jobs of the sweep differ.
        parallel: how many jobs share the machine.
        scored_engine: the engine that a search scores.
        varied_engines: the engines that read a swept key other than the seed.
        parent: the sweep's run, or None for a single job.
    """

    module_dirs: tuple[Path, ...] = ()
    swept: tuple[str, ...] = ()
    parallel: int = 1
    scored_engine: str = ""
    varied_engines: tuple[str, ...] = ()
    parent: ParentRun | None = None

    def read(self, config: DictConfig) -> Job:
        """Resolve and check a composed config, apart from Hydra's own section."""
        job_config = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        values: Any = OmegaConf.to_container(job_config, resolve=True, throw_on_missing=True)
        return read_job(values, self.module_dirs)

    def __call__(self, config: DictConfig) -> JobOutcome:
        """Run one job. A failure is printed and returned, so that it stops no other job."""
        hydra = HydraConfig.get()
        name = run_name(hydra.overrides.task, self.swept)
        folder = Path(hydra.runtime.output_dir)
        prefix = f"[#{hydra.job.num}] " if hydra.mode == RunMode.MULTIRUN else ""
        with logging_to(folder / _LOG, prefix) as warnings, interruptible():
            try:
                reporter = ProgressReporter(prefix, warnings, bars=self.parallel == 1)
                return self._run(self.read(config), name, hydra, reporter)
            except Exception as error:
                logger.info("The job failed.", exc_info=True)
                message = _explain_failure(error, folder)
                say(f"{prefix}error: {message}")
                return JobOutcome(name, folder, error=message)

    def _run(self, job: Job, name: str, hydra: Any, reporter: ProgressReporter) -> JobOutcome:
        """Open the job's MLflow run and its folder, do the job, and print its verdict."""
        options = job.options
        notes = options.tracking.notes
        path = Path(hydra.runtime.output_dir)
        overrides = hydra.overrides.task
        if self.parent is None:  # in a sweep, tracking.name is the parent's
            name = options.tracking.name or name
        with reporter.stage(f"Starting the run: {name}"):
            tags = self._tags(job, hydra) | {NOTE_TAG: run_description(notes, overrides)}
            store = Store(options.uri, create=True)
            run = TrackedRun(store, options.experiment, name, tags, options.locks_dir)
        with closing_run(run, path), held_run_folder(path, run.id) as folder:
            groups = {group: hydra.runtime.choices[group] for group in ("dataset", "experiment")}
            run.log_params(groups | flatten(job.parameters))
            served_engine = self._served_engine(job, groups["experiment"])
            verdict, objective = run_job(
                job,
                name=name,
                threads=options.threads or max(usable_cores() // self.parallel, 1),
                folder=folder,
                run=run,
                reporter=reporter,
                scored_engine=self.scored_engine,
                served_engine=served_engine,
            )
            run.set_tags({NOTE_TAG: run_description(notes, overrides, verdict)})
            if objective is None:  # a trial's model lacks the last training days
                link_latest(path, options.outputs)
            next_steps = "" if self.parent else self._next_steps(job, run, path, served_engine)
            # One write, so that parallel jobs do not cut into each other's tables.
            sys.stdout.write(f"\n{name}\n{verdict}\n{next_steps}")
            sys.stdout.flush()
        return JobOutcome(name, path, run_id=run.id, uri=options.uri, objective=objective)

    def _served_engine(self, job: Job, experiment: str | None) -> str:
        """Return the engine with which the job's model answers in MLflow, or "" if none learns.

        It is the one that the job is about, so that variants are not all served alike: the first
        that a sweep singles out; else the default of ``var``, unless ``experiment=`` was chosen;
        else the first that learns.
        """
        learning = [name for name, spec in job.engines.items() if spec.needs_training]
        varied = [name for name in learning if name in self.varied_engines]
        if 0 < len(varied) < len(learning):  # a sweep over markets, for one, singles none out
            return varied[0]
        if _DEFAULT_VAR_ENGINE in learning and not experiment:
            return _DEFAULT_VAR_ENGINE
        return learning[0] if learning else ""

    def _next_steps(self, job: Job, run: TrackedRun, folder: Path, served_engine: str) -> str:
        """Return the lines that say where the results are, and which commands use them."""
        lines = [f"Results:  {display_path(folder)}"]
        if (folder / REPORT).exists():
            lines.append(f"Report:   {display_path(folder / REPORT)}")
        lines.append(f"MLflow:   nsde-risk ui{job.options.store_keys}   (run {run.id})")
        if (folder / MODEL).exists():
            words = self._var_arguments(job, folder, served_engine)
            lines.append(f"Book:     nsde-risk var {' '.join(words)}")
        return "\n".join(lines) + "\n"

    def _var_arguments(self, job: Job, folder: Path, engine: str) -> list[str]:
        """Return the words with which ``var`` measures a book by the job's model and engine."""
        synthetic = job.dataset.synthetic
        fits_example = synthetic and _EXAMPLE_BOOK_UNDERLYINGS.issubset(synthetic.underlyings)
        book = "example" if fits_example else "BOOK.csv"
        words = [f"model={display_path(folder)}", f"book={book}", "out=risk"]
        if engine != _DEFAULT_VAR_ENGINE:
            words.append(f"engine={engine}")
        if not job.engines[engine].is_built_in:
            # The working directory comes last, and is named only if there is no other folder.
            config_dirs = self.module_dirs[:-1] or self.module_dirs
            words += [f"--config-dir {display_path(each)}" for each in config_dirs]
        return words

    def _tags(self, job: Job, hydra: Any) -> dict[str, str]:
        """Return the tags that a job's run starts with: the user's, its origins and its sweep's."""
        options = job.options
        parent = self.parent
        seedless = [name for name, spec in job.engines.items() if not spec.uses_seed]
        tags = options.tracking.tags | {
            FOLDER_TAG: hydra.runtime.output_dir,
            CODE_TAG: code_version(),
            SEEDLESS_TAG: ",".join(seedless),
            ORDER_TAG: order_tag(now_in_milliseconds()),
        }
        tags |= origin_tags(job, self.module_dirs)
        if parent:
            values = shortened_values(hydra.overrides.task)
            tags[SWEPT_TAG] = json.dumps({key: values.get(key, "") for key in self.swept})
            tags[ORDER_TAG] = order_tag(parent.started, int(hydra.job.num))
            if parent.uri == options.uri and parent.experiment == options.experiment:
                tags[PARENT_TAG] = parent.run_id
        return tags


@contextmanager
def closing_run(run: TrackedRun, folder: Path) -> Iterator[None]:
    """End the MLflow run with the block: as FINISHED, FAILED on an error, or KILLED on Ctrl-C.

    Args:
        folder: where the results and the log are, for messages.
    """
    try:
        try:
            yield
        finally:
            stop_if_interrupted()  # whatever a library has made of the interrupt
    except Exception as error:
        run.set_tags({"error": _explain_failure(error, folder)[:_ERROR_TAG_LENGTH]})
        with suppress(TrackingError):
            run.close("FAILED")
        raise
    except BaseException:
        with suppress(TrackingError):
            run.close("KILLED")
        raise
    try:
        run.close("FINISHED")
    except TrackingError as error:
        raise TrackingError(
            f"{str(error).rstrip('.')}. The results in {display_path(folder)} are whole, but "
            "MLflow's record is not. Once that is put right, the same command records them from "
            "the cache."
        ) from error


def _explain_failure(error: BaseException, folder: Path) -> str:
    """Return the message of a failed job. That of an unforeseen error points to its traceback."""
    if isinstance(error, NsdeRiskError):
        return str(error)
    if isinstance(error, OSError):
        return (
            f"{describe_error(error).rstrip('.')}. Finished stages are cached, so once that is "
            "put right the same command goes on from there."
        )
    return f"{type(error).__name__}: {error} (the traceback is in {display_path(folder / _LOG)})"
