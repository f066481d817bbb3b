"""The keys that choose the factors, and what a user's own decoder must do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from nsde_risk.errors import InputError
from nsde_risk.learning.training_setup import Part, read_part
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.validation import build, plain_settings, refuse_unknown

KINDS = ("statistical", "dynamic", "static")
"""The built-in ways to choose a primary factor, which ``decode_factors`` describes."""
MAX_PRIMARY = 6
"""The most primary factors that a model may have."""
_KEYS = ("kinds", "secondary", "seed", "liquid_delta")
"""Any other key beside ``factors._target_`` is an argument of that class."""


class Decoder(Protocol):
    """A user's own choice of the primary factors. Only its result is saved."""

    def directions(self, prices: Floats, lattice: Lattice) -> Floats:
        """Return how each factor moves the nodes, as (d, N) rows to be orthonormalised in order.

        Args:
            prices: (T, N) the training days' normalised calls, less their mean and over their
                mean vega. So their unit is about that of volatility.
        """


@dataclass(frozen=True)
class FactorSettings:
    """The factors of the paper's model.

    Attributes:
        kinds: the primary factors in order, from ``statistical``, ``dynamic`` and ``static``.
        secondary: the number of secondary factors.
        seed: of the search for static factors; apart from the job's, so that seeds share factors.
        liquid_delta: decode on the nodes whose out-of-the-money option has at least this mean
            delta. The other nodes follow by regression.
        decoder: your own class, in place of ``kinds``. Its arguments are keys beside it.
    """

    kinds: tuple[str, ...] = ("statistical", "static")
    secondary: int = 13
    seed: int = 0
    liquid_delta: float = 0.0
    decoder: Part | None = None

    def __post_init__(self) -> None:
        if not 1 <= len(self.kinds) <= MAX_PRIMARY or not set(self.kinds) <= set(KINDS):
            raise InputError(
                f"factors.kinds must list 1 to {MAX_PRIMARY} of {', '.join(KINDS)}, "
                f"not {list(self.kinds)}."
            )
        if self.secondary < 0:
            raise InputError(f"secondary.count must be 0 or more, not {self.secondary}.")
        if self.seed < 0:
            raise InputError(f"factors.seed must be 0 or more, not {self.seed}.")
        if not 0 <= self.liquid_delta < 0.5:
            raise InputError(
                f"factors.liquid_delta must lie from 0 to below 0.5, not {self.liquid_delta}."
            )

    def config(self) -> dict[str, Any]:
        """Return the keys of the group ``factors``. The secondary count has a group of its own."""
        keys = {"kinds": list(self.kinds), "seed": self.seed, "liquid_delta": self.liquid_delta}
        if self.decoder is None:
            return keys | {"_target_": None}
        return keys | {"_target_": self.decoder.target, **plain_settings(self.decoder.arguments)}


def read_factor_settings(
    keys: Mapping[str, Any], module_dirs: Sequence[Path] = ()
) -> FactorSettings:
    """Build the settings from the keys of ``factors`` and ``secondary``; any may be absent.

    Args:
        module_dirs: where else to look for the module of a user's decoder.
    """
    settings_keys = {key: value for key, value in keys.items() if key in _KEYS}
    decoder_keys = {key: value for key, value in keys.items() if key not in _KEYS}
    settings = build(FactorSettings, settings_keys, "factors.")
    if decoder_keys.get("_target_") is None:
        refuse_unknown(decoder_keys, ["_target_", *_KEYS], "factors.")
        return settings
    decoder = read_part(decoder_keys, "factors", module_dirs)
    if not callable(getattr(decoder.build("factors"), "directions", None)):
        raise InputError(f"factors: {decoder.kind.__name__} is not a decoder: it lacks directions.")
    # The keys that a decoder replaces get fixed values, so that they leave it the same learner.
    return replace(settings, kinds=FactorSettings.kinds, seed=FactorSettings.seed, decoder=decoder)
