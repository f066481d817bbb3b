"""What a sweep or a search varies, and which engines read it."""

import itertools
import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser

from nsde_risk.app.config.job import Job
from nsde_risk.errors import InputError
from nsde_risk.scenarios.adaptive import AdaptiveSde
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
_ONLY_ADAPTIVE = ("dynamics.ensemble", "dynamics.adaptive.")
_OF_THE_ENSEMBLE = (
    *_ONLY_ADAPTIVE,
    "dynamics.epochs",
    "dynamics.sparsity",
    "trainer.accelerator",
)
# These change the question, so a search over them would look for the easiest one.
_NOT_SEARCHED = re.compile(
    r"seed$|dataset\b|search\.|engines$|backtest\.(?!window|refit_every|scenarios)"
)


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

    def changes(self, jobs: Mapping[Line, Job]) -> dict[str, list[tuple[Job, set[str]]]]:
        """For each swept key, the jobs that differ from another by it alone, and in what."""
        found = defaultdict(list)
        for place, key in enumerate(self.choices):
            firsts: dict[Line, Job] = {}
            for line, job in jobs.items():
                first = firsts.setdefault(line[:place] + line[place + 1 :], job)
                if first is not job and first.options == job.options:
                    a, b = flatten(first.parameters), flatten(job.parameters)
                    found[key].append((job, {k for k in a | b if a.get(k) != b.get(k)}))
        return found


def readers(job: Job, parameter: str) -> list[str]:
    """The engines of a job whose forecasts can depend on one of its parameters."""

    def reads(name: str) -> bool:
        spec = job.engines[name]
        if parameter.startswith("engine."):
            return parameter.startswith(f"engine.{name}.")
        if not (_OF_THE_MODEL.match(parameter) or parameter in ("seed", "backtest.scenarios")):
            return True
        if parameter == "dynamics.index_width" and job.model.dynamics.joint:
            return False
        if spec.engine is AdaptiveSde:
            return parameter.startswith(_OF_THE_ENSEMBLE) or not _OF_THE_MODEL.match(parameter)
        built_in = spec.engine.__module__.startswith("nsde_risk.")
        return spec.uses_model and not (built_in and parameter.startswith(_ONLY_ADAPTIVE))

    return list(filter(reads, job.engines))


def warn_of_idle_keys(space: Space, jobs: Mapping[Line, Job]) -> None:
    for key, changes in space.changes(jobs).items():
        # With no engine, the data and the factors are the result.
        if not any(
            readers(job, name) or (not job.engines and re.match("dataset|factors|secondary", name))
            for job, names in changes
            for name in names
        ):
            logger.warning(
                "The sweep varies %s, which no engine of the job reads (engines=[%s]), so its "
                "values give the same forecasts.",
                *(key, ",".join(changes[0][0].engines)),
            )


def scored_engine(space: Space, jobs: Mapping[Line, Job]) -> str:
    """The engine that a search scores. Refuses a search that could not mean anything."""
    first, reading = next(iter(jobs.values())), set[str]()
    for key, changes in space.changes(jobs).items():
        for job, names in changes:
            if fixed := sorted(filter(_NOT_SEARCHED.match, names)):
                raise InputError(
                    f"A search cannot vary {key}: it changes {fixed[0]}, and so what is scored. "
                    "Give it one value."
                )
            reading |= {engine for name in names for engine in readers(job, name)}
    chosen = first.dataset.search and first.dataset.search.engine
    if engines := [name for name in first.engines if name in reading and chosen in (None, name)]:
        return engines[0]
    raise InputError(
        f"The search varies {', '.join(space.swept)}, which {chosen or 'no engine of the job'} "
        f"{'does not read' if chosen else 'reads'}. Change engines or search.engine."
    )
