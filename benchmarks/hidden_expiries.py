"""The rule for expiries that a history lacks, checked by hiding some that it has.

    python -m benchmarks.hidden_expiries surfaces.csv 2022-06-01

The file has a ``days`` column. The engine sees no expiry under 91 days. Delta-hedged options of
the shorter ones are marked, and settled, on the whole surface.
"""

import argparse
from unittest.mock import patch

import numpy as np
import pandas as pd

import nsde_risk
from nsde_risk.engines.protocols import Engine, Training
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.black import call_delta
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.risk.measures import value_at_risk
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.valuation.contracts import Contracts, Kind
from nsde_risk.valuation.listed import own_vols
from nsde_risk.valuation.listed.marks import mark
from nsde_risk.valuation.listed.outcomes import later_prices
from nsde_risk.valuation.listed.replay import PastMoves
from nsde_risk.valuation.quoted import QuotedValuation

_LEVEL = 0.99
_SCENARIOS = 2000
_SHORTEST_VISIBLE_DAYS = 91
_DEVIATIONS = np.array([-1.5, -0.75, 0.0, 0.75])
"""The strikes of each expiry's calls, in at-the-money standard deviations above the forward."""
_POWERS = (0.0, own_vols.EXPIRY_POWER)
"""A power of zero turns the rule off, and the other is the product's."""
_ENGINES_AND_HORIZONS = (("nsde_adaptive", 1), ("nsde_adaptive", 5), ("fhs_iv", 1))


def score_var(realised_pnl: Floats, scenario_pnl: Floats) -> dict[str, np.ndarray]:
    """Return whether each of C positions breached its VaR, as 100 or 0, and its pinball loss.

    Args:
        realised_pnl: (C,) the P&L that followed.
        scenario_pnl: (C, M) the P&L in each scenario.
    """
    headroom = realised_pnl + value_at_risk(scenario_pnl, _LEVEL)
    is_breach = headroom < 0
    return {"breaches %": 100.0 * is_breach, "pinball": (1 - _LEVEL - is_breach) * headroom}


def outcomes(
    whole: SurfaceHistory,
    visible: SurfaceHistory,
    engine: Engine,
    start: str,
    hidden_days: Floats,
    horizon: int,
) -> pd.DataFrame:
    """Score the VaR of delta-hedged calls, with a row for each day, power, side and call.

    Args:
        whole: the history with every expiry, on which the calls are marked and settled.
        visible: the history without the short expiries, which is all that the engine sees.
        hidden_days: the days to each of the expiries that are hidden.
    """
    days_to_expiry = np.repeat(hidden_days, len(_DEVIATIONS))
    deviations = np.tile(_DEVIATIONS, len(hidden_days))
    tau = days_to_expiry / DAYS_PER_YEAR
    kind = np.full(len(tau), Kind.CALL)
    later = whole.later(horizon)
    past = PastMoves()
    tables = []
    for day in np.flatnonzero((whole.dates >= np.datetime64(start)) & (later >= 0)):
        end = later[day]
        market = whole.market(day)
        atm_vol = market.volatility(days_to_expiry, np.zeros_like(tau))
        log_moneyness = deviations * atm_vol * np.sqrt(tau)
        strike = market.forward(days_to_expiry) * np.exp(log_moneyness)
        contracts = Contracts(kind, strike, tau)
        marks = mark(contracts, market)
        cash_delta = call_delta(log_moneyness, marks.vol * np.sqrt(tau)) * market.spot

        spot_return = whole.spot[end] / market.spot - 1
        price_change = later_prices(marks, whole, day, end).price - marks.price
        realised_pnl = price_change - cash_delta * spot_return

        known = visible.until(whole.dates[day]).as_known()
        scenarios = engine.scenarios(known, [horizon])[horizon]
        scenario_set = ScenarioSet(known, engine, horizon, past=past, scenarios=scenarios)
        revaluation = QuotedValuation(contracts, known, marks.price).revaluation(scenario_set)
        elapsed = int((whole.dates[end] - whole.dates[day]).astype(int))
        delta_pnl = np.outer(cash_delta, np.expm1(scenarios.log_return))
        for power in _POWERS:
            with patch.object(own_vols, "EXPIRY_POWER", power):
                scenario_pnl = revaluation.pnl(scenarios, elapsed) - delta_pnl
            for sign in 1, -1:
                scores = score_var(sign * realised_pnl, sign * scenario_pnl)
                tables.append(pd.DataFrame({"days": days_to_expiry, "power": power} | scores))
    return pd.concat(tables, ignore_index=True)


def main() -> None:
    """Print the mean scores by expiry, without the rule and with it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("test_start")
    arguments = parser.parse_args()
    start = arguments.test_start
    quotes = pd.read_csv(arguments.file)
    is_visible = quotes.days >= _SHORTEST_VISIBLE_DAYS
    hidden_days = np.unique(quotes.days[~is_visible]).astype(float)

    whole_market = prepare_market(read_quotes(quotes), np.datetime64(start))
    (whole,) = whole_market.histories.values()
    saved = nsde_risk.fit(quotes[is_visible], start, factors={"secondary": 5})
    (visible,) = saved.histories.values()
    for name, horizon in _ENGINES_AND_HORIZONS:
        engine = saved.engine(name)
        engine.fit(Training(saved.training(visible), saved.model, _SCENARIOS, saved.seed))
        rows = outcomes(whole, visible, engine, start, hidden_days, horizon)
        table = rows.groupby(["days", "power"]).mean().unstack()
        print(f"\n{name}, {horizon}-day\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
