"""The risk of a whole book on one day: its VaR and ES, and where they come from.

ES is a weighted mean of the losses in the tail: ``ES = -weights @ pnl``. The same weights on any
part of the P&L give that part's contribution, and the contributions add up to ES.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import eye_array

from nsde_risk.engines.protocols import OUTSIDE_TRAINING
from nsde_risk.errors import NumericalError
from nsde_risk.io.books.reader import Book
from nsde_risk.numerics.arrays import Floats
from nsde_risk.parallel import ordered_map
from nsde_risk.risk.books import doubts
from nsde_risk.risk.books.exposure import Exposure, any_scenario_set, own_scenario_sets
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.risk.books.result_parts import ForecastDetails
from nsde_risk.risk.books.totals import book_pnl, scenario_table
from nsde_risk.risk.books.vega import vega_table
from nsde_risk.risk.measures import check_scenarios, portfolio_risk, tail_weights
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.risk.sensitivities import stress_grid
from nsde_risk.risk.uncertainty import independent_scenarios, origin_labels, standard_errors

_SUMMED_COLUMNS = (
    "value",
    "es_contribution",
    "cash_delta",
    "cash_gamma",
    "vega",
    "theta",
    "delta",
    "gamma",
    "es_unexplained",
)
"""The columns of the positions that add up, in the order in which their sums are shown."""
_TRAILING_COLUMNS = (
    "root",
    "book_price",
    "currency",
    "fx_rate",
    "future_expiry",
    "exercise",
    "exercise_premium",
    "quote_fault",
)
"""These go last in the table of positions, behind those that programs may read by their place."""
_WORST_SCENARIOS = 20
"""How many of the worst scenarios are listed."""
_FEW_IN_TAIL = 5
"""A tail with fewer independent scenarios than this draws a warning."""


class _UnderlyingResults(NamedTuple):
    """One underlying's positions, its (G,) P&L on the stress grid, and its drivers of ES."""

    marks: pd.DataFrame
    stress: Floats
    drivers: dict[str, float]


def book_risk(
    book: Book,
    exposures: Mapping[str, Exposure],
    forecast: ForecastDetails,
    quality: pd.DataFrame,
    warnings: Sequence[str] = (),
) -> BookRisk:
    """Measure a book's VaR and ES, with all the tables that explain them.

    Args:
        exposures: by underlying. Their scenarios must replay the same days.
        quality, warnings: what was found while the inputs were read, to be passed on.
    """
    level = forecast.level
    check_scenarios(any_scenario_set(exposures).count, level)
    pnl = book_pnl(exposures)
    tail = tail_weights(pnl.total, level)

    def analyse(exposure: Exposure) -> _UnderlyingResults:
        marks = _marks_with_contributions(exposure, tail)
        return _UnderlyingResults(marks, exposure.stress(), exposure.drivers(tail))

    scenario_sets = own_scenario_sets(exposures)
    threads = min(scenario_set.threads for scenario_set in scenario_sets.values())
    results = list(ordered_map(analyse, exposures.values(), threads))
    marks = [result.marks for result in results]
    stress = [result.stress for result in results]
    valued = _without_scenarios(book, exposures, forecast, quality, marks, stress)
    portfolios = _with_var_and_es(valued.portfolios, pnl.by_portfolio, level)
    underlyings = _with_var_and_es(valued.underlyings, pnl.by_underlying, level)

    scenarios = scenario_table(scenario_sets, pnl.by_underlying).assign(pnl=pnl.total.copy())
    labels = np.array([origin_labels(exposure.scenarios) for exposure in exposures.values()])
    draws = independent_scenarios(labels, forecast.horizon)
    var_error, es_error = standard_errors(pnl.total, level, draws)
    doubted = doubts.position_doubts(valued.positions, exposures.values())
    cautions = _scenario_warnings(exposures.values(), draws_in_tail=draws * (1 - level))
    return replace(
        valued,
        var_error=var_error,
        es_error=es_error,
        independent_scenarios=draws,
        portfolios=portfolios,
        underlyings=underlyings,
        scenarios=scenarios,
        worst=_with_past_spot_moves(_worst_distinct(scenarios, labels), scenario_sets),
        drivers=_drivers([result.drivers for result in results], total=portfolios.iloc[0]),
        flags={name: dict(exposure.scenarios.flags) for name, exposure in exposures.items()},
        warnings=(*warnings, *doubted, *cautions),
        doubted=doubted,
    )


