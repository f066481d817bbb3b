"""From finished runs to a verdict on their variants."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.app.comparing.evidence import Entries, Evidence, Question, pairable
from nsde_risk.app.comparing.runs import Result
from nsde_risk.app.comparing.variants import Variant, arrange
from nsde_risk.app.tracking.store import WINDOW_TAG
from nsde_risk.backtest.assessment import BASELINE, ORACLE
from nsde_risk.backtest.comparison import compare_losses
from nsde_risk.backtest.forecasts import LISTED
from nsde_risk.backtest.recorded import PINBALL
from nsde_risk.backtest.statistics import SIGNIFICANCE
from nsde_risk.report.comparison import COLUMNS, Ranking, Verdict
from nsde_risk.report.verdict_text import loss_name, which_is_best

POOLED = "all"
"""The underlying of the rows that pool several."""
_ENGINES = ""
"""In place of an engine's name, where the engines themselves are ranked."""


def judge(
    results: Sequence[Result], files: Mapping[str, Path], kind: str, score: str = PINBALL
) -> Verdict:
    """Rank the variants for each engine that they change, or else rank the engines.

    Args:
        results: oldest first.
        files: by run id, the file of its losses, as ``Evidence`` reads them.
    """
    variants = arrange(results)
    evidence = Evidence(variants, files, kind, score)
    rankings: dict[tuple[str, Question], Ranking] = {}
    ratios: list[pd.DataFrame] = []
    for question in evidence.questions:
        notes = [] if rankings else evidence.notes  # the headline's gaps speak for the rest
        contests, baselines = _contests(evidence.gather(question), variants, notes)
        for engine, entrants in contests.items():
            rankings[engine, question] = ranking = _ranking(engine, question, entrants)
            ratios.append(_ratios(engine, question, entrants, ranking.rows))
            if len(rankings) == 1:
                rows = _baseline_rows(entrants, baselines, question)
                rankings[engine, question] = replace(ranking, baselines=rows)
        if contests:
            leading, entrants = next(iter(contests.items()))
            ratios += _baseline_ratios(leading, entrants, baselines, question)
        elif entrants := _engines(baselines):
            rankings[_ENGINES, question] = ranking = _ranking(_ENGINES, question, entrants)
            ratios += _engine_ratios(entrants, baselines, question, ranking.rows)
            if len(rankings) == 1 and len(variants) > 1:
                notes.append(
                    "No engine's forecasts can be told apart by variant, so the engines are ranked."
                )

    shown, agreed = _to_show(rankings)
    if kind == LISTED:
        shown = [replace(each, title=f"Listed contracts: {each.title}") for each in shown]
    recorded = "forecasts" if score == PINBALL else "scores of scenarios"
    if lacking := [run.id[:8] for run in results if files and run.id not in files]:
        evidence.notes.append(f"Left out, for lack of {recorded}: run {', '.join(lacking)}.")
    if any("search.objective" in run.params for run in results):
        evidence.notes.append("A search picks its best on this window, which flatters that trial.")
    return Verdict(
        _title(variants),
        _facts(results),
        any("dataset.paths" not in run.params for run in results),
        shown,
        list(dict.fromkeys([*agreed, *evidence.notes])),
        pd.concat(ratios, ignore_index=True) if ratios else pd.DataFrame(columns=COLUMNS),
        pd.DataFrame() if shown else _factor_table(variants),
        score,
    )


def winners(verdict: Verdict, results: Sequence[Result]) -> Iterator[tuple[str, list[str]]]:
    """Each engine for which the verdict names a winner, with the ids of the winning runs.

    Only an engine's leading ranking counts. The runs are in the order of their seeds, and not of
    their scores, which differ by luck. On several data sets no one model has won.
    """
    variants = {variant.name: variant for variant in arrange(results)}
    if len({data for variant in variants.values() for data in variant.runs}) > 1:
        return
    leading: dict[str, Ranking] = {}
    for ranking in verdict.rankings:
        leading.setdefault(ranking.engine, ranking)
    for engine, ranking in leading.items():
        winner = ranking.answer.winner
        if winner is None:
            continue
        won = variants.values() if engine == _ENGINES else [variants[winner]]
        runs = [run.id for each in won for seeds in each.runs.values() for run in seeds.values()]
        yield engine or winner, runs


