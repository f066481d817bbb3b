"""The layout of a saved model: its objects as plain values and named arrays, and back.

Every field is named here, so that renaming one in the code cannot change the format.
"""

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nsde_risk.data import limits
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.dynamics.boundary import Boundary
from nsde_risk.dynamics.model import MarketModel, index_network
from nsde_risk.dynamics.network import Network
from nsde_risk.dynamics.program import OPERATIONS, Program
from nsde_risk.dynamics.secondary import Autoregression
from nsde_risk.dynamics.settings import AdaptiveSettings
from nsde_risk.factors.model import FactorModel
from nsde_risk.factors.polytope import Polytope
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.scenarios.adaptive.activity import FEATURES
from nsde_risk.scenarios.adaptive.coefficients import OUTPUTS
from nsde_risk.scenarios.adaptive.inputs import INPUTS
from nsde_risk.validation import build, plain

Arrays = dict[str, np.ndarray]


def pack(
    model: MarketModel, histories: Mapping[str, SurfaceHistory]
) -> tuple[dict[str, Any], Arrays]:
    """The manifest's entries, and the arrays. Users' names stay out of the arrays' keys."""
    factors, arrays = model.factors, Arrays()

    def put(prefix: str, source: object, *names: str) -> None:
        arrays.update({f"{prefix}.{n}": np.asarray(getattr(source, n), np.float64) for n in names})

    put("lattice", factors.lattice, "days", "m")
    put("factors", factors, "vega", "mean", "basis")
    put("polytope", factors.polytope, "normals", "offsets", "centre")
    put("secondary", model.secondary, "intercept", "persistence", "scale")
    for i, network in enumerate([*model.networks.values(), *model.ensemble]):
        put(f"networks.{i}", network, "centre", "spread", "drift_scale", "noise_scale")
        for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
            arrays[f"networks.{i}.weight.{layer}"] = weight
            arrays[f"networks.{i}.bias.{layer}"] = bias
        for k, constant in enumerate(network.program.constants if network.program else ()):
            arrays[f"networks.{i}.constant.{k}"] = constant
    for i, history in enumerate(histories.values()):
        put(f"histories.{i}", history, "spot", "prices", "vols", "carry", "rate")
        arrays[f"histories.{i}.dates"] = history.dates.astype("datetime64[D]").astype(np.int64)
    description = {
        "train_end": str(model.train_end.astype("datetime64[D]")),
        "labels": list(factors.lattice.labels),
        "kinds": list(factors.kinds),
        "kappa": float(model.boundary.kappa),
        "margin": float(model.boundary.margin),
        "index_drift": {name: float(drift) for name, drift in model.index_drift.items()},
        "networks": [{"name": k, **_entry(v)} for k, v in model.networks.items()],
        "ensemble": [_entry(network) for network in model.ensemble],
        "adaptive": model.adaptive and plain(model.adaptive),
        "histories": list(histories),
    }
    return description, {key: np.ascontiguousarray(array) for key, array in arrays.items()}


def _entry(network: Network) -> dict[str, Any]:
    entry: dict[str, Any] = {"layers": len(network.weights)}
    if network.program:
        entry["steps"] = [[name, *slots] for name, slots in network.program.steps]
        entry["constants"] = [constant.ndim for constant in network.program.constants]
    return entry


def unpack(
    manifest: Mapping[str, Any], arrays: Arrays
) -> tuple[MarketModel, dict[str, SurfaceHistory]]:
    """The inverse of ``pack``. Compiled kernels trust shapes, so each one is checked here.

    Raises:
        KeyError, TypeError, ValueError: a part is missing, or does not fit the others.
    """
    take = _Reader(arrays)
    factors = _factors(manifest, take)
    index_drift = {name: _number(drift) for name, drift in manifest["index_drift"].items()}
    d, q = factors.primary, factors.secondary
    # The drifts and the size of the diffusion matrix that each network gives.
    outputs = {"factors": (d, d)} | {index_network(name): (0, 1) for name in index_drift}
    names = [entry["name"] for entry in manifest["networks"]]
    if names == ["joint"]:
        outputs = {"joint": (d, d + 1)}
    if sorted(names) != sorted(outputs):
        raise ValueError(f"it has the networks {names}, and needs {list(outputs)}")
    networks = {
        name: _network(take, f"networks.{i}", entry, d, *outputs[name])
        for i, (name, entry) in enumerate(zip(names, manifest["networks"], strict=True))
    }
    adaptive, sizes = None, (FEATURES, 0, 1)
    if manifest.get("adaptive") is not None:
        adaptive = build(AdaptiveSettings, manifest["adaptive"], "adaptive.")
        sizes = sum(INPUTS[group] for group in adaptive.inputs), OUTPUTS, 0
    ensemble = tuple(
        _network(take, f"networks.{i}", entry, *sizes)
        for i, entry in enumerate(manifest["ensemble"], start=len(networks))
    )
    train_end = np.datetime64(datetime.date.fromisoformat(manifest["train_end"]), "D")
    histories = {
        name: _history(take, f"histories.{i}", name, factors.lattice)
        for i, name in enumerate(_texts(manifest["histories"]))
    }
    if not index_drift or not index_drift.keys() <= histories.keys():
        raise ValueError("it lacks the history of an underlying")
    model = MarketModel(
        factors=factors,
        boundary=Boundary(
            factors.polytope, kappa=_number(manifest["kappa"]), margin=_number(manifest["margin"])
        ),
        networks=networks,
        ensemble=ensemble,
        index_drift=index_drift,
        secondary=Autoregression(
            *(take(f"secondary.{name}", q) for name in ("intercept", "persistence", "scale"))
        ),
        train_end=train_end,
        adaptive=adaptive,
    )
    return model, histories


