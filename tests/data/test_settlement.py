import numpy as np
import pandas as pd
from scipy.stats import norm

import nsde_risk as nr
from nsde_risk.io.contracts.settlement import settles_in_the_morning


def test_only_monthly_index_series_settle_in_the_morning():
    rows = [
        ("SPX", "2025-12-19", True),
        ("SPX", "2025-04-17", True),  # the eve of Good Friday
        ("SPX", "2014-12-20", True),  # listed by the Saturday
        ("SPXW", "2025-12-19", False),
        ("SPX", "2025-12-12", False),  # a weekly under its vendor's one root
        ("SPY", "2025-12-19", False),
    ]
    root, expiry, expected = map(pd.Series, zip(*rows, strict=True))
    assert settles_in_the_morning(root, pd.to_datetime(expiry)).tolist() == expected.tolist()


def test_repair_leaves_a_morning_and_an_afternoon_expiry_of_one_date_alone():
    strike = np.arange(5900.0, 6105, 10)
    parts = []
    for root, days in ("SPX", 2 - 6.5 / 24), ("SPXW", 2):
        total = 0.2 * np.sqrt(days / 365)
        d1 = np.log(6000 / strike) / total + total / 2
        call = 6000 * norm.cdf(d1) - strike * norm.cdf(d1 - total)
        for kind, price in ("call", call), ("put", call - 6000 + strike):
            parts.append(pd.DataFrame({"root": root, "strike": strike, "type": kind, "mid": price}))
    chain = pd.concat(parts, ignore_index=True).assign(
        date="2025-12-17", underlying="SPX", spot=6000, expiry="2025-12-19"
    )
    result = nr.repair(chain.assign(bid=chain.mid - 0.1, ask=chain.mid + 0.1))
    assert result.summary.violated.sum() == 0
    np.testing.assert_allclose(result.frame.repaired_price, chain.mid, atol=1e-6)
