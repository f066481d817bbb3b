"""The keys of ``run`` that say where and how a job runs, and change no forecast."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from nsde_risk.app.config.locations import Locations, TrackingOptions, absolute
from nsde_risk.backtest.recorded import PINBALL, check_score
from nsde_risk.errors import InputError
from nsde_risk.report.diagnostics.collect import check_steps, diagnose
from nsde_risk.report.pages import FigureFormat
from nsde_risk.study.long_paths import check_paths
from nsde_risk.study.pipeline import Train
from nsde_risk.validation import parameters

DEFAULT_EXPERIMENT = "nsde-risk"
# The tags that MLflow and the product set themselves.
_RESERVED_TAGS = ("verdict", "error")
_RESERVED_TAG_PREFIXES = ("mlflow.", "nsde_risk.", "data.")


@dataclass(frozen=True)
class CacheOptions:
    """The ``cache.*`` keys.

    Attributes:
        dir: the stage cache; None is ``outputs/cache`` under ``home``.
    """

    dir: str | None = None


@dataclass(frozen=True)
class ReportOptions:
    """The ``report.*`` keys.

    Attributes:
        enabled: false leaves out diagnostics, figures and ``report.html``.
        steps: the length of the simulated path that diagnostics compare with the data.
        paths: how many long paths of each engine are scored against the test days; 0 scores none.
        formats: ``pdf`` and ``svg`` are written beside each figure's PNG file.
        score: what a sweep's verdict is about: ``pinball`` for VaR, or a score of whole scenarios
            such as ``energy_score``.
    """

    enabled: bool = True
    steps: int = parameters(diagnose)["steps"].default
    paths: int = 32
    formats: tuple[FigureFormat, ...] = ("png",)
    score: str = PINBALL

    def __post_init__(self) -> None:
        check_steps(self.steps)
        check_paths(self.paths, "report.paths")
        check_score(self.score, "report.score")


@dataclass(frozen=True)
class RunTracking(TrackingOptions):
    """The ``tracking.*`` keys of ``run``.

    Attributes:
        name: of the run, or of a sweep's parent run; None takes it from the overrides.
        notes: the start of the run's description.
        tags: further tags, as in ``tracking.tags.desk=equity``.
    """

    experiment: str | None = DEFAULT_EXPERIMENT
    name: str | None = None
    notes: str | None = None
    tags: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in self.tags:
            is_reserved = key in _RESERVED_TAGS or key.startswith(_RESERVED_TAG_PREFIXES)
            if is_reserved or not re.fullmatch(r"\w[\w .-]{0,99}", key):
                raise InputError(
                    f"tracking.tags: {key!r} is reserved, or is not up to 100 letters and digits."
                )


@dataclass(frozen=True, kw_only=True)
class RunOptions(Locations):
    """Where and how a job runs, as opposed to what it computes.

    Attributes:
        threads: how many run at once; None is the job's share of the cores.
        train: ``needed`` trains only what the engines use. With ``all``, a job that trains at all
            also saves the models of ``nsde`` and ``nsde_adaptive``.
    """

    tracking: RunTracking = field(default_factory=RunTracking)
    cache: CacheOptions = field(default_factory=CacheOptions)
    report: ReportOptions = field(default_factory=ReportOptions)
    threads: int | None = None
    train: Train = "all"

    def __post_init__(self) -> None:
        if self.threads is not None and self.threads < 1:
            raise InputError(f"threads must be null or at least 1, not {self.threads}.")

    @property
    def experiment(self) -> str:
        """The name of the MLflow experiment."""
        return self.tracking.experiment or DEFAULT_EXPERIMENT

    @property
    def outputs(self) -> Path:
        """The folder that holds the link ``latest``, and by default the runs and the cache."""
        return absolute(self.home) / "outputs"

    @property
    def cache_dir(self) -> Path:
        """The folder of the stage cache."""
        return absolute(self.cache.dir or self.outputs / "cache")

    @property
    def locks_dir(self) -> Path:
        """The folder in which each live run holds a lock file."""
        return self.cache_dir / "running"
