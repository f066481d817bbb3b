"""The risk of a whole book on one day: its underlyings added up scenario by scenario."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array

from nsde_risk.engines.protocols import OUTSIDE_TRAINING
from nsde_risk.errors import NumericalError
from nsde_risk.io.books.reader import Book
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.parallel import ordered_map
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.books.result import BookRisk, Forecast
from nsde_risk.risk.books.vega import vega_table
from nsde_risk.risk.measures import check_scenarios, portfolio_risk, tail_weights
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.risk.sensitivities import stress_grid
from nsde_risk.risk.uncertainty import independent_scenarios, origins, standard_errors

_SUMS = (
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
_GAINED = (
    "root",
    "book_price",
    "currency",
    "fx_rate",
    "future_expiry",
    "exercise",
    "exercise_premium",
    "quote_fault",
)
_WORST = 20
_FEW_PORTFOLIOS = 16
_FEW_IN_TAIL = 5


def book_risk(
    book: Book,
    exposures: Mapping[str, Exposure],
    forecast: Forecast,
    quality: pd.DataFrame,
    warnings: Sequence[str] = (),
) -> BookRisk:
    """Measure a book, given its exposure to each underlying under shared draws."""
    level = forecast.level
    scenario_sets = {name: exposure.scenario_set for name, exposure in exposures.items()}
    check_scenarios(next(iter(scenario_sets.values())).count, level)
    by_portfolio, by_underlying = book_pnl(exposures)
    pnl = by_portfolio[0].copy()
    tail = tail_weights(pnl, level)

    def details(exposure: Exposure) -> tuple[pd.DataFrame, Floats, dict[str, float]]:
        return _with_contributions(exposure, tail), exposure.stress(), exposure.drivers(tail)

    threads = min(scenario_set.threads for scenario_set in scenario_sets.values())
    marks, stress, drivers = zip(*ordered_map(details, exposures.values(), threads), strict=True)
    valued = _valued(book, exposures, forecast, quality, marks, stress)
    portfolios = _with_risk(valued.portfolios, by_portfolio, level)
    underlyings = _with_risk(valued.underlyings, by_underlying, level)

    table = scenario_table(scenario_sets, by_underlying).assign(pnl=pnl)
    labels = np.array([origins(exposure.scenarios) for exposure in exposures.values()])
    worst_first = np.argsort(pnl, kind="stable")
    repeats = pd.DataFrame(labels.T).iloc[worst_first].duplicated().sort_index()
    worst = table[~repeats].nsmallest(_WORST, "pnl").reset_index(drop=True)

    draws = independent_scenarios(labels, forecast.horizon)
    var_error, es_error = standard_errors(pnl, level, draws)
    doubted = position_doubts(valued.positions, exposures.values())
    return replace(
        valued,
        var_error=var_error,
        es_error=es_error,
        independent_scenarios=draws,
        portfolios=portfolios,
        underlyings=underlyings,
        scenarios=table,
        worst=_with_past_moves(worst, scenario_sets),
        drivers=_drivers(drivers, portfolios.iloc[0]),
        flags={name: dict(exposure.scenarios.flags) for name, exposure in exposures.items()},
        warnings=(*warnings, *doubted, *_cautions(exposures.values(), draws * (1 - level))),
        doubted=doubted,
    )


def book_values(
    book: Book,
    exposures: Mapping[str, Exposure],
    forecast: Forecast,
    quality: pd.DataFrame,
    warnings: Sequence[str] = (),
) -> BookRisk:
    """As ``book_risk``, with only what needs no history: value, Greeks and the stress grid."""
    marks = [exposure.marks().drop(columns="outside_history") for exposure in exposures.values()]
    stress = [exposure.stress() for exposure in exposures.values()]
    valued = _valued(book, exposures, forecast, quality, marks, stress)
    doubted = position_doubts(valued.positions, exposures.values(), of_scenarios=False)
    return replace(valued, warnings=(*warnings, *doubted), doubted=doubted)


def _valued(
    book: Book,
    exposures: Mapping[str, Exposure],
    forecast: Forecast,
    quality: pd.DataFrame,
    marks: Sequence[pd.DataFrame],
    stress: Sequence[Floats],
) -> BookRisk:
    """The positions and their sums, from each underlying's marks and its P&L on the grid."""
    positions = book.positions.rename(columns={"exercise": "stated_exercise"})
    positions = positions.join(pd.concat(marks))
    # Columns that the book has gained go last, behind those that programs may read by place.
    order = sorted(positions, key=lambda name: (name == "stated_exercise", name in _GAINED))
    positions = positions[order]
    sums = [name for name in _SUMS if name in positions]
    broken = positions[~np.isfinite(positions[sums]).all(axis=1)]
    if len(broken):
        first = broken.iloc[0]
        raise NumericalError(
            f"On {forecast.date}, the value or a Greek of the {first['underlying']} "
            f"{first['type']} in {first['file']}, row {first['row']} is not finite."
        )
    names, place = book.sub_books()
    in_money = [name for name in sums if name not in ("delta", "gamma")]
    portfolios = positions[in_money].groupby(place).sum().reindex(range(len(names)))
    portfolios.loc[0] = positions[in_money].sum()
    portfolios = portfolios.reset_index(drop=True)
    portfolios.insert(0, "portfolio", names)

    underlyings = positions.groupby("underlying")[sums].sum().loc[list(exposures)]
    underlyings.insert(0, "spot", [exposure.history.spot[-1] for exposure in exposures.values()])
    return BookRisk(
        forecast=forecast,
        positions=positions,
        portfolios=portfolios,
        underlyings=underlyings.reset_index(),
        stress=stress_grid().assign(pnl=sum(stress)),
        vega=vega_table(positions, underlyings["spot"], forecast.date),
        quality=quality,
    )