class _Reader:
    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays

    def __call__(self, key: str, *shape: int | None, dtype: type = np.float64) -> np.ndarray:
        """A finite array of this shape, where None is any length but zero."""
        array = self._arrays[key]
        fits = array.ndim == len(shape) and all(
            size > 0 if wanted is None else size == wanted
            for size, wanted in zip(array.shape, shape, strict=True)
        )
        if not fits or array.dtype != dtype or not np.isfinite(array).all():
            raise ValueError(f"{key} has the wrong shape or type, or is not finite")
        return np.array(array)


def _factors(manifest: Mapping[str, Any], take: _Reader) -> FactorModel:
    labels, kinds = _texts(manifest["labels"]), _texts(manifest["kinds"])
    n, d = len(labels), len(kinds)
    limits.check_lattice(n)
    offsets = take("polytope.offsets", None)
    return FactorModel(
        lattice=Lattice(take("lattice.days", n), take("lattice.m", n), labels),
        kinds=kinds,
        vega=take("factors.vega", n),
        mean=take("factors.mean", n),
        basis=take("factors.basis", None, n),
        polytope=Polytope(
            take("polytope.normals", len(offsets), d), offsets, take("polytope.centre", d)
        ),
    )


def _network(
    take: _Reader, key: str, entry: Mapping[str, Any], d: int, drifts: int, size: int
) -> Network:
    weights, biases = [], []
    for layer in range(entry["layers"]):
        weights.append(take(f"{key}.weight.{layer}", None, None, dtype=np.float32))
        biases.append(take(f"{key}.bias.{layer}", len(weights[-1]), dtype=np.float32))
    if not weights or len(biases[-1]) != drifts + size * (size + 1) // 2:
        raise ValueError(f"{key} has the wrong number of outputs")
    network = Network(
        weights=tuple(weights),
        biases=tuple(biases),
        centre=take(f"{key}.centre", d),
        spread=take(f"{key}.spread", d),
        drift_scale=take(f"{key}.drift_scale", drifts),
        noise_scale=take(f"{key}.noise_scale", size),
        program=_program(take, key, entry) if "steps" in entry else None,
    )
    try:
        network.forward(np.zeros((2, d), np.float32))
    except (ValueError, TypeError, IndexError):
        raise ValueError(f"the layers of {key} have the wrong shape for one another") from None
    return network


def _program(take: _Reader, key: str, entry: Mapping[str, Any]) -> Program:
    if unknown := [name for name, *_ in entry["steps"] if name not in OPERATIONS]:
        raise ValueError(f"{key} uses {unknown[0]!r}, which this release does not know")
    constants = (
        take(f"{key}.constant.{k}", *[None] * dimensions, dtype=np.float32)
        for k, dimensions in enumerate(entry["constants"])
    )
    return Program(tuple((name, tuple(slots)) for name, *slots in entry["steps"]), tuple(constants))


def _history(take: _Reader, key: str, name: str, lattice: Lattice) -> SurfaceHistory:
    days = take(f"{key}.dates", None, dtype=np.int64)
    spot = take(f"{key}.spot", len(days))
    if (np.diff(days) <= 0).any() or (spot <= 0).any():
        raise ValueError(f"{key} needs increasing dates and a positive spot")
    return SurfaceHistory(
        underlying=name,
        lattice=lattice,
        dates=days.astype("datetime64[D]"),
        spot=spot,
        prices=take(f"{key}.prices", len(days), len(lattice)),
        vols=take(f"{key}.vols", len(days), len(lattice)),
        carry=take(f"{key}.carry", len(days), len(lattice.slices)),
        rate=take(f"{key}.rate", len(days), len(lattice.slices)),
    )


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a finite number")
    return float(value)


def _texts(values: Any) -> tuple[str, ...]:
    if not (isinstance(values, list) and values and all(isinstance(v, str) for v in values)):
        raise ValueError("a list of names is empty, or holds something else")
    return tuple(values)
