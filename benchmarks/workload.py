"""What the benchmarks work on: the default synthetic market, and a full-size model of it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

import nsde_risk
from nsde_risk.engines.protocols import Engine, Training
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.store.saved import SavedModel

TEST_START = np.datetime64("2019-01-01")


def random_book(history: SurfaceHistory, size: int) -> pd.DataFrame:
    """Options on both indices that hardly ever share a strike, expiring on any day of two years."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "underlying": rng.choice(["SYN1", "SYN2"], size),
            "type": rng.choice(["call", "put"], size),
            "expiry": history.dates[-1] + rng.integers(5, 730, size),
            "strike": (history.spot[-1] * rng.uniform(0.7, 1.3, size)).round(4),
            "quantity": rng.integers(1, 50, size) * rng.choice([-1, 1], size),
        }
    )


@dataclass(frozen=True)
class Workload:
    saved: SavedModel

    @classmethod
    def build(cls) -> Self:
        market = nsde_risk.synthetic_market()
        return cls(nsde_risk.fit(market, str(TEST_START), dynamics={"epochs": 40}))

    @property
    def history(self) -> SurfaceHistory:
        return self.saved.histories["SYN1"]

    @property
    def training(self) -> SurfaceHistory:
        return self.history.until(TEST_START - 1)

    def fitted(self, engine: Engine, scenarios: int) -> Engine:
        engine.fit(Training(self.training, self.saved.model, scenarios, 0))
        return engine
