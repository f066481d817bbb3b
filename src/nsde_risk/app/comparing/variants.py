"""Runs sorted into data sets, and into the variants that were tried on them."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from nsde_risk.app.comparing.runs import FinishedRun, count_distinct
from nsde_risk.app.config.defaults import with_defaults
from nsde_risk.app.tracking.store import CODE_TAG, DATA_TAG, SWEPT_TAG, WINDOW_TAG, short_digest
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.validation import parameters

logger = logging.getLogger(__name__)

DEFAULT_NAME = "default"
"""The name of a variant or a data set that has no other to differ from."""

_Settings = Mapping[str, str]
_DataKey = tuple[str, ...]
"""What identifies a data set: its fingerprint, its test window, and how its files were read."""

_KEYS_OF_NO_VARIANT = ("seed", "dataset.paths", "search.trials")
"""The same quotes may lie in two places, and other quotes have another fingerprint."""


@dataclass(frozen=True)
class Variant:
    """One choice of settings, apart from the seed and the data.

    Attributes:
        runs: its runs, by the name of the data set and then by seed.
    """

    name: str
    runs: dict[str, dict[str, FinishedRun]]


def group_variants(runs: Sequence[FinishedRun]) -> list[Variant]:
    """Sort runs into variants, in the runs' ``order``.

    A key makes a variant if it varies on some one data set. Any other belongs to the data. The runs
    must be given oldest first, since a rerun replaces its earlier self.
    """
    in_order = sorted(runs, key=lambda run: run.order)
    data_sets: dict[_DataKey, list[FinishedRun]] = defaultdict(list)
    for run in in_order:
        data_sets[_data_key(run)].append(run)
    variant_keys: set[str] = set()
    for data_runs in data_sets.values():
        variant_keys.update(_varying_keys([_settings(run) for run in data_runs]))
    data_set_names = _name_groups(list(data_sets.values()), are_data_sets=True)
    data_names = dict(zip(data_sets, data_set_names, strict=True))

    # The runs by the values of the variant's keys, then by data set, then by seed.
    grouped: dict[tuple, dict[_DataKey, dict[str, FinishedRun]]] = defaultdict(dict)
    recency = {id(run): number for number, run in enumerate(runs)}
    for run in in_order:
        settings = _settings(run)
        values = tuple(settings.get(key) for key in sorted(variant_keys))
        by_seed = grouped[values].setdefault(_data_key(run), {})
        seed = run.params.get("seed", "")
        if seed not in by_seed or recency[id(run)] > recency[id(by_seed[seed])]:
            by_seed[seed] = run

    runs_by_variant = [
        [run for by_seed in by_data.values() for run in by_seed.values()]
        for by_data in grouped.values()
    ]
    return [
        Variant(name, {data_names[data]: by_seed for data, by_seed in by_data.items()})
        for name, by_data in zip(_name_groups(runs_by_variant), grouped.values(), strict=True)
    ]


def count_data_sets(variants: Sequence[Variant]) -> int:
    """Count the data sets on which any of the variants ran."""
    return len({data for variant in variants for data in variant.runs})


def account_for_reruns(runs: Sequence[FinishedRun], were_chosen: bool) -> list[FinishedRun]:
    """Return the runs, after a warning on each that a rerun will replace, if that could surprise.

    Args:
        runs: oldest first.
        were_chosen: whether the user picked these runs. If some then differ only in the product's
            code, that becomes the parameter ``code``, so that they are compared and not replaced.
    """
    has_edits = any(_code(earlier) != _code(later) for earlier, later in _reruns(runs))
    if were_chosen and has_edits:
        runs = [replace(run, params={**run.params, "code": _code(run)}) for run in runs]
    for earlier, later in _reruns(runs):
        if were_chosen:
            message = "Run %s is left out: %s repeats its settings, data and code."
        elif _code(earlier) != _code(later):
            message = (
                "Run %s is left out: %s repeats it on other code. To compare them, name both in "
                "runs=[...]."
            )
        else:
            continue
        logger.warning(message, short_digest(earlier.id), short_digest(later.id))
    return list(runs)


def _reruns(runs: Sequence[FinishedRun]) -> Iterator[tuple[FinishedRun, FinishedRun]]:
    """Yield each run with the next one that has the same data, settings and seed."""
    latest: dict[tuple, FinishedRun] = {}
    for run in runs:
        settings = tuple(sorted(_settings(run).items()))
        key = (_data_key(run), settings, run.params.get("seed"))
        if key in latest:
            yield latest[key], run
        latest[key] = run


def _code(run: FinishedRun) -> str:
    return short_digest(run.tags.get(CODE_TAG, ""))


def _settings(run: FinishedRun) -> dict[str, str]:
    """Return the parameters of a run that can make it another variant."""
    params = with_defaults(run.params)
    return {key: value for key, value in params.items() if key not in _KEYS_OF_NO_VARIANT}


def _data_key(run: FinishedRun) -> _DataKey:
    """Return what identifies a run's data set.

    Two sheets of one workbook share a fingerprint, so the keys for reading count too.
    """
    reading_keys = tuple(f"dataset.{key}" for key in parameters(ReadSettings))
    settings = sorted(_settings(run).items())
    reading = [f"{key}={value}" for key, value in settings if key.startswith(reading_keys)]
    return (run.tags.get(DATA_TAG, ""), run.tags.get(WINDOW_TAG, ""), *reading)


def _name_groups(groups: Sequence[Sequence[FinishedRun]], are_data_sets: bool = False) -> list[str]:
    """Return a different name for each group of runs.

    A name is the overrides that a sweep gave the group, if these tell all groups apart. Otherwise
    it is a few of the group's parameters.
    """
    if len(groups) == 1:
        return [DEFAULT_NAME]
    swept = [_shared_swept_values(group) for group in groups]
    swept_keys = _varying_keys(swept)
    if all(swept) and count_distinct(swept, swept_keys) == len(groups):
        return [_as_overrides(values, swept_keys) for values in swept]

    describe = _shared_data_settings if are_data_sets else _shared_settings
    settings = [describe(group) for group in groups]
    keys = _few_telling_keys(settings)
    names = [_as_overrides(values, keys) or DEFAULT_NAME for values in settings]
    return [
        name if names.count(name) == 1 else f"{name} #{number}" for number, name in enumerate(names)
    ]


def _shared_swept_values(runs: Sequence[FinishedRun]) -> dict[str, str]:
    """Return the swept values, apart from the seed, that all these runs have in common."""
    values = _common_values([json.loads(run.tags.get(SWEPT_TAG, "{}")) for run in runs])
    values.pop("seed", None)
    return values


def _shared_settings(runs: Sequence[FinishedRun]) -> dict[str, str]:
    return _common_values([_settings(run) for run in runs])


def _shared_data_settings(runs: Sequence[FinishedRun]) -> dict[str, str]:
    """Return the fingerprint, test window and common ``dataset`` keys of one data set's runs."""
    tags = runs[0].tags
    described = {"data": short_digest(tags.get(DATA_TAG, "")), "window": tags.get(WINDOW_TAG, "")}
    for key, value in _shared_settings(runs).items():
        if key.startswith("dataset"):
            described[key] = value
    return described


