"""Write docs/reference/keys.md from the settings classes: ``python scripts/list_keys.py``.

Keys and defaults are those of composed jobs. Descriptions are the classes' docstrings, whose
``Attributes`` or ``Args`` must name every field that is a key.
"""

import inspect
import re
from dataclasses import dataclass, field
from pathlib import Path

from nsde_risk.app.cli.run import check
from nsde_risk.app.config.defaults import as_text
from nsde_risk.app.config.job import Job, Sources
from nsde_risk.app.config.options import CacheOptions, ReportOptions, RunOptions, RunTracking
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.factors.settings import FactorSettings
from nsde_risk.engines.registry import built_in, engine_names
from nsde_risk.engines.settings import AdaptiveSettings, DynamicsSettings
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.learning.training_setup import TrainerSettings, TrainingSetup
from nsde_risk.market.prepare.period import BacktestPeriod
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.market.synthetic import ChainSettings
from nsde_risk.study.backtest_settings import Additions, BacktestSettings
from nsde_risk.study.search import SearchSettings
from nsde_risk.validation import flatten, plain

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference" / "keys.md"
HEAD = """\
# Keys

The keys of `nsde-risk run`, at their defaults. [Configuration](configuration.md) says how to set
them, and `scripts/list_keys.py` writes this page.
"""
PRESETS = ("nsde_stable", "hs_iv")
"""Engines that are another's class with other defaults."""


@dataclass(frozen=True)
class Block:
    """The fields of ``settings`` as keys under ``prefix``, or under the keys in ``moved``."""

    prefix: str
    settings: type
    moved: dict[str, tuple[str, ...]] = field(default_factory=dict)


def sections() -> dict[str, list[Block]]:
    training_setup = {
        "network": ("network._target_",),
        "activation": ("network.activation",),
        "optimizer": tuple(f"optimizer.{k}" for k in ("_target_", "betas", "eps", "weight_decay")),
        "scheduler": ("optimizer.scheduler",),
        "callbacks": ("trainer.callbacks",),
    }
    adaptive_training_setup = tuple(
        f"dynamics.adaptive.{key}"
        for keys in training_setup.values()
        for key in keys
        if not key.startswith("trainer.")
    )
    factor_keys = {"secondary": ("secondary.count",), "decoder": ("factors._target_",)}
    engines = [name for name in engine_names() if name not in PRESETS]
    classes = [Block(f"engine.{name}.", built_in(name).engine) for name in engines]
    return {
        "All data": [Block("dataset.", BacktestPeriod), Block("dataset.", PrepareSettings)],
        "Files": [Block("dataset.", Sources), Block("dataset.", ReadSettings)],
        "Synthetic data": [Block("dataset.", ChainSettings)],
        "Model": [
            Block("", ModelSettings),
            Block("factors.", FactorSettings, factor_keys),
            Block("dynamics.", DynamicsSettings),
            Block("", TrainingSetup, training_setup),
            Block("trainer.", TrainerSettings),
        ],
        "Adaptive model": [
            Block("dynamics.adaptive.", AdaptiveSettings),
            Block("", ModelSettings, {"adaptive_training_setup": adaptive_training_setup}),
        ],
        "Backtest": [
            Block("", Job, {"book": ("backtest.book",)}),
            Block("backtest.", BacktestSettings),
            Block("backtest.", Additions),
        ],
        "Engines": [*classes, Block("engine.oracle.", every_engine().engines["oracle"].engine)],
        "Search": [Block("search.", SearchSettings)],
        "Where and how a job runs": [
            Block("", RunOptions),
            Block("tracking.", RunTracking),
            Block("cache.", CacheOptions),
            Block("report.", ReportOptions),
        ],
    }


def every_engine() -> Job:
    return check([f"engines=[{','.join({*engine_names(), 'oracle'})}]"])[0]


def defaults() -> dict[str, str | None]:
    """Each key's default, or None if it has no fixed one. The default job's values come last."""
    files = check(["dataset=files", "dataset.paths=[quotes.csv]"])[0]
    search = check(["search=optuna", "dataset=synthetic_chains", "dynamics.width=8,16"])[0]
    job, values = check([])[0], {}
    for tree in (files.parameters, search.parameters, every_engine().parameters, job.parameters):
        values |= flatten(tree)
    values |= flatten(plain(job.options))
    shown = {key: as_text(value) for key, value in values.items()}
    return shown | {"home": None, "dataset.paths": None}


def descriptions(settings: type) -> dict[tuple[str, ...], str]:
    """The entries of the docstrings of a class and its bases, by the fields that they name."""
    entries = {}
    for base in reversed(settings.__mro__):
        docstring = inspect.cleandoc(vars(base).get("__doc__") or "")
        for block in re.findall(r"^(?:Attributes|Args):\n((?: {4}.*\n?)+)", docstring, re.M):
            for names, text in re.findall(r"^ {4}(\w[\w, ]*): (.*(?:\n {8}.*)*)", block, re.M):
                text = " ".join(text.replace("``", "`").split())
                entries[tuple(names.split(", "))] = re.sub(r"\bNone\b", "null", text)
    return entries


def page() -> str:
    """The page. Raises ``LookupError`` if some key has no description."""
    values, lines = defaults(), [HEAD]
    left = {key for key in values if not re.fullmatch(r"engine\.\w+\._target_", key)}
    for title, blocks in sections().items():
        lines.append(f"## {title}\n")
        for block in blocks:
            for names, text in descriptions(block.settings).items():
                keys = [k for n in names for k in block.moved.get(n, (block.prefix + n,))]
                if keys := [key for key in keys if key in left]:
                    left -= set(keys)
                    lines.append(f"- {_words(keys, values)}: {text}")
        lines.append("")
        if title == "Engines":
            for name in PRESETS:
                left -= {key for key in left if key.startswith(f"engine.{name}.")}
                lines.append(_preset(name))
    if left:
        raise LookupError(f"No docstring describes {', '.join(sorted(left))}.")
    return "\n".join(lines)


def _words(keys: list[str], values: dict[str, str | None]) -> str:
    return ", ".join(f"`{k}`" if values[k] is None else f"`{k}={values[k]}`" for k in keys)


def _preset(name: str) -> str:
    spec = built_in(name)
    base = next(n for n in engine_names() if n not in PRESETS and built_in(n).engine is spec.engine)
    values = {key: as_text(value) for key, value in spec.arguments.items()}
    return f"`{name}` is `{base}` with {_words(list(values), values)}.\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
