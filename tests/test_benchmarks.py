"""The benchmarks take too long to run here, but must follow the source when it moves."""

import pkgutil
from importlib import import_module

import numpy as np
import pytest

import benchmarks
import nsde_risk as nr
from benchmarks import hedging

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", [each.name for each in pkgutil.iter_modules(benchmarks.__path__)])
def test_a_benchmark_finds_what_it_imports(name):
    assert import_module(f"benchmarks.{name}").__doc__


def test_in_the_hedging_benchmark_a_call_improves_on_the_underlying_alone():
    market = nr.synthetic_market(small=True, underlyings=["SYN1"])
    start = np.datetime64("2019-03-01")
    model = nr.fit(market, start, engines=["nsde_adaptive"], train="needed", dynamics={"epochs": 2})
    pnl = hedging.hedged_pnl(model, "nsde_adaptive", start)
    underlying_alone, with_call = pnl.std(axis=0).mean(axis=-1)
    assert (with_call < 0.7 * underlying_alone).all()
