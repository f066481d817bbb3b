"""Runs sorted into data sets, and into the variants that were tried on them."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from nsde_risk.app.comparing.runs import Result
from nsde_risk.app.config.defaults import with_defaults
from nsde_risk.app.tracking.store import CODE_TAG, DATA_TAG, SWEPT_TAG, WINDOW_TAG
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.validation import parameters

logger = logging.getLogger(__name__)

_Keys = Mapping[str, str]
ONLY = "default"
"""The name of a variant that has no other to differ from."""


@dataclass(frozen=True)
class Variant:
    """One choice of settings: by data set, its run of each seed."""

    name: str
    runs: dict[str, dict[str, Result]]


def arrange(results: Sequence[Result]) -> list[Variant]:
    """The variants of ``results``, which are given oldest first: a rerun replaces its earlier self.

    A key makes a variant if it varies on some one data set. Any other belongs to the data.
    """
    entries = [(result, _data_of(result), _settings(result)) for result in results]
    entries.sort(key=lambda entry: entry[0].place)
    on_data = defaultdict(list)
    for _, data, settings in entries:
        on_data[data].append(settings)
    varied = sorted({key for group in on_data.values() for key in _varying(group)})

    age = {id(result): number for number, result in enumerate(results)}
    groups: dict[tuple, dict[tuple, dict[str, Result]]] = defaultdict(lambda: defaultdict(dict))
    for result, data, settings in entries:
        seeds, seed = groups[tuple(map(settings.get, varied))][data], result.params.get("seed", "")
        seeds[seed] = max(seeds.get(seed, result), result, key=lambda run: age[id(run)])

    def runs_of(by_data: Mapping[tuple, Mapping[str, Result]]) -> list[Result]:
        return [run for seeds in by_data.values() for run in seeds.values()]

    data_sets = [[run for run, data, _ in entries if data == own] for own in on_data]
    data_names = dict(zip(on_data, _names(data_sets, described=True), strict=True))
    names = _names([runs_of(by_data) for by_data in groups.values()])
    return [
        Variant(name, {data_names[data]: seeds for data, seeds in by_data.items()})
        for name, by_data in zip(names, groups.values(), strict=True)
    ]


def without_silent_reruns(results: Sequence[Result], were_chosen: bool) -> list[Result]:
    """``results``, oldest first, after a warning of each run that matters and will be replaced.

    Where the user has chosen runs that differ only in the product's code, that code becomes the
    parameter ``code``, so that they are compared and neither is replaced.
    """
    has_edits = any(_code(earlier) != _code(later) for earlier, later in _reruns(results))
    if were_chosen and has_edits:
        results = [replace(run, params={**run.params, "code": _code(run)}) for run in results]
    for earlier, later in _reruns(results):
        ids = earlier.id[:8], later.id[:8]
        if were_chosen:
            logger.warning("Run %s is left out: %s repeats its settings, data and code.", *ids)
        elif _code(earlier) != _code(later):
            logger.warning(
                "Run %s is left out: %s repeats it on other code. To compare them, name both in "
                "runs=[...].",
                *ids,
            )
    return list(results)


def _reruns(results: Sequence[Result]) -> Iterator[tuple[Result, Result]]:
    """Each run that a later one repeats, with that one."""
    latest: dict[tuple, Result] = {}
    for result in results:
        settings = tuple(sorted(_settings(result).items()))
        key = _data_of(result), settings, result.params.get("seed")
        if key in latest:
            yield latest[key], result
        latest[key] = result


def _code(result: Result) -> str:
    return result.tags.get(CODE_TAG, "")[:8]


def _settings(result: Result) -> dict[str, str]:
    # The same quotes may lie in two places, and other quotes have another fingerprint.
    ignored = ("seed", "dataset.paths", "search.trials")
    return {key: v for key, v in with_defaults(result.params).items() if key not in ignored}


def _data_of(result: Result) -> tuple[str, ...]:
    """Two sheets of one workbook share a fingerprint, so the keys for reading count too."""
    reading = tuple(f"dataset.{key}" for key in parameters(ReadSettings))
    read = (f"{k}={v}" for k, v in sorted(_settings(result).items()) if k.startswith(reading))
    return result.tags.get(DATA_TAG, ""), result.tags.get(WINDOW_TAG, ""), *read


def _varying(group: Sequence[_Keys]) -> list[str]:
    keys = dict.fromkeys(key for each in group for key in each)
    return [key for key in keys if len({each.get(key) for each in group}) > 1]


def _names(groups: Sequence[Sequence[Result]], described: bool = False) -> list[str]:
    """What tells the groups apart: the swept overrides as typed, or else a few parameters."""
    if len(groups) == 1:
        return [ONLY]
    typed = [_common([json.loads(run.tags.get(SWEPT_TAG, "{}")) for run in g]) for g in groups]
    typed = [{key: value for key, value in each.items() if key != "seed"} for each in typed]
    if all(typed) and len({str(sorted(each.items())) for each in typed}) == len(groups):
        return [_words(each, _varying(typed)) for each in typed]

    shared = [_common([_settings(run) for run in group]) for group in groups]
    if described:
        shared = [
            {"data": g[0].tags.get(DATA_TAG, "")[:8], "window": g[0].tags.get(WINDOW_TAG, "")}
            | {key: value for key, value in each.items() if key.startswith("dataset")}
            for g, each in zip(groups, shared, strict=True)
        ]
    chosen: list[str] = []

    def told_apart(keys: Sequence[str]) -> int:
        return len({tuple(map(each.get, keys)) for each in shared})

    def merit(key: str) -> tuple[object, ...]:
        return told_apart([*chosen, key]), all(key in each for each in shared), key == "experiment"

    while told_apart(chosen) < told_apart(keys := _varying(shared)):
        chosen.append(max(sorted(keys), key=merit))
    names = [_words(each, chosen) or ONLY for each in shared]
    return [name if names.count(name) == 1 else f"{name} #{i}" for i, name in enumerate(names)]


def _common(group: Sequence[_Keys]) -> dict[str, str]:
    varying = _varying(group)
    return {key: value for key, value in group[0].items() if key not in varying}


def _words(values: _Keys, keys: Sequence[str]) -> str:
    return " ".join(f"{key}={values[key]}" for key in keys if key in values)
