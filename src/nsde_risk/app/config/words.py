"""The ``key=value`` words of the commands that do not load Hydra."""

import re
from collections.abc import Sequence
from typing import Any

import yaml

from nsde_risk.errors import InputError

_PLAIN_LIST = re.compile(r"\[([^][{}'\"]*)\]")


def parse_words(words: Sequence[str]) -> dict[str, Any]:
    """Return ``key=value`` words as nested dicts. Values stay text until their type is known.

    For example, ``a.b=1 c=[x,y]`` gives ``{"a": {"b": "1"}, "c": ["x", "y"]}``.
    """
    tree: dict[str, Any] = {}
    for word in words:
        key, equals, text = word.lstrip("+-").partition("=")
        if not (key and equals and text):
            raise InputError(f"Arguments have the form key=value, unlike {word!r}.")
        *parents, leaf = key.split(".")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
            if not isinstance(node, dict):
                raise InputError(f"{parent} is given a value, so {key} cannot be given too.")
        node[leaf] = _parse_value(key, text)
    return tree


def _parse_value(key: str, text: str) -> Any:
    """Return a value as text, or as a list or mapping of text if it has brackets or braces."""
    if text[0] not in "[{'\"":
        return text
    plain_list = _PLAIN_LIST.fullmatch(text)
    if plain_list:  # YAML would take the * of a pattern for an alias
        return [item.strip() for item in plain_list[1].split(",") if item.strip()]
    # YAML wants a space after a mapping's colon, where Hydra's grammar does not.
    as_yaml = text.replace(":", ": ") if text[0] == "{" else text
    try:
        # The base loader keeps every scalar as text, so a run id such as 12e4 stays what it is.
        return yaml.load(as_yaml, yaml.BaseLoader)
    except yaml.YAMLError:
        raise InputError(f"The value of {key} has an unclosed bracket or quote: {text}") from None
