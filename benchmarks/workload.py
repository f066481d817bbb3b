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
"""Models and engines are trained on the days before this one."""


def random_book(history: SurfaceHistory, size: int) -> pd.DataFrame:
    """Return a seeded book of ``size`` long and short options on the two synthetic indices.

    They hardly ever share a strike, and expire on any day of the two years after ``history``.
    """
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
    """A trained model, with the histories of the market on which it was trained."""

    saved: SavedModel

    @classmethod
    def build(cls) -> Self:
        """Generate the default synthetic market, and train a model of it for 40 epochs."""
        market = nsde_risk.synthetic_market()
        return cls(nsde_risk.fit(market, str(TEST_START), dynamics={"epochs": 40}))

    @property
    def history(self) -> SurfaceHistory:
        """The whole history of the index SYN1, test days included."""
        return self.saved.histories["SYN1"]

    @property
    def training(self) -> SurfaceHistory:
        """The history of SYN1 before ``TEST_START``."""
        return self.history.until(TEST_START - 1)

    def fitted(self, engine: Engine, scenarios: int) -> Engine:
        """Fit ``engine`` in place on the training days of SYN1, and return it."""
        engine.fit(Training(self.training, self.saved.model, scenarios=scenarios, seed=0))
        return engine
