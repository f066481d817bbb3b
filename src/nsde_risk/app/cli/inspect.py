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
    files: list[Any] = [word for word in words if not _KEY.match(word)]
    values = parse_words([word for word in words if _KEY.match(word)])
    if (named := values.pop("input", None)) is not None:
        files += named if isinstance(named, list) else [named]
    arguments = bind(
        inspection.inspect, values | {"source": files[0] if len(files) == 1 else files}
    )
    if not files:
        raise InputError("Name a file, as in: nsde-risk inspect quotes.csv")
    found = inspection.inspect(**arguments)
    print(found.describe(), flush=True)
    if found.error is not None:
        raise InputError(found.error)
