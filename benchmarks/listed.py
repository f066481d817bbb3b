"""Breaches of VaR on every listed contract of a chain file, by the P&L of the file's own quotes.

    python -m benchmarks.listed chains.csv 2018-01-01

The file has the columns ``date, spot, expiry, strike, type`` and ``price``, or ``bid`` and ``ask``.
P&L is worked out here from its rows, so the product supplies nothing but VaR.
"""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

import nsde_risk
from nsde_risk.engines.protocols import Engine, Training
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.risk.horizon import horizon_pnl, path_markets, settlement_steps
from nsde_risk.risk.measures import portfolio_risk
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.valuation.contracts import Contracts, Convention, Kind
from nsde_risk.valuation.lattice import LatticeValuation
from nsde_risk.valuation.listed.replay import PastMoves
from nsde_risk.valuation.quoted import QuotedValuation

LEVELS = (0.99, 0.95)
_BREACH_TOLERANCE = 1e-12
"""A loss must exceed VaR by more than this to count as a breach."""
_LAST_WEEK_DAYS = 7
_WING_MONEYNESS = 0.3
"""An option is in the wings if ``|ln(strike / spot)| / sqrt(years to expiry)`` is above this."""

_CONTRACT_KEY = ["expiry", "type", "strike"]
_SIDES = {"long": 1, "short": -1}
"""The sign of each side's P&L, in the order in which ``portfolio_risk`` gives their VaR."""
_ENTRANTS = (("fhs_iv", "quotes"), ("nsde_adaptive", "quotes"), ("nsde_adaptive", "lattice"))
"""Each engine, with the source of its marks. The first is the baseline of the pinball ratios."""


class Leg(NamedTuple):
    """One leg of each of P positions. Either field is (P,), or a scalar that holds for them all.

    Attributes:
        column: the option's row in the day's chain. The underlying comes after the last option.
        units: the quantity, which is negative if sold.
    """

    column: ArrayLike
    units: ArrayLike


def read_prices(path: str, max_spread: float = np.inf) -> pd.DataFrame:
    """Read the positive ``price`` and the ``spot`` of each date and contract.

    Without a ``price`` column the price is the mid. Crossed quotes are then dropped, and so are
    those whose spread is more than ``max_spread`` times the mid. Repeated quotes give their median.
    """
    rows = pd.read_csv(path, parse_dates=["date", "expiry"])
    if "price" not in rows:
        rows = rows.assign(price=(rows.bid + rows.ask) / 2)
        rows = rows[rows.bid <= rows.ask]
        rows = rows[rows.ask - rows.bid <= max_spread * rows.price]
    rows = rows[rows.price > 0]
    return rows.groupby(["date", *_CONTRACT_KEY])[["price", "spot"]].median()


def live_chain(prices: pd.DataFrame, today: pd.Timestamp) -> pd.DataFrame:
    """Return today's C unexpired options, numbered from zero, with their ``days`` to expiry."""
    chain = prices.loc[today].reset_index()
    chain = chain.assign(days=(chain.expiry - today).dt.days)
    return chain[chain.days > 0].reset_index(drop=True)


def chain_contracts(chain: pd.DataFrame) -> Contracts:
    """Return the chain's options, followed by the underlying."""
    option_kind = np.where(chain.type == "call", Kind.CALL, Kind.PUT)
    return Contracts(
        kind=np.append(option_kind, Kind.UNDERLYING),
        strike=np.append(chain.strike, 0.0),
        tau=np.append(chain.days / DAYS_PER_YEAR, 0.0),
    )


def price_changes(prices: pd.DataFrame, chain: pd.DataFrame, end: pd.Timestamp) -> Floats:
    """Return the (C + 1,) changes in price until ``end`` of the options, and of the underlying.

    An option that expires sooner ends at its quote on that day. A missing quote gives NaN.
    """
    last_day = chain.expiry.clip(upper=end)
    last_quotes = chain.assign(date=last_day)[["date", *_CONTRACT_KEY]]
    last_price = prices.price.reindex(pd.MultiIndex.from_frame(last_quotes)).to_numpy()
    spot_change = prices.spot.loc[end].iloc[0] - chain.spot[0]
    return np.append(last_price - chain.price, spot_change)


def butterfly_legs(calls: pd.DataFrame) -> list[Leg]:
    """Return butterflies on each three adjacent strikes of an expiry, short two of the middle one.

    The outer calls are weighted so that nothing is paid beyond them, even if strikes are uneven.
    """
    low = calls.iloc[:-2].reset_index(drop=True)
    middle = calls.iloc[1:-1].reset_index(drop=True)
    high = calls.iloc[2:].reset_index(drop=True)
    same_expiry = low.expiry == high.expiry
    low = low[same_expiry]
    middle = middle[same_expiry]
    high = high[same_expiry]
    high_share = (middle.strike - low.strike) / (high.strike - low.strike)
    return [
        Leg(low.column, 2 - 2 * high_share),
        Leg(middle.column, -2.0),
        Leg(high.column, 2 * high_share),
    ]


