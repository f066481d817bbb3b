"""Finished runs, grouped into configurations that differ in more than the seed."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from nsde_risk.app.config.defaults import with_defaults
from nsde_risk.app.tracking.store import CODE_TAG, DATA_TAG, OWN_CODE_TAG, WINDOW_TAG, place_of

if TYPE_CHECKING:
    from mlflow.entities import Run

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Result:
    """What a finished run left in the store. ``place`` orders the variants."""

    params: Mapping[str, str]
    metrics: Mapping[str, float]
    tags: Mapping[str, str]
    id: str = ""
    place: tuple[int, ...] = ()

    @classmethod
    def of(cls, run: "Run", choice: int = 0) -> Self:
        """``choice`` is the run's position in a list that the user gave.

        The user's own code counts as a parameter, ``source``, so an edit makes another variant.
        """
        data = run.data
        params = dict(data.params)
        if OWN_CODE_TAG in data.tags:
            params["source"] = data.tags[OWN_CODE_TAG][:8]
        return cls(params, data.metrics, data.tags, run.info.run_id, (choice, *place_of(run)))


def identity_of(result: Result) -> dict[str, str]:
    """The settings and data of a run, without its seed."""
    params = {
        key: value for key, value in sorted(with_defaults(result.params).items()) if key != "seed"
    }
    return params | {"data": result.tags.get(DATA_TAG, "")[:8]}


def group_runs(results: Iterable[Result]) -> list[list[Result]]:
    """The seeds of each configuration, from runs given oldest first."""
    groups: dict[tuple[tuple[str, str], ...], dict[str | None, Result]] = {}
    for result in results:
        identity = identity_of(result)
        identity.pop("dataset.paths", None)  # the same quotes may be reached by another path
        # A rerun replaces its earlier self: counted twice, it would shrink the spread.
        by_seed = groups.setdefault(tuple(identity.items()), {})
        by_seed[result.params.get("seed")] = result
    return [list(by_seed.values()) for by_seed in groups.values()]


def differing(identities: Sequence[Mapping[str, str]]) -> list[str]:
    """A key that some runs lack, such as an unused engine's, shows only if nothing else differs."""
    keys = sorted({key for identity in identities for key in identity})
    shown = [k for k in keys if len({i[k] for i in identities if k in i}) > 1]
    if len({tuple(i.get(k) for k in shown) for i in identities}) == len(identities):
        return shown
    return [k for k in keys if len({i.get(k) for i in identities}) > 1]


def warn_of_differences(results: Sequence[Result], pooled: bool = False) -> None:
    """A verdict is ``pooled``: it pairs runs within each data set, so only the code matters."""

    def distinct(tag: str) -> list[str]:
        return sorted({result.tags[tag] for result in results if tag in result.tags})

    if len(distinct(DATA_TAG)) > 1 and not pooled:
        logger.warning("These runs used different data, so their metrics are not like for like.")
    if len(windows := distinct(WINDOW_TAG)) > 1 and not pooled:
        logger.warning("These runs have different test windows: %s.", "; ".join(windows))
    if len(distinct(CODE_TAG)) > 1:
        logger.warning("These runs used different versions of the code.")
