"""The product's jobs as functions on data frames, with no Hydra or MLflow.

Each loads on first use, so that ``var`` does not wait for the libraries of a backtest.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nsde_risk.errors import InputError, NumericalError

if TYPE_CHECKING:
    from nsde_risk.api.book import hedge, value_at_risk
    from nsde_risk.api.inspection import inspect
    from nsde_risk.api.paths import simulate, simulate_arrays
    from nsde_risk.api.quotes import repair, synthetic_market
    from nsde_risk.api.sde import market_sde
    from nsde_risk.api.study import fit, run_backtest
    from nsde_risk.store.model import load_model, save_model

__all__ = [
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
_NAMES_BY_MODULE = {
    "api.book": ("hedge", "value_at_risk"),
    "api.inspection": ("inspect",),
    "api.paths": ("simulate", "simulate_arrays"),
    "api.quotes": ("repair", "synthetic_market"),
    "api.sde": ("market_sde",),
    "api.study": ("fit", "run_backtest"),
    "store.model": ("load_model", "save_model"),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(f"nsde_risk.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
