"""Write a set of files into a folder, so that it never looks whole before it is."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nsde_risk.errors import InputError


@contextmanager
def staged(folder: Path, last: str) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` if the block succeeds.

    The file ``last`` marks a whole set: an earlier one goes first, and the new one comes last.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".partial", ".", folder) as scratch:
            yield Path(scratch)
            files = sorted(Path(scratch).iterdir(), key=lambda file: file.name == last)
            for file in files:
                with file.open("r+b") as stream:
                    os.fsync(stream.fileno())
            if len(files) > 1:  # a lone file replaces its forerunner in one step
                (folder / last).unlink(missing_ok=True)
            for file in files:
                file.replace(folder / file.name)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror or error}.") from None
