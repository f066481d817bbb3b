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
from nsde_risk.app.messages import describe
from nsde_risk.io.contracts.known import known_contracts
from nsde_risk.study.runner import LEARNED_STAGE, Cache
from nsde_risk.warning_log import recorded_warnings

logger = logging.getLogger(__name__)

_PIECES = ("file days", "piece lengths", "checked days", "repaired days")
"""A long history has thousands of these, which are not worth a line of the log each."""
# The last layer whose code a stage runs. Whatever else is cached may depend on every layer.
_STAGE_LAYER = dict.fromkeys(_PIECES, "market") | {"market": "market", "factors": "engines"}
_LEARNER_LAYER = "engines"
_CHECKPOINTS, _ATTACHMENTS = ".checkpoints", ".files"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class StageCache(Cache):
    """Results on disk, keyed by stage name, the content of ``key``, the code and the contracts.

    An entry is a checksum and a pickle, so the folder must be as trusted as the code.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._warned = folder, False

    def __call__(self, name: str, key: object, build: Callable[[], Any]) -> Any:
        """``build()``, or its result from an earlier job, with the warnings that it logged."""
        entry, level = self._entry(name, key), logging.DEBUG if name in _PIECES else logging.INFO
        with ExitStack() as stack:
            try:
                entry.parent.mkdir(parents=True, exist_ok=True)
                # The system releases this lock when its holder dies, so a killed job blocks nobody.
                stack.enter_context(FileLock(entry.with_suffix(".lock")))
            except OSError as error:
                if name not in _PIECES:
                    raise
                self._warn_once(error)
                return build()
            if payload := _read(entry):
                logger.log(level, "Took %s from the cache (%s).", name, entry.stem)
                result, warnings = pickle.loads(payload)
                for source, message in warnings:
                    logging.getLogger(source).warning("%s", message)
                return result
            logger.log(level, "Building %s (%s).", name, entry.stem)
            entry.unlink(missing_ok=True)
            shutil.rmtree(entry.with_suffix(_ATTACHMENTS), ignore_errors=True)
            # A warning, such as that carry is taken as zero, is true of a cached result too.
            with recorded_warnings() as records:
                result = build()
            warnings = [(r.name, r.getMessage()) for r in records if r.name != logger.name]
            payload = pickle.dumps((result, warnings), pickle.HIGHEST_PROTOCOL)
            if _write(entry, payload, durable=name not in _PIECES):
                shutil.rmtree(entry.with_suffix(_CHECKPOINTS), ignore_errors=True)
        # The builder too gets the stored copy: memory layout can move the last bit of a product.
        return pickle.loads(payload)[0]

    def checkpoints(self, name: str, key: object) -> Path:
        return self._entry(name, key).with_suffix(_CHECKPOINTS)

    def attachments(self, name: str, key: object) -> Path:
        return self._entry(name, key).with_suffix(_ATTACHMENTS)

    def _warn_once(self, error: OSError) -> None:
        if not self._warned:
            self._warned = True
            logger.warning("Going on without a cache in %s: %s.", self.folder, describe(error))

    def _entry(self, name: str, key: object) -> Path:
        layer = _LEARNER_LAYER if name.startswith(LEARNED_STAGE) else _STAGE_LAYER.get(name)
        code = code_version(layer) if layer else code_version()
        contracts = [(each, *vars(facts).values()) for each, facts in known_contracts().items()]
        return self.folder / name / f"{fingerprint((code, repr(contracts), key))}.entry"


def _checksum(entry: Path, payload: bytes) -> bytes:
    files = sorted(entry.with_suffix(_ATTACHMENTS).glob("*"))
    digest = hashlib.sha256(payload)
    digest.update(fingerprint(file_contents(files)).encode())
    return digest.digest()


def _read(entry: Path) -> bytes | None:
    if not entry.exists():
        return None
    with entry.open("rb") as file:
        checksum, payload = file.read(_CHECKSUM_BYTES), file.read()
    if _checksum(entry, payload) == checksum:
        return payload
    logger.warning("The cache entry %s is damaged; rebuilding it.", entry)
    return None


def _write(entry: Path, payload: bytes, durable: bool) -> bool:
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
        logger.warning("Going on without caching %s: %s.", entry.parent.name, describe(error))
        return False
    return True
