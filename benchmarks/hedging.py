"""Judge the ES hedge out of sample, against Black's delta and delta-vega hedges.

Each test day, eight small books are struck afresh and hedged in the underlying, and then also in
the nearest at-the-money call. P&L is that of the next day's quotes, and trading is free.

    python -m benchmarks.hedging surfaces.csv 2015-01-01
"""

import argparse

import numpy as np
import pandas as pd

import nsde_risk
from nsde_risk.api.engines import fitted_engine
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.day_market import DayMarket
from nsde_risk.risk.measures import expected_shortfall
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.risk.sensitivities import greeks
from nsde_risk.risk.trades.programme import least_shortfall
from nsde_risk.store.saved import SavedModel
from nsde_risk.valuation.contracts import Contracts, Kind
from nsde_risk.valuation.listed.outcomes import later_prices
from nsde_risk.valuation.listed.replay import PastMoves
from nsde_risk.valuation.quoted import QuotedValuation

LEVEL, SCENARIOS, BLOCK, RESAMPLES = 0.975, 1000, 20, 1000
# Type, days, and standard deviations above the forward. The last is the one that hedges.
OPTIONS = [
    (Kind.PUT, 91, -0.7),
    (Kind.CALL, 91, 0.7),
    (Kind.PUT, 182, 0.0),
    (Kind.PUT, 182, -0.7),
    (Kind.CALL, 182, 0.7),
    (Kind.CALL, 91, 0.0),
]
# A put, a longer one, a strangle and a risk reversal, each held short and long.
SHORT = -np.array([[1, 0, 0, 0, 0], [0, 0, 1, 0, 0], [1, 1, 0, 0, 0], [0, 0, 0, 1, -1]])
BOOKS = np.pad(np.vstack([SHORT, -SHORT]), [(0, 0), (0, 2)])
HEDGES = {"underlying": [-1], "underlying and call": [-1, -2]}


def struck(market: DayMarket) -> Contracts:
    """The options, or the nearest that are listed, and then the underlying."""
    rows = []
    for kind, days, deviations in OPTIONS:
        life = np.array([float(days)])
        if isinstance(market, DayChain):
            life = market.days[[np.abs(market.days - days).argmin()]]
        spread = market.volatility(life, np.zeros(1)) * np.sqrt(life / 365)
        strike = (market.forward(life) * np.exp(deviations * spread))[0]
        if isinstance(market, DayChain):
            same = (market.days[market.expiry] == life) & (market.is_call == (kind == Kind.CALL))
            if same.any():
                strike = market.strike[same][np.abs(market.strike[same] - strike).argmin()]
        rows.append((kind, strike, np.ceil(life[0]) / 365))
    return Contracts(*map(np.array, zip(*rows, (Kind.UNDERLYING, 0.0, 0.0), strict=True)))


def hedged_pnl(model: SavedModel, engine_name: str, start: np.datetime64) -> np.ndarray:
    """(days, hedges, 2, books) over spot: with the programme's trades, and with Black's."""
    (history,) = model.histories.values()
    engine = fitted_engine(model, engine_name, history.until(start - 1), SCENARIOS, 0)
    later, past, days = history.later(1), PastMoves(), []
    for day in np.flatnonzero((history.dates >= start) & (later >= 0)):
        known = history[: day + 1].as_known()
        valuation = QuotedValuation(struck(known.market(-1)), known)
        scenario_set = ScenarioSet(known, engine, 1, past=past, end=history.dates[later[day]])
        pnl = np.vstack([run for _, run in scenario_set.pnl(valuation)])
        real = later_prices(valuation.marks, history, day, later[day]).price - valuation.price
        black = greeks(valuation, known)[["delta", "vega"]].to_numpy().T
        results = []
        for legs in HEDGES.values():
            free, matched = np.full(len(legs), np.inf), black[: len(legs)]
            terms = (pnl[legs], LEVEL, np.zeros(len(legs)), -free, free)
            ours = np.array([least_shortfall(book @ pnl, *terms) for book in BOOKS])
            theirs = -np.linalg.solve(matched[:, legs], matched @ BOOKS.T).T
            results.append([BOOKS @ real + trades @ real[legs] for trades in (ours, theirs)])
        days.append(np.array(results) / known.spot[-1])
    return np.array(days)


def ratios(pnl: np.ndarray) -> np.ndarray:
    """(2, hedges) ES and variance over Black's, as geometric means over the books."""
    risks = np.array([expected_shortfall(np.moveaxis(pnl, 0, -1), LEVEL), pnl.var(axis=0)])
    return np.exp(np.log(risks[:, :, 0] / risks[:, :, 1]).mean(axis=-1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="the history of one underlying")
    parser.add_argument("test_start", type=np.datetime64)
    parser.add_argument("--engine", default="nsde_adaptive")
    options = parser.parse_args()
    # The paper's networks take no part, so they are kept small.
    model = nsde_risk.fit(options.file, options.test_start, dynamics={"width": 8, "epochs": 60})
    pnl = hedged_pnl(model, options.engine, options.test_start)

    starts = np.random.default_rng(0).integers(len(pnl), size=(RESAMPLES, len(pnl) // BLOCK, 1))
    resampled = [ratios(pnl[(first + np.arange(BLOCK)).ravel() % len(pnl)]) for first in starts]
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)
    cells = np.vectorize("{:.2f} ({:.2f} to {:.2f})".format)(ratios(pnl), low, high)
    print(f"{len(pnl):,} days; over Black's hedge, with 95% intervals")
    print(pd.DataFrame(cells.T, list(HEDGES), ["ES", "variance"]))


if __name__ == "__main__":
    main()
