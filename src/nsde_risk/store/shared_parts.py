"""The parts of a saved model that every format lays out alike: the histories and the settings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nsde_risk.engines.nsde.model import lattice_from_state
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.learning.state import finite_array, names
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.store.day_markets import Arrays


def pack_histories(histories: Mapping[str, SurfaceHistory]) -> tuple[dict[str, Any], Arrays]:
    """Return the manifest's entries and the arrays for the histories' prices on the lattice.

    An array's key has its history's place in the list, and not the underlying's name.
    """
    lattice = next(iter(histories.values())).lattice
    floats = {"lattice.days": lattice.days, "lattice.m": lattice.m}
    arrays = Arrays()
    for i, history in enumerate(histories.values()):
        floats[f"histories.{i}.spot"] = history.spot
        floats[f"histories.{i}.prices"] = history.prices
        floats[f"histories.{i}.vols"] = history.vols
        floats[f"histories.{i}.carry"] = history.carry
        floats[f"histories.{i}.rate"] = history.rate
        arrays[f"histories.{i}.dates"] = history.dates.astype("datetime64[D]").astype(np.int64)
    arrays |= {key: np.ascontiguousarray(values, np.float64) for key, values in floats.items()}
    return {"labels": list(lattice.labels), "histories": list(histories)}, arrays


def unpack_histories(manifest: Mapping[str, Any], arrays: Arrays) -> dict[str, SurfaceHistory]:
    """Rebuild the histories that ``pack_histories`` saved, with no calendars or quotes yet."""
    lattice = lattice_from_state(lattice_state(manifest, arrays))
    return {
        name: _unpack_history(arrays, f"histories.{i}", name, lattice)
        for i, name in enumerate(names(manifest["histories"]))
    }


def lattice_state(manifest: Mapping[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Gather the lattice's parts from both files, as ``lattice_from_state`` takes them."""
    return {"days": arrays["lattice.days"], "m": arrays["lattice.m"], "labels": manifest["labels"]}


def unpack_settings(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Return the run's settings, as arguments of ``SavedModel``."""
    _check_whole_number(manifest, "scenarios", least=1)
    _check_whole_number(manifest, "seed", least=0)
    if manifest["train_days"] is not None:
        _check_whole_number(manifest, "train_days", least=1)
    return {
        "read_settings": ReadSettings(**manifest["read"]),
        "prepare_settings": PrepareSettings(**manifest["prepare"]),
        "scenarios": manifest["scenarios"],
        "seed": manifest["seed"],
        "train_days": manifest["train_days"],
        "synthetic": bool(manifest["synthetic"]),
    }


def _check_whole_number(manifest: Mapping[str, Any], key: str, least: int) -> None:
    value = manifest[key]
    if type(value) is not int or value < least:
        raise ValueError(f"{key} is {value!r}")


def _unpack_history(arrays: Arrays, key: str, name: str, lattice: Lattice) -> SurfaceHistory:
    """Rebuild one history from the arrays under ``key``, checking that their shapes agree."""
    days = finite_array(arrays, f"{key}.dates", None, dtype=np.int64)
    spot = finite_array(arrays, f"{key}.spot", len(days))
    if (np.diff(days) <= 0).any() or (spot <= 0).any():
        raise ValueError(f"{key} needs increasing dates and a positive spot")
    return SurfaceHistory(
        underlying=name,
        lattice=lattice,
        dates=days.astype("datetime64[D]"),
        spot=spot,
        prices=finite_array(arrays, f"{key}.prices", len(days), len(lattice)),
        vols=finite_array(arrays, f"{key}.vols", len(days), len(lattice)),
        carry=finite_array(arrays, f"{key}.carry", len(days), len(lattice.slices)),
        rate=finite_array(arrays, f"{key}.rate", len(days), len(lattice.slices)),
    )
