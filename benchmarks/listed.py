"""Breaches of VaR on every listed contract of a chain file, by the P&L of the file's own quotes.

    python -m benchmarks.listed chains.csv 2018-01-01

The file has the columns ``date, spot, expiry, strike, type`` and ``price``, or ``bid`` and ``ask``.
P&L is worked out here from its rows, so the product supplies nothing but VaR.
"""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

import nsde_risk
from nsde_risk.engines.protocols import Engine, Training
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.risk.horizon import horizon_pnl, path_markets, settlement_steps
from nsde_risk.risk.measures import portfolio_risk
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.store.saved import SavedModel
from nsde_risk.valuation.contracts import Contracts, Convention, Kind
from nsde_risk.valuation.lattice import LatticeValuation
from nsde_risk.valuation.listed.replay import PastMoves
from nsde_risk.valuation.quoted import QuotedValuation

LEVELS = (0.99, 0.95)
_KEY = ["expiry", "type", "strike"]


def read_prices(path: str, max_spread: float = np.inf) -> pd.DataFrame:
    rows = pd.read_csv(path, parse_dates=["date", "expiry"])
    if "price" not in rows:
        rows = rows.assign(price=(rows.bid + rows.ask) / 2)[rows.bid <= rows.ask]
        rows = rows[rows.ask - rows.bid <= max_spread * rows.price]
    rows = rows[rows.price > 0]
    return rows.groupby(["date", *_KEY])[["price", "spot"]].median()


def positions(day: pd.DataFrame) -> Iterator[tuple[str, sparse.coo_array]]:
    """Each group's weights on the day's contracts and, in the last column, on the underlying."""
    size = len(day)

    def weights(*legs: tuple[object, object]) -> sparse.coo_array:
        columns = np.column_stack(np.broadcast_arrays(*(place for place, _ in legs)))
        units = np.column_stack([np.broadcast_to(units, len(columns)) for _, units in legs])
        rows = np.repeat(np.arange(len(columns)), len(legs))
        return sparse.coo_array((units.ravel(), (rows, columns.ravel())), (len(columns), size + 1))

    wing = np.abs(np.log(day.strike / day.spot)) / np.sqrt(day.days / 365) > 0.3
    yield "every contract", weights((day.index, 1.0))
    yield "7 days or less", weights((day.index[day.days <= 7], 1.0))
    yield "wings", weights((day.index[wing], 1.0))
    calls = day[day.type == "call"].reset_index()
    low, middle, high = (
        calls.iloc[i : len(calls) - 2 + i].reset_index(drop=True) for i in range(3)
    )
    one = low.expiry == high.expiry
    low, middle, high = low[one], middle[one], high[one]
    share = (middle.strike - low.strike) / (high.strike - low.strike)
    legs = (low["index"], 2 - 2 * share), (middle["index"], -2.0), (high["index"], 2 * share)
    yield "adjacent call butterflies", weights(*legs)
    pairs = calls.merge(day[day.type == "put"].reset_index(), on=["expiry", "strike"])
    yield "conversions", weights((pairs.index_x, -1.0), (pairs.index_y, 1.0), (size, 1.0))


def forecasts(
    prices: pd.DataFrame,
    history: SurfaceHistory,
    engine: Engine,
    start: np.datetime64,
    horizon: int,
    quoted: bool,
) -> pd.DataFrame:
    """A row for each day and position. ``pnl`` is NaN where a leg has no later quote."""
    later, past, parts = history.later(horizon), PastMoves(), []
    for t in np.flatnonzero((history.dates >= start) & (later >= 0)):
        today, end = (pd.Timestamp(history.dates[i]) for i in (t, later[t]))
        day = prices.loc[today].reset_index()
        day = day.assign(days=(day.expiry - today).dt.days).query("days > 0").reset_index(drop=True)
        last = pd.MultiIndex.from_frame(
            day[_KEY].assign(date=day.expiry.clip(upper=end))[["date", *_KEY]]
        )
        change = prices.price.reindex(last).to_numpy() - day.price
        change = np.append(change, prices.spot.loc[end].iloc[0] - day.spot[0])

        known, elapsed = history[: t + 1].as_known(), (end - today).days
        kind = np.append(np.where(day.type == "call", Kind.CALL, Kind.PUT), Kind.UNDERLYING)
        contracts = Contracts(kind, np.append(day.strike, 0.0), np.append(day.days / 365, 0.0))
        scenarios = engine.scenarios(known, [horizon])[horizon]
        steps = settlement_steps(contracts, known, horizon, elapsed)
        markets = path_markets(engine, known, horizon, scenarios, steps)
        scenario_set = ScenarioSet(known, engine, horizon, past=past, scenarios=scenarios)
        valuer = (
            QuotedValuation(contracts, known).revaluation(scenario_set)
            if quoted
            else LatticeValuation(contracts, known, -1, Convention.MARKET)
        )
        pnl = np.vstack([part for _, part in horizon_pnl(valuer, markets, steps, elapsed)])
        for group, held in positions(day):
            var = portfolio_risk(held.tocsr(), pnl, LEVELS)[0]
            risk = {
                f"{level}/{side}": var[i, :, side]
                for i, level in enumerate(LEVELS)
                for side in (0, 1)
            }
            parts.append(pd.DataFrame({"date": today, "group": group, "pnl": held @ change} | risk))
    return pd.concat(parts, ignore_index=True)


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """By group: breaches of each side in percent, and the mean pinball loss of both."""
    known, table = rows.dropna(), {}
    for level in LEVELS:
        loss = 0.0
        for side, (name, sign) in enumerate({"long": 1, "short": -1}.items()):
            excess = sign * known.pnl + known[f"{level}/{side}"]
            table[f"{name} {level:.0%}"] = 100 * (excess < -1e-12)
            loss += (1 - level - (excess < 0)) * excess / 2
        table[f"pinball {level:.0%}"] = loss
    counts = rows.groupby("group", sort=False).pnl.agg(
        scored="count", unquoted=lambda p: p.isna().sum()
    )
    return counts.join(pd.DataFrame(table).groupby(known.group).mean())


def run(
    prices: pd.DataFrame, saved: SavedModel, name: str, start: str, horizon: int, quoted: bool
) -> pd.DataFrame:
    (history,) = saved.histories.values()
    engine = saved.engine(name)
    engine.fit(Training(saved.training(history), saved.model, saved.scenarios, saved.seed))
    return forecasts(prices, history, engine, np.datetime64(start), horizon, quoted)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("test_start")
    parser.add_argument("--horizons", type=int, nargs="+", default=[1, 5])
    parser.add_argument("--model", help="a run folder with this file's history; else one is fitted")
    parser.add_argument(
        "--max-spread",
        type=float,
        default=np.inf,
        help="score no wider quote, as a share of its mid",
    )
    options = parser.parse_args()
    prices, start = read_prices(options.file, options.max_spread), options.test_start
    saved = (
        nsde_risk.load_model(options.model) if options.model else nsde_risk.fit(options.file, start)
    )
    for horizon in options.horizons:
        baseline = None
        for name, marks in (
            ("fhs_iv", "quotes"),
            ("nsde_adaptive", "quotes"),
            ("nsde_adaptive", "lattice"),
        ):
            table = scores(run(prices, saved, name, start, horizon, marks == "quotes"))
            losses = table.filter(like="pinball")
            baseline = losses if baseline is None else baseline
            table[losses.columns] = losses / baseline
            print(
                f"\n{name}, marks={marks}, {horizon}-day\n{table.round(2).to_string()}", flush=True
            )


if __name__ == "__main__":
    main()
