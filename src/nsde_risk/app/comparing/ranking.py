"""Who is ranked against whom under one criterion, and the rows of that ranking.

An engine whose losses differ between variants has a *contest*, in which its variants are ranked.
Any other engine is a *baseline*, which is shown once, against the first variant of a contest. If
there is no contest, the baselines themselves are ranked.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsde_risk.app.comparing.evidence import (
    Candidates,
    RankingCriterion,
    ScoresByMarket,
    largest_paired_set,
)
from nsde_risk.app.comparing.variants import Variant
from nsde_risk.backtest.assessment import BASELINE, ORACLE
from nsde_risk.backtest.comparison import compare_losses
from nsde_risk.report.comparison import Ranking
from nsde_risk.report.verdict_text import loss_name, which_is_best

ALL_ENGINES = ""
"""What a ranking has in place of an engine's name, if its candidates are the engines."""
REFERENCE = ""
"""The name of the reference in its pair with a baseline. No engine can have it."""


class BaselineScores(NamedTuple):
    """The scores of an engine that no variant changes, and the variant that they are taken from."""

    variant: str
    by_market: ScoresByMarket


def split_contests(
    by_engine: Mapping[str, Candidates], variants: Sequence[Variant]
) -> tuple[dict[str, Candidates], dict[str, BaselineScores], list[str]]:
    """Sort the engines into those that the variants change, and baselines.

    Returns:
        The contests and the baselines, both by engine; and notes on the variants and markets that
        are left out because they cannot be paired.
    """
    contests = {}
    baselines = {}
    notes = []
    for engine, candidates in by_engine.items():
        paired = largest_paired_set(candidates)
        first_name, first_scores = next(iter(paired.items()))
        if _all_have_same_losses(paired, first_scores):
            baselines[engine] = BaselineScores(first_name, first_scores)
            missing = [name for name in candidates if name not in paired]
        else:
            contests[engine] = paired
            missing = [variant.name for variant in variants if variant.name not in paired]
        if missing:
            notes.append(
                f"Left out, for lack of forecasts of the same outcomes: {', '.join(missing)}."
            )
        markets = {market for name in paired for market in candidates[name]}
        unused = {str(market) for market in markets if market not in first_scores}
        if unused:
            notes.append(f"Left out, since not every variant has it: {', '.join(sorted(unused))}.")
    return contests, baselines, notes


def _all_have_same_losses(candidates: Candidates, reference: ScoresByMarket) -> bool:
    return all(
        scores.has_same_losses(reference[market])
        for by_market in candidates.values()
        for market, scores in by_market.items()
    )


def engines_as_candidates(baselines: Mapping[str, BaselineScores]) -> Candidates:
    """Return the engines that can be ranked, with ``fhs_iv`` first. The oracle is no candidate."""
    engines = [engine for engine in baselines if engine != ORACLE]
    engines.sort(key=lambda engine: engine != BASELINE)
    return largest_paired_set({engine: baselines[engine].by_market for engine in engines})


def compare_candidates(candidates: Candidates, horizon: int) -> pd.DataFrame:
    """Return a row for each candidate, pooled over its markets, as ``Ranking.rows`` describes."""
    losses = {}
    seeds = []
    breach_rates = []
    too_many = []
    for name, by_market in candidates.items():
        markets = by_market.values()
        losses[name] = [scores.losses for scores in markets]
        seeds.append(min(len(scores.losses.by_seed) for scores in markets))
        breach_rates.append(np.mean([scores.breach_rate for scores in markets]))
        too_many.append(np.mean([scores.too_many for scores in markets]))
    rows = compare_losses(losses, horizon)
    return rows.assign(seeds=seeds, breach_rate=breach_rates, too_many=too_many)


def rank(engine: str, criterion: RankingCriterion, candidates: Candidates) -> Ranking:
    """Rank the variants of ``engine``, or the engines themselves if it is ``ALL_ENGINES``."""
    rows = compare_candidates(candidates, criterion.horizon)
    reference, markets = next(iter(candidates.items()))
    one_seed = any(
        scores.one_seed for by_market in candidates.values() for scores in by_market.values()
    )
    subject = "Engines" if engine == ALL_ENGINES else f"Engine {engine}"
    where = next(iter(markets)) if len(markets) == 1 else f"{len(markets)} markets, pooled"
    answer = which_is_best(rows, reference, one_seed, loss_name(criterion.score))
    return Ranking(f"{subject}, {criterion} of {where}", answer, rows, one_seed, engine)


def pairs_with_reference(
    candidates: Candidates, baselines: Mapping[str, BaselineScores]
) -> Iterator[tuple[str, Candidates]]:
    """Pair the first candidate with each baseline that faced its outcomes on all its markets.

    Yields:
        The variant in which the baseline ran, and the pair, named ``REFERENCE`` and by its engine.
    """
    reference = next(iter(candidates.values()))
    for engine, baseline in baselines.items():
        pair = largest_paired_set({REFERENCE: reference, engine: baseline.by_market})
        if len(pair) == 2 and len(pair[engine]) == len(reference):
            yield baseline.variant, pair


def baseline_rows(
    candidates: Candidates, baselines: Mapping[str, BaselineScores], horizon: int
) -> pd.DataFrame:
    """Return a row for each baseline, against the first candidate.

    Baselines are not considered for the model confidence set, so they have no p-value.
    """
    rows = []
    for _, pair in pairs_with_reference(candidates, baselines):
        baseline_row = compare_candidates(pair, horizon).iloc[1:]
        rows.append(baseline_row.assign(mcs_pvalue=np.nan))
    return pd.concat(rows) if rows else pd.DataFrame()
