"""The stage cache: each result is built once, whichever job of a sweep asks first."""

import hashlib
import logging
import os
import pickle
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from filelock import FileLock

from nsde_risk.app.fingerprint import code_version, file_contents, fingerprint
from nsde_risk.app.messages import describe_error
from nsde_risk.io.contracts.known import known_contracts
from nsde_risk.study.runner import LEARNED_STAGE, Cache
from nsde_risk.warning_log import recorded_warnings

logger = logging.getLogger(__name__)

_PIECES = ("file days", "piece lengths", "checked days", "repaired days")
"""The small stages of reading and cleaning. A long history has thousands of them, which are not
worth a line of the log or a sync to the disk each."""
# The last layer whose code a stage runs. Whatever else is cached may depend on every layer.
_STAGE_LAYER = dict.fromkeys(_PIECES, "market") | {"market": "market", "factors": "engines"}
_LEARNER_LAYER = "engines"
# The suffixes of the folders that lie beside an entry.
_CHECKPOINTS = ".checkpoints"
_ATTACHMENTS = ".files"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class StageCache(Cache):
    """A folder of results, by stage name, the content of a key, the code and the known contracts.

    An entry is a checksum and a pickle, so the folder must be as trusted as the code.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._has_warned = False

    def __call__(self, name: str, key: object, build: Callable[[], Any]) -> Any:
        """Return the result of ``build()``, from the cache if an earlier job has stored it.

        A job that wants an entry which another is building waits for it.
        """
        entry = self._entry(name, key)
        is_piece = name in _PIECES
        log_level = logging.DEBUG if is_piece else logging.INFO
        with ExitStack() as stack:
            try:
                entry.parent.mkdir(parents=True, exist_ok=True)
                # The system releases this lock when its holder dies, so a killed job blocks nobody.
                stack.enter_context(FileLock(entry.with_suffix(".lock")))
            except OSError as error:
                if not is_piece:
                    raise
                self._warn_once(error)
                return build()
            payload = _read(entry)
            if payload:
                logger.log(log_level, "Took %s from the cache (%s).", name, entry.stem)
                return _unpickle_and_warn(payload)
            logger.log(log_level, "Building %s (%s).", name, entry.stem)
            payload = _build_entry(entry, build, durable=not is_piece)
        # The builder too gets the stored copy: memory layout can move the last bit of a product.
        result, _ = pickle.loads(payload)
        return result

    def checkpoints(self, name: str, key: object) -> Path:
        """Return a folder that outlives a killed stage, and goes once its result is stored."""
        return self._entry(name, key).with_suffix(_CHECKPOINTS)

    def attachments(self, name: str, key: object) -> Path:
        """Return a folder for files that are part of a stage's result, and of its checksum."""
        return self._entry(name, key).with_suffix(_ATTACHMENTS)

    def _warn_once(self, error: OSError) -> None:
        if not self._has_warned:
            self._has_warned = True
            reason = describe_error(error)
            logger.warning("Going on without a cache in %s: %s.", self.folder, reason)

    def _entry(self, name: str, key: object) -> Path:
        """Return the file of a stage's result, named by a digest of all that it depends on."""
        layer = _LEARNER_LAYER if name.startswith(LEARNED_STAGE) else _STAGE_LAYER.get(name)
        code = code_version(layer) if layer else code_version()
        contracts = [(each, *vars(facts).values()) for each, facts in known_contracts().items()]
        return self.folder / name / f"{fingerprint((code, repr(contracts), key))}.entry"


def _build_entry(entry: Path, build: Callable[[], Any], durable: bool) -> bytes:
    """Build a result, try to store it, and return the pickle of it and its warnings."""
    entry.unlink(missing_ok=True)
    shutil.rmtree(entry.with_suffix(_ATTACHMENTS), ignore_errors=True)
    # A warning, such as that carry is taken as zero, is true of a cached result too.
    with recorded_warnings() as records:
        result = build()
    warnings = [
        (record.name, record.getMessage()) for record in records if record.name != logger.name
    ]
    payload = pickle.dumps((result, warnings), pickle.HIGHEST_PROTOCOL)
    if _write(entry, payload, durable):
        shutil.rmtree(entry.with_suffix(_CHECKPOINTS), ignore_errors=True)
    return payload


def _unpickle_and_warn(payload: bytes) -> Any:
    """Return a stored result, and log again the warnings that building it gave."""
    result, warnings = pickle.loads(payload)
    for logger_name, message in warnings:
        logging.getLogger(logger_name).warning("%s", message)
    return result


def _checksum(entry: Path, payload: bytes) -> bytes:
    """Return the digest of an entry's pickle and of its attached files."""
    files = sorted(entry.with_suffix(_ATTACHMENTS).glob("*"))
    digest = hashlib.sha256(payload)
    digest.update(fingerprint(file_contents(files)).encode())
    return digest.digest()


def _read(entry: Path) -> bytes | None:
    """Return an entry's pickle, or None if the entry is missing or damaged."""
    if not entry.exists():
        return None
    with entry.open("rb") as file:
        checksum = file.read(_CHECKSUM_BYTES)
        payload = file.read()
    if _checksum(entry, payload) == checksum:
        return payload
    logger.warning("The cache entry %s is damaged; rebuilding it.", entry)
    return None


def _write(entry: Path, payload: bytes, durable: bool) -> bool:
    """Write an entry whole or not at all, and tell whether it was written.

    Args:
        durable: whether to wait until the disk has it.
    """
    partial = entry.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            file.write(_checksum(entry, payload))
            file.write(payload)
            if durable:  # a piece is soon built again, if its checksum shows it to be cut short
                file.flush()
                os.fsync(file.fileno())
        partial.replace(entry)
    except OSError as error:
        partial.unlink(missing_ok=True)
        logger.warning("Going on without caching %s: %s.", entry.parent.name, describe_error(error))
        return False
    return True
