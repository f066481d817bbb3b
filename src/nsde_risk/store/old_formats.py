"""The adapters for formats 1 and 2. Nothing else in the package knows how they differ.

Both held the paper's model and the adaptive networks together. Format 1 also lacks calendars and
quotes, and its adaptive networks only scale the index's volatility.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from nsde_risk.engines.activity import FEATURES, Activity
from nsde_risk.engines.adaptive import AdaptiveSde
from nsde_risk.engines.adaptive.coefficients import OUTPUTS
from nsde_risk.engines.adaptive.filters import AdaptiveFilters, lagged, recent_covariances
from nsde_risk.engines.adaptive.networks import AdaptiveNetworks
from nsde_risk.engines.adaptive.parameters import AdaptiveParameters
from nsde_risk.engines.adaptive.sde import AdaptiveDynamics
from nsde_risk.engines.learners import ADAPTIVE, PAPER
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.protocols import Learned
from nsde_risk.engines.registry import built_in, engine_names
from nsde_risk.engines.schedule.days import MoveSizes
from nsde_risk.engines.settings import AdaptiveSettings
from nsde_risk.learning.network import Network
from nsde_risk.learning.state import LearnedState, checked_array
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.store.day_markets import Arrays, unpack_days
from nsde_risk.store.saved import SavedModel, Unrestored
from nsde_risk.store.shared_parts import lattice_state, unpack_histories, unpack_settings

_OLD_ADAPTIVE_ARGUMENTS = {"standardise": False, "moment": 2.0, "closures": "long"}
"""What the adaptive engine did before it had these arguments. Its networks were trained on weekends
as they came, so sizing those again would count them twice. A long closure it did understate."""
_FORMAT_1_MEMBERS = "format_1_members"
"""The one entry in the state of format 1's networks, which a model keeps if it is saved again."""
_FORMAT_1_SETTINGS = AdaptiveSettings(factors=16, joint=True)
"""The settings that give the adaptive engine's filters as they were in format 1."""
_INPUT_REACH = 3
"""A network of format 1 sees its inputs clipped to this many of their training spreads, since it
knows nothing about markets far from those that it was trained on."""


def unpack_old(manifest: Mapping[str, Any], arrays: Arrays) -> SavedModel:
    """Rebuild a model of format 1 or 2, by rewriting its parts as the states of format 3.

    Raises:
        KeyError, TypeError, ValueError: a part is missing, or does not fit the others.
    """
    histories = unpack_histories(manifest, arrays)
    if manifest["format_version"] == 2:
        histories = unpack_days(manifest, arrays, histories)
    paper = cast(MarketModel, restore_learned(PAPER, _paper_state(manifest, arrays)))
    if not set(paper.underlyings) <= histories.keys():
        raise ValueError("it lacks the history of an underlying")
    adaptive = restore_learned(ADAPTIVE, _adaptive_state(manifest, arrays))
    return SavedModel(
        histories=histories,
        learned={PAPER: paper, ADAPTIVE: adaptive},
        train_end=paper.train_end,
        trained_on=paper.underlyings,
        engines={
            name: as_stored(name, arguments) for name, arguments in manifest["engines"].items()
        },
        **unpack_settings(manifest),
    )


def restore_learned(name: str, state: LearnedState) -> Learned:
    """Rebuild what the learner ``name`` has learned, from its state in a model of any format.

    The state of a user's own learner is kept as it is, until its engine is supplied.
    """
    if name == ADAPTIVE and _FORMAT_1_MEMBERS in state:
        return _Format1Networks.from_state(state)
    learner = built_in(name).learner(ModelSettings()) if name in engine_names() else None
    return Unrestored(state) if learner is None else learner.restore(state)


