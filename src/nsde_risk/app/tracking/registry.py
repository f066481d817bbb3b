"""MLflow's model registry: what a version says of itself, its address, and a sweep's alias."""

import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from nsde_risk.app.config.locations import without_password
from nsde_risk.app.tracking.store import MODEL_ARTIFACT, Store
from nsde_risk.errors import InputError

if TYPE_CHECKING:
    from mlflow.entities.model_registry import ModelVersion

logger = logging.getLogger(__name__)

ENGINE_TAG = "engine"
VARIANT_TAG = "variant"
WINNER_ALIAS = "champion"

_ADDRESS = re.compile(r"models:/(?P<name>[^/]+?)(?:/(?P<version>\d+|latest)|@(?P<alias>[\w-]+))")


@dataclass(frozen=True)
class ServedModel:
    """How a run's saved model is offered through MLflow.

    Attributes:
        engine: the one that it answers with by default.
        classes: by name, the dotted paths of the user's engines that it holds.
        tags: the tags of its version in the registry. With None it is not registered.
    """

    engine: str
    classes: Mapping[str, str] = field(default_factory=dict)
    tags: Mapping[str, str] | None = None


def register(store: Store, experiment: str, run_id: str, tags: Mapping[str, str]) -> None:
    """Make a run's logged model the next version under its experiment's name."""
    from mlflow.exceptions import MlflowException

    client = store.client
    # The registry refuses a name with either of these.
    name = experiment.replace("/", "-").replace(":", "-")
    source = f"{client.get_run(run_id).info.artifact_uri}/{MODEL_ARTIFACT}"
    try:
        with suppress(MlflowException):  # it exists already; any other cause shows below
            client.create_registered_model(name)
        client.create_model_version(name, source, run_id, dict(tags))
    except MlflowException as error:
        # A server may have no registry, or keep it from this user. The run is whole without.
        logger.warning("The model is logged, but not registered: %s", error.message)


def find_version(store: Store, address: str) -> "ModelVersion":
    """Return the version at ``models:/NAME/NUMBER``, ``.../latest`` or ``models:/NAME@ALIAS``."""
    from mlflow.exceptions import MlflowException

    match = _ADDRESS.fullmatch(address)
    if match is None:
        raise InputError(
            f"A registry address is models:/NAME/VERSION or models:/NAME@ALIAS, unlike {address}."
        )
    name = match["name"]
    with store.access():
        try:
            if "latest" in (match["version"], match["alias"]):
                versions = store.client.get_registered_model(name).latest_versions
            elif match["alias"]:
                versions = [store.client.get_model_version_by_alias(name, match["alias"])]
            else:
                versions = [store.client.get_model_version(name, match["version"])]
        except MlflowException as error:
            if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
                raise
            versions = []
    if not versions:
        raise InputError(
            f"The registry at {without_password(store.uri)} has no {address}. Check its name, "
            "and tracking.uri."
        )
    return max(versions, key=lambda version: int(version.version))


def alias_winner(store: Store, run_ids: Sequence[str], engine: str) -> str | None:
    """Give the winner's alias to the first of these runs whose version answers with ``engine``.

    Returns:
        The alias's address, or None if there is no such version.
    """
    from mlflow.exceptions import MlflowException

    with store.access():
        try:
            for run_id in run_ids:
                for version in store.client.search_model_versions(f"run_id = '{run_id}'"):
                    if version.tags.get(ENGINE_TAG) == engine:
                        name = version.name
                        store.client.set_registered_model_alias(name, WINNER_ALIAS, version.version)
                        return f"models:/{name}@{WINNER_ALIAS}"
        except MlflowException as error:
            logger.warning("The winner has no alias in the registry: %s", error.message)
    return None
