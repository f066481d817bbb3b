"""Settings as MLflow's parameters, and the values of those that an older run did not have."""

import json
from collections.abc import Mapping
from functools import cache
from typing import Any

from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.registry import built_in, engine_names
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.market.synthetic import SyntheticSettings
from nsde_risk.store.old_formats import as_stored
from nsde_risk.study.backtest_settings import Additions, BacktestSettings
from nsde_risk.validation import flatten, plain_settings


def as_text(value: Any) -> str:
    """Return a value as it is written on the command line, such as ``[1,5]`` or ``null``."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(as_text, value))}]"
    return json.dumps(value) if isinstance(value, bool | None) else str(value)


def with_defaults(params: Mapping[str, str]) -> dict[str, str]:
    """Return a run's parameters, with the keys that its release lacked at their defaults.

    An older run then compares as equal to a newer one with the same settings.
    """
    engines = tuple(
        name
        for name in engine_names()
        if params.get(f"engine.{name}._target_", "").startswith("nsde_risk.")
    )
    return _defaults(reads_files="dataset.paths" in params, engines=engines) | dict(params)


@cache
def _defaults(reads_files: bool, engines: tuple[str, ...]) -> dict[str, str]:
    """Return the default parameters of a run with this kind of data and these built-in engines."""
    source = ReadSettings() if reads_files else SyntheticSettings()
    model = ModelSettings()
    tree = model.config() | {
        "factors": model.factors.config(),
        "dataset": plain_settings(PrepareSettings()) | plain_settings(source),
        "backtest": plain_settings(BacktestSettings()) | plain_settings(Additions()),
        "engine": {
            name: plain_settings(built_in(name).all_arguments) | as_stored(name, {})
            for name in engines
        },
    }
    return {key: as_text(value) for key, value in flatten(tree).items()}
