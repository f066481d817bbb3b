"""The product's jobs as functions on data frames, with no Hydra or MLflow."""

from nsde_risk.api.book import hedge, value_at_risk
from nsde_risk.api.inspection import inspect
from nsde_risk.api.paths import simulate
from nsde_risk.api.quotes import repair, synthetic_market
from nsde_risk.api.sde import market_sde
from nsde_risk.api.study import fit, run_backtest
from nsde_risk.errors import InputError, NumericalError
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
    "synthetic_market",
    "value_at_risk",
]