def book_values(
    book: Book,
    exposures: Mapping[str, Exposure],
    forecast: ForecastDetails,
    quality: pd.DataFrame,
    warnings: Sequence[str] = (),
) -> BookRisk:
    """Return the part of ``book_risk`` that needs no history: values, Greeks and the grid."""
    marks = [exposure.marks().drop(columns="outside_history") for exposure in exposures.values()]
    stress = [exposure.stress() for exposure in exposures.values()]
    valued = _without_scenarios(book, exposures, forecast, quality, marks, stress)
    doubted = doubts.position_doubts(valued.positions, exposures.values(), of_scenarios=False)
    return replace(valued, warnings=(*warnings, *doubted), doubted=doubted)


def _without_scenarios(
    book: Book,
    exposures: Mapping[str, Exposure],
    forecast: ForecastDetails,
    quality: pd.DataFrame,
    marks: Sequence[pd.DataFrame],
    stress: Sequence[Floats],
) -> BookRisk:
    """Return a result that holds only the positions and their sums.

    Args:
        marks, stress: each underlying's table of positions, and its (G,) P&L on the stress grid.
    """
    positions = book.positions.rename(columns={"exercise": "stated_exercise"})
    positions = positions.join(pd.concat(marks))
    columns = positions.columns.drop("stated_exercise")
    leading = [name for name in columns if name not in _TRAILING_COLUMNS]
    trailing = [name for name in columns if name in _TRAILING_COLUMNS]
    positions = positions[[*leading, *trailing, "stated_exercise"]]

    summed = [name for name in _SUMMED_COLUMNS if name in positions]
    _check_finite(positions, summed, forecast.date)
    underlyings = positions.groupby("underlying")[summed].sum().loc[list(exposures)]
    underlyings.insert(0, "spot", [exposure.history.spot[-1] for exposure in exposures.values()])
    # Delta and gamma count units of one underlying, so a portfolio has no sum of them.
    in_money = [name for name in summed if name not in ("delta", "gamma")]
    return BookRisk(
        forecast=forecast,
        positions=positions,
        portfolios=_portfolio_sums(book, positions[in_money]),
        underlyings=underlyings.reset_index(),
        stress=stress_grid().assign(pnl=sum(stress)),
        vega=vega_table(positions, underlyings["spot"], forecast.date),
        quality=quality,
    )


def _check_finite(positions: pd.DataFrame, columns: list[str], date: str) -> None:
    """Refuse a position with an amount that is not finite, which a sum would silently skip."""
    broken = positions[~np.isfinite(positions[columns]).all(axis=1)]
    if len(broken):
        first = broken.iloc[0]
        raise NumericalError(
            f"On {date}, the value or a Greek of the {first['underlying']} "
            f"{first['type']} in {first['file']}, row {first['row']} is not finite."
        )


def _portfolio_sums(book: Book, amounts: pd.DataFrame) -> pd.DataFrame:
    """Add up the positions' amounts, for the total and then for each portfolio."""
    names, portfolio = book.sub_books()
    sums = amounts.groupby(portfolio).sum().reindex(range(len(names)))
    sums.loc[0] = amounts.sum()
    sums = sums.reset_index(drop=True)
    sums.insert(0, "portfolio", names)
    return sums


