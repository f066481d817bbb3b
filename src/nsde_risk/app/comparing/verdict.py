"""From finished runs to a verdict on their variants."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from nsde_risk.app.comparing.evidence import LossReader, RankingCriterion
from nsde_risk.app.comparing.ranking import (
    ALL_ENGINES,
    baseline_rows,
    engines_as_candidates,
    rank,
    split_contests,
)
from nsde_risk.app.comparing.ratios import baseline_ratios, engine_ratios, variant_ratios
from nsde_risk.app.comparing.runs import FinishedRun
from nsde_risk.app.comparing.variants import Variant, count_data_sets, group_variants
from nsde_risk.app.tracking.store import WINDOW_TAG, is_trial, short_digest
from nsde_risk.backtest.forecasts import LISTED
from nsde_risk.backtest.recorded import PINBALL
from nsde_risk.backtest.statistics import SIGNIFICANCE
from nsde_risk.report.comparison import COLUMNS, Ranking, Verdict

_Rankings = dict[tuple[str, RankingCriterion], Ranking]
"""Rankings by engine and criterion. The first is the verdict's headline."""


def judge(
    runs: Sequence[FinishedRun], files: Mapping[str, Path], kind: str, score: str = PINBALL
) -> Verdict:
    """Rank the variants for each engine that they change, or else rank the engines.

    Args:
        runs: oldest first.
        files: by run id, the file of its losses, as ``LossReader`` reads them.
        kind: the backtest that the files are of.
        score: the name of the loss that is compared.
    """
    variants = group_variants(runs)
    rankings, ratios, ranking_notes = _rank_all(LossReader(variants, files, kind, score), variants)
    shown, agreement_notes = _choose_rankings(rankings)
    if kind == LISTED:
        shown = [replace(each, title=f"Listed contracts: {each.title}") for each in shown]
    notes = [*agreement_notes, *ranking_notes, *_notes_on_runs(runs, files, score)]
    return Verdict(
        title=_title(variants),
        facts=_facts(runs),
        synthetic=any("dataset.paths" not in run.params for run in runs),
        rankings=shown,
        notes=list(dict.fromkeys(notes)),
        ratios=pd.concat(ratios, ignore_index=True) if ratios else pd.DataFrame(columns=COLUMNS),
        factors=pd.DataFrame() if shown else _factor_table(variants),
        score=score,
    )


def winners(verdict: Verdict, runs: Sequence[FinishedRun]) -> Iterator[tuple[str, list[str]]]:
    """Yield each engine for which the verdict names a winner, with the ids of the winning runs.

    Only an engine's leading ranking counts. The runs are in the order of their seeds, and not of
    their scores, which differ by luck. On several data sets no one model has won.
    """
    variants = group_variants(runs)
    if count_data_sets(variants) > 1:
        return
    variants_by_name = {variant.name: variant for variant in variants}
    leading: dict[str, Ranking] = {}
    for ranking in verdict.rankings:
        leading.setdefault(ranking.engine, ranking)
    for engine, ranking in leading.items():
        winner = ranking.answer.winner
        if winner is None:
            continue
        if engine == ALL_ENGINES:  # the winner is an engine, and no variant changes it
            yield winner, _run_ids(variants)
        else:
            yield engine, _run_ids([variants_by_name[winner]])


def _run_ids(variants: Sequence[Variant]) -> list[str]:
    ids = []
    for variant in variants:
        for by_seed in variant.runs.values():
            ids += [run.id for run in by_seed.values()]
    return ids


def _rank_all(
    reader: LossReader, variants: Sequence[Variant]
) -> tuple[_Rankings, list[pd.DataFrame], list[str]]:
    """Rank the candidates under every criterion.

    Returns:
        The rankings, the parts of ``comparison.csv``, and notes on what was left out.
    """
    rankings: _Rankings = {}
    ratios: list[pd.DataFrame] = []
    notes: list[str] = []
    for criterion in reader.criteria:
        by_engine, seed_notes = reader.read(criterion)
        contests, baselines, pairing_notes = split_contests(by_engine, variants)
        notes += seed_notes
        if not rankings:  # what the headline leaves out speaks for the rest
            notes += pairing_notes

        if contests:
            for engine, candidates in contests.items():
                ranking = rank(engine, criterion, candidates)
                if not rankings:  # only the headline shows the baselines
                    rows = baseline_rows(candidates, baselines, criterion.horizon)
                    ranking = replace(ranking, baselines=rows)
                rankings[engine, criterion] = ranking
                ratios.append(variant_ratios(engine, criterion, candidates, ranking.rows))
            first_engine = next(iter(contests))
            ratios += baseline_ratios(first_engine, criterion, contests[first_engine], baselines)
            continue

        engines = engines_as_candidates(baselines)
        if not engines:
            continue
        if not rankings and len(variants) > 1:
            notes.append(
                "No engine's forecasts can be told apart by variant, so the engines are ranked."
            )
        ranking = rank(ALL_ENGINES, criterion, engines)
        rankings[ALL_ENGINES, criterion] = ranking
        ratios += engine_ratios(criterion, engines, baselines, ranking.rows)
    return rankings, ratios, notes


