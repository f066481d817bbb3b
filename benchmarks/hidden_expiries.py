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
from nsde_risk.pricing.black import call_delta
from nsde_risk.risk.measures import value_at_risk
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.valuation.contracts import Contracts, Kind
from nsde_risk.valuation.listed import own_vols
from nsde_risk.valuation.listed.marks import mark
from nsde_risk.valuation.listed.outcomes import later_prices
from nsde_risk.valuation.listed.replay import PastMoves
from nsde_risk.valuation.quoted import QuotedValuation

_FIRST_SEEN = 91
_DEVIATIONS = np.array([-1.5, -0.75, 0.0, 0.75])
_POWERS = (0.0, own_vols.EXPIRY_POWER)


def outcomes(
    whole: SurfaceHistory,
    seen: SurfaceHistory,
    engine: Engine,
    start: str,
    days: np.ndarray,
    horizon: int,
) -> pd.DataFrame:
    """A row for each day, option, side and power: whether it breached its 99% VaR, and its loss."""
    later, past, rows = whole.later(horizon), PastMoves(), []
    life = np.repeat(days, len(_DEVIATIONS))
    tau, kind = life / 365, np.full(len(life), Kind.CALL)
    for t in np.flatnonzero((whole.dates >= np.datetime64(start)) & (later >= 0)):
        market, known = whole.market(t), seen.until(whole.dates[t]).as_known()
        m = np.tile(_DEVIATIONS, len(days)) * market.volatility(life, 0 * tau) * np.sqrt(tau)
        contracts = Contracts(kind, market.forward(life) * np.exp(m), tau)
        marks = mark(contracts, market)
        hedge = call_delta(m, marks.vol * np.sqrt(tau)) * market.spot
        move = whole.spot[later[t]] / market.spot - 1
        real = later_prices(marks, whole, t, later[t]).price - marks.price - hedge * move
        scenarios = engine.scenarios(known, [horizon])[horizon]
        scenario_set = ScenarioSet(known, engine, horizon, past=past, scenarios=scenarios)
        valuer = QuotedValuation(contracts, known, marks.price).revaluation(scenario_set)
        elapsed = int((whole.dates[later[t]] - whole.dates[t]).astype(int))
        for power in _POWERS:
            with patch.object(own_vols, "EXPIRY_POWER", power):
                pnl = valuer.pnl(scenarios, elapsed) - np.outer(
                    hedge, np.expm1(scenarios.log_return)
                )
            for sign in 1, -1:
                excess = sign * real + value_at_risk(sign * pnl, 0.99)
                loss = (0.01 - (excess < 0)) * excess
                rows.append(np.column_stack([life, 0 * life + power, 100 * (excess < 0), loss]))
    return pd.DataFrame(np.vstack(rows), columns=["days", "power", "breaches %", "pinball"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("test_start")
    options = parser.parse_args()
    quotes, start = pd.read_csv(options.file), options.test_start
    visible = quotes.days.ge(_FIRST_SEEN)
    (whole,) = prepare_market(read_quotes(quotes), np.datetime64(start)).histories.values()
    saved = nsde_risk.fit(quotes[visible], start, factors={"secondary": 5})
    (seen,) = saved.histories.values()
    hidden = np.unique(quotes.days[~visible]).astype(float)
    for name, horizon in ("nsde_adaptive", 1), ("nsde_adaptive", 5), ("fhs_iv", 1):
        engine = saved.engine(name)
        engine.fit(Training(saved.training(seen), saved.model, 2000, saved.seed))
        table = outcomes(whole, seen, engine, start, hidden, horizon)
        table = table.groupby(["days", "power"]).mean().unstack()
        print(f"\n{name}, {horizon}-day\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
