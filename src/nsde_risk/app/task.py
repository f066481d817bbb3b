"""One job from start to end: its name, its MLflow run, and how each kind of ending is reported."""

import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from nsde_risk.app.config.job import Job, read_job
from nsde_risk.app.console import Reporter, logging_to, say, shown
from nsde_risk.app.fingerprint import code_version
from nsde_risk.app.folder import MODEL, REPORT, RunFolder, link_latest
from nsde_risk.app.interrupts import interruptible, stop_if_interrupted
from nsde_risk.app.messages import describe
from nsde_risk.app.outputs import run_job
from nsde_risk.app.tracking.run import TrackedRun
from nsde_risk.app.tracking.store import CODE_TAG, FOLDER_TAG, Store, TrackingError
from nsde_risk.errors import NsdeRiskError
from nsde_risk.validation import flatten

logger = logging.getLogger(__name__)

_LOG = "run.log"
_NOT_IN_NAMES = ("hydra", "home", "tracking", "cache", "report", "threads")
_NAME_LENGTH = 200


@dataclass(frozen=True)
class Outcome:
    name: str
    folder: Path
    error: str | None = None


@dataclass(frozen=True)
class Task:
    """What Hydra calls for each job, perhaps in another process. A failure is returned.

    Attributes:
        module_dirs: where else to look for the modules of a user's engines.
        swept: the keys in which the jobs of the sweep differ.
        parallel: how many jobs share the machine.
    """

    module_dirs: tuple[Path, ...] = ()
    swept: tuple[str, ...] = ()
    parallel: int = 1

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
                job = self.read(config)
                groups = {
                    group: hydra.runtime.choices[group] for group in ("dataset", "experiment")
                }
                reporter = Reporter(prefix, warnings, bars=self.parallel == 1)
                self._run(job, name, groups, folder, reporter)
            except Exception as error:
                logger.info("The job failed.", exc_info=True)
                message = _explain(error, folder)
                say(f"{prefix}error: {message}")
                return Outcome(name, folder, message)
        return Outcome(name, folder)

    def _run(
        self, job: Job, name: str, groups: dict[str, Any], path: Path, reporter: Reporter
    ) -> None:
        options = job.options
        with reporter.stage(f"Starting the run: {name}"):
            tags = {FOLDER_TAG: str(path), CODE_TAG: code_version()}
            store = Store(options.uri, create=True)
            run = TrackedRun(store, options.experiment, name, tags, options.cache_dir / "running")
        with _closing(run, path):
            run.log_params(groups | flatten(job.parameters))
            folder = RunFolder(path, run.id)
            threads = options.threads or max(_cores() // self.parallel, 1)
            verdict = run_job(job, name, threads, folder, run, reporter)
            link_latest(path, options.outputs)
            # One write, so that parallel jobs do not cut into each other's tables.
            sys.stdout.write(f"\n{name}\n{verdict}\n{_where_next(job, run, path)}")
            sys.stdout.flush()


@contextmanager
def _closing(run: TrackedRun, folder: Path) -> Iterator[None]:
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


def run_name(overrides: Sequence[str], swept: Sequence[str] = ()) -> str:
    """The overrides that decide the results, the swept ones first, with paths cut to file names."""
    words = {}
    for override in overrides:
        key, _, value = override.lstrip("+").partition("=")
        if re.split(r"[./]", key)[0] not in _NOT_IN_NAMES or key in swept:
            words[key] = f"{key}={re.sub(r'[^][,=]*/(?=[^][,])', '', value)}"
    name = " ".join(words[key] for key in sorted(words, key=lambda key: key not in swept))
    if len(name) > _NAME_LENGTH:  # what sets a job apart is swept, or else was typed last
        return f"{name[: _NAME_LENGTH // 2]}...{name[-_NAME_LENGTH // 2 :]}"
    return name or "default"


def _cores() -> int:
    """The cores that this process may use, which under Slurm are those of its allocation."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, int(os.environ.get("SLURM_CPUS_PER_TASK", sys.maxsize)))


def _explain(error: BaseException, folder: Path) -> str:
    if isinstance(error, NsdeRiskError):
        return str(error)
    if isinstance(error, OSError):
        return (
            f"{describe(error).rstrip('.')}. Finished stages are cached, so once that is put right "
            "the same command goes on from there."
        )
    return f"{type(error).__name__}: {error} (the traceback is in {shown(folder / _LOG)})"


def _where_next(job: Job, run: TrackedRun, folder: Path) -> str:
    lines = [f"Results:  {shown(folder)}"]
    if (folder / REPORT).exists():
        lines.append(f"Report:   {shown(folder / REPORT)}")
    lines.append(f"MLflow:   nsde-risk ui{job.options.store_keys}   (run {run.id})")
    if (folder / MODEL).exists():
        book = "example" if job.dataset.synthetic else "BOOK.csv"
        lines.append(f"Book:     nsde-risk var model={shown(folder)} book={book} out=risk")
    return "\n".join(lines) + "\n"
