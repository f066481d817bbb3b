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

Line = tuple[str, ...]
"""One job's overrides."""

DEFAULT_SEARCH = {
    "dynamics.learning_rate": "tag(log,interval(1e-4,1e-2))",
    "dynamics.sparsity": "interval(0,0.9)",
    "dynamics.dropout": "interval(0,0.3)",
}
_OF_THE_MODEL = re.compile(r"(factors|secondary|dynamics|network|optimizer|trainer)\.")
_OF_THE_DRAWS = ("seed", "backtest.scenarios")
_MAY_BE_IDLE = re.compile(
    r"(factors|secondary|dynamics|network|optimizer|trainer|experiment|step|engine|seed)\b"
    r"|backtest\.scenarios"
)
# These change the question, so a search over them would look for the easiest one.
_NOT_SEARCHED = re.compile(
    r"seed$|dataset\b|search\.|engines$|backtest\.(?!window|refit_every|scenarios)"
)


@dataclass(frozen=True)
class Change:
    """Two jobs that differ by one override."""

    before: Job
    after: Job

    @property
    def parameters(self) -> set[str]:
        """The keys in which they differ."""
        before = flatten(self.before.parameters)
        after = flatten(self.after.parameters)
        return {key for key in before | after if before.get(key) != after.get(key)}

    @property
    def readers(self) -> list[str]:
        """The engines of the second job whose forecasts can differ from those in the first."""
        parameters = self.parameters
        return [
            name for name in self.after.engines if any(self._reads(name, p) for p in parameters)
        ]

    @property
    def matters(self) -> bool:
        if self.after.engines:
            return bool(self.readers)
        # With no engine, the data and the factors are the result.
        return any(re.match("dataset|factors|secondary", key) for key in self.parameters)

    def _reads(self, engine: str, parameter: str) -> bool:
        spec = self.after.engines[engine]
        if parameter.startswith("engine."):
            return parameter.startswith(f"engine.{engine}.")
        if parameter in _OF_THE_DRAWS:
            return spec.uses_seed
        if not _OF_THE_MODEL.match(parameter):
            return True
        # A learner holds just the settings that it reads.
        try:
            before = learners_behind(spec, self.before.model)
        except InputError:
            return True
        return before != learners_behind(spec, self.after.model)


@dataclass(frozen=True)
class Space:
    """For each key, the overrides that a job gets one of; of an interval, its two ends."""

    choices: dict[str, list[str]]
    intervals: tuple[str, ...]

    @classmethod
    def of(cls, overrides: Sequence[str]) -> Self:
        choices, intervals = {}, []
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
        return tuple(key for key, values in self.choices.items() if len(values) > 1)

    def grid(self) -> list[Line]:
        if self.intervals:
            raise InputError(f"{self.intervals[0]} is an interval, which needs search=optuna.")
        return list(itertools.product(*self.choices.values()))

    def probes(self) -> list[Line]:
        """Lines that try each key's values in turn, since a search has too many to list."""
        first = {key: values[0] for key, values in self.choices.items()}
        lines = (
            tuple((first | {key: value}).values())
            for key, values in self.choices.items()
            for value in (values if len(values) <= 10 else (values[0], values[-1]))
        )
        return list(dict.fromkeys(lines))

    def changes(self, jobs: Mapping[Line, Job]) -> dict[str, list[Change]]:
        """For each swept key, the pairs of jobs that differ by it alone."""
        found = defaultdict(list)
        for place, key in enumerate(self.choices):
            firsts: dict[Line, Job] = {}
            for line, job in jobs.items():
                first = firsts.setdefault(line[:place] + line[place + 1 :], job)
                if first is not job and first.options == job.options:
                    found[key].append(Change(first, job))
        return found


def warn_of_idle_keys(space: Space, jobs: Mapping[Line, Job]) -> None:
    for key, changes in space.changes(jobs).items():
        if not any(change.matters for change in changes):
            logger.warning(
                "The sweep varies %s, which no engine of the job reads (engines=[%s]), so its "
                "values give the same forecasts.",
                *(key, ",".join(changes[0].after.engines)),
            )


def warn_of_idle_settings(
    space: Space, jobs: Mapping[Line, Job], read: Callable[[Line], Job | None]
) -> None:
    """Warn of each key with one value that no engine of any job reads.

    Args:
        read: gives the job of a line, or None if that line is not valid.
    """

    def is_idle(key: str, line: Line, job: Job) -> bool:
        if key.startswith("engine."):
            return key.split(".")[1] not in job.engines
        without = read(tuple(word for word in line if word != space.choices[key][0]))
        if without is None:
            return False
        change = Change(without, job)
        return bool(change.parameters) and not change.matters

    for key in space.choices:
        if key in space.swept or not _MAY_BE_IDLE.match(key):
            continue
        if all(is_idle(key, line, job) for line, job in jobs.items()):
            logger.warning(
                "The job sets %s, which no engine of the job reads (engines=[%s]), so it changes "
                "no forecast.",
                *(key, ",".join(next(iter(jobs.values())).engines)),
            )


def varied_engines(space: Space, jobs: Mapping[Line, Job]) -> tuple[str, ...]:
    """Those that read a swept key other than the seed."""
    changes = [each for key, own in space.changes(jobs).items() if key != "seed" for each in own]
    return tuple(dict.fromkeys(name for change in changes for name in change.readers))


def scored_engine(space: Space, jobs: Mapping[Line, Job]) -> str:
    """The engine that a search scores. Refuses a search that could not mean anything."""
    first, reading = next(iter(jobs.values())), set[str]()
    for key, changes in space.changes(jobs).items():
        for change in changes:
            if fixed := sorted(filter(_NOT_SEARCHED.match, change.parameters)):
                raise InputError(
                    f"A search cannot vary {key}: it changes {fixed[0]}, and so what is scored. "
                    "Give it one value."
                )
            reading |= set(change.readers)
    chosen = first.dataset.search and first.dataset.search.engine
    if engines := [name for name in first.engines if name in reading and chosen in (None, name)]:
        return engines[0]
    raise InputError(
        f"The search varies {', '.join(space.swept)}, which {chosen or 'no engine of the job'} "
        f"{'does not read' if chosen else 'reads'}. Change engines or search.engine."
    )
