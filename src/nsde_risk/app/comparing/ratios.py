"""The rows of ``comparison.csv``: each candidate's ratio of losses, on each market and pooled.

Here ``pooled`` is the table of ``compare_candidates`` over all markets, which a ranking has too.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from nsde_risk.app.comparing.evidence import Candidates, RankingCriterion
from nsde_risk.app.comparing.ranking import (
    REFERENCE,
    BaselineScores,
    compare_candidates,
    pairs_with_reference,
)
from nsde_risk.report.comparison import COLUMNS

POOLED = "all"
"""The underlying of the rows that pool several."""


def variant_ratios(
    engine: str, criterion: RankingCriterion, variants: Candidates, pooled: pd.DataFrame
) -> pd.DataFrame:
    """Return the rows of one engine's variants, against the first of them."""
    rows = _rows_by_market(variants, criterion, pooled)
    return rows.assign(engine=engine, reference=engine)[COLUMNS]


def baseline_ratios(
    reference_engine: str,
    criterion: RankingCriterion,
    candidates: Candidates,
    baselines: Mapping[str, BaselineScores],
) -> Iterator[pd.DataFrame]:
    """Yield each baseline's rows against the first candidate, which is of ``reference_engine``."""
    for variant, pair in pairs_with_reference(candidates, baselines):
        rows = _rows_by_market(pair, criterion, compare_candidates(pair, criterion.horizon))
        rows = rows[rows["variant"] != REFERENCE].rename(columns={"variant": "engine"})
        yield rows.assign(variant=variant, reference=reference_engine, mcs_pvalue=np.nan)[COLUMNS]


def engine_ratios(
    criterion: RankingCriterion,
    engines: Candidates,
    baselines: Mapping[str, BaselineScores],
    pooled: pd.DataFrame,
) -> Iterator[pd.DataFrame]:
    """Yield the rows of engines that are ranked, and then of any other, such as the oracle."""
    reference = next(iter(engines))
    variant_by_engine = {engine: baseline.variant for engine, baseline in baselines.items()}
    rows = _rows_by_market(engines, criterion, pooled).rename(columns={"variant": "engine"})
    yield rows.assign(variant=rows["engine"].map(variant_by_engine), reference=reference)[COLUMNS]
    unranked = {engine: baseline for engine, baseline in baselines.items() if engine not in engines}
    yield from baseline_ratios(reference, criterion, engines, unranked)


def _rows_by_market(
    candidates: Candidates, criterion: RankingCriterion, pooled: pd.DataFrame
) -> pd.DataFrame:
    """Return the candidates' rows on each market, and then ``pooled`` if there are several.

    The candidates' names are in the column ``variant``, even where they are engines.
    """
    markets = list(next(iter(candidates.values())))
    tables = {}
    if len(markets) == 1:
        tables[str(markets[0])] = pooled
    else:
        for market in markets:
            on_market = {name: {market: scores[market]} for name, scores in candidates.items()}
            tables[str(market)] = compare_candidates(on_market, criterion.horizon)
        tables[POOLED] = pooled
    parts = [table.reset_index().assign(underlying=name) for name, table in tables.items()]
    return pd.concat(parts).assign(**criterion._asdict())
