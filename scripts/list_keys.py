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
from nsde_risk.validation import flatten, plain_settings

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference" / "keys.md"
HEAD = """\
# Keys

The keys of `nsde-risk run`, at their defaults. [Configuration](configuration.md) says how to set
them, and `scripts/list_keys.py` writes this page.
"""
PRESETS = ("nsde_stable", "hs_iv")
"""These engines are the class of another engine, with other defaults."""
FIELDS_SECTION = re.compile(r"^(?:Attributes|Args):\n((?: {4}.*\n?)+)", re.MULTILINE)
"""The indented body of a docstring's ``Attributes`` or ``Args``."""
FIELDS_ENTRY = re.compile(r"^ {4}(\w[\w, ]*): (.*(?:\n {8}.*)*)", re.MULTILINE)
"""An entry of that body: one or more names, and their description with its continuation lines."""


@dataclass(frozen=True)
class Block:
    """A settings class whose fields are keys.

    Attributes:
        prefix: what comes before a field's name in its key, such as ``dataset.``.
        moved: the whole keys of each field that does not follow that rule.
    """

    prefix: str
    settings: type
    moved: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def keys_for(self, field_names: tuple[str, ...]) -> list[str]:
        """Return the keys through which these fields would be set."""
        keys: list[str] = []
        for name in field_names:
            keys.extend(self.moved.get(name, (self.prefix + name,)))
        return keys


def sections() -> dict[str, list[Block]]:
    """Return the blocks of each section of the page, by its title and in the page's order."""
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
    engine_blocks = [Block(f"engine.{name}.", built_in(name).engine) for name in engines]
    oracle = every_engine().engines["oracle"].engine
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
        "Engines": [*engine_blocks, Block("engine.oracle.", oracle)],
        "Search": [Block("search.", SearchSettings)],
        "Where and how a job runs": [
            Block("", RunOptions),
            Block("tracking.", RunTracking),
            Block("cache.", CacheOptions),
            Block("report.", ReportOptions),
        ],
    }


def every_engine() -> Job:
    """Return a job that lists every built-in engine and the oracle, and so has all their keys."""
    names = ",".join({*engine_names(), "oracle"})
    return check([f"engines=[{names}]"])[0]


def defaults() -> dict[str, str | None]:
    """Return each key's default as text, or None if it has no fixed one."""
    files_job = check(["dataset=files", "dataset.paths=[quotes.csv]"])[0]
    search_job = check(["search=optuna", "dataset=synthetic_chains", "dynamics.width=8,16"])[0]
    default_job = check([])[0]
    values = {}
    # The default job comes last, so that its values prevail where the jobs share a key.
    for job in (files_job, search_job, every_engine(), default_job):
        values |= flatten(job.parameters)
    values |= flatten(plain_settings(default_job.options))
    texts = {key: as_text(value) for key, value in values.items()}
    return texts | {"home": None, "dataset.paths": None}


def descriptions(settings: type) -> dict[tuple[str, ...], str]:
    """Return the entries of the docstrings of a class and its bases, by the fields they name."""
    entries = {}
    for base in reversed(settings.__mro__):
        docstring = inspect.cleandoc(vars(base).get("__doc__") or "")
        for section in FIELDS_SECTION.findall(docstring):
            for names, text in FIELDS_ENTRY.findall(section):
                field_names = tuple(names.split(", "))
                markdown = " ".join(text.replace("``", "`").split())
                entries[field_names] = re.sub(r"\bNone\b", "null", markdown)
    return entries


def page() -> str:
    """Return the page as Markdown.

    Raises:
        LookupError: if some key has no description.
    """
    values = defaults()
    undescribed = {key for key in values if not re.fullmatch(r"engine\.\w+\._target_", key)}
    lines = [HEAD]
    for title, blocks in sections().items():
        lines.append(f"## {title}\n")
        for block in blocks:
            for field_names, text in descriptions(block.settings).items():
                keys = [key for key in block.keys_for(field_names) if key in undescribed]
                if keys:
                    undescribed -= set(keys)
                    lines.append(f"- {_with_defaults(keys, values)}: {text}")
        lines.append("")
        if title == "Engines":
            for name in PRESETS:
                undescribed -= {key for key in undescribed if key.startswith(f"engine.{name}.")}
                lines.append(_describe_preset(name))
    if undescribed:
        raise LookupError(f"No docstring describes {', '.join(sorted(undescribed))}.")
    return "\n".join(lines)


def _with_defaults(keys: list[str], values: dict[str, str | None]) -> str:
    """Return the keys as ``key=default`` in Markdown. One with no fixed default stands alone."""
    words = [key if values[key] is None else f"{key}={values[key]}" for key in keys]
    return ", ".join(f"`{word}`" for word in words)


def _describe_preset(name: str) -> str:
    """Return a sentence that says which engine a preset is, and with which arguments."""
    preset = built_in(name)
    engines = [engine for engine in engine_names() if engine not in PRESETS]
    base = next(engine for engine in engines if built_in(engine).engine is preset.engine)
    values = {key: as_text(value) for key, value in preset.arguments.items()}
    return f"`{name}` is `{base}` with {_with_defaults(list(values), values)}.\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
