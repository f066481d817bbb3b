"""The layout of a saved model: its objects as plain values and named arrays, and back.

Every field is named here, so that renaming one in the code cannot change the format.
"""

import datetime
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from nsde_risk.engines.registry import built_in, built_in_class, engine_names
from nsde_risk.errors import InputError
from nsde_risk.learning.state import names, plain_state
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.store.day_markets import Arrays, pack_days, unpack_days
from nsde_risk.store.old_formats import restored
from nsde_risk.store.saved import OwnEngine, SavedModel
from nsde_risk.store.shared_parts import pack_histories, unpack_histories, unpack_settings

_ARRAY = "__array__"
"""The one key of a dictionary that stands in the manifest for an array, and names it."""


def pack(saved: SavedModel) -> tuple[dict[str, Any], Arrays]:
    """The manifest's entries, and the arrays."""
    if not saved.histories or saved.train_end is None:
        raise InputError("A model cannot be saved without histories and the end of its training.")
    histories, arrays = pack_histories(saved.histories)
    calendars, day_arrays = pack_days(saved.histories)
    arrays |= day_arrays

    def entry(value: object, key: str) -> Any:
        return _without_arrays(plain_state(value, key), key, arrays)

    engines = {
        name: built_in(name, saved.engines.get(name)).all_arguments
        for name in sorted({*engine_names(), *saved.engines})
    }
    own_engines = {
        name: {
            "_target_": own.target,
            "arguments": entry(saved_arguments(name, own), f"own_engines.{name}"),
            "learner": own.learner,
            "source_sha256": own.source_sha256,
        }
        for name, own in saved.own_engines.items()
    }
    learned = {name: entry(each.state(), f"learned.{name}") for name, each in saved.learned.items()}
    description = {
        **histories,
        **calendars,
        "train_end": str(saved.train_end.astype("datetime64[D]")),
        "trained_on": list(saved.trained_on),
        "train_days": saved.train_days,
        "read": asdict(saved.read_settings),
        "prepare": asdict(saved.prepare_settings),
        "scenarios": saved.scenarios,
        "seed": saved.seed,
        "synthetic": saved.synthetic,
        "repairs": {name: dict(days) for name, days in saved.repairs.items()},
        "engines": engines,
        "own_engines": own_engines,
        "learned": learned,
    }
    return description, arrays


def saved_arguments(name: str, own: OwnEngine) -> Any:
    """An engine's arguments as plain values. Settings in a dataclass become a dictionary."""
    arguments = {
        key: asdict(value) if is_dataclass(value) and not isinstance(value, type) else value
        for key, value in own.arguments.items()
    }
    return plain_state(arguments, f"engine.{name}")


def unpack(manifest: Mapping[str, Any], arrays: Arrays) -> SavedModel:
    """The inverse of ``pack``.

    Raises:
        KeyError, TypeError, ValueError: a part is missing, or does not fit the others.
    """
    histories = unpack_days(manifest, arrays, unpack_histories(manifest, arrays))
    states = {name: _with_arrays(state, arrays) for name, state in manifest["learned"].items()}
    return SavedModel(
        histories=histories,
        learned={name: restored(name, state) for name, state in states.items()},
        train_end=np.datetime64(datetime.date.fromisoformat(manifest["train_end"]), "D"),
        trained_on=_trained_on(manifest, histories),
        engines={name: dict(arguments) for name, arguments in manifest["engines"].items()},
        own_engines={
            name: _own_engine(entry, arrays, states)
            for name, entry in manifest["own_engines"].items()
        },
        repairs={name: dict(days) for name, days in dict(manifest.get("repairs", {})).items()},
        **unpack_settings(manifest),
    )


def _trained_on(
    manifest: Mapping[str, Any], histories: Mapping[str, SurfaceHistory]
) -> tuple[str, ...]:
    trained_on = names(manifest["trained_on"])
    if not set(trained_on) <= histories.keys():
        raise ValueError("it lacks the history of an underlying")
    return trained_on


def _own_engine(entry: Mapping[str, Any], arrays: Arrays, states: Mapping[str, Any]) -> OwnEngine:
    learner = entry["learner"]
    if learner is not None and learner not in states:
        raise KeyError(f"learned.{learner}")
    target = str(entry["_target_"])
    arguments = dict(_with_arrays(entry["arguments"], arrays))
    return OwnEngine(target, arguments, learner, entry["source_sha256"], built_in_class(target))


def _without_arrays(value: Any, key: str, arrays: Arrays) -> Any:
    """``value`` for the manifest. Each array moves to ``arrays``, under the path to it."""
    if isinstance(value, np.ndarray):
        while key in arrays:  # a user's keys may hold dots
            key += "_"
        arrays[key] = value
        return {_ARRAY: key}
    if isinstance(value, list):
        return [_without_arrays(item, f"{key}.{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, dict):
        if _ARRAY in value:
            raise InputError(f"{key} cannot have the key {_ARRAY}, which marks an array.")
        return {name: _without_arrays(v, f"{key}.{name}", arrays) for name, v in value.items()}
    return value


def _with_arrays(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, list):
        return [_with_arrays(item, arrays) for item in value]
    if isinstance(value, dict):
        if _ARRAY in value:
            return np.array(arrays[value[_ARRAY]])
        return {name: _with_arrays(item, arrays) for name, item in value.items()}
    return value
