"""The ``inspect`` command: files as plain words, and keys as for the other commands."""

import re
from collections.abc import Sequence
from typing import Any

from nsde_risk.api import inspection
from nsde_risk.app.config.words import parse_words
from nsde_risk.errors import InputError
from nsde_risk.validation import bind

_KEY = re.compile(r"[\w.]+=")


def inspect(words: Sequence[str]) -> None:
    """Print how files of quotes or positions are understood, and fail if they cannot be read."""
    files: list[Any] = [word for word in words if not _KEY.match(word)]
    values = parse_words([word for word in words if _KEY.match(word)])
    named_files = values.pop("input", None)
    if named_files is not None:
        files += named_files if isinstance(named_files, list) else [named_files]
    values["source"] = files[0] if len(files) == 1 else files
    arguments = bind(inspection.inspect, values)
    if not files:
        raise InputError("Name a file, as in: nsde-risk inspect quotes.csv")
    result = inspection.inspect(**arguments)
    print(result.describe(), flush=True)
    if result.error is not None:
        raise InputError(result.error)
