"""A saved model's folder on disk: its two files, their checksums and their version."""

import hashlib
import json
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import safetensors.numpy
from safetensors import SafetensorError

from nsde_risk.errors import InputError
from nsde_risk.io.tables.limits import MAX_FILE_BYTES
from nsde_risk.io.tables.staging import staged
from nsde_risk.store.old_formats import unpack_old
from nsde_risk.store.packing import pack, unpack
from nsde_risk.store.saved import SavedModel

FORMAT = "nsde-risk model"
FORMAT_VERSION = 3
MANIFEST = "manifest.json"
ARRAYS = "arrays.safetensors"

_MAX_MANIFEST_BYTES = 2**24
"""A larger manifest is neither written nor read. Anything of size belongs in the arrays."""
_SIGNS_OF_DAMAGE = (
    ValueError,
    TypeError,
    AttributeError,
    IndexError,
    OverflowError,
    RecursionError,
    SafetensorError,
)
"""What unpacking raises if a model's parts are of the wrong kind, or do not fit together."""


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
    description, arrays = pack(saved)
    array_bytes = safetensors.numpy.save(arrays)
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": version("nsde-risk"),
        **description,
        "arrays_sha256": hashlib.sha256(array_bytes).hexdigest(),
    }
    try:
        manifest["manifest_sha256"] = _checksum(manifest)
    except TypeError as error:
        raise InputError(f"Settings must be plain values to be saved: {error}.") from None
    text = json.dumps(manifest, indent=2) + "\n"
    if len(text) > _MAX_MANIFEST_BYTES:
        raise InputError("A learner's state has too many plain values to be saved. Use arrays.")
    with staged(folder, last=MANIFEST) as scratch:
        (scratch / ARRAYS).write_bytes(array_bytes)
        (scratch / MANIFEST).write_text(text, encoding="utf-8")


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
    array_bytes = _read_bytes(folder / ARRAYS, MAX_FILE_BYTES)
    if hashlib.sha256(array_bytes).hexdigest() != manifest.get("arrays_sha256"):
        raise _damaged(folder / ARRAYS, "its checksum is not the one in the manifest")
    try:
        arrays = safetensors.numpy.load(array_bytes)
        if manifest["format_version"] == FORMAT_VERSION:
            return unpack(manifest, arrays)
        return unpack_old(manifest, arrays)
    except KeyError as error:
        raise _damaged(folder, f"it lacks {error}") from None
    except _SIGNS_OF_DAMAGE as error:
        raise _damaged(folder, str(error).rstrip(".")) from None


def _read_manifest(path: Path) -> dict[str, Any]:
    """Return a manifest without its own checksum, once that and its version have been checked."""
    data = _read_bytes(path, _MAX_MANIFEST_BYTES)
    try:
        manifest = json.loads(data)
    except (ValueError, RecursionError):
        raise _damaged(path, "it is not valid JSON") from None
    if not isinstance(manifest, dict):
        raise _damaged(path, "it is not a JSON object")
    # The version comes first, since a newer format may define everything else differently.
    format_version = manifest.get("format_version")
    if type(format_version) is int and format_version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {format_version}, which is newer than this release reads "
            f"(up to {FORMAT_VERSION}). Upgrade nsde-risk."
        )
    if manifest.get("format") != FORMAT or format_version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} is not the manifest of an nsde-risk model, or is damaged.")
    if manifest.pop("manifest_sha256", None) != _checksum(manifest):
        raise _damaged(path, "its checksum does not match its content")
    return manifest


def _read_bytes(path: Path, limit: int) -> bytes:
    """Return the content of one of a model's files, which may hold at most ``limit`` bytes."""
    try:
        if not path.is_file():
            raise InputError(
                f"{path.parent} holds no whole model: {path.name} is missing. Give the folder of "
                "a finished run that trained one. An engine that learns nothing needs only "
                "market=..., and no model."
            )
        if path.stat().st_size > limit:
            raise _damaged(path, f"it is larger than {limit:,} bytes")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def _checksum(manifest: Mapping[str, Any]) -> str:
    """Return a hash of the content, in which indentation, key order and line ends do not count."""
    text = json.dumps(manifest, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is truncated or damaged: {cause}. Copy the model again, or train it again."
    )
