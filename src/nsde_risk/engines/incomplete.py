"""The adapter for scenarios of a user's own class that leave out the members which may be None."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from nsde_risk.engines.protocols import Scenarios
from nsde_risk.numerics.arrays import Dates, Floats, Ints
from nsde_risk.pricing.surface import Surfaces

_OPTIONAL_MEMBERS = ("surfaces", "dates", "origins")


@dataclass(frozen=True, eq=False)
class _CompletedScenarios:
    """A user's scenarios, with None for each optional member that they lack."""

    log_return: Floats
    flags: Mapping[str, float]
    price_calls: Callable[[Floats, Floats], Floats]
    surfaces: Surfaces | None = None
    dates: Dates | None = None
    origins: Ints | None = None

    def calls(self, tau: Floats, m: Floats) -> Floats:
        """Return the (C, M) prices that the user's own scenarios give."""
        return self.price_calls(tau, m)


def complete(scenarios: Scenarios) -> Scenarios:
    """Return the same scenarios with every member of the protocol, so no caller need check."""
    present = {
        name: getattr(scenarios, name) for name in _OPTIONAL_MEMBERS if hasattr(scenarios, name)
    }
    if len(present) == len(_OPTIONAL_MEMBERS):
        return scenarios
    return _CompletedScenarios(scenarios.log_return, scenarios.flags, scenarios.calls, **present)