def position_groups(members: Sequence[Ints], positions: int) -> csr_array:
    """(K, n) with a one for each of the book's n positions that a group has among its members."""
    starts = np.cumsum([0, *map(len, members)])
    ones = np.ones(starts[-1])
    return csr_array((ones, np.concatenate(members), starts), shape=(len(members), positions))


def group_pnl(
    exposures: Mapping[str, Exposure],
    groups: csr_array,
    scenario_sets: Mapping[str, ScenarioSet] | None = None,
    chosen: Ints | None = None,
) -> Floats:
    """(K, M) P&L of groups of positions, in all the scenarios or in those ``chosen``.

    Args:
        scenario_sets: by underlying, in place of the exposures' own.
    """
    scenario_sets = scenario_sets or {
        name: exposure.scenario_set for name, exposure in exposures.items()
    }
    count = next(iter(scenario_sets.values())).count if chosen is None else len(chosen)
    total = np.zeros((groups.shape[0], count))
    for name, exposure in exposures.items():
        weights = exposure.held.group_weights(groups)
        touched = np.flatnonzero(np.diff(weights.indptr))
        if len(touched):
            units = weights[touched].tocsc()
            for rows, pnl in exposure.pnl(scenario_sets[name], chosen):
                total[touched] += units[:, rows] @ pnl
    return total


def book_pnl(
    exposures: Mapping[str, Exposure], scenario_sets: Mapping[str, ScenarioSet] | None = None
) -> tuple[Floats, Floats]:
    """(P, M) P&L of the total and each portfolio, and (U, M) of each underlying.

    Args:
        scenario_sets: by underlying, in place of the exposures' own.
    """
    scenario_sets = scenario_sets or {
        name: exposure.scenario_set for name, exposure in exposures.items()
    }
    name, exposure = next(iter(exposures.items()))
    by_portfolio = np.zeros((exposure.held.portfolios, scenario_sets[name].count))
    by_underlying = np.zeros((len(exposures), scenario_sets[name].count))
    for total, (name, exposure) in zip(by_underlying, exposures.items(), strict=True):
        weights, order = exposure.held.weights.tocsc(), scenario_sets[name].by_return
        back = np.argsort(order)
        for rows, pnl in exposure.pnl(scenario_sets[name], order):
            part = weights[:, rows].tocsr()
            touched = np.union1d([0], np.flatnonzero(np.diff(part.indptr)))
            # A dense product is several times as fast, until most of it is zeros.
            units = part[touched].toarray() if len(touched) <= _FEW_PORTFOLIOS else part[touched]
            amounts = (units @ pnl).take(back, axis=1)
            by_portfolio[touched] += amounts
            total += amounts[0]
    return by_portfolio, by_underlying


def scenario_table(scenario_sets: Mapping[str, ScenarioSet], by_underlying: Floats) -> pd.DataFrame:
    """Each scenario's P&L and moves, and the first day whose move it replays."""
    pnl = by_underlying.sum(axis=0)
    table = {"scenario": np.arange(1, len(pnl) + 1), "pnl": pnl}
    for (name, scenario_set), own in zip(scenario_sets.items(), by_underlying, strict=True):
        table[f"pnl_{name}"] = own
        table[f"spot_move_{name}"] = np.expm1(scenario_set.scenarios.log_return)
        table[f"vol_move_{name}"] = scenario_set.vol_moves()
    for currency in scenario_set.rates.routes:
        table[f"fx_move_{currency}"] = scenario_set.fx(currency) / scenario_set.rate(currency) - 1
    dates, known = np.full(len(pnl), "NaT", "datetime64[s]"), scenario_set.history.dates
    if scenario_set.dates is not None:
        dates[:] = known[np.searchsorted(known, scenario_set.dates, side="right")]
    return pd.DataFrame(table | {"date": dates})


