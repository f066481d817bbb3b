"""A run's name and description, from its command line."""

import re
import shlex
from collections.abc import Mapping, Sequence

from nsde_risk.app.config.locations import without_password

_NOT_IN_NAMES = ("hydra", "home", "tracking", "cache", "report", "threads")
_GROUPS_THAT_SPEAK = (
    "dataset",
    "factors",
    "dynamics",
    "budget",
    "experiment",
    "optimizer",
    "network",
)
"""Their options, such as ``nsde3``, need no key."""
_LENGTH = 56
_DATA_KEYS = ("dataset", "dataset.paths")
_LEAST_TELLING = ("engines", "train", "dataset.test_start", "dataset.test_end")
RECORD_WORD = "+record=run_"
"""With a run's id, the override by which ``rerun`` replays it."""
_BLOCK = 2600  # three of them fit in one of MLflow's tags


def typed_values(overrides: Sequence[str]) -> dict[str, str]:
    """By key, with paths cut to file names and the long numbers of a search to four digits."""
    values = {}
    for override in overrides:
        key, _, value = override.lstrip("+").partition("=")
        value = re.sub(r"[^][,=]*/(?=[^][,])", "", value)
        value = value.lower() if value in ("True", "False") else value  # as Hydra respells them
        values[key] = (
            f"{float(value):.4g}" if re.fullmatch(r"\d+\.\d{10,}(e-\d+)?", value) else value
        )
    return values


def run_name(overrides: Sequence[str], swept: Sequence[str] = ()) -> str:
    """What sets a run apart: the swept keys, or else those that decide the results.

    The seed comes last, and is never cut. Nor is a swept key ever left out.
    """
    values = typed_values(overrides)
    keys = [key for key in values if key in swept] or [
        key for key in values if re.split(r"[./]", key)[0] not in _NOT_IN_NAMES
    ]
    short = {key: key.rpartition(".")[2] for key in keys}
    for key, last in list(short.items()):
        if last == "seed" or sum(other.rpartition(".")[2] == last for other in keys) > 1:
            short[key] = key
    words = {
        key: values[key] if key in _GROUPS_THAT_SPEAK else f"{short[key]}={values[key]}"
        for key in keys
        if key != "seed"
    }
    name = " ".join(words.values())
    if len(name) > _LENGTH:
        words = _brief(words, values)
        is_swept = any(key in swept for key in keys)
        name = " ".join(words.values()) if is_swept else _most_telling(words)
    seed = f"seed={values['seed']}" if "seed" in keys else ""
    return f"{name} {seed}".strip() or "default"


def _brief(words: Mapping[str, str], values: Mapping[str, str]) -> dict[str, str]:
    """Files and engines by their bare names, and an endless word without its middle."""
    brief = {key: word for key, word in words.items() if (key, word) != ("dataset", "files")}
    for key in brief.keys() & {"dataset.paths", "engines"}:
        items = values[key].strip("[]").split(",")
        brief[key] = "+".join(item.strip("'\" ").partition(".")[0] for item in items)
    for key, word in brief.items():
        if len(word) > _LENGTH:
            brief[key] = f"{word[: _LENGTH // 2]}...{word[-_LENGTH // 3 :]}"
    return brief


def _most_telling(words: Mapping[str, str]) -> str:
    """The whole words that fit, in their own order, and a count of the others.

    The data come first. Then what was typed last is the likeliest to differ from another run.
    """
    data = [key for key in words if key in _DATA_KEYS]
    last_resort = [key for key in _LEAST_TELLING if key in words]
    settings = [key for key in reversed(list(words)) if key not in data + last_resort]
    chosen: list[str] = []
    for key in data + settings + last_resort:
        if not chosen or len(" ".join(words[each] for each in [*chosen, key])) <= _LENGTH:
            chosen.append(key)
    name = " ".join(word for key, word in words.items() if key in chosen)
    left_out = len(words) - len(chosen)
    return f"{name} (+{left_out})" if left_out else name


def description(notes: str | None, words: Sequence[str], result: str = "") -> str:
    """Markdown for MLflow: the user's notes, the result, and the command that repeats the run."""
    own = [word for word in words if not word.startswith(("hydra.", "tracking."))]
    lines = ["nsde-risk run"]
    for place, word in enumerate(own):
        if word.startswith(RECORD_WORD):  # only the words after this one are the user's
            lines = [f"nsde-risk rerun {word.removeprefix(RECORD_WORD)}"]
            own = own[place + 1 :]
            break
    for word in map(shlex.quote, own):  # a long line would push the rest of MLflow's page aside
        lines[-1:] = [f"{lines[-1]} {word}"] if len(lines[-1] + word) < 80 else [lines[-1], word]
    command = without_password(" \\\n  ".join(lines))
    blocks = [f"```text\n{text.rstrip()[:_BLOCK]}\n```" for text in (result, command) if text]
    return "\n\n".join(filter(None, [(notes or "")[:_BLOCK], *blocks]))
