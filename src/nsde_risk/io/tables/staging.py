"""Write a set of files into a folder, so that it replaces an earlier set whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from nsde_risk.errors import InputError

_EARLIER = ".earlier"
"""The folder in which the files that are being replaced wait, until the new set is whole."""


@contextmanager
def staged(folder: Path, last: str, remove: Collection[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files move into ``folder`` if the block succeeds.

    The folder may hold other files, which stay. Writers take turns, and one that fails puts back
    what it found. If one is killed while files move, the folder lacks ``last`` until the next
    writer has put the earlier set back.

    Args:
        last: the file that marks a whole set. The earlier one goes first, and the new one last.
        remove: files of an earlier set that must not stay beside the new one.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".partial", ".", folder) as scratch:
            yield Path(scratch)
            files = sorted(Path(scratch).iterdir(), key=lambda file: file.name == last)
            for file in files:
                with file.open("r+b") as stream:
                    os.fsync(stream.fileno())
            if len(files) == 1 and not remove:  # a lone file replaces its forerunner in one step
                files[0].replace(folder / files[0].name)
                return
            for name in (*(file.name for file in files), *remove):
                if (folder / name).is_dir():
                    raise InputError(f"{folder} cannot be written: {name} is a folder.")
            with locked(folder):
                replace_set(folder, files, last, remove)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror or error}.") from None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait until no other thread or process holds the folder, and hold it.

    The lock is on the folder itself, so it leaves no file, and it ends with its holder.
    """
    try:
        import fcntl
    except ImportError:  # Windows has no locks on folders
        with FileLock(folder / ".lock"):
            yield
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        # Some network file systems lock nothing, which must not stop a lone writer.
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def replace_set(folder: Path, files: list[Path], last: str, remove: Collection[str]) -> None:
    """Move files or folders into a ``locked`` one in their order, or else change nothing."""
    earlier = folder / _EARLIER
    recover(folder, last)
    new_names = [file.name for file in files]
    names = list(dict.fromkeys([last, *new_names, *remove]))
    moved_in = []
    earlier.mkdir()
    try:
        for name in names:
            if os.path.lexists(folder / name):
                (folder / name).replace(earlier / name)
        for file in files:
            moved_in.append(folder / file.name)
            file.replace(folder / file.name)
    except BaseException:
        for path in reversed(moved_in):
            _delete(path)
        _put_back(folder, last)
        raise
    shutil.rmtree(earlier, ignore_errors=True)


def recover(folder: Path, last: str) -> None:
    """Clear up after a writer that was killed, whether before or after its set was whole."""
    if not (folder / _EARLIER).is_dir():
        return
    if (folder / last).exists():
        shutil.rmtree(folder / _EARLIER)
    else:
        _put_back(folder, last)


def _put_back(folder: Path, last: str) -> None:
    """Restore the files that were set aside, with the one that marks a whole set last."""
    earlier = folder / _EARLIER
    for file in sorted(earlier.iterdir(), key=lambda file: file.name == last):
        _delete(folder / file.name)
        file.replace(folder / file.name)
    earlier.rmdir()


def _delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
