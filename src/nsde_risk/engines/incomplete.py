"""The adapter for scenarios of a user's own class that leave out the members which may be None."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from nsde_risk.engines.protocols import Scenarios
from nsde_risk.numerics.arrays import Dates, Floats, Ints
from nsde_risk.pricing.surface import Surfaces

_OPTIONAL = ("surfaces", "dates", "origins")


@dataclass(frozen=True, eq=False)
class _Completed:
    log_return: Floats
    flags: Mapping[str, float]
    price_calls: Callable[[Floats, Floats], Floats]
    surfaces: Surfaces | None = None
    dates: Dates | None = None
    origins: Ints | None = None

    def calls(self, tau: Floats, m: Floats) -> Floats:
        return self.price_calls(tau, m)


def complete(scenarios: Scenarios) -> Scenarios:
    """The same scenarios with every member of the protocol, so that no caller need look for one."""
    given = {name: getattr(scenarios, name) for name in _OPTIONAL if hasattr(scenarios, name)}
    if len(given) == len(_OPTIONAL):
        return scenarios
    return _Completed(scenarios.log_return, scenarios.flags, scenarios.calls, **given)
