"""Judge the ES hedge out of sample, against Black's delta and delta-vega hedges.

Each test day, eight small books are struck afresh and hedged in the underlying, and then also in
the nearest at-the-money call. P&L is that of the next day's quotes, and trading is free.

    python -m benchmarks.hedging surfaces.csv 2015-01-01
"""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd

import nsde_risk
from nsde_risk.api.engines import fitted_engine
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.day_market import DayMarket
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.risk.measures import expected_shortfall
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.risk.sensitivities import greeks
from nsde_risk.risk.trades.programme import least_shortfall
from nsde_risk.store.saved import SavedModel
from nsde_risk.valuation.contracts import Contracts, Kind
from nsde_risk.valuation.listed.outcomes import later_prices
from nsde_risk.valuation.listed.replay import PastMoves
from nsde_risk.valuation.quoted import QuotedValuation

LEVEL = 0.975
SCENARIOS = 1000
BLOCK_DAYS = 20
"""The bootstrap draws blocks of this many consecutive days."""
RESAMPLES = 1000


class Option(NamedTuple):
    """The terms on which an option is struck each day.

    Attributes:
        days: calendar days to expiry.
        deviations: the strike, in at-the-money standard deviations above the forward.
    """

    kind: Kind
    days: int
    deviations: float


OPTIONS = [
    Option(Kind.PUT, days=91, deviations=-0.7),
    Option(Kind.CALL, days=91, deviations=0.7),
    Option(Kind.PUT, days=182, deviations=0.0),
    Option(Kind.PUT, days=182, deviations=-0.7),
    Option(Kind.CALL, days=182, deviations=0.7),
    Option(Kind.CALL, days=91, deviations=0.0),
]
"""The books hold the first five. The last is the at-the-money call that hedges."""
LONG_BOOKS = np.array(
    [
        [1, 0, 0, 0, 0, 0, 0],  # a put
        [0, 0, 1, 0, 0, 0, 0],  # a longer put
        [1, 1, 0, 0, 0, 0, 0],  # a strangle
        [0, 0, 0, 1, -1, 0, 0],  # a risk reversal
    ]
)
BOOKS = np.vstack([-LONG_BOOKS, LONG_BOOKS])
"""The units in each book of each of ``OPTIONS``, and then of the underlying."""
UNDERLYING_COLUMN = -1
CALL_COLUMN = -2
HEDGES = {
    "underlying": [UNDERLYING_COLUMN],
    "underlying and call": [UNDERLYING_COLUMN, CALL_COLUMN],
}


def strike_and_tau(option: Option, market: DayMarket) -> tuple[float, float]:
    """Return an option's strike and years to expiry, which on a chain are the nearest listed."""
    days = np.array([float(option.days)])
    if isinstance(market, DayChain):
        nearest_expiry = np.abs(market.days - option.days).argmin()
        days = market.days[[nearest_expiry]]
    deviation = market.volatility(days, np.zeros(1)) * np.sqrt(days / DAYS_PER_YEAR)
    strike = (market.forward(days) * np.exp(option.deviations * deviation))[0]
    if isinstance(market, DayChain):
        same_expiry = market.days[market.expiry] == days
        same_kind = market.is_call == (option.kind == Kind.CALL)
        listed_strikes = market.strike[same_expiry & same_kind]
        if len(listed_strikes):
            strike = listed_strikes[np.abs(listed_strikes - strike).argmin()]
    return strike, np.ceil(days[0]) / DAYS_PER_YEAR


def day_contracts(market: DayMarket) -> Contracts:
    """Return ``OPTIONS`` as struck on this day's market, followed by the underlying."""
    kinds = [option.kind for option in OPTIONS]
    terms = [strike_and_tau(option, market) for option in OPTIONS]
    strikes, taus = zip(*terms, strict=True)
    return Contracts(
        kind=np.array([*kinds, Kind.UNDERLYING]),
        strike=np.array([*strikes, 0.0]),
        tau=np.array([*taus, 0.0]),
    )


def shortfall_trades(scenario_pnl: Floats, legs: list[int]) -> Floats:
    """Return the (books, legs) trades, free and unlimited, that minimise each book's ES.

    Args:
        scenario_pnl: (contracts, scenarios) P&L of one unit of each contract.
        legs: the contracts that may be traded.
    """
    leg_pnl = scenario_pnl[legs]
    no_cost = np.zeros(len(legs))
    no_limit = np.full(len(legs), np.inf)
    trades = [
        least_shortfall(
            book @ scenario_pnl, leg_pnl, LEVEL, cost=no_cost, least=-no_limit, most=no_limit
        )
        for book in BOOKS
    ]
    return np.array(trades)


