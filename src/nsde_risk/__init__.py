"""Risk of option books with arbitrage-free neural-SDE market models.

The names of ``nsde_risk.api`` are here too, and load on first use so that the import is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nsde_risk.api import *  # noqa: F403

__all__ = [  # noqa: F405
    "InputError",
    "NumericalError",
    "fit",
    "hedge",
    "inspect",
    "load_model",
    "market_sde",
    "repair",
    "run_backtest",
    "save_model",
    "simulate",
    "simulate_arrays",
    "synthetic_market",
    "value_at_risk",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("nsde_risk.api"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
