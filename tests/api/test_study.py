import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nsde_risk
from nsde_risk import InputError, api, fit, run_backtest, simulate, value_at_risk
from tests.frozen_model import BOOK, saved, surfaces

pytestmark = pytest.mark.slow

QUICK = {"epochs": 2, "width": 8, "index_width": 8}
DOCS = Path(__file__).parents[2] / "docs"


def test_the_package_offers_the_names_of_the_api():
    assert nsde_risk.__all__ == api.__all__
    assert all(getattr(nsde_risk, name) is getattr(api, name) for name in api.__all__)
    with pytest.raises(AttributeError):
        nsde_risk.nothing  # noqa: B018


def test_a_backtested_book_has_the_var_that_its_saved_model_gives(tmp_path):
    held = pd.read_csv(BOOK).query("underlying == 'SYN1'")
    result = run_backtest(
        surfaces("2016-01-01", underlyings=["SYN1"]),
        "2017-06-01",
        engines=["nsde", "fhs_iv"],
        book=held,
        dynamics=QUICK,
        horizons=[2],
        scenarios=500,
        window=300,
        seed=3,
    )
    nsde_risk.save_model(result.model, tmp_path)
    made = result.forecasts().query("level == 0.99")
    made = made[made.date.astype(str) == "2017-06-15"]
    assert len(made) == 2
    for row in made.itertuples():
        risk = value_at_risk(tmp_path, held, date="2017-06-15", horizon=2, engine=row.engine)
        assert (risk.var, risk.es) == pytest.approx((row.var, row.es), rel=1e-6)


def test_simulated_paths_can_be_trained_on_and_backtested():
    paths = simulate(saved(), 290, 2, underlyings="SYN1")
    result = run_backtest(
        paths, "2018-07-20", engines="nsde", factors={"secondary": 3}, dynamics=QUICK, horizons=[1]
    )
    assert set(result.verdict.underlying) == {"SYN1_1", "SYN1_2"}
    assert result.metrics["backtest/SYN1_1/nsde/h1/var99/coverage_mean"] > 0.95


def test_fit_takes_every_day_unless_told_otherwise(tmp_path):
    market = surfaces("2016-06-01", underlyings=["SYN2"])
    model = fit(
        market, factors={"secondary": 0}, dynamics=QUICK, engines={"hs_iv": {"window": 250}}
    )
    nsde_risk.save_model(model, tmp_path)
    loaded = nsde_risk.load_model(tmp_path)
    assert loaded.model.train_end == np.datetime64("2017-06-30") and loaded.synthetic
    assert loaded.model.factors.secondary == 0 and loaded.engine("hs_iv").window == 250


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dynamics": {"epoch": 3}}, "dynamics.epoch is not a key"),
        ({"dynamics": {"epochs": "many"}}, "dynamics"),
        ({"dynamics": {"epochs": 2.5}}, "dynamics.epochs"),
        ({"dynamics": {"joint": "no"}}, "dynamics.joint"),
        ({"dataset": {"min_days": -1}}, "dataset.min_days must be positive"),
        ({"engines": ["garch"]}, "engine must be one of"),
        ({"engines": {"fhs_iv": {"decay": 2}}}, "decay"),
        ({"engines": {"fhs_iv": {"half_life": 2}}}, "half_life is not a key"),
        ({"engines": []}, "nothing to backtest"),
        ({"horizon": 5}, "horizon is not a key. Did you mean horizons"),
        ({"test_end": "2015-01-01"}, "test_end"),
    ],
)
def test_bad_settings_are_refused_before_any_work(settings, message):
    with pytest.raises(InputError, match=message):
        run_backtest(surfaces("2017-06-29"), "2017-06-30", **{"engines": "fhs_iv"} | settings)


@pytest.mark.parametrize("page", ["guides/python.md", "reference/model-format.md"])
def test_the_python_in_the_docs_runs(page, tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    monkeypatch.chdir(tmp_path)
    nsde_risk.save_model(saved(), "outputs/latest/model")
    exec("\n".join(blocks), {})
