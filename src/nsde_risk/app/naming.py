"""A run's name and description, from its command line."""

import re
import shlex
from collections.abc import Sequence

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
_LENGTH = 48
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

    The seed comes last, and is never cut.
    """
    values = typed_values(overrides)
    keys = [key for key in values if key in swept] or [
        key for key in values if re.split(r"[./]", key)[0] not in _NOT_IN_NAMES
    ]
    short = {key: key.rpartition(".")[2] for key in keys}
    for key, last in list(short.items()):
        if last == "seed" or sum(other.rpartition(".")[2] == last for other in keys) > 1:
            short[key] = key
    words = [
        values[key] if key in _GROUPS_THAT_SPEAK else f"{short[key]}={values[key]}"
        for key in keys
        if key != "seed"
    ]
    name = " ".join(words)
    if len(name) > _LENGTH:  # what was typed last is the likeliest to differ
        name = f"{name[: _LENGTH // 3]}...{name[-2 * _LENGTH // 3 :]}"
    seed = f"seed={values['seed']}" if "seed" in keys else ""
    return f"{name} {seed}".strip() or "default"


def description(notes: str | None, words: Sequence[str], result: str = "") -> str:
    """Markdown for MLflow: the user's notes, the result, and the command that repeats the run."""
    own = [word for word in words if not word.startswith(("hydra.", "tracking."))]
    lines = ["nsde-risk run"]
    for word in map(shlex.quote, own):  # a long line would push the rest of MLflow's page aside
        lines[-1:] = [f"{lines[-1]} {word}"] if len(lines[-1] + word) < 80 else [lines[-1], word]
    command = without_password(" \\\n  ".join(lines))
    blocks = [f"```text\n{text.rstrip()[:_BLOCK]}\n```" for text in (result, command) if text]
    return "\n\n".join(filter(None, [(notes or "")[:_BLOCK], *blocks]))
