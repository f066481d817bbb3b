"""The recorded losses of each variant, gathered so that they can be paired date by date."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nsde_risk.app.comparing.runs import FinishedRun
from nsde_risk.app.comparing.variants import DEFAULT_NAME, Variant
from nsde_risk.app.tracking.store import SEEDLESS_TAG
from nsde_risk.backtest.comparison import VariantLosses
from nsde_risk.backtest.recorded import (
    PINBALL,
    ForecastCase,
    RecordedLosses,
    read_case,
    read_scores,
    recorded_cases,
)
from nsde_risk.backtest.simulator.scenario_scores import SCORES
from nsde_risk.backtest.summary import safe_names
from nsde_risk.report.verdict_text import risk_label

_SAME_LOSS_TOLERANCE = 1e-9
"""Losses whose relative difference is within this count as those of the same forecasts."""


class RankingCriterion(NamedTuple):
    """The loss by which candidates are ranked, such as the pinball loss of the 1-day 99% VaR.

    Attributes:
        horizon: in trading days.
        level: a fraction for the pinball loss, and None for a score of whole scenarios.
    """

    horizon: int
    level: float | None
    score: str

    def __str__(self) -> str:
        if self.level is None:
            return f"{self.horizon}-day {SCORES[self.score]}"
        return risk_label(self.horizon, self.level)


class ComparedMarket(NamedTuple):
    """One underlying of one data set, both by name."""

    data: str
    underlying: str

    def __str__(self) -> str:
        return self.underlying if self.data == DEFAULT_NAME else f"{self.underlying} ({self.data})"


@dataclass(frozen=True, eq=False)
class MarketScores:
    """How one engine of one variant did on one market, over all its seeds.

    Attributes:
        outcomes: the first seed's record. Its dates, portfolios and P&L are those of every seed.
        one_seed: whether the engine may depend on the seed, and was run with only one.
        breach_rate: the backtest's share of days with a breach, as a mean over seeds.
        too_many: likewise, its share of portfolios with too many breaches. Both are NaN for a
            score of whole scenarios.
    """

    losses: VariantLosses
    outcomes: RecordedLosses
    one_seed: bool
    breach_rate: float
    too_many: float

    def has_same_losses(self, other: "MarketScores") -> bool:
        """Tell whether the losses agree on each shared seed, or on average if none is shared."""
        pairs = [
            (losses, other.losses.by_seed[seed])
            for seed, losses in self.losses.by_seed.items()
            if seed in other.losses.by_seed
        ]
        if not pairs:
            pairs = [(self.losses.mean, other.losses.mean)]
        return all(
            np.allclose(first, second, rtol=_SAME_LOSS_TOLERANCE, atol=0) for first, second in pairs
        )


ScoresByMarket = dict[ComparedMarket, MarketScores]
Candidates = dict[str, ScoresByMarket]
"""The scores of each variant or engine that is compared, by name. The first is the reference."""


class _ScoresKey(NamedTuple):
    """The engine, variant and market to which one ``MarketScores`` belongs."""

    engine: str
    variant: str
    market: ComparedMarket


class LossReader:
    """A reader of the runs' losses, for one criterion at a time.

    Args:
        files: by run id, the forecasts of the backtest ``kind``, or the table of daily scores if
            ``score`` is not the pinball loss.
        kind: the backtest, as the first part of its metrics' names.
    """

    def __init__(
        self, variants: Sequence[Variant], files: Mapping[str, Path], kind: str, score: str
    ) -> None:
        self._files = files
        self._kind = kind
        self._daily_scores: dict[str, dict[ForecastCase, RecordedLosses]] = {}
        if score == PINBALL:
            self._cases = {run_id: recorded_cases(path) for run_id, path in files.items()}
        else:
            self._daily_scores = {
                run_id: read_scores(path, score) for run_id, path in files.items()
            }
            self._cases = {run_id: list(cases) for run_id, cases in self._daily_scores.items()}

        # The innermost keys are seeds.
        self._runs: dict[RankingCriterion, dict[_ScoresKey, dict[str, FinishedRun]]] = {}
        for variant in variants:
            for data, by_seed in variant.runs.items():
                for seed, run in by_seed.items():
                    for case in self._cases.get(run.id, ()):
                        criterion = RankingCriterion(case.horizon, case.level, score)
                        market = ComparedMarket(data, case.underlying)
                        key = _ScoresKey(case.engine, variant.name, market)
                        runs = self._runs.setdefault(criterion, {})
                        runs.setdefault(key, {})[seed] = run

    @property
    def criteria(self) -> list[RankingCriterion]:
        """The criteria: first those that most variants have, by rising horizon, falling level."""

        def order(criterion: RankingCriterion) -> tuple[float, ...]:
            variants = {key.variant for key in self._runs[criterion]}
            return -len(variants), criterion.horizon, -(criterion.level or 0)

        return sorted(self._runs, key=order)

    def read(self, criterion: RankingCriterion) -> tuple[dict[str, Candidates], list[str]]:
        """Read the losses of every run under one criterion.

        Returns:
            By engine, the scores of its variants; and a note on each market that is left out of a
            variant, because its seeds cannot be paired there.
        """
        by_engine: dict[str, Candidates] = defaultdict(dict)
        notes = []
        for (engine, variant, market), by_seed in self._runs[criterion].items():
            case = ForecastCase(market.underlying, engine, criterion.horizon, criterion.level)
            records = {seed: self._read_case(run, case) for seed, run in by_seed.items()}
            first, *others = records.values()
            if not all(first.faced_the_same(other) for other in others):
                notes.append(f"The seeds of {variant} faced different outcomes on {market}.")
                continue
            runs = list(by_seed.values())
            is_seedless = engine in runs[0].tags.get(SEEDLESS_TAG, "").split(",")
            losses_by_seed = {seed: record.loss for seed, record in records.items()}
            by_market = by_engine[engine].setdefault(variant, {})
            by_market[market] = MarketScores(
                losses=VariantLosses.of(first.dates, first.held, losses_by_seed),
                outcomes=first,
                one_seed=len(runs) == 1 and not is_seedless,
                breach_rate=1 - self._mean_statistic(runs, case, "coverage_mean"),
                too_many=self._mean_statistic(runs, case, "overlap_fail_upper"),
            )
        return by_engine, notes

    def _read_case(self, run: FinishedRun, case: ForecastCase) -> RecordedLosses:
        if case.level is None:
            return self._daily_scores[run.id][case]
        return read_case(self._files[run.id], case)

    def _mean_statistic(
        self, runs: Sequence[FinishedRun], case: ForecastCase, statistic: str
    ) -> float:
        """Return the runs' mean of a statistic of VaR, from their metrics; NaN if any lacks it."""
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


def largest_paired_set(candidates: Candidates) -> Candidates:
    """Return the most candidates that faced the same outcomes, on the markets where all did.

    Only such losses can be paired. Of two sets of one size, that of the earlier candidate is taken.
    """
    # For each candidate on each of its markets, all those that faced the same outcomes there.
    peer_groups = []
    for by_market in candidates.values():
        for market, scores in by_market.items():
            peers = [
                name for name, other in candidates.items() if _can_pair(scores, other.get(market))
            ]
            peer_groups.append((market, peers))
    largest = max((peers for _, peers in peer_groups), key=len, default=[])
    markets = [market for market, peers in peer_groups if set(largest) <= set(peers)]
    return {name: {market: candidates[name][market] for market in markets} for name in largest}


def _can_pair(scores: MarketScores, other: MarketScores | None) -> bool:
    if other is None:
        return False
    return other is scores or scores.outcomes.faced_the_same(other.outcomes)