def _few_telling_keys(settings: Sequence[_Settings]) -> list[str]:
    """Choose keys one at a time, until they tell the settings apart as well as all keys would.

    The next is the one that tells most apart. A tie goes to a key that all the settings have, then
    to ``experiment``, then to the first in the alphabet.
    """
    candidates = sorted(_varying_keys(settings))
    chosen: list[str] = []

    def merit(key: str) -> tuple[int, bool, bool]:
        told_apart = count_distinct(settings, [*chosen, key])
        is_in_all = all(key in each for each in settings)
        return told_apart, is_in_all, key == "experiment"

    while count_distinct(settings, chosen) < count_distinct(settings, candidates):
        chosen.append(max(candidates, key=merit))
    return chosen


def _varying_keys(settings: Sequence[_Settings]) -> list[str]:
    """Return the keys whose values differ among the settings, or that some of them lack."""
    keys = dict.fromkeys(key for each in settings for key in each)
    return [key for key in keys if len({each.get(key) for each in settings}) > 1]


def _common_values(settings: Sequence[_Settings]) -> dict[str, str]:
    varying = _varying_keys(settings)
    return {key: value for key, value in settings[0].items() if key not in varying}


def _as_overrides(values: _Settings, keys: Sequence[str]) -> str:
    return " ".join(f"{key}={values[key]}" for key in keys if key in values)