def black_trades(delta_and_vega: Floats, legs: list[int]) -> Floats:
    """Return the (books, legs) trades that cancel each book's delta, and with two legs its vega.

    Args:
        delta_and_vega: (2, contracts) Black's Greeks of one unit of each contract.
        legs: the contracts that may be traded.
    """
    hedged_greeks = delta_and_vega[: len(legs)]
    book_greeks = hedged_greeks @ BOOKS.T
    return -np.linalg.solve(hedged_greeks[:, legs], book_greeks).T


def hedged_pnl(model: SavedModel, engine_name: str, start: np.datetime64) -> Floats:
    """Return the next day's P&L of the hedged books, as a fraction of spot.

    The shape is (days, hedges, 2, books). The third axis has the ES hedge, and then Black's.
    """
    (history,) = model.histories.values()
    training_days = history.until(start - 1)
    _, trained = model.trained_engine(engine_name)
    engine = fitted_engine(model, trained, training_days, scenarios=SCENARIOS, seed=0)
    later = history.later(1)
    past = PastMoves()
    by_day = []
    for day in np.flatnonzero((history.dates >= start) & (later >= 0)):
        known = history[: day + 1].as_known()
        valuation = QuotedValuation(day_contracts(known.market(-1)), known)
        scenario_set = ScenarioSet(known, engine, 1, past=past, end=history.dates[later[day]])
        scenario_pnl = np.vstack([pnl for _, pnl in scenario_set.pnl(valuation)])
        next_price = later_prices(valuation.marks, history, day, later[day]).price
        realised_pnl = next_price - valuation.price
        unhedged_pnl = BOOKS @ realised_pnl
        delta_and_vega = greeks(valuation, known)[["delta", "vega"]].to_numpy().T
        by_hedge = []
        for legs in HEDGES.values():
            shortfall_hedge_pnl = shortfall_trades(scenario_pnl, legs) @ realised_pnl[legs]
            black_hedge_pnl = black_trades(delta_and_vega, legs) @ realised_pnl[legs]
            by_hedge.append([unhedged_pnl + shortfall_hedge_pnl, unhedged_pnl + black_hedge_pnl])
        by_day.append(np.array(by_hedge) / known.spot[-1])
    return np.array(by_day)


def risk_ratios(pnl: Floats) -> Floats:
    """Return the (2, hedges) ES and variance left by the ES hedge, over those left by Black's.

    ``pnl`` is as from ``hedged_pnl``. Each ratio is a geometric mean over the books.
    """
    shortfall = expected_shortfall(np.moveaxis(pnl, 0, -1), LEVEL)
    risks = np.array([shortfall, pnl.var(axis=0)])
    book_ratios = risks[:, :, 0] / risks[:, :, 1]
    return np.exp(np.log(book_ratios).mean(axis=-1))


def bootstrap_ratios(pnl: Floats) -> Floats:
    """Return ``risk_ratios`` for each resample of a circular block bootstrap of the days."""
    day_count = len(pnl)
    generator = np.random.default_rng(0)
    block_starts = generator.integers(day_count, size=(RESAMPLES, day_count // BLOCK_DAYS, 1))
    ratios = []
    for starts in block_starts:
        days = (starts + np.arange(BLOCK_DAYS)).ravel() % day_count
        ratios.append(risk_ratios(pnl[days]))
    return np.array(ratios)


def main() -> None:
    """Fit a model, hedge on each test day, and print the ratios with their intervals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="the history of one underlying")
    parser.add_argument("test_start", type=np.datetime64)
    parser.add_argument("--engine", default="nsde_adaptive")
    arguments = parser.parse_args()
    # The paper's networks take no part, so they are kept small.
    model = nsde_risk.fit(arguments.file, arguments.test_start, dynamics={"width": 8, "epochs": 60})
    pnl = hedged_pnl(model, arguments.engine, arguments.test_start)

    low, high = np.quantile(bootstrap_ratios(pnl), [0.025, 0.975], axis=0)
    format_cells = np.vectorize("{:.2f} ({:.2f} to {:.2f})".format)
    cells = format_cells(risk_ratios(pnl), low, high)
    print(f"{len(pnl):,} days; over Black's hedge, with 95% intervals")
    print(pd.DataFrame(cells.T, index=list(HEDGES), columns=["ES", "variance"]))


if __name__ == "__main__":
    main()
