"""One job from start to end: its name, its MLflow run, and how each kind of ending is reported."""

import json
import logging
import sys
import time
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
from nsde_risk.app.console import Reporter, logging_to, say, shown
from nsde_risk.app.fingerprint import code_version
from nsde_risk.app.folder import MODEL, REPORT, held_run_folder, link_latest
from nsde_risk.app.interrupts import interruptible, stop_if_interrupted
from nsde_risk.app.messages import describe
from nsde_risk.app.naming import description, run_name, typed_values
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
    order_tag,
)
from nsde_risk.errors import NsdeRiskError
from nsde_risk.parallel import usable_cores
from nsde_risk.validation import flatten, parameters

logger = logging.getLogger(__name__)

_LOG = "run.log"
_BOOK_ENGINE = parameters(value_at_risk)["engine"].default


@dataclass(frozen=True)
class Outcome:
    """How a job ended. ``uri`` is the store of its run."""

    name: str
    folder: Path
    error: str | None = None
    run_id: str = ""
    uri: str = ""
    objective: float | None = None

    def __float__(self) -> float:
        """What Optuna's sweeper asks of a job. It counts an error as a failed trial."""
        if self.objective is None:
            raise ValueError(self.error)
        return self.objective


@dataclass(frozen=True)
class Parent:
    """A sweep's own MLflow run, and the millisecond at which it started."""

    uri: str
    experiment: str
    run_id: str
    started: int


