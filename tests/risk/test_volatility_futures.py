"""Greeks and shocks on a made-up volatility index, whose logarithm reverts to its mean."""

import numpy as np
import pandas as pd
import pytest

import nsde_risk as nr
from nsde_risk.errors import InputError
from tests import frozen_model

REVERSION = 6.0
DATES = pd.bdate_range("2019-01-02", "2019-12-31")


def market(name="VIX"):
    """Under this law, a future of tau years follows spot to the power exp(-REVERSION tau)."""
    rng = np.random.default_rng(0)
    gap = np.zeros(len(DATES))
    for day in range(1, len(DATES)):
        gap[day] = gap[day - 1] * np.exp(-REVERSION / 252) + 0.05 * rng.normal()
    axes = {"date": DATES, "days": [30, 61, 91, 182], "point": [0.8, 0.9, 1.0, 1.15, 1.3]}
    quotes = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    gaps = quotes["date"].map(dict(zip(DATES, gap, strict=True)))
    forward = 17 * np.exp(gaps * np.exp(-REVERSION * quotes["days"] / 365))
    return quotes.assign(
        underlying=name,
        spot=17 * np.exp(gaps),
        forward=forward,
        strike=forward * quotes.pop("point"),
        iv=0.8 + 0.01 * np.repeat(rng.normal(size=len(DATES)), 20),
    )


def held(name="VIX"):
    """Return a book of a near future, a far one, and a call that expires with the far one."""
    futures = [("future", "2020-01-22", None), ("future", "2020-05-20", None)]
    rows = [*futures, ("call", "2020-05-20", 18)]
    return frozen_model.book(*((name, *row, 1) for row in rows)).assign(multiplier=1)


def test_each_future_has_its_own_response():
    shocks = pd.DataFrame({"name": ["spike"], "spot": 0.5})
    risk = nr.value_at_risk(None, held(), market(), engine="hs_iv", level=0.95, shocks=shocks)
    rigid = nr.value_at_risk(None, held("ACME"), market("ACME"), engine="hs_iv", level=0.95)
    response = np.exp(-REVERSION * np.array([22, 141, 141]) / 365)
    np.testing.assert_allclose(risk.positions["delta"], response * rigid.positions["delta"], 1e-3)

    future = nr.value_at_risk(None, held()[1:2], market(), engine="hs_iv", shocks=shocks)
    gain = future.positions["price"].item() * (1.5 ** response[1] - 1)
    assert future.shocks["pnl"].item() == pytest.approx(gain, rel=1e-3)


def test_a_history_without_forwards_is_refused():
    with pytest.raises(InputError, match=r"VIX is a volatility index.*with forwards"):
        nr.value_at_risk(None, held(), market().drop(columns="forward"), engine="hs_iv", level=0.95)
