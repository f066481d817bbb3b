"""``nsde-risk compare``: finished runs side by side, by the parameters that differ."""

import logging
import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from nsde_risk.app.config.locations import Locations
from nsde_risk.app.config.words import parse_words
from nsde_risk.app.console import logging_to, render
from nsde_risk.app.folder import run_ids, write_text
from nsde_risk.app.tracking.store import CODE_TAG, DATA_TAG, WINDOW_TAG, Store
from nsde_risk.errors import InputError
from nsde_risk.tables.text import guard_formula
from nsde_risk.validation import build

logger = logging.getLogger(__name__)

_FACTOR_METRICS = ("factors/mape", "factors/pda", "factors/psas")
_BACKTEST_METRICS = ("coverage_mean", "kupiec_fail_upper", "pinball_ratio", "trough_to_peak")
_BACKTEST_NAME = re.compile(r"backtest/(.+)/([^/]+)/h(\d+)/(var|es)([\d.]+)/([^/]+)")
_CASE_COLUMNS = ("underlying", "engine", "horizon", "level")
_FORMAT_OF_SUFFIX = {".csv": "csv", ".md": "markdown", ".tex": "latex"}
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"[": "{[}", "]": "{]}", "<": "$<$", ">": "$>$", "|": r"\textbar{}", "±": r"$\pm$"},
}


@dataclass(frozen=True, kw_only=True)
class Request(Locations):
    runs: tuple[str, ...] = ()
    last: int | None = None
    metrics: tuple[str, ...] = ()
    format: Literal["text", "csv", "markdown", "latex"] | None = None
    out: str | None = None

    def __post_init__(self) -> None:
        if self.last is not None and self.last < 1:
            raise InputError(f"last must be at least 1, not {self.last}.")
        if self.out and Path(self.out).is_dir():
            raise InputError(f"out={self.out} is a folder; give a file.")


@dataclass(frozen=True)
class Result:
    """What a finished run left in the store."""

    params: Mapping[str, str]
    metrics: Mapping[str, float]
    tags: Mapping[str, str]


@dataclass(frozen=True)
class Comparison:
    """Frames with the same rows: one for each configuration and backtest case.

    Attributes:
        labels: the parameters that differ, the case, and the number of seeds.
        mean: each metric's mean over seeds.
        spread: its sample standard deviation; NaN with one seed.
    """

    labels: pd.DataFrame
    mean: pd.DataFrame
    spread: pd.DataFrame

    def numbers(self) -> pd.DataFrame:
        """At full precision, with each spread beside its mean."""
        frame = self.labels.copy()
        for name in self.mean:
            frame[name], frame[f"{name}_std"] = self.mean[name], self.spread[name]
        return frame

    def cells(self) -> pd.DataFrame:
        """As text, for reading."""
        frame = self.labels.astype(str)
        for name in self.mean:
            frame[name] = list(map(_cell, self.mean[name], self.spread[name]))
        return frame


def compare(words: Sequence[str]) -> None:
    request = build(Request, parse_words(words))
    with logging_to():
        comparison = line_up(_select(request), request.metrics)
    out = Path(request.out) if request.out else None
    style = request.format or _FORMAT_OF_SUFFIX.get(out.suffix.lower() if out else "", "text")
    if out:
        write_text(out, FORMATS[style](comparison))
        print(f"Wrote {out}")
    else:
        print(FORMATS[style](comparison), end="")


def _select(request: Request) -> list[Result]:
    store = Store(request.uri)
    runs = store.runs("FINISHED", request.tracking.experiment)
    if request.runs:
        wanted: set[str] = set()
        for name in request.runs:
            starts = tuple(run_ids(Path(name)) if Path(name).is_dir() else [name])
            matches = {run.info.run_id for run in runs if run.info.run_id.startswith(starts)}
            if not matches:
                raise InputError(f"runs: {name!r} is not the id or the folder of a finished run.")
            wanted |= matches
        runs = [run for run in runs if run.info.run_id in wanted]
    if not runs:
        raise InputError("No run has finished yet; check tracking.uri and tracking.experiment.")
    runs = runs[-request.last :] if request.last else runs
    return [Result(run.data.params, run.data.metrics, run.data.tags) for run in runs]


def line_up(results: Sequence[Result], patterns: Sequence[str] = ()) -> Comparison:
    """Group ``results``, oldest first, into configurations that differ in more than the seed."""
    groups = _group(results)
    kept = [result for group in groups for result in group]
    _warn_of_differences(kept)
    names = _choose_metrics({name for result in kept for name in result.metrics}, patterns)
    identities = [_identity(group[0]) for group in groups]
    columns = _differing(identities)
    labels, samples = [], []
    for group, identity in zip(groups, identities, strict=True):
        cases: dict[tuple[str, ...], dict[str, list[float]]] = {}
        for name in names:
            if values := [result.metrics[name] for result in group if name in result.metrics]:
                case, column = _split(name)
                cases.setdefault(case, {})[column] = values
        shared = cases.pop((), {})
        for case in sorted(cases, key=_case_order) or [()]:
            label = {key: identity.get(key, "") for key in columns}
            labels.append(label | dict(zip(_CASE_COLUMNS, case, strict=False)))
            samples.append((len(group), shared | cases.get(case, {})))
    return Comparison(
        pd.DataFrame(labels).fillna("").assign(seeds=[seeds for seeds, _ in samples]),
        pd.DataFrame([{k: statistics.fmean(v) for k, v in row.items()} for _, row in samples]),
        pd.DataFrame([{k: _spread(v) for k, v in row.items()} for _, row in samples]),
    )


