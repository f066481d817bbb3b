"""Proxies, checked by hiding part of a real underlying's history.

    python -m benchmarks.proxies 2020-01-01 surfaces.csv [more.csv ...]

On every second day from that date, each underlying in turn loses some of its days, which the others
then fill. The 1-day 99% VaR of ``fhs_iv`` is compared with that from the whole history, and with
the P&L that followed.
"""

import argparse
import logging
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from nsde_risk.engines.baselines.historical import HistoricalIv
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.history import SurfaceHistory, on_shared_days
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.risk.measures import value_at_risk
from nsde_risk.risk.proxies.filling import fill_histories
from nsde_risk.valuation.contracts import Contracts, Convention, Kind
from nsde_risk.valuation.lattice import LatticeValuation

_LEVEL = 0.99
_OPTION_YEARS = 91 / DAYS_PER_YEAR
_PORTFOLIOS = {
    # Units, for one unit of spot's worth, of a share, a call, a put, and a share of another name.
    "share": [1, 0, 0, 0],
    "straddle": [0, 1, 1, 0],
    "pair": [1, 0, 0, -1],
}


def kept_days(count: int, generator: np.random.Generator) -> dict[str, Bools]:
    """Return which of its ``count`` days an underlying keeps, by a description of what is hidden.

    The last day is always kept.
    """
    age = np.arange(count)[::-1]
    return {
        "nothing": age >= 0,
        "a tenth of the days": (generator.random(count) > 0.1) | (age == 0),
        "all but 60 days": age < 60,
        "all but 5 days": age < 5,
    }


def unit_pnl(known: SurfaceHistory, whole: SurfaceHistory) -> Floats:
    """Return the (3, 1 + M) P&L of a share and an at-the-money call and put, over spot.

    The first column is what followed, and the others are the M scenarios of ``fhs_iv``.

    Args:
        known: the days up to the forecast, some perhaps filled, which give the scenarios.
        whole: the real history, which gives the prices and what followed.
    """
    day = len(known) - 1
    spot = known.spot[-1]
    kinds = np.array([Kind.UNDERLYING, Kind.CALL, Kind.PUT])
    contracts = Contracts(kinds, strike=np.full(3, spot), tau=np.full(3, _OPTION_YEARS))
    valuation = LatticeValuation(contracts, whole, day, Convention.MARKET)
    scenarios = HistoricalIv().scenarios(known, [1])[1]
    elapsed = int((whole.dates[day + 1] - whole.dates[day]).astype(int))
    scenario_pnl = valuation.pnl(scenarios, elapsed)
    return np.column_stack([valuation.realised_pnl(day + 1), scenario_pnl]) / spot


def portfolio_outcomes(instrument_pnl: Floats, day: int, name: str) -> Iterator[dict]:
    """Yield the VaR of each portfolio, long and short, and the P&L that followed.

    Args:
        instrument_pnl: (4, 1 + M) with the columns of ``unit_pnl``, and a row for each
            instrument of ``_PORTFOLIOS``.
        day, name: with the side, they make the ``key`` that matches a forecast across the cases.
    """
    for portfolio, units in _PORTFOLIOS.items():
        for side in 1, -1:
            weights = side * np.array(units)
            pnl = weights @ instrument_pnl
            var = float(value_at_risk(pnl[1:], _LEVEL))
            yield {"portfolio": portfolio, "key": (day, name, side), "var": var, "pnl": pnl[0]}


def outcomes(histories: Mapping[str, SurfaceHistory], start: str) -> Iterator[dict]:
    """Yield a row for each test day, underlying, case of hidden days, portfolio and side."""
    generator = np.random.default_rng(0)
    names = list(histories)
    partners = np.roll(names, 1)
    first = histories[names[0]]
    is_test_day = (first.dates[:-1] >= np.datetime64(start)) & first.is_move
    for day in np.flatnonzero(is_test_day)[::2]:
        known = {name: history[: day + 1] for name, history in histories.items()}
        for name, partner in zip(names, partners, strict=True):
            for hidden, is_kept in kept_days(day + 1, generator).items():
                with_holes = known | {name: known[name][is_kept]}
                filled = fill_histories(with_holes, [name, partner], known[name].dates, given={})
                shared = on_shared_days(filled.histories)
                name_pnl = unit_pnl(shared[name], histories[name])
                partner_share_pnl = unit_pnl(shared[partner], histories[partner])[:1]
                instrument_pnl = np.vstack([name_pnl, partner_share_pnl])
                for outcome in portfolio_outcomes(instrument_pnl, day, name):
                    yield {"hidden": hidden} | outcome


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """Tabulate quantiles of VaR over that of the whole history, and the rate of breaches."""
    whole = rows[rows["hidden"] == "nothing"][["portfolio", "key", "var"]]
    rows = rows.merge(whole, on=["portfolio", "key"], suffixes=("", "_whole"))
    rows["ratio"] = rows["var"] / rows["var_whole"]
    rows["breach"] = rows["pnl"] < -rows["var"]
    groups = rows.groupby(["hidden", "portfolio"], sort=False)
    table = groups["ratio"].quantile([0.1, 0.5, 0.9]).unstack()
    return table.assign(breaches=groups["breach"].mean(), forecasts=groups.size())


def main() -> None:
    """Print the summary for the underlyings of the files, on the days that they all have."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("start")
    parser.add_argument("files", nargs="+")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    market = prepare_market(read_quotes(arguments.files), np.datetime64(arguments.start))
    histories = {name: history.as_known() for name, history in market.histories.items()}
    rows = pd.DataFrame(outcomes(on_shared_days(histories), arguments.start))
    print(summary(rows).round(3).to_string())


if __name__ == "__main__":
    main()
