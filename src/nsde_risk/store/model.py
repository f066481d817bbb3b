"""A model with all that it needs to give risk again, and its folder on disk."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import safetensors.numpy
from safetensors import SafetensorError

from nsde_risk.data.history import SurfaceHistory
from nsde_risk.data.prepare.settings import PrepareSettings
from nsde_risk.data.quotes.settings import ReadSettings
from nsde_risk.dynamics.model import MarketModel
from nsde_risk.errors import InputError
from nsde_risk.scenarios.engine import Engine
from nsde_risk.scenarios.registry import as_stored, built_in, engine_names
from nsde_risk.store.day_markets import pack_days, unpack_days
from nsde_risk.store.packing import pack, unpack
from nsde_risk.tables.limits import MAX_FILE_BYTES
from nsde_risk.tables.staging import staged

FORMAT, FORMAT_VERSION = "nsde-risk model", 2
MANIFEST, ARRAYS = "manifest.json", "arrays.safetensors"

_MAX_MANIFEST_BYTES = 2**24


@dataclass(frozen=True, eq=False, repr=False)
class SavedModel:
    """A trained model, the market that it knows, and how to read and simulate more of it.

    Attributes:
        histories: every prepared day, those after the end of training included.
        engines: constructor arguments of built-in engines, by name. Saving fills in the rest.
        scenarios, seed: the defaults of ``value_at_risk`` and ``simulate``.
        train_days: the length of the training window, if it was a rolling one.
        synthetic: whether the market is made up, which results then say.
    """

    model: MarketModel
    histories: Mapping[str, SurfaceHistory]
    read_settings: ReadSettings = field(default_factory=ReadSettings)
    prepare_settings: PrepareSettings = field(default_factory=PrepareSettings)
    engines: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    scenarios: int = 5000
    seed: int = 0
    train_days: int | None = None
    synthetic: bool = False

    def __repr__(self) -> str:
        spans = (f"{name} {h.dates[0]} to {h.dates[-1]}" for name, h in self.histories.items())
        return f"<SavedModel: {', '.join(spans)}; trained to {self.model.train_end}>"

    def engine(self, name: str) -> Engine:
        """A new, unfitted engine with the arguments that this model holds for it."""
        return built_in(name, self.engines.get(name)).build()

    def training(self, history: SurfaceHistory) -> SurfaceHistory:
        """The days of ``history`` that lie in the training window."""
        days = history.until(self.model.train_end)
        return days if self.train_days is None else days[-self.train_days :]


def save_model(saved: SavedModel, folder: str | Path) -> None:
    """Write ``manifest.json`` and ``arrays.safetensors``, in place of any earlier model.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> nr.save_model(model, "my-model")
        >>> nr.load_model("my-model").model.train_end == model.model.train_end
        np.True_
    """
    folder = Path(folder).expanduser()
    if (folder / MANIFEST).is_file() and not (folder / ARRAYS).exists():
        raise InputError(f"{folder / MANIFEST} is not part of a model. Choose another folder.")
    description, arrays = pack(saved.model, saved.histories)
    calendars, days = pack_days(saved.histories)
    data = safetensors.numpy.save(arrays | days)
    names = sorted({*engine_names(), *saved.engines})
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        **description,
        **calendars,
        "read": asdict(saved.read_settings),
        "prepare": asdict(saved.prepare_settings),
        "engines": {name: built_in(name, saved.engines.get(name)).all_arguments for name in names},
        "scenarios": saved.scenarios,
        "seed": saved.seed,
        "train_days": saved.train_days,
        "synthetic": saved.synthetic,
        "arrays_sha256": hashlib.sha256(data).hexdigest(),
    }
    try:
        manifest["manifest_sha256"] = _checksum(manifest)
    except TypeError as error:
        raise InputError(f"Settings must be plain values to be saved: {error}.") from None
    with staged(folder, last=MANIFEST) as scratch:
        (scratch / ARRAYS).write_bytes(data)
        (scratch / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")


def load_model(folder: str | Path) -> SavedModel:
    """Read a model's folder, or the run folder that holds it. No code is run from the files.

    ``save_model`` has an example.

    Raises:
        InputError: the model is missing, incomplete, damaged or from a newer release.
    """
    folder = Path(folder).expanduser()
    if not (folder / MANIFEST).is_file() and (folder / "model").is_dir():
        folder /= "model"
    manifest = _read_manifest(folder / MANIFEST)
    data = _read(folder / ARRAYS, MAX_FILE_BYTES)
    if hashlib.sha256(data).hexdigest() != manifest.get("arrays_sha256"):
        raise _damaged(folder / ARRAYS, "its checksum is not the one in the manifest")
    try:
        return _assemble(manifest, data)
    except KeyError as error:
        raise _damaged(folder, f"it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, OverflowError, SafetensorError) as error:
        raise _damaged(folder, str(error).rstrip(".")) from None


def _assemble(manifest: dict[str, Any], data: bytes) -> SavedModel:
    for key, least in ("scenarios", 1), ("seed", 0), ("train_days", 1):
        value = manifest[key]
        if not (type(value) is int and value >= least) and (key, value) != ("train_days", None):
            raise ValueError(f"{key} is {value!r}")
    arrays = safetensors.numpy.load(data)
    model, histories = unpack(manifest, arrays)
    # Format 1 has only the lattice, and the calendar is then chosen when the model is used.
    if manifest["format_version"] > 1:
        histories = unpack_days(manifest, arrays, histories)
    return SavedModel(
        model,
        histories,
        read_settings=ReadSettings(**manifest["read"]),
        prepare_settings=PrepareSettings(**manifest["prepare"]),
        engines={name: as_stored(name, given) for name, given in manifest["engines"].items()},
        scenarios=manifest["scenarios"],
        seed=manifest["seed"],
        train_days=manifest["train_days"],
        synthetic=bool(manifest["synthetic"]),
    )


def _read_manifest(path: Path) -> dict[str, Any]:
    data = _read(path, _MAX_MANIFEST_BYTES)
    try:
        manifest = json.loads(data)
    except (ValueError, RecursionError):
        raise _damaged(path, "it is not valid JSON") from None
    if not isinstance(manifest, dict):
        raise _damaged(path, "it is not a JSON object")
    # The version comes first, since a newer format may define everything else differently.
    version = manifest.get("format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, which is newer than this release reads (up to "
            f"{FORMAT_VERSION}). Upgrade nsde-risk."
        )
    if manifest.get("format") != FORMAT or version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} is not the manifest of an nsde-risk model, or is damaged.")
    if manifest.pop("manifest_sha256", None) != _checksum(manifest):
        raise _damaged(path, "its checksum does not match its content")
    return manifest


def _read(path: Path, limit: int) -> bytes:
    try:
        if not path.is_file():
            raise InputError(
                f"{path.parent} holds no whole model: {path.name} is missing. Give the folder of "
                "a finished run that trained one."
            )
        if path.stat().st_size > limit:
            raise _damaged(path, f"it is larger than {limit:,} bytes")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def _checksum(manifest: Mapping[str, Any]) -> str:
    """Of the content, so that indentation, key order and line ends do not count."""
    text = json.dumps(manifest, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is truncated or damaged: {cause}. Copy the model again, or train it again."
    )