def _identity(result: Result) -> dict[str, str]:
    params = {key: value for key, value in sorted(result.params.items()) if key != "seed"}
    return params | {"data": result.tags.get(DATA_TAG, "")[:8]}


def _group(results: Iterable[Result]) -> list[list[Result]]:
    groups: dict[tuple[tuple[str, str], ...], dict[str | None, Result]] = {}
    for result in results:
        # A rerun replaces its earlier self: counted twice, it would shrink the spread.
        groups.setdefault(tuple(_identity(result).items()), {})[result.params.get("seed")] = result
    return [list(by_seed.values()) for by_seed in groups.values()]


def _differing(identities: Sequence[Mapping[str, str]]) -> list[str]:
    """A key that some runs lack, such as an unused engine's, shows only if nothing else differs."""
    keys = sorted({key for identity in identities for key in identity})
    shown = [k for k in keys if len({i[k] for i in identities if k in i}) > 1]
    if len({tuple(i.get(k) for k in shown) for i in identities}) == len(identities):
        return shown
    return [k for k in keys if len({i.get(k) for i in identities}) > 1]


def _warn_of_differences(results: Sequence[Result]) -> None:
    def distinct(tag: str) -> list[str]:
        return sorted({result.tags[tag] for result in results if tag in result.tags})

    if len(distinct(DATA_TAG)) > 1:
        logger.warning("These runs used different data, so their metrics are not like for like.")
    if len(windows := distinct(WINDOW_TAG)) > 1:
        logger.warning("These runs have different test windows: %s.", "; ".join(windows))
    if len(distinct(CODE_TAG)) > 1:
        logger.warning("These runs used different versions of the code.")


def _choose_metrics(available: set[str], patterns: Sequence[str]) -> list[str]:
    chosen: list[str] = []
    for pattern in patterns:
        matches = [
            n for n in available if fnmatchcase(n, pattern) or fnmatchcase(n, f"*/{pattern}")
        ]
        if not matches:
            raise InputError(f"metrics: no run has a metric like {pattern!r}; see metrics.json.")
        chosen += sorted(matches)
    if patterns:
        return list(dict.fromkeys(chosen))
    # The headline: the shortest horizon at the highest level.
    backtests = [(name, *_split(name)) for name in sorted(available)]
    backtests = [entry for entry in backtests if entry[1] and entry[2] in _BACKTEST_METRICS]
    first = min((_case_order(case)[2:] for _, case, _ in backtests), default=None)
    return [name for name in _FACTOR_METRICS if name in available] + [
        name for name, case, _ in backtests if _case_order(case)[2:] == first
    ]


def _split(name: str) -> tuple[tuple[str, ...], str]:
    """A metric's backtest case, empty if it has none, and the rest of its name."""
    if not (match := _BACKTEST_NAME.fullmatch(name)):
        return (), name
    underlying, engine, horizon, measure, level, statistic = match.groups()
    # VaR and ES have statistics of the same name, and can share a level.
    return (underlying, engine, horizon, level), f"es/{statistic}" if measure == "es" else statistic


def _case_order(case: tuple[str, ...]) -> tuple[Any, ...]:
    underlying, engine, horizon, level = case
    return underlying, engine, int(horizon), -float(level)


def _spread(values: Sequence[float]) -> float:
    return statistics.stdev(values) if len(values) > 1 else float("nan")


def _cell(mean: float, spread: float) -> str:
    if pd.isna(mean):
        return ""
    return f"{mean:.4f}" if pd.isna(spread) else f"{mean:.4f} ± {spread:.4f}"


def _rows(comparison: Comparison) -> list[list[str]]:
    cells = comparison.cells()
    return [list(cells.columns), *cells.to_numpy().tolist()]


def _csv(comparison: Comparison) -> str:
    guarded = comparison.numbers().map(lambda c: guard_formula(c) if isinstance(c, str) else c)
    return str(guarded.to_csv(index=False, lineterminator="\n"))


def _markdown(comparison: Comparison) -> str:
    escaped = [[re.sub(r"([\\|<*`])", r"\\\1", cell) for cell in row] for row in _rows(comparison)]
    header, *body = (f"| {' | '.join(row)} |" for row in escaped)
    return "\n".join([header, "|" + "---|" * len(escaped[0]), *body, ""])


def _latex(comparison: Comparison) -> str:
    escapes = str.maketrans(_LATEX)
    rows = _rows(comparison)
    header, *body = (" & ".join(cell.translate(escapes) for cell in row) + r" \\" for row in rows)
    align = "l" * comparison.labels.shape[1] + "r" * comparison.mean.shape[1]
    top = [rf"\begin{{tabular}}{{{align}}}", r"\toprule", header, r"\midrule"]
    return "\n".join([*top, *body, r"\bottomrule", r"\end{tabular}", ""])


FORMATS = {
    "text": lambda comparison: render(comparison.cells()),
    "csv": _csv,
    "markdown": _markdown,
    "latex": _latex,
}