def _marks_with_contributions(exposure: Exposure, tail: Floats) -> pd.DataFrame:
    """Return an exposure's table of positions, with their parts in the book's ES.

    ``es_contribution`` is a position's mean loss under the (M,) weights ``tail``. Of that,
    ``es_unexplained`` is what it would not lose in the same scenarios without residuals of quotes.
    """
    by_return = exposure.scenario_set.by_return
    in_tail = by_return[tail[by_return] > 0]

    def mean_losses(with_residuals: bool) -> Floats:
        # Revaluing the tail is cheaper than storing every scenario.
        chunks = exposure.pnl(chosen=in_tail, with_residuals=with_residuals)
        unit_loss = np.concatenate([-pnl @ tail[in_tail] for _, pnl in chunks])
        return exposure.holdings.units * unit_loss[exposure.holdings.contract]

    marks = exposure.marks()
    contribution = mean_losses(with_residuals=True)
    marks.insert(marks.columns.get_loc("mark_source"), "es_contribution", contribution)
    if not exposure.has_residuals:
        return marks.assign(es_unexplained=0.0)
    return marks.assign(es_unexplained=contribution - mean_losses(with_residuals=False))


def _with_var_and_es(table: pd.DataFrame, pnl: Floats, level: float) -> pd.DataFrame:
    """Insert, behind ``value``, the stand-alone ``var`` and ``es`` of each row's (M,) P&L."""
    each_alone = eye_array(len(pnl), format="csr")
    var, es = portfolio_risk(each_alone, pnl, [level])
    table = table.copy()
    value_column = table.columns.get_loc("value")
    table.insert(value_column + 1, "var", var[0, :, 0])  # at the one level, held long
    table.insert(value_column + 2, "es", es[0, :, 0])
    return table


def _drivers(by_underlying: Sequence[Mapping[str, float]], total: pd.Series) -> pd.DataFrame:
    """Split ES by what moves. Volatility is the rest, and so takes in curves and joint effects.

    Args:
        by_underlying: as from ``Exposure.drivers``.
        total: the whole book's row in the table of portfolios.
    """
    parts = pd.DataFrame(list(by_underlying)).sum()
    parts["unexplained"] = total["es_unexplained"]
    parts["volatility"] = total["es"] - parts.sum()
    parts = parts[["spot", "volatility", "time", "fx", "unexplained"]] + 0.0  # no negative zeros
    return parts.rename_axis("driver").reset_index(name="es_contribution")


def _worst_distinct(scenarios: pd.DataFrame, labels: Floats) -> pd.DataFrame:
    """Return the worst scenarios, keeping only the worst of those with the same (U, M) labels."""
    worst_first = np.argsort(scenarios["pnl"].to_numpy(), kind="stable")
    is_repeat = pd.DataFrame(labels.T).iloc[worst_first].duplicated().sort_index()
    return scenarios[~is_repeat].nsmallest(_WORST_SCENARIOS, "pnl").reset_index(drop=True)


def _with_past_spot_moves(
    worst: pd.DataFrame, scenario_sets: Mapping[str, ScenarioSet]
) -> pd.DataFrame:
    """Add ``past_spot_move_*``: what spot did over each scenario's days, before any rescaling."""
    columns = {}
    for name, scenario_set in scenario_sets.items():
        if scenario_set.dates is None:
            continue
        history = scenario_set.history.rolled()
        start = np.searchsorted(history.dates, worst["date"].to_numpy("datetime64[D]")) - 1
        end = history.later(scenario_set.horizon)[start]
        move = history.spot[end] / history.spot[start] - 1
        columns[f"past_spot_move_{name}"] = np.where(end >= 0, move, np.nan)
    return worst.join(pd.DataFrame(columns, worst.index))


def _scenario_warnings(exposures: Collection[Exposure], draws_in_tail: float) -> list[str]:
    """Warn of an engine that extrapolates, and of a tail that rests on few independent draws."""
    warnings = []
    for exposure in exposures:
        if exposure.scenarios.flags.get(OUTSIDE_TRAINING):
            warnings.append(
                f"Today's market of {exposure.history.underlying} is outside the range that the "
                "engine was trained on, so its networks extrapolate. Train on later days, or "
                "compare with another engine."
            )
    if round(draws_in_tail, 7) < _FEW_IN_TAIL:
        warnings.append(
            f"The tail rests on about {draws_in_tail:.1f} independent scenarios, so VaR, ES and "
            "their errors are rough. Use a lower level, a shorter horizon or a longer history."
        )
    return warnings
