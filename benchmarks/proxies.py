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
from nsde_risk.risk.measures import value_at_risk
from nsde_risk.risk.proxies.filling import fill_histories
from nsde_risk.valuation.contracts import Contracts, Convention, Kind
from nsde_risk.valuation.lattice import LatticeValuation

_OPTION_YEARS = 91 / 365
_PORTFOLIOS = {
    # Units, for one unit of spot's worth, of a share, a call, a put, and a share of another name.
    "share": [1, 0, 0, 0],
    "straddle": [0, 1, 1, 0],
    "pair": [1, 0, 0, -1],
}


def kept_days(count: int, generator: np.random.Generator) -> dict[str, Bools]:
    """(T,) the days that an underlying keeps in each case."""
    age = np.arange(count)[::-1]
    return {
        "nothing": age >= 0,
        "a tenth of the days": (generator.random(count) > 0.1) | (age == 0),
        "all but 60 days": age < 60,
        "all but 5 days": age < 5,
    }


def unit_pnl(known: SurfaceHistory, whole: SurfaceHistory) -> Floats:
    """(3, 1 + M) of a share, a call and a put, over spot: what followed, and then the scenarios."""
    day = len(known) - 1
    spot = known.spot[-1]
    kinds = np.array([Kind.UNDERLYING, Kind.CALL, Kind.PUT])
    contracts = Contracts(kinds, np.full(3, spot), np.full(3, _OPTION_YEARS))
    valuation = LatticeValuation(contracts, whole, day, Convention.MARKET)
    scenarios = HistoricalIv().scenarios(known, [1])[1]
    elapsed = int((whole.dates[day + 1] - whole.dates[day]).astype(int))
    pnl = valuation.pnl(scenarios, elapsed)
    return np.column_stack([valuation.realised_pnl(day + 1), pnl]) / spot


def outcomes(histories: Mapping[str, SurfaceHistory], start: str) -> Iterator[dict]:
    """A row for each day, underlying, case, portfolio and side."""
    generator = np.random.default_rng(0)
    names = list(histories)
    first = histories[names[0]]
    days = np.flatnonzero((first.dates[:-1] >= np.datetime64(start)) & first.is_move)[::2]
    for day in days:
        known = {name: history[: day + 1] for name, history in histories.items()}
        for name, other in zip(names, np.roll(names, 1), strict=True):
            for hidden, kept in kept_days(day + 1, generator).items():
                given = known | {name: known[name][kept]}
                filled = fill_histories(given, [name, other], known[name].dates, {})
                shared = on_shared_days(filled.histories)
                legs = [unit_pnl(shared[each], histories[each]) for each in (name, other)]
                for portfolio, units in _PORTFOLIOS.items():
                    for side in 1, -1:
                        pnl = side * np.array(units) @ np.vstack([legs[0], legs[1][:1]])
                        var = float(value_at_risk(pnl[1:], 0.99))
                        case = {"hidden": hidden, "portfolio": portfolio}
                        yield case | {"key": (day, name, side), "var": var, "pnl": pnl[0]}


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """Quantiles of VaR over that of the whole history, and the rate of breaches."""
    whole = rows[rows["hidden"] == "nothing"][["portfolio", "key", "var"]]
    rows = rows.merge(whole, on=["portfolio", "key"], suffixes=("", "_whole"))
    rows["ratio"] = rows["var"] / rows["var_whole"]
    rows["breach"] = rows["pnl"] < -rows["var"]
    groups = rows.groupby(["hidden", "portfolio"], sort=False)
    table = groups["ratio"].quantile([0.1, 0.5, 0.9]).unstack()
    return table.assign(breaches=groups["breach"].mean(), forecasts=groups.size())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("start")
    parser.add_argument("files", nargs="+")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    market = prepare_market(read_quotes(arguments.files), np.datetime64(arguments.start))
    histories = on_shared_days({name: each.as_known() for name, each in market.histories.items()})
    print(summary(pd.DataFrame(outcomes(histories, arguments.start))).round(3).to_string())


if __name__ == "__main__":
    main()
