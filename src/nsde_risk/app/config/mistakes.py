"""Plain messages for mistakes on the command line of ``run``, in place of Hydra's own."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from nsde_risk.app.config.space import SweepSpace
from nsde_risk.app.console import say
from nsde_risk.errors import InputError
from nsde_risk.learning.training_setup import SET_ELSEWHERE
from nsde_risk.study.search import SearchSettings
from nsde_risk.validation import closest, flatten, parameters

CONFIG_ERRORS = (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, TypeError)
"""What composing and reading a wrong config can raise."""

# A group takes the name of an option; this key takes the value that a user may give it instead.
_KEY_OF_GROUP = {
    "dataset": "dataset.paths",
    "factors": "factors.kinds",
    "secondary": "secondary.count",
    "horizons": "backtest.horizons",
}
_LISTS_THAT_DEFAULT_TO_NULL = ("backtest.underlyings",)
"""A composed config does not show that these keys take a list."""
_HINTS_ON_PLUGINS = {
    "launcher": "Launchers need the extra `joblib` or `slurm`.",
    "sweeper": "A search needs the extra `optuna`.",
}
_UNKNOWN_KEY = re.compile(r"Could not override '([\w.]+)'\.\s+To append to your")
_MESSAGE_LENGTH = 600
"""The most characters of a library's message that are shown."""


def refuse_slips(overrides: Sequence[str]) -> None:
    """Refuse likely mistakes that Hydra would answer with an error about its own internals."""
    for override in overrides:
        key, _, value = override.partition("=")
        if key.startswith("~") and not key.startswith("~hydra"):
            raise InputError(f"{key[1:]} cannot be deleted. Give it a value, or null.")
        if key == "experiment" and value.startswith("[") and "," in value:
            say(f"warning: {override} merges into one job. To compare them, drop [ ] and add -m.")
        if key == "engine":
            raise InputError(f"engine is not a key of `run`. Did you mean 'engines=[{value}]'?")
        is_list_or_number = re.match(r"\[|[\d,]+$", value)
        if key in _KEY_OF_GROUP and is_list_or_number:
            raise InputError(
                f"{key}= takes the name of an option. Did you mean '{_KEY_OF_GROUP[key]}={value}'?"
            )


def explain_several_values(space: SweepSpace, config: DictConfig) -> str:
    """Return the message for a command that gives a key several values, but is no sweep."""
    key = space.swept[0]
    if key in space.intervals:
        return f"{key} is an interval, which needs search=optuna."
    # A group would take a list too, but merge its options into one job.
    value = OmegaConf.select(config, key, default=None)
    is_list = key in _LISTS_THAT_DEFAULT_TO_NULL or OmegaConf.is_list(value)
    alternative = f", or write a list as '{key}=[a,b]'" if is_list else ""
    return f"{key} has several values. Add -m to sweep over them{alternative}."


@contextmanager
def explained_errors(hydra: Any) -> Iterator[None]:
    """Raise a wrong config's error as an ``InputError``, without the libraries' internals.

    Args:
        hydra: the initialised Hydra, which composes the default configs to list their keys.
    """
    try:
        yield
    except InputError:
        raise
    except CONFIG_ERRORS as error:
        raise InputError(_explain(error, hydra)) from error


def _explain(error: BaseException, hydra: Any) -> str:
    """Return the message for an error of Hydra, OmegaConf or YAML."""
    if isinstance(error, OverrideParseException):
        return (
            f"{error.override!r} is not a valid key=value. Put a value with spaces or special "
            "characters in quotes, as in \"key='a value'\"."
        )
    if isinstance(error, MissingConfigException):
        return _explain_missing_config(error)
    unknown_key = _UNKNOWN_KEY.match(str(error))
    if unknown_key:
        return _explain_unknown_key(unknown_key[1], hydra)
    cause = error if isinstance(error, OmegaConfBaseException) else error.__cause__
    if isinstance(cause, OmegaConfBaseException) and cause.full_key:
        return f"{cause.full_key}: {str(cause).splitlines()[0]}"
    return first_paragraph(error)


def _explain_missing_config(error: MissingConfigException) -> str:
    """Name the option that does not exist, those that do, and any extra that would bring it."""
    sentences = [f"There is no config {error.missing_cfg_file!r}."]
    if error.options:
        sentences.append(f"Choose from {', '.join(error.options)}.")
    for plugin, hint in _HINTS_ON_PLUGINS.items():
        if plugin in str(error.missing_cfg_file):
            sentences.append(hint)
    return " ".join(sentences)


def _explain_unknown_key(key: str, hydra: Any) -> str:
    """Say which choice of a group has the key, or else which key may have been meant."""
    if key.startswith("search."):
        known = [f"search.{name}" for name in parameters(SearchSettings)]
        return f"{key} needs search=optuna, whose keys are {', '.join(known)}."
    keys_by_dataset = {}
    for dataset in ("synthetic", "files", "synthetic_chains"):
        config = hydra.compose_config("config", [f"dataset={dataset}"], RunMode.RUN)
        keys = flatten(OmegaConf.to_container(config))  # type: ignore[arg-type]
        if key in keys:
            return f"{key} is a key of dataset={dataset} only."
        keys_by_dataset[dataset] = keys
    known = [*keys_by_dataset["files"], *keys_by_dataset["synthetic"]]
    likely = SET_ELSEWHERE.get(key) or closest(key, known)
    hint = f"Did you mean {likely}?" if likely else "`nsde-risk run --cfg job` lists them."
    return f"{key} is not a key. {hint}"


def first_paragraph(error: BaseException) -> str:
    """Return the start of an error's message on one line, or its class's name if it has none."""
    paragraph = str(error).strip().split("\n\n")[0]
    one_line = " ".join(paragraph.split())
    return one_line[:_MESSAGE_LENGTH] or type(error).__name__
