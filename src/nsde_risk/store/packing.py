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
from nsde_risk.store.old_formats import restore_learned
from nsde_risk.store.saved import OwnEngine, SavedModel
from nsde_risk.store.shared_parts import pack_histories, unpack_histories, unpack_settings

_ARRAY_MARK = "__array__"
"""The one key of a dictionary that stands in the manifest for an array, and names it."""


def pack(saved: SavedModel) -> tuple[dict[str, Any], Arrays]:
    """Return the model as the entries of its manifest, and its arrays by key."""
    if not saved.histories or saved.train_end is None:
        raise InputError("A model cannot be saved without histories and the end of its training.")
    history_entries, arrays = pack_histories(saved.histories)
    day_entries, day_arrays = pack_days(saved.histories)
    arrays |= day_arrays

    def manifest_entry(value: object, key: str) -> Any:
        return _move_arrays_out(plain_state(value, key), key, arrays)

    # Every argument is stored, so that a later change of a default leaves this model alone.
    engines = {
        name: built_in(name, saved.engines.get(name)).all_arguments
        for name in sorted({*engine_names(), *saved.engines})
    }
    own_engines = {
        name: {
            "_target_": own_engine.target,
            "arguments": manifest_entry(saved_arguments(name, own_engine), f"own_engines.{name}"),
            "learner": own_engine.learner,
            "source_sha256": own_engine.source_sha256,
        }
        for name, own_engine in saved.own_engines.items()
    }
    learned = {
        name: manifest_entry(result.state(), f"learned.{name}")
        for name, result in saved.learned.items()
    }
    description = {
        **history_entries,
        **day_entries,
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


def saved_arguments(name: str, own_engine: OwnEngine) -> Any:
    """Return an engine's arguments as plain values. Settings in a dataclass become a dictionary."""
    arguments = {
        key: asdict(value) if is_dataclass(value) and not isinstance(value, type) else value
        for key, value in own_engine.arguments.items()
    }
    return plain_state(arguments, f"engine.{name}")


def unpack(manifest: Mapping[str, Any], arrays: Arrays) -> SavedModel:
    """Rebuild the model that ``pack`` laid out.

    Raises:
        KeyError, TypeError, ValueError: a part is missing, or does not fit the others.
    """
    histories = unpack_days(manifest, arrays, unpack_histories(manifest, arrays))
    states = {name: _put_arrays_back(state, arrays) for name, state in manifest["learned"].items()}
    return SavedModel(
        histories=histories,
        learned={name: restore_learned(name, state) for name, state in states.items()},
        train_end=np.datetime64(datetime.date.fromisoformat(manifest["train_end"]), "D"),
        trained_on=_trained_on(manifest, histories),
        engines={name: dict(arguments) for name, arguments in manifest["engines"].items()},
        own_engines={
            name: _unpack_own_engine(entry, arrays, states)
            for name, entry in manifest["own_engines"].items()
        },
        repairs={name: dict(days) for name, days in dict(manifest.get("repairs", {})).items()},
        **unpack_settings(manifest),
    )


def _trained_on(
    manifest: Mapping[str, Any], histories: Mapping[str, SurfaceHistory]
) -> tuple[str, ...]:
    """Return the underlyings that were in training, each of which must have a history."""
    trained_on = names(manifest["trained_on"])
    if not set(trained_on) <= histories.keys():
        raise ValueError("it lacks the history of an underlying")
    return trained_on


def _unpack_own_engine(
    entry: Mapping[str, Any], arrays: Arrays, states: Mapping[str, Any]
) -> OwnEngine:
    """Rebuild the record of a user's engine. Its class is known only if it is a built-in one."""
    learner = entry["learner"]
    if learner is not None and learner not in states:
        raise KeyError(f"learned.{learner}")
    target = str(entry["_target_"])
    arguments = dict(_put_arrays_back(entry["arguments"], arrays))
    return OwnEngine(
        target=target,
        arguments=arguments,
        learner=learner,
        source_sha256=entry["source_sha256"],
        supplied=built_in_class(target),
    )


def _move_arrays_out(value: Any, key: str, arrays: Arrays) -> Any:
    """Return ``value`` with a mark in place of each array, which is added to ``arrays``.

    An array's key is the dotted path to it, which starts with ``key``.
    """
    if isinstance(value, np.ndarray):
        while key in arrays:  # a user's keys may hold dots
            key += "_"
        arrays[key] = value
        return {_ARRAY_MARK: key}
    if isinstance(value, list):
        return [_move_arrays_out(item, f"{key}.{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, dict):
        if _ARRAY_MARK in value:
            raise InputError(f"{key} cannot have the key {_ARRAY_MARK}, which marks an array.")
        return {
            name: _move_arrays_out(item, f"{key}.{name}", arrays) for name, item in value.items()
        }
    return value


def _put_arrays_back(value: Any, arrays: Arrays) -> Any:
    """Return a value from the manifest with a copy of the named array in place of each mark."""
    if isinstance(value, list):
        return [_put_arrays_back(item, arrays) for item in value]
    if isinstance(value, dict):
        if _ARRAY_MARK in value:
            return np.array(arrays[value[_ARRAY_MARK]])
        return {name: _put_arrays_back(item, arrays) for name, item in value.items()}
    return value
