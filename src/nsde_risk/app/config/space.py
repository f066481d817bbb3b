"""What a command sets, what a sweep or a search varies, and which engines read it."""

import itertools
import logging
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser

from nsde_risk.app.config.job import Job
from nsde_risk.engines.learners import learners_behind
from nsde_risk.errors import InputError
from nsde_risk.validation import flatten

logger = logging.getLogger(__name__)

JobOverrides = tuple[str, ...]
"""One job's overrides."""

DEFAULT_SEARCH = {
    "dynamics.learning_rate": "tag(log,interval(1e-4,1e-2))",
    "dynamics.sparsity": "interval(0,0.9)",
    "dynamics.dropout": "interval(0,0.3)",
}
"""What a search varies if the command gives no key several values."""

_MOST_PROBES = 10
"""Before a search, each value of a key is checked if it has this many or fewer, else its ends."""
_MODEL_KEY = re.compile(r"(factors|secondary|dynamics|network|optimizer|trainer)\.")
_KEYS_OF_RANDOM_DRAWS = ("seed", "backtest.scenarios")
# A key is idle if no engine of the job reads it. These are the keys that some engines ignore.
_MAY_BE_IDLE = re.compile(
    r"(factors|secondary|dynamics|network|optimizer|trainer|experiment|step|engine|seed)\b"
    r"|backtest\.scenarios"
)
# These change the question, so a search over them would look for the easiest one.
_NOT_SEARCHED = re.compile(
    r"seed$|dataset\b|search\.|engines$|backtest\.(?!window|refit_every|scenarios)"
)


@dataclass(frozen=True)
class JobPair:
    """Two jobs that differ by one override."""

    before: Job
    after: Job

    @property
    def changed_keys(self) -> set[str]:
        """The parameters in which they differ. The choice of a group may change several."""
        before = flatten(self.before.parameters)
        after = flatten(self.after.parameters)
        return {key for key in before | after if before.get(key) != after.get(key)}

    @property
    def affected_engines(self) -> list[str]:
        """The engines of the second job whose forecasts can differ from those in the first."""
        keys = self.changed_keys
        return [name for name in self.after.engines if any(self._reads(name, key) for key in keys)]

    @property
    def results_can_differ(self) -> bool:
        """Whether the override can change any result."""
        if self.after.engines:
            return bool(self.affected_engines)
        # With no engine, the data and the factors are the result.
        return any(re.match("dataset|factors|secondary", key) for key in self.changed_keys)

    def _reads(self, engine: str, key: str) -> bool:
        """Tell whether the engine's forecasts can depend on a key that has changed."""
        spec = self.after.engines[engine]
        if key.startswith("engine."):
            return key.startswith(f"engine.{engine}.")
        if key in _KEYS_OF_RANDOM_DRAWS:
            return spec.uses_seed
        if not _MODEL_KEY.match(key):
            return True
        # A learner holds just the settings that it reads.
        try:
            learners_before = learners_behind(spec, self.before.model)
        except InputError:
            return True
        return learners_before != learners_behind(spec, self.after.model)


@dataclass(frozen=True)
class SweepSpace:
    """The values that a command line gives to each of its keys.

    Attributes:
        choices: by key, the overrides of which each job gets one. An interval has its two ends.
        intervals: the keys that have an interval, from which a search draws.
    """

    choices: dict[str, list[str]]
    intervals: tuple[str, ...]

    @classmethod
    def parse(cls, overrides: Sequence[str]) -> Self:
        """Expand overrides in Hydra's grammar, such as ``seed=0,1``. Hydra must be initialised."""
        choices = {}
        intervals = []
        # The loader lets glob(*) list a group's options.
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        for override in parser.parse_overrides(list(overrides)):
            key = override.get_key_element()
            if override.is_interval_sweep():
                ends = override.value()
                values = [f"{key}={ends.start}", f"{key}={ends.end}"]  # type: ignore[union-attr]
                intervals.append(key.lstrip("+"))
            elif override.is_sweep_override():
                values = [f"{key}={value}" for value in override.sweep_string_iterator()]
            else:
                values = [str(override.input_line)]
            choices[key.lstrip("+")] = values
        return cls(choices, tuple(intervals))

    @property
    def swept(self) -> tuple[str, ...]:
        """The keys that have several values."""
        return tuple(key for key, values in self.choices.items() if len(values) > 1)

    def grid(self) -> list[JobOverrides]:
        """Return the overrides of each job of a sweep: every combination of the values."""
        if self.intervals:
            raise InputError(f"{self.intervals[0]} is an interval, which needs search=optuna.")
        return list(itertools.product(*self.choices.values()))

    def probes(self) -> list[JobOverrides]:
        """Return the overrides of a few jobs by which to check a search, which has too many.

        Each key takes its values in turn, while all others stay at their first.
        """
        first_choices = {key: values[0] for key, values in self.choices.items()}
        probes = []
        for key, values in self.choices.items():
            tried = values if len(values) <= _MOST_PROBES else [values[0], values[-1]]
            for value in tried:
                choices = first_choices | {key: value}
                probes.append(tuple(choices.values()))
        return list(dict.fromkeys(probes))

    def pairs_by_key(self, jobs: Mapping[JobOverrides, Job]) -> dict[str, list[JobPair]]:
        """Return, for each swept key, pairs of jobs that differ by it alone.

        Each job is paired with the first that shares its other overrides. A key that changes the
        jobs' ``options``, such as ``threads``, has no pairs.
        """
        pairs = defaultdict(list)
        for position, key in enumerate(self.choices):
            first_jobs: dict[JobOverrides, Job] = {}
            for overrides, job in jobs.items():
                other_overrides = overrides[:position] + overrides[position + 1 :]
                first = first_jobs.setdefault(other_overrides, job)
                if first is not job and first.options == job.options:
                    pairs[key].append(JobPair(first, job))
        return pairs