def _contests(
    found: Mapping[str, Mapping[str, Entries]], variants: Sequence[Variant], notes: list[str]
) -> tuple[dict[str, dict[str, Entries]], dict[tuple[str, str], Entries]]:
    """The variants of each engine that they change; and, once, each other engine."""
    contests, baselines = {}, {}
    for engine, candidates in found.items():
        entrants = pairable(candidates)
        name, first = next(iter(entrants.items()))
        if all(e.repeats(first[m]) for entries in entrants.values() for m, e in entries.items()):
            baselines[name, engine] = first
            missing = [other for other in candidates if other not in entrants]
        else:
            contests[engine] = entrants
            missing = [variant.name for variant in variants if variant.name not in entrants]
        if missing:
            notes.append(
                f"Left out, for lack of forecasts of the same outcomes: {', '.join(missing)}."
            )
        if unused := {str(m) for name in entrants for m in candidates[name] if m not in first}:
            notes.append(f"Left out, since not every variant has it: {', '.join(sorted(unused))}.")
    return contests, baselines


def _engines(baselines: Mapping[tuple[str, str], Entries]) -> dict[str, Entries]:
    """As candidates, with the usual baseline first. The oracle is no candidate."""
    engines = {engine: entries for (_, engine), entries in baselines.items() if engine != ORACLE}
    return pairable(dict(sorted(engines.items(), key=lambda item: item[0] != BASELINE)))


def _rows(entrants: Mapping[str, Entries], horizon: int) -> pd.DataFrame:
    every = [list(entries.values()) for entries in entrants.values()]
    losses = {name: [e.losses for e in own] for name, own in zip(entrants, every, strict=True)}
    return compare_losses(losses, horizon).assign(
        seeds=[min(len(entry.losses.by_seed) for entry in own) for own in every],
        breach_rate=[np.mean([entry.breach_rate for entry in own]) for own in every],
        too_many=[np.mean([entry.too_many for entry in own]) for own in every],
    )


def _ranking(engine: str, question: Question, entrants: Mapping[str, Entries]) -> Ranking:
    rows, (reference, markets) = _rows(entrants, question.horizon), next(iter(entrants.items()))
    one_seed = any(entry.one_seed for entries in entrants.values() for entry in entries.values())
    where = next(iter(markets)) if len(markets) == 1 else f"{len(markets)} markets, pooled"
    title = f"{f'Engine {engine}' if engine else 'Engines'}, {question} of {where}"
    answer = which_is_best(rows, reference, one_seed, loss_name(question.score))
    return Ranking(title, answer, rows, one_seed, engine)


def _against_first(
    entrants: Mapping[str, Entries], baselines: Mapping[tuple[str, str], Entries]
) -> Iterator[tuple[str, dict[str, Entries]]]:
    """Each baseline that faced the first entrant's outcomes on all its markets.

    Yields:
        The variant in which the baseline ran, and the pair of the first entrant and the baseline.
    """
    first = next(iter(entrants.values()))
    for (variant, engine), entries in baselines.items():
        pair = pairable({"": first, engine: entries})
        if len(pair) == 2 and len(pair[engine]) == len(first):
            yield variant, pair


def _baseline_rows(
    entrants: Mapping[str, Entries],
    baselines: Mapping[tuple[str, str], Entries],
    question: Question,
) -> pd.DataFrame:
    """Each against the first variant. They are no candidates for the confidence set."""
    pairs = _against_first(entrants, baselines)
    rows = [_rows(pair, question.horizon).iloc[1:].assign(mcs_pvalue=np.nan) for _, pair in pairs]
    return pd.concat(rows) if rows else pd.DataFrame()


def _by_market(
    entrants: Mapping[str, Entries], question: Question, pooled: pd.DataFrame
) -> pd.DataFrame:
    """The entrants' rows on each market, and then ``pooled`` if there are several."""
    markets = list(next(iter(entrants.values())))
    tables = {str(markets[0]): pooled}
    if len(markets) > 1:
        tables = {
            str(m): _rows({name: {m: own[m]} for name, own in entrants.items()}, question.horizon)
            for m in markets
        } | {POOLED: pooled}
    parts = [table.reset_index().assign(underlying=name) for name, table in tables.items()]
    return pd.concat(parts).assign(**question._asdict())