def position_groups(chain: pd.DataFrame) -> dict[str, list[Leg]]:
    """Return the legs of the positions in each group that is scored."""
    moneyness = np.abs(np.log(chain.strike / chain.spot)) / np.sqrt(chain.days / DAYS_PER_YEAR)
    options = chain.assign(column=chain.index)
    calls = options[options.type == "call"]
    puts = options[options.type == "put"]
    pairs = calls.merge(puts, on=["expiry", "strike"], suffixes=("_call", "_put"))
    underlying = Leg(column=len(chain), units=1.0)
    return {
        "every contract": [Leg(options.column, 1.0)],
        "7 days or less": [Leg(options.column[options.days <= _LAST_WEEK_DAYS], 1.0)],
        "wings": [Leg(options.column[moneyness > _WING_MONEYNESS], 1.0)],
        "adjacent call butterflies": butterfly_legs(calls),
        "conversions": [Leg(pairs.column_call, -1.0), Leg(pairs.column_put, 1.0), underlying],
    }


def position_weights(legs: Sequence[Leg], contract_count: int) -> sparse.coo_array:
    """Return the units of each contract in each position, as a (P, ``contract_count``) matrix."""
    leg_columns = np.broadcast_arrays(*(leg.column for leg in legs))
    columns = np.column_stack(leg_columns)
    position_count = len(columns)
    units = np.column_stack([np.broadcast_to(leg.units, position_count) for leg in legs])
    rows = np.repeat(np.arange(position_count), len(legs))
    shape = (position_count, contract_count)
    return sparse.coo_array((units.ravel(), (rows, columns.ravel())), shape)


def forecasts(
    prices: pd.DataFrame,
    history: SurfaceHistory,
    engine: Engine,
    start: np.datetime64,
    horizon: int,
    marks: str,
) -> pd.DataFrame:
    """Return a row for each test day and position, with its P&L and its VaR by level and side.

    ``pnl`` is NaN where a leg has no later quote. ``marks`` is "quotes" or "lattice".
    """
    later = history.later(horizon)
    past = PastMoves()
    tables = []
    for day in np.flatnonzero((history.dates >= start) & (later >= 0)):
        today = pd.Timestamp(history.dates[day])
        end = pd.Timestamp(history.dates[later[day]])
        elapsed = (end - today).days
        chain = live_chain(prices, today)
        contracts = chain_contracts(chain)
        realised_pnl = price_changes(prices, chain, end)

        known = history[: day + 1].as_known()
        scenarios = engine.scenarios(known, [horizon])[horizon]
        steps = settlement_steps(contracts, known, horizon, elapsed)
        markets = path_markets(engine, known, horizon, scenarios, steps)
        scenario_set = ScenarioSet(known, engine, horizon, past=past, scenarios=scenarios)
        if marks == "quotes":
            valuation = QuotedValuation(contracts, known).revaluation(scenario_set)
        else:
            valuation = LatticeValuation(contracts, known, day=-1, convention=Convention.MARKET)
        chunks = horizon_pnl(valuation, markets, steps, elapsed)
        scenario_pnl = np.vstack([pnl for _, pnl in chunks])

        for group, legs in position_groups(chain).items():
            weights = position_weights(legs, len(contracts))
            var, _ = portfolio_risk(weights.tocsr(), scenario_pnl, LEVELS)
            columns = {"date": today, "group": group, "pnl": weights @ realised_pnl}
            for level, level_var in zip(LEVELS, var, strict=True):
                for side, side_var in zip(_SIDES, level_var.T, strict=True):
                    columns[f"{level}/{side}"] = side_var
            tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """Tabulate by group the breaches of each side in percent, and the mean pinball loss of both."""
    scored = rows.dropna()
    columns = {}
    for level in LEVELS:
        pinball = 0.0
        for side, sign in _SIDES.items():
            headroom = sign * scored.pnl + scored[f"{level}/{side}"]
            columns[f"{side} {level:.0%}"] = 100 * (headroom < -_BREACH_TOLERANCE)
            pinball += (1 - level - (headroom < 0)) * headroom / len(_SIDES)
        columns[f"pinball {level:.0%}"] = pinball
    means = pd.DataFrame(columns).groupby(scored.group).mean()
    pnl_by_group = rows.groupby("group", sort=False).pnl
    counts = pnl_by_group.agg(scored="count", unquoted=lambda pnl: pnl.isna().sum())
    return counts.join(means)


def main() -> None:
    """Print a table of scores for each horizon, engine and source of marks."""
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
    arguments = parser.parse_args()
    prices = read_prices(arguments.file, arguments.max_spread)
    if arguments.model:
        saved = nsde_risk.load_model(arguments.model)
    else:
        saved = nsde_risk.fit(arguments.file, arguments.test_start)
    (history,) = saved.histories.values()
    start = np.datetime64(arguments.test_start)

    for horizon in arguments.horizons:
        baseline_losses = None
        for name, marks in _ENTRANTS:
            engine = saved.engine(name)
            engine.fit(Training(saved.training(history), saved.model, saved.scenarios, saved.seed))
            table = scores(forecasts(prices, history, engine, start, horizon, marks))
            losses = table.filter(like="pinball")
            if baseline_losses is None:
                baseline_losses = losses
            table[losses.columns] = losses / baseline_losses
            print(f"\n{name}, marks={marks}, {horizon}-day")
            print(table.round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