def as_stored(name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored engine's arguments, with what it did for those that did not exist yet."""
    if name in engine_names() and built_in(name).engine is AdaptiveSde:
        return _OLD_ADAPTIVE_ARGUMENTS | dict(arguments)
    return dict(arguments)


def _paper_state(manifest: Mapping[str, Any], arrays: Arrays) -> LearnedState:
    """Gather the paper's model, as ``MarketModel.from_state`` takes it."""

    def group(prefix: str, *keys: str) -> dict[str, Any]:
        return {key: arrays[f"{prefix}.{key}"] for key in keys}

    networks = [
        {"name": entry["name"], **_network_state(arrays, number, entry)}
        for number, entry in enumerate(manifest["networks"])
    ]
    return {
        "lattice": lattice_state(manifest, arrays),
        "factors": {
            "kinds": manifest["kinds"],
            "liquid": None,
            **group("factors", "vega", "mean", "basis"),
        },
        "polytope": group("polytope", "normals", "offsets", "centre"),
        "kappa": manifest["kappa"],
        "margin": manifest["margin"],
        "networks": networks,
        "index_drift": manifest["index_drift"],
        "secondary": group("secondary", "intercept", "persistence", "scale"),
        "train_end": manifest["train_end"],
        "inputs": {"factors": True, "formulas": []},
    }


def _adaptive_state(manifest: Mapping[str, Any], arrays: Arrays) -> LearnedState:
    """Gather the adaptive networks, which are numbered on from the paper's."""
    members = [
        _network_state(arrays, number, entry)
        for number, entry in enumerate(manifest["ensemble"], start=len(manifest["networks"]))
    ]
    if manifest.get("adaptive") is None:
        return {_FORMAT_1_MEMBERS: members}
    return {"settings": manifest["adaptive"], "members": members}


def _network_state(arrays: Arrays, number: int, entry: Mapping[str, Any]) -> dict[str, Any]:
    """Gather the arrays of the network with this number, as ``Network.from_state`` takes them."""
    key = f"networks.{number}"
    program = None
    if "steps" in entry:
        constants = []
        for k, axes in enumerate(entry["constants"]):
            any_shape = [None] * axes
            constant = arrays[f"{key}.constant.{k}"]
            constants.append(checked_array(constant, key, *any_shape, dtype=np.float32))
        program = {"steps": entry["steps"], "constants": constants}
    scales = ("centre", "spread", "drift_scale", "noise_scale")
    return {
        "weights": [arrays[f"{key}.weight.{layer}"] for layer in range(entry["layers"])],
        "biases": [arrays[f"{key}.bias.{layer}"] for layer in range(entry["layers"])],
        **{name: arrays[f"{key}.{name}"] for name in scales},
        "program": program,
    }


@dataclass(frozen=True, eq=False)
class _Format1Networks(AdaptiveNetworks):
    """The adaptive networks of format 1.

    They multiply the index's volatility, and leave the other coefficients to the filters.
    """

    @classmethod
    def from_state(cls, state: LearnedState) -> Self:
        """Rebuild the networks, or raise ``ValueError`` if their sizes are not format 1's."""
        members = tuple(Network.from_state(member) for member in state[_FORMAT_1_MEMBERS])
        if any(member.sizes != (FEATURES, 0, 1) for member in members):
            raise ValueError("an adaptive network has the wrong number of inputs or outputs")
        return cls(_FORMAT_1_SETTINGS, members)

    def state(self) -> LearnedState:
        """Return the networks under the key by which ``restore_learned`` knows them again."""
        return {_FORMAT_1_MEMBERS: [member.state() for member in self.members]}

    def sde(
        self, history: SurfaceHistory, parameters: AdaptiveParameters, sizes: MoveSizes
    ) -> AdaptiveDynamics:
        """Return the adaptive SDE on the last day of ``history``, as format 1 defined it.

        The networks act through the index's volatility relative to implied. So the corrections
        that later networks give are all zero.
        """

        def relative_volatility(state: Activity) -> Floats:
            relative = state.realised_ratio**parameters.response
            if parameters.network_weight:
                relative *= self._volatility_multiple(state) ** parameters.network_weight
            return relative

        activity, z = Activity.of(history)
        relative = relative_volatility(activity) * sizes.until_tomorrow
        filtered = AdaptiveFilters.of(history, activity, z, relative, parameters, self.settings)
        filtered = self._with_one_reversal(filtered, parameters)
        drift = np.zeros(filtered.reversal.shape)
        outputs = np.zeros((*drift.shape, OUTPUTS))
        uncorrected = replace(parameters, network_weight=0.0)
        return AdaptiveDynamics.corrected(
            history, activity, relative_volatility, filtered, outputs, drift, uncorrected, sizes
        )

    def _with_one_reversal(
        self, filtered: AdaptiveFilters, parameters: AdaptiveParameters
    ) -> AdaptiveFilters:
        """Return the filters with today's reversal on every past day, as format 1 had them."""
        reversal = np.tile(filtered.reversal[-1], (len(filtered.reversal), 1))
        scores = filtered.factors.scores
        errors = scores - (reversal * lagged(scores))[:-1]
        covariances = recent_covariances(errors, parameters.covariance_decay, self.settings.joint)
        return replace(filtered, reversal=reversal, errors=errors, covariances=covariances)

    def _volatility_multiple(self, activity: Activity) -> Floats:
        """Return the (T,) multiples of the index's volatility: the networks' geometric mean."""
        sum_of_logs = np.zeros(len(activity.log_atm))
        for network in self.members:
            reach = _INPUT_REACH * network.spread
            inputs = np.clip(activity.features, network.centre - reach, network.centre + reach)
            _, diffusion = network(inputs)
            sum_of_logs += np.log(diffusion[:, 0, 0] / network.noise_scale[0])
        return np.exp(sum_of_logs / len(self.members))