def _choose_rankings(rankings: _Rankings) -> tuple[list[Ranking], list[str]]:
    """Choose the rankings to show: each engine's first, and other horizons that disagree with it.

    Only horizons at the first ranking's level are considered. Rankings of the engines themselves
    are shown only if one of them is the headline.

    Returns:
        Those rankings, and a note on each horizon that agrees.
    """
    shown = []
    notes = []
    first_criteria: dict[str, RankingCriterion] = {}
    for (engine, criterion), ranking in rankings.items():
        if engine not in first_criteria:
            if engine != ALL_ENGINES or not first_criteria:
                first_criteria[engine] = criterion
                shown.append(ranking)
            continue
        first_criterion = first_criteria[engine]
        if criterion.level != first_criterion.level:
            continue
        if _confidence_set(ranking) == _confidence_set(rankings[engine, first_criterion]):
            for_engine = "" if engine == ALL_ENGINES else f" for {engine}"
            notes.append(f"The {criterion} gives the same verdict{for_engine}.")
        else:
            shown.append(ranking)
    return shown, notes


def _confidence_set(ranking: Ranking) -> set[str] | None:
    """Return the candidates that could be the best, or None if some have no p-value."""
    rows = ranking.rows
    if rows.mcs_pvalue.isna().any():
        return None
    return set(rows.index[rows.mcs_pvalue >= SIGNIFICANCE])


def _notes_on_runs(runs: Sequence[FinishedRun], files: Mapping[str, Path], score: str) -> list[str]:
    """Return a note on runs that lack the losses which others have, and one on a search's bias."""
    notes = []
    lacking = [short_digest(run.id) for run in runs if run.id not in files]
    if files and lacking:
        recorded = "forecasts" if score == PINBALL else "scores of scenarios"
        notes.append(f"Left out, for lack of {recorded}: run {', '.join(lacking)}.")
    if any(is_trial(run.params) for run in runs):
        notes.append("A search picks its best on this window, which flatters that trial.")
    return notes


def _title(variants: Sequence[Variant]) -> str:
    """Return the verdict's title, which lists the keys in the variants' names."""
    if len(variants) == 1:
        return "Comparison of engines"
    words = [word for variant in variants for word in variant.name.split()]
    keys = dict.fromkeys(word.split("=")[0] for word in words if "=" in word)
    return f"Comparison of {len(variants)} variants by {', '.join(keys)}"


def _facts(runs: Sequence[FinishedRun]) -> str:
    """Say how many runs are compared, and on which days."""
    windows = sorted({run.tags.get(WINDOW_TAG, "unknown") for run in runs})
    window_kind = "Validation" if all(is_trial(run.params) for run in runs) else "Test"
    noun = "runs" if len(runs) > 1 else "run"
    return f"{len(runs)} {noun}. {window_kind} window: {'; '.join(windows)}."


def _factor_table(variants: Sequence[Variant]) -> pd.DataFrame:
    """Return as text the factors' scores in each variant's first run on each data set."""
    has_several_data_sets = count_data_sets(variants) > 1
    rows = []
    for variant in variants:
        for data, by_seed in variant.runs.items():
            metrics = next(iter(by_seed.values())).metrics
            if "factors/mape" not in metrics:
                continue
            row = {"variant": variant.name}
            if has_several_data_sets:
                row["data"] = data
            for name in ("mape", "pda", "psas"):
                row[name.upper()] = f"{metrics[f'factors/{name}']:.2%}"
            rows.append(row)
    return pd.DataFrame(rows)
