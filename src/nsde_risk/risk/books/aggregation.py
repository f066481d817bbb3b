"""The risk of a whole book on one day: its underlyings added up scenario by scenario."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.sparse import eye_array

from nsde_risk.arrays import Floats
from nsde_risk.errors import NumericalError
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.books.reader import Book
from nsde_risk.risk.books.result import BookRisk, Forecast
from nsde_risk.risk.measures import check_scenarios, portfolio_risk, tail_weights
from nsde_risk.risk.sensitivities import stress_grid
from nsde_risk.risk.uncertainty import independent_scenarios, origins, standard_errors

_CASH_GREEKS = ["cash_delta", "cash_gamma", "vega", "theta"]
_GAINED = (
    "root",
    "book_price",
    "currency",
    "fx_rate",
    "future_expiry",
    "exercise",
    "exercise_premium",
)
_WORST = 20
_FEW_IN_TAIL = 5


def book_risk(
    book: Book,
    exposures: Mapping[str, Exposure],
    forecast: Forecast,
    quality: pd.DataFrame,
    warnings: Sequence[str] = (),
) -> BookRisk:
    """Measure a book, given its exposure to each underlying under shared draws."""
    level, (names, place) = forecast.level, book.sub_books()
    returns = np.array([exposure.scenarios.log_return for exposure in exposures.values()])
    check_scenarios(returns.shape[1], level)
    by_portfolio = np.zeros((len(names), returns.shape[1]))
    by_underlying = np.array([_add_pnl(exposure, by_portfolio) for exposure in exposures.values()])
    pnl = by_portfolio[0].copy()
    tail = tail_weights(pnl, level)

    marks = [_with_contributions(exposure, tail) for exposure in exposures.values()]
    positions = book.positions.drop(columns="exercise").join(pd.concat(marks))
    # Columns that the book has gained go last, behind those that programs may read by place.
    positions = positions[sorted(positions, key=lambda name: name in _GAINED)]
    sums = ["value", "es_contribution", *_CASH_GREEKS, "es_unexplained"]
    if not np.isfinite(positions[sums].to_numpy()).all():
        raise NumericalError("The value or a Greek of some position is not finite.")
    portfolios = positions[sums].groupby(place).sum().reindex(range(len(names)))
    portfolios.loc[0] = positions[sums].sum()
    portfolios = _with_risk(portfolios.reset_index(drop=True), by_portfolio, level)
    portfolios.insert(0, "portfolio", names)

    underlyings = positions.groupby("underlying")[[*sums[:-1], "delta", "gamma", sums[-1]]].sum()
    underlyings = _with_risk(underlyings.loc[list(exposures)], by_underlying, level)
    underlyings.insert(0, "spot", [exposure.history.spot[-1] for exposure in exposures.values()])

    scenarios = {"scenario": np.arange(1, len(pnl) + 1), "pnl": pnl}
    for (name, exposure), own, move in zip(exposures.items(), by_underlying, returns, strict=True):
        today, later = exposure.reference_vols()
        scenarios[f"pnl_{name}"] = own
        scenarios[f"spot_move_{name}"] = np.expm1(move)
        scenarios[f"vol_move_{name}"] = later - today
    outlook = exposure.outlook
    for currency in outlook.rates.routes:
        scenarios[f"fx_move_{currency}"] = outlook.fx(currency) / outlook.rate(currency) - 1
    table = pd.DataFrame(scenarios)
    labels = np.array([origins(exposure.scenarios) for exposure in exposures.values()])
    worst_first = np.argsort(pnl, kind="stable")
    repeats = pd.DataFrame(labels.T).iloc[worst_first].duplicated().sort_index()

    draws = independent_scenarios(labels, forecast.horizon)
    var_error, es_error = standard_errors(pnl, level, draws)
    return BookRisk(
        forecast=forecast,
        var_error=var_error,
        es_error=es_error,
        independent_scenarios=draws,
        positions=positions,
        portfolios=portfolios,
        underlyings=underlyings.reset_index(),
        scenarios=table,
        worst=table[~repeats].nsmallest(_WORST, "pnl").reset_index(drop=True),
        stress=stress_grid().assign(pnl=sum(e.stress() for e in exposures.values())),
        quality=quality,
        flags={name: dict(exposure.scenarios.flags) for name, exposure in exposures.items()},
        warnings=(*warnings, *_cautions(positions, exposures.values(), draws * (1 - level))),
    )


def _add_pnl(exposure: Exposure, by_portfolio: Floats) -> Floats:
    """Add to each portfolio's (P, M) P&L, and return the (M,) total on this underlying."""
    weights, total = exposure.held.weights.tocsc(), np.zeros(by_portfolio.shape[1])
    for rows, pnl in exposure.pnl():
        part = weights[:, rows].tocsr()
        touched = np.union1d([0], np.flatnonzero(np.diff(part.indptr)))
        amounts = part[touched] @ pnl
        by_portfolio[touched] += amounts
        total += amounts[0]
    return total


def _with_contributions(exposure: Exposure, tail: Floats) -> pd.DataFrame:
    """The marks, each position's mean loss in the book's tail, and the part no surface explains."""

    def losses(runs: Iterable[tuple[slice, Floats]]) -> Floats:
        # Revaluing again is cheaper than storing.
        loss = np.concatenate([-pnl @ tail for _, pnl in runs])
        return exposure.held.units * loss[exposure.held.contract]

    marks, total, explained = exposure.marks(), losses(exposure.pnl()), exposure.explained_pnl()
    marks.insert(marks.columns.get_loc("mark_source"), "es_contribution", total)
    return marks.assign(es_unexplained=0.0 if explained is None else total - losses(explained))


def _with_risk(table: pd.DataFrame, pnl: Floats, level: float) -> pd.DataFrame:
    var, es = portfolio_risk(eye_array(len(pnl), format="csr"), pnl, [level])
    table.insert(1, "var", var[0, :, 0])
    table.insert(2, "es", es[0, :, 0])
    return table


def _cautions(positions: pd.DataFrame, exposures: Iterable[Exposure], in_tail: float) -> list[str]:
    doubted: dict[str, list[int]] = {}
    for exposure in exposures:
        for text, contracts in exposure.doubts().items():
            doubted.setdefault(text, []).extend(
                exposure.held.rows[contracts[exposure.held.contract]]
            )
    cautions = []
    for text, rows in doubted.items():
        if rows:
            first = positions.iloc[min(rows)]
            where = f"the first in {first['file']}, row {first['row']}"
            cautions.append(
                text.replace("{}", f"{len(rows):,} of {len(positions):,} positions, {where}")
            )
    if round(in_tail, 7) < _FEW_IN_TAIL:
        cautions.append(
            f"The tail rests on about {in_tail:.1f} independent scenarios, so VaR, ES and their "
            "errors are rough. Use a lower level, a shorter horizon or a longer history."
        )
    return cautions
