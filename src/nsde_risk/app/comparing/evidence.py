"""The recorded losses of each variant, gathered so that they can be paired."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nsde_risk.app.comparing.runs import Result
from nsde_risk.app.comparing.variants import ONLY, Variant
from nsde_risk.app.tracking.store import SEEDLESS_TAG
from nsde_risk.backtest.comparison import Losses
from nsde_risk.backtest.recorded import (
    PINBALL,
    Case,
    Recorded,
    read_case,
    read_scores,
    recorded_cases,
)
from nsde_risk.backtest.simulator.scenario_scores import SCORES
from nsde_risk.backtest.summary import safe_names
from nsde_risk.report.verdict_text import measure


class Question(NamedTuple):
    """What is compared. Only the pinball loss has a ``level``."""

    horizon: int
    level: float | None
    score: str

    def __str__(self) -> str:
        if self.level is None:
            return f"{self.horizon}-day {SCORES[self.score]}"
        return measure(self.horizon, self.level)


class Market(NamedTuple):
    data: str
    underlying: str

    def __str__(self) -> str:
        return self.underlying if self.data == ONLY else f"{self.underlying} ({self.data})"


@dataclass(frozen=True, eq=False)
class Entry:
    """One engine of one variant on one market.

    Attributes:
        sample: one seed's record, for the outcomes that it faced.
        one_seed: the engine may depend on the seed, and was run with only one.
        breach_rate, too_many: the backtest's own figures, as means over seeds; NaN for a score
            of whole scenarios.
    """

    losses: Losses
    sample: Recorded
    one_seed: bool
    breach_rate: float
    too_many: float

    def repeats(self, other: "Entry") -> bool:
        """Whether both made the same forecasts, wherever they had the same seed."""
        ours, theirs = self.losses.by_seed, other.losses.by_seed
        pairs = [(ours[seed], theirs[seed]) for seed in ours if seed in theirs]
        pairs = pairs or [(self.losses.mean, other.losses.mean)]
        return all(np.allclose(a, b, rtol=1e-9, atol=0) for a, b in pairs)


Entries = dict[Market, Entry]


class Evidence:
    """Reads the losses of the runs, a question at a time.

    Args:
        files: by run id, the forecasts of the backtest ``kind``, or the table of daily scores if
            ``score`` is not the pinball loss.
    """

    def __init__(
        self, variants: Sequence[Variant], files: Mapping[str, Path], kind: str, score: str
    ) -> None:
        self._files = files
        self._kind = kind
        self._scores: dict[str, dict[Case, Recorded]] = {}
        if score == PINBALL:
            self._cases = {run_id: recorded_cases(path) for run_id, path in files.items()}
        else:
            self._scores = {run_id: read_scores(path, score) for run_id, path in files.items()}
            self._cases = {run_id: list(cases) for run_id, cases in self._scores.items()}
        self._runs: dict[Question, dict[tuple[str, str, Market], dict[str, Result]]] = {}
        self.notes: list[str] = []
        for variant in variants:
            for data, seeds in variant.runs.items():
                for seed, run in seeds.items():
                    for case in self._cases.get(run.id, ()):
                        runs = self._runs.setdefault(Question(case.horizon, case.level, score), {})
                        key = case.engine, variant.name, Market(data, case.underlying)
                        runs.setdefault(key, {})[seed] = run

    @property
    def questions(self) -> list[Question]:
        """First those that most variants were asked, by rising horizon and falling level."""

        def order(question: Question) -> tuple[float, ...]:
            asked = {variant for _, variant, _ in self._runs[question]}
            return -len(asked), question.horizon, -(question.level or 0)

        return sorted(self._runs, key=order)

    def gather(self, question: Question) -> dict[str, dict[str, Entries]]:
        """By engine, variant and market."""
        found: dict[str, dict[str, Entries]] = defaultdict(lambda: defaultdict(dict))
        for (engine, variant, market), seeds in self._runs[question].items():
            case = Case(market.underlying, engine, question.horizon, question.level)
            records = {seed: self._read(run, case) for seed, run in seeds.items()}
            first, *others = records.values()
            if not all(first.faced_the_same(other) for other in others):
                self.notes.append(f"The seeds of {variant} faced different outcomes on {market}.")
                continue
            runs = list(seeds.values())
            seedless = engine in runs[0].tags.get(SEEDLESS_TAG, "").split(",")
            found[engine][variant][market] = Entry(
                Losses.of(first.dates, first.held, {s: r.loss for s, r in records.items()}),
                first,
                len(runs) == 1 and not seedless,
                1 - self._mean(runs, case, "coverage_mean"),
                self._mean(runs, case, "overlap_fail_upper"),
            )
        return found

    def _read(self, run: Result, case: Case) -> Recorded:
        if case.level is None:
            return self._scores[run.id][case]
        return read_case(self._files[run.id], case)

    def _mean(self, runs: Sequence[Result], case: Case, statistic: str) -> float:
        if case.level is None:
            return np.nan
        values = []
        for run in runs:
            cases = self._cases[run.id]
            underlying = safe_names(each.underlying for each in cases)[case.underlying]
            engine = safe_names(each.engine for each in cases)[case.engine]
            name = f"{underlying}/{engine}/h{case.horizon}/var{100 * case.level:g}/{statistic}"
            values.append(run.metrics.get(f"{self._kind}/{name}", np.nan))
        return float(np.mean(values))


def pairable(candidates: Mapping[str, Entries]) -> dict[str, Entries]:
    """The most candidates that faced the same outcomes, on the markets where all of them did."""
    peers = [
        (market, [name for name, own in candidates.items() if _alike(entry, own.get(market))])
        for entries in candidates.values()
        for market, entry in entries.items()
    ]
    names = max((names for _, names in peers), key=len, default=[])
    markets = dict.fromkeys(market for market, alike in peers if set(names) <= set(alike))
    return {name: {market: candidates[name][market] for market in markets} for name in names}


def _alike(entry: Entry, other: Entry | None) -> bool:
    return other is not None and (other is entry or entry.sample.faced_the_same(other.sample))
