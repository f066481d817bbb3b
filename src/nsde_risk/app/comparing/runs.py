"""Finished runs, grouped into configurations that differ in more than the seed."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from nsde_risk.app.config.defaults import with_defaults
from nsde_risk.app.tracking.store import (
    CODE_TAG,
    DATA_TAG,
    OWN_CODE_TAG,
    WINDOW_TAG,
    launch_order,
    short_digest,
)

if TYPE_CHECKING:
    from mlflow.entities import Run

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FinishedRun:
    """What a finished run left in the store.

    Attributes:
        order: a key that sorts the runs for a verdict, in which the first variant is the reference.
    """

    params: Mapping[str, str]
    metrics: Mapping[str, float]
    tags: Mapping[str, str]
    id: str = ""
    order: tuple[int, ...] = ()

    @classmethod
    def from_mlflow(cls, run: "Run", position: int = 0) -> Self:
        """Return what a comparison needs of an MLflow run.

        The user's own code counts as a parameter, ``source``, so an edit makes another variant.

        Args:
            position: the run's place in a list that the user gave, which outranks its age.
        """
        data = run.data
        params = dict(data.params)
        if OWN_CODE_TAG in data.tags:
            params["source"] = short_digest(data.tags[OWN_CODE_TAG])
        order = (position, *launch_order(run))
        return cls(params, data.metrics, data.tags, run.info.run_id, order)

    def has_metrics_of(self, kind: str) -> bool:
        """Tell whether the run has any metric under ``kind/``, as that of a kind of backtest."""
        return any(name.startswith(f"{kind}/") for name in self.metrics)


def run_identity(run: FinishedRun) -> dict[str, str]:
    """Return a run's settings without its seed, and as ``data`` the start of its fingerprint."""
    identity = dict(sorted(with_defaults(run.params).items()))
    identity.pop("seed", None)
    identity["data"] = short_digest(run.tags.get(DATA_TAG, ""))
    return identity


def group_runs(runs: Iterable[FinishedRun]) -> list[list[FinishedRun]]:
    """Return each configuration's runs, one for each seed. ``runs`` must come oldest first."""
    groups: dict[tuple[tuple[str, str], ...], dict[str | None, FinishedRun]] = {}
    for run in runs:
        identity = run_identity(run)
        identity.pop("dataset.paths", None)  # the same quotes may be reached by another path
        # A rerun replaces its earlier self: counted twice, it would shrink the spread.
        by_seed = groups.setdefault(tuple(identity.items()), {})
        by_seed[run.params.get("seed")] = run
    return [list(by_seed.values()) for by_seed in groups.values()]


def distinguishing_keys(identities: Sequence[Mapping[str, str]]) -> list[str]:
    """Return the keys that tell configurations apart, in alphabetical order.

    A key that differs only in that some lack it, such as an unused engine's, is left out if the
    other keys are enough.
    """
    keys = sorted({key for identity in identities for key in identity})
    values = {key: {identity.get(key) for identity in identities} for key in keys}
    with_several_values = [key for key in keys if len(values[key] - {None}) > 1]
    if count_distinct(identities, with_several_values) == len(identities):
        return with_several_values
    return [key for key in keys if len(values[key]) > 1]


def count_distinct(settings: Sequence[Mapping[str, str]], keys: Sequence[str]) -> int:
    """Count the different combinations of values that the settings have for ``keys``."""
    return len({tuple(each.get(key) for key in keys) for each in settings})


def warn_of_different_data(runs: Sequence[FinishedRun]) -> None:
    """Warn if the runs' data or test windows differ.

    A verdict needs no such warning, since it pairs runs only within each data set.
    """
    if len(_tag_values(runs, DATA_TAG)) > 1:
        logger.warning("These runs used different data, so their metrics are not like for like.")
    windows = _tag_values(runs, WINDOW_TAG)
    if len(windows) > 1:
        logger.warning("These runs have different test windows: %s.", "; ".join(windows))


def warn_of_different_code(runs: Sequence[FinishedRun]) -> None:
    """Warn if the runs differ in the product's code or in the versions of its libraries."""
    if len(_tag_values(runs, CODE_TAG)) > 1:
        logger.warning("These runs used different versions of the code.")


def _tag_values(runs: Sequence[FinishedRun], tag: str) -> list[str]:
    return sorted({run.tags[tag] for run in runs if tag in run.tags})