def _ratios(
    engine: str, question: Question, entrants: Mapping[str, Entries], pooled: pd.DataFrame
) -> pd.DataFrame:
    """The rows of ``comparison.csv`` for one engine's variants."""
    return _by_market(entrants, question, pooled).assign(engine=engine, reference=engine)[COLUMNS]


def _baseline_ratios(
    reference: str,
    entrants: Mapping[str, Entries],
    baselines: Mapping[tuple[str, str], Entries],
    question: Question,
) -> Iterator[pd.DataFrame]:
    """Those for the baselines, against the first entrant, whose engine is ``reference``."""
    for variant, pair in _against_first(entrants, baselines):
        rows = _by_market(pair, question, _rows(pair, question.horizon))
        rows = rows[rows["variant"] != ""].rename(columns={"variant": "engine"})
        yield rows.assign(variant=variant, reference=reference, mcs_pvalue=np.nan)[COLUMNS]


def _engine_ratios(
    entrants: Mapping[str, Entries],
    baselines: Mapping[tuple[str, str], Entries],
    question: Question,
    pooled: pd.DataFrame,
) -> Iterator[pd.DataFrame]:
    """Those for engines that are ranked themselves, and then for any that is no candidate."""
    reference = next(iter(entrants))
    variant_of = {engine: variant for variant, engine in baselines}
    rows = _by_market(entrants, question, pooled).rename(columns={"variant": "engine"})
    yield rows.assign(variant=rows["engine"].map(variant_of), reference=reference)[COLUMNS]
    others = {key: entries for key, entries in baselines.items() if key[1] not in entrants}
    yield from _baseline_ratios(reference, entrants, others, question)


def _to_show(rankings: Mapping[tuple[str, Question], Ranking]) -> tuple[list[Ranking], list[str]]:
    """Each engine's first question, and the other horizons at its level that disagree with it."""

    def possibly_best(ranking: Ranking) -> set[object]:
        rows = ranking.rows
        return (
            {None}
            if rows.mcs_pvalue.isna().any()
            else {*rows.index[rows.mcs_pvalue >= SIGNIFICANCE]}
        )

    shown, notes, firsts = [], [], dict[str, Question]()
    for (engine, question), ranking in rankings.items():
        if engine not in firsts and (engine or not firsts):
            firsts[engine] = question
            shown.append(ranking)
        elif engine in firsts and question.level == firsts[engine].level:
            if possibly_best(ranking) != possibly_best(rankings[engine, firsts[engine]]):
                shown.append(ranking)
            else:
                notes.append(f"The {question} gives the same verdict{engine and f' for {engine}'}.")
    return shown, notes


def _title(variants: Sequence[Variant]) -> str:
    if len(variants) == 1:
        return "Comparison of engines"
    keys = dict.fromkeys(w.split("=")[0] for v in variants for w in v.name.split() if "=" in w)
    return f"Comparison of {len(variants)} variants by {', '.join(keys)}"


def _facts(results: Sequence[Result]) -> str:
    windows = sorted({run.tags.get(WINDOW_TAG, "unknown") for run in results})
    searched = all("search.objective" in run.params for run in results)
    runs = f"{len(results)} run{'s' * (len(results) > 1)}"
    return f"{runs}. {'Validation' if searched else 'Test'} window: {'; '.join(windows)}."


def _factor_table(variants: Sequence[Variant]) -> pd.DataFrame:
    several = len({data for variant in variants for data in variant.runs}) > 1
    rows = [
        {"variant": variant.name}
        | ({"data": data} if several else {})
        | {name.upper(): f"{metrics[f'factors/{name}']:.2%}" for name in ("mape", "pda", "psas")}
        for variant in variants
        for data, seeds in variant.runs.items()
        if "factors/mape" in (metrics := next(iter(seeds.values())).metrics)
    ]
    return pd.DataFrame(rows)
