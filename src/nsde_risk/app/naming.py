"""A run's name and description in MLflow, made from the overrides on its command line."""

import re
import shlex
from collections import Counter
from collections.abc import Mapping, Sequence

from nsde_risk.app.config.locations import without_password

RECORD_WORD = "+record=run_"
"""The start of the override by which ``rerun`` replays a run. The run's id follows it."""

_SECTIONS_NOT_IN_NAMES = ("hydra", "home", "tracking", "cache", "report", "threads")
"""These say where and how a job runs, and change no forecast."""
_GROUPS_NAMED_BY_OPTION = (
    "dataset",
    "factors",
    "dynamics",
    "budget",
    "experiment",
    "optimizer",
    "network",
)
"""Their options, such as ``nsde3``, are clear without the key."""
_DATA_KEYS = ("dataset", "dataset.paths")
_LEAST_TELLING_KEYS = ("engines", "train", "dataset.test_start", "dataset.test_end")
_NAME_LENGTH = 56
"""A name with more characters than this, before its seed, is shortened."""
_BLOCK_LENGTH = 2600
"""The most characters in each of a description's three blocks, so that they fit in one tag."""
_COMMAND_WIDTH = 80
"""A longer line of the command would push the rest of MLflow's page aside."""

_FOLDERS_OF_PATH = re.compile(r"[^][,=]*/(?=[^][,])")
_LONG_NUMBER = re.compile(r"\d+\.\d{10,}(e-\d+)?")


def shortened_values(overrides: Sequence[str]) -> dict[str, str]:
    """Return each override's value by its key, in a form that is short enough for a name.

    Paths are cut to their file names, and the long numbers that a search draws to four digits.
    """
    values = {}
    for override in overrides:
        key, _, value = override.lstrip("+").partition("=")
        value = _FOLDERS_OF_PATH.sub("", value)
        if value in ("True", "False"):  # Hydra respells booleans in Python's way
            value = value.lower()
        if _LONG_NUMBER.fullmatch(value):
            value = f"{float(value):.4g}"
        values[key] = value
    return values


def run_name(overrides: Sequence[str], swept: Sequence[str] = ()) -> str:
    """Return a name that says what sets a run apart, such as ``anchor=false seed=1``.

    It shows the ``swept`` keys, or without any, the overrides that decide the results. A long name
    is shortened, but never loses a swept key or the seed, which comes last.
    """
    values = shortened_values(overrides)
    swept_keys = [key for key in values if key in swept]
    keys = swept_keys or [key for key in values if _decides_results(key)]
    words = _words_by_key(keys, values)
    name = " ".join(words.values())
    if len(name) > _NAME_LENGTH:
        words = _abbreviate(words, values)
        name = " ".join(words.values()) if swept_keys else _join_most_telling(words)
    seed = f"seed={values['seed']}" if "seed" in keys else ""
    return f"{name} {seed}".strip() or "default"


def _decides_results(key: str) -> bool:
    section = re.split(r"[./]", key)[0]
    return section not in _SECTIONS_NOT_IN_NAMES


def _words_by_key(keys: Sequence[str], values: Mapping[str, str]) -> dict[str, str]:
    """Return the word that stands for each key but ``seed`` in a name.

    A key is cut to its last part, unless that could be taken for another key or for the seed.
    """
    last_parts = {key: key.rpartition(".")[2] for key in keys}
    counts = Counter(last_parts.values())
    words = {}
    for key, last_part in last_parts.items():
        if key == "seed":
            continue
        if key in _GROUPS_NAMED_BY_OPTION:
            words[key] = values[key]
        elif last_part == "seed" or counts[last_part] > 1:
            words[key] = f"{key}={values[key]}"
        else:
            words[key] = f"{last_part}={values[key]}"
    return words


def _abbreviate(words: Mapping[str, str], values: Mapping[str, str]) -> dict[str, str]:
    """Cut files and engines to their bare names, and take the middle out of a very long word."""
    abbreviated = {}
    for key, word in words.items():
        if key == "dataset" and word == "files":  # the files' names say as much
            continue
        if key in ("dataset.paths", "engines"):
            items = values[key].strip("[]").split(",")
            word = "+".join(item.strip("'\" ").partition(".")[0] for item in items)
        if len(word) > _NAME_LENGTH:
            head = word[: _NAME_LENGTH // 2]
            tail = word[-_NAME_LENGTH // 3 :]
            word = f"{head}...{tail}"
        abbreviated[key] = word
    return abbreviated


def _join_most_telling(words: Mapping[str, str]) -> str:
    """Join the whole words that fit in a name, in their own order, and count the others.

    The data are chosen first. Then what was typed last is the likeliest to differ from another run.
    """
    data = [key for key in words if key in _DATA_KEYS]
    last_resort = [key for key in _LEAST_TELLING_KEYS if key in words]
    settings = [key for key in reversed(list(words)) if key not in data + last_resort]
    chosen: list[str] = []
    for key in data + settings + last_resort:
        longer_name = " ".join(words[each] for each in [*chosen, key])
        if not chosen or len(longer_name) <= _NAME_LENGTH:
            chosen.append(key)
    name = " ".join(word for key, word in words.items() if key in chosen)
    left_out = len(words) - len(chosen)
    return f"{name} (+{left_out})" if left_out else name


def run_description(notes: str | None, words: Sequence[str], result: str = "") -> str:
    """Return Markdown for MLflow: the user's notes, the result, and the command of the run.

    Args:
        words: the command line after ``nsde-risk run``.
    """
    blocks = [notes[:_BLOCK_LENGTH]] if notes else []
    for text in (result, _command_to_repeat(words)):
        if text:
            blocks.append(f"```text\n{text.rstrip()[:_BLOCK_LENGTH]}\n```")
    return "\n\n".join(blocks)


def _command_to_repeat(words: Sequence[str]) -> str:
    """Return the shell command that repeats a run, in short lines and without any password."""
    overrides = [word for word in words if not word.startswith(("hydra.", "tracking."))]
    lines = ["nsde-risk run"]
    for position, word in enumerate(overrides):
        if word.startswith(RECORD_WORD):  # only the words after this one are the user's
            lines = [f"nsde-risk rerun {word.removeprefix(RECORD_WORD)}"]
            overrides = overrides[position + 1 :]
            break
    for word in map(shlex.quote, overrides):
        if len(lines[-1]) + len(word) < _COMMAND_WIDTH:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return without_password(" \\\n  ".join(lines))