def warn_of_idle_swept_keys(space: SweepSpace, jobs: Mapping[JobOverrides, Job]) -> None:
    """Warn of each key with several values that no engine reads."""
    for key, pairs in space.pairs_by_key(jobs).items():
        if not any(pair.results_can_differ for pair in pairs):
            logger.warning(
                "The sweep varies %s, which no engine of the job reads (engines=[%s]), so its "
                "values give the same forecasts.",
                key,
                ",".join(pairs[0].after.engines),
            )


def warn_of_idle_fixed_keys(
    space: SweepSpace, jobs: Mapping[JobOverrides, Job], read: Callable[[JobOverrides], Job | None]
) -> None:
    """Warn of each key with one value that no engine of any job reads.

    Args:
        read: returns the job of some overrides, or None if they are not valid.
    """

    def is_idle(key: str, overrides: JobOverrides, job: Job) -> bool:
        if key.startswith("engine."):
            return key.split(".")[1] not in job.engines
        job_without_key = read(tuple(word for word in overrides if word != space.choices[key][0]))
        if job_without_key is None:
            return False
        pair = JobPair(job_without_key, job)
        return bool(pair.changed_keys) and not pair.results_can_differ

    for key in space.choices:
        if key in space.swept or not _MAY_BE_IDLE.match(key):
            continue
        if all(is_idle(key, overrides, job) for overrides, job in jobs.items()):
            first_job = next(iter(jobs.values()))
            logger.warning(
                "The job sets %s, which no engine of the job reads (engines=[%s]), so it changes "
                "no forecast.",
                key,
                ",".join(first_job.engines),
            )


def varied_engines(space: SweepSpace, jobs: Mapping[JobOverrides, Job]) -> tuple[str, ...]:
    """Return the engines that read a swept key other than the seed."""
    engines = []
    for key, pairs in space.pairs_by_key(jobs).items():
        if key != "seed":
            for pair in pairs:
                engines += pair.affected_engines
    return tuple(dict.fromkeys(engines))


def scored_engine(space: SweepSpace, jobs: Mapping[JobOverrides, Job]) -> str:
    """Return the engine that a search scores: ``search.engine``, or the first that it affects.

    A search is refused if it varies what is scored, or nothing that the engine reads.
    """
    affected: set[str] = set()
    for key, pairs in space.pairs_by_key(jobs).items():
        for pair in pairs:
            forbidden = sorted(filter(_NOT_SEARCHED.match, pair.changed_keys))
            if forbidden:
                raise InputError(
                    f"A search cannot vary {key}: it changes {forbidden[0]}, and so what is "
                    "scored. Give it one value."
                )
            affected.update(pair.affected_engines)
    first_job = next(iter(jobs.values()))
    search = first_job.dataset.search
    chosen = search.engine if search else None
    for name in first_job.engines:
        if name in affected and chosen in (None, name):
            return name
    raise InputError(
        f"The search varies {', '.join(space.swept)}, which {chosen or 'no engine of the job'} "
        f"{'does not read' if chosen else 'reads'}. Change engines or search.engine."
    )