@dataclass(frozen=True)
class Task:
    """What Hydra calls for each job, perhaps in another process. A failure is returned.

    Attributes:
        module_dirs: where else to look for the modules of a user's classes.
        swept: the keys in which the jobs of the sweep differ.
        parallel: how many jobs share the machine.
        scored: the engine that a search scores.
        varied: the engines that read a swept key other than the seed.
    """

    module_dirs: tuple[Path, ...] = ()
    swept: tuple[str, ...] = ()
    parallel: int = 1
    scored: str = ""
    varied: tuple[str, ...] = ()
    parent: Parent | None = None

    def read(self, config: DictConfig) -> Job:
        own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        values: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
        return read_job(values, self.module_dirs)

    def __call__(self, config: DictConfig) -> Outcome:
        hydra = HydraConfig.get()
        name, folder = run_name(hydra.overrides.task, self.swept), Path(hydra.runtime.output_dir)
        prefix = f"[#{hydra.job.num}] " if hydra.mode == RunMode.MULTIRUN else ""
        with logging_to(folder / _LOG, prefix) as warnings, interruptible():
            try:
                reporter = Reporter(prefix, warnings, bars=self.parallel == 1)
                return self._run(self.read(config), name, hydra, reporter)
            except Exception as error:
                logger.info("The job failed.", exc_info=True)
                message = _explain(error, folder)
                say(f"{prefix}error: {message}")
                return Outcome(name, folder, message)

    def _run(self, job: Job, name: str, hydra: Any, reporter: Reporter) -> Outcome:
        options, path, typed = job.options, Path(hydra.runtime.output_dir), hydra.overrides.task
        name = name if self.parent else options.tracking.name or name
        with reporter.stage(f"Starting the run: {name}"):
            tags = self._tags(job, hydra) | {NOTE_TAG: description(options.tracking.notes, typed)}
            store = Store(options.uri, create=True)
            run = TrackedRun(store, options.experiment, name, tags, options.cache_dir / "running")
        with closing(run, path), held_run_folder(path, run.id) as folder:
            groups = {group: hydra.runtime.choices[group] for group in ("dataset", "experiment")}
            run.log_params(groups | flatten(job.parameters))
            threads = options.threads or max(usable_cores() // self.parallel, 1)
            served = self._served_engine(job, hydra.runtime.choices["experiment"])
            verdict, objective = run_job(
                job, name, threads, folder, run, reporter, self.scored, served
            )
            run.set_tags({NOTE_TAG: description(options.tracking.notes, typed, verdict)})
            if objective is None:  # a trial's model lacks the last training days
                link_latest(path, options.outputs)
            # One write, so that parallel jobs do not cut into each other's tables.
            ending = "" if self.parent else self._where_next(job, run, path, served)
            sys.stdout.write(f"\n{name}\n{verdict}\n{ending}")
            sys.stdout.flush()
        return Outcome(name, path, None, run.id, options.uri, objective)

    def _served_engine(self, job: Job, experiment: str | None) -> str:
        """The engine with which the job's model answers in MLflow; empty if none learns.

        It is the one that the job is about, so that variants are not all served alike.
        """
        learning = [name for name, spec in job.engines.items() if spec.needs_training]
        varied = [name for name in learning if name in self.varied]
        usual = [name for name in learning if name == _BOOK_ENGINE and not experiment]
        if len(varied) == len(learning):  # such as a sweep over markets, which singles none out
            varied = []
        return next(iter([*varied, *usual, *learning]), "")

    def _where_next(self, job: Job, run: TrackedRun, folder: Path, served: str) -> str:
        lines = [f"Results:  {shown(folder)}"]
        if (folder / REPORT).exists():
            lines.append(f"Report:   {shown(folder / REPORT)}")
        lines.append(f"MLflow:   nsde-risk ui{job.options.store_keys}   (run {run.id})")
        if (folder / MODEL).exists():
            law = job.dataset.synthetic
            book = "example" if law and {"SYN1", "SYN2"} <= set(law.underlyings) else "BOOK.csv"
            words = [f"model={shown(folder)}", f"book={book}", "out=risk"]
            if served != _BOOK_ENGINE:
                words.append(f"engine={served}")
            if not job.engines[served].is_built_in:
                words += [f"--config-dir {shown(each)}" for each in self._config_dirs]
            lines.append(f"Book:     nsde-risk var {' '.join(words)}")
        return "\n".join(lines) + "\n"

    @property
    def _config_dirs(self) -> tuple[Path, ...]:
        """The working directory comes last in ``module_dirs``, and counts if it stands alone."""
        return self.module_dirs[:-1] or self.module_dirs

    def _tags(self, job: Job, hydra: Any) -> dict[str, str]:
        options, parent = job.options, self.parent
        seedless = [name for name, spec in job.engines.items() if not spec.uses_seed]
        tags = options.tracking.tags | {
            FOLDER_TAG: hydra.runtime.output_dir,
            CODE_TAG: code_version(),
            SEEDLESS_TAG: ",".join(seedless),
            ORDER_TAG: order_tag(time.time_ns() // 10**6),
        }
        tags |= origin_tags(job, self.module_dirs)
        if parent:
            values = typed_values(hydra.overrides.task)
            tags[SWEPT_TAG] = json.dumps({key: values.get(key, "") for key in self.swept})
            tags[ORDER_TAG] = order_tag(parent.started, int(hydra.job.num))
            if (parent.uri, parent.experiment) == (options.uri, options.experiment):
                tags[PARENT_TAG] = parent.run_id
        return tags


@contextmanager
def closing(run: TrackedRun, folder: Path) -> Iterator[None]:
    """End the run as FINISHED, FAILED or KILLED."""
    try:
        try:
            yield
        finally:
            stop_if_interrupted()  # whatever a library has made of the interrupt
    except Exception as error:
        run.set_tags({"error": _explain(error, folder)[:5000]})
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
            f"{str(error).rstrip('.')}. The results in {shown(folder)} are whole, but MLflow's "
            "record is not. Once that is put right, the same command records them from the cache."
        ) from error


def _explain(error: BaseException, folder: Path) -> str:
    if isinstance(error, NsdeRiskError):
        return str(error)
    if isinstance(error, OSError):
        return (
            f"{describe(error).rstrip('.')}. Finished stages are cached, so once that is put right "
            "the same command goes on from there."
        )
    return f"{type(error).__name__}: {error} (the traceback is in {shown(folder / _LOG)})"