def _with_past_moves(worst: pd.DataFrame, scenario_sets: Mapping[str, ScenarioSet]) -> pd.DataFrame:
    """Add ``past_spot_move_*``: what spot did over each scenario's days, before any rescaling."""
    past = {}
    for name, scenario_set in scenario_sets.items():
        if scenario_set.dates is None:
            continue
        history = scenario_set.history.rolled()
        first = np.searchsorted(history.dates, worst["date"].to_numpy("datetime64[D]")) - 1
        last = history.later(scenario_set.horizon)[first]
        move = history.spot[last] / history.spot[first] - 1
        past[f"past_spot_move_{name}"] = np.where(last >= 0, move, np.nan)
    return worst.join(pd.DataFrame(past, worst.index))


def _drivers(by_underlying: Sequence[Mapping[str, float]], total: pd.Series) -> pd.DataFrame:
    """ES by what moves. Volatility is the rest, and so takes in curves and all joint effects."""
    parts = pd.DataFrame(list(by_underlying)).sum()
    parts["unexplained"] = total["es_unexplained"]
    parts["volatility"] = total["es"] - parts.sum()
    parts = parts[["spot", "volatility", "time", "fx", "unexplained"]] + 0.0
    return parts.rename_axis("driver").reset_index(name="es_contribution")


def _with_contributions(exposure: Exposure, tail: Floats) -> pd.DataFrame:
    """The marks, each position's mean loss in the book's tail, and the part no surface explains."""
    order = exposure.scenario_set.by_return
    worst = order[tail[order] > 0]

    def losses(gaps: bool) -> Floats:
        # Revaluing the tail is cheaper than storing every scenario.
        loss = np.concatenate([-pnl @ tail[worst] for _, pnl in exposure.pnl(None, worst, gaps)])
        return exposure.held.units * loss[exposure.held.contract]

    marks, total = exposure.marks(), losses(gaps=True)
    marks.insert(marks.columns.get_loc("mark_source"), "es_contribution", total)
    return marks.assign(es_unexplained=total - losses(gaps=False) if exposure.has_gaps else 0.0)


def _with_risk(table: pd.DataFrame, pnl: Floats, level: float) -> pd.DataFrame:
    """With the stand-alone ``var`` and ``es`` of each row's P&L, behind its value."""
    var, es = portfolio_risk(eye_array(len(pnl), format="csr"), pnl, [level])
    table = table.copy()
    place = table.columns.get_loc("value")
    table.insert(place + 1, "var", var[0, :, 0])
    table.insert(place + 2, "es", es[0, :, 0])
    return table


def position_doubts(
    positions: pd.DataFrame, exposures: Iterable[Exposure], of_scenarios: bool = True
) -> dict[str, list[int]]:
    """A warning for each kind of doubt about some positions, and the places of those positions.

    Args:
        of_scenarios: whether to doubt their scenarios too, and not only their marks.
    """
    doubted: dict[str, list[int]] = {}
    for exposure in exposures:
        doubts = exposure.doubts() | (exposure.scenario_doubts() if of_scenarios else {})
        for text, contracts in doubts.items():
            rows = exposure.held.rows[contracts[exposure.held.contract]]
            doubted.setdefault(text, []).extend(rows)
    warnings = {}
    for text, places in doubted.items():
        if places:
            first = positions.iloc[min(places)]
            where = f"the first in {first['file']}, row {first['row']}"
            count = f"{len(places):,} of {len(positions):,} positions"
            warnings[text.replace("{}", f"{count}, {where}")] = places
    return warnings


def _cautions(exposures: Collection[Exposure], in_tail: float) -> list[str]:
    cautions = []
    for exposure in exposures:
        if exposure.scenarios.flags.get(OUTSIDE_TRAINING):
            cautions.append(
                f"Today's market of {exposure.history.underlying} is outside the range that the "
                "engine was trained on, so its networks extrapolate. Train on later days, or "
                "compare with another engine."
            )
    if round(in_tail, 7) < _FEW_IN_TAIL:
        cautions.append(
            f"The tail rests on about {in_tail:.1f} independent scenarios, so VaR, ES and their "
            "errors are rough. Use a lower level, a shorter horizon or a longer history."
        )
    return cautions
