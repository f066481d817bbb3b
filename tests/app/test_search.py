"""Optuna's search, which must never see the test window."""

import shlex

import numpy as np
import pandas as pd
import pytest
import yaml

from nsde_risk.app.cli.run import check
from nsde_risk.market.synthetic import synthetic_surfaces
from tests.app.helpers import MARKET, TINY, TINY_MODEL

pytestmark = pytest.mark.slow

SEARCH = ("search=optuna", "search.trials=3", "horizons=d1")


def scores(result, trials=3):
    return [result.job(n).metrics["0_objective"] for n in range(trials)]


def test_three_trials_are_scored_before_the_test_window_and_the_best_is_named(cli, reference):
    latest = (cli.home / "outputs" / "latest").resolve()
    space = "dynamics.learning_rate=tag(log,interval(1e-3,1e-1))", "network.activation=relu,tanh"
    found = cli.run(*TINY, *SEARCH, *space, "search.validation_days=30").check()

    rows = found.job(0).forecasts.query("engine == 'nsde' and level == 0.99")
    days = pd.to_datetime(synthetic_surfaces(MARKET).date).drop_duplicates().sort_values()
    validation = days[days < "2019-01-01"].tolist()[-30:]
    assert (rows.date.min(), rows.date.max()) == (validation[0], validation[-2])
    excess = rows.pnl + rows["var"]
    loss = np.maximum(0.01 * excess, -0.99 * excess).groupby([rows.portfolio, rows.side]).mean()
    assert scores(found)[0] == pytest.approx(np.exp(np.log(loss).mean()))

    optuna = yaml.safe_load((found.folder / "optimization_results.yaml").read_text())
    assert (
        optuna["best_value"] == pytest.approx(min(scores(found))) and len(set(scores(found))) == 3
    )
    command = next(line for line in found.out.splitlines() if line.startswith("  nsde-risk run"))
    (best,) = check(shlex.split(command)[2:])
    assert best.model.dynamics.learning_rate == optuna["best_params"]["dynamics.learning_rate"]
    assert best.dataset.search is None and "Validation window" in found.out
    assert (found.folder / "comparison.html").exists()
    assert "Test window" in cli("compare", "last=1").check().out
    assert (cli.home / "outputs" / "latest").resolve() == latest


@pytest.mark.parametrize("objective", ["pinball", "coverage", "fz"])
def test_the_test_window_changes_no_score(cli, tmp_path, objective):
    quotes = synthetic_surfaces(MARKET)
    changed = quotes.copy()
    changed.loc[pd.to_datetime(quotes.date) >= "2019-01-01", ["iv", "spot"]] *= 1.1
    words = "engines=[hs_iv,fhs_iv]", "engine.fhs_iv.decay=interval(0.8,0.99)", "search.trials=1"
    found = []
    for frame in quotes, changed:
        frame.to_csv(tmp_path / "quotes.csv", index=False)
        data = (
            "dataset=files",
            f"dataset.paths=['{tmp_path}/quotes.csv']",
            "dataset.test_start=2019-01-01",
        )
        found.append(
            cli.run(*data, *TINY_MODEL, *SEARCH, *words, f"search.objective={objective}").check()
        )
    assert scores(found[0], 1) == scores(found[1], 1)
    own = {name.split("fhs_iv/h1/")[-1]: value for name, value in found[0].job(0).metrics.items()}
    expected = {"coverage": abs(own["var99/coverage_mean"] - 0.99), "fz": own["es97.5/fz_loss"]}
    if objective in expected:
        assert scores(found[0], 1) == pytest.approx([expected[objective]])


def test_a_trial_that_diverges_stops_no_other(cli):
    words = "dynamics.learning_rate=1000.0,0.001", "hydra/sweeper/sampler=random", "search.trials=4"
    found = cli.run(*TINY, *SEARCH, *words)
    assert found.status == 1 and "FAILED" in found.out
    assert "dynamics.learning_rate=0.001" in found.out.split("Test it with")[1]


def test_a_validation_window_that_leaves_too_little_to_train_on_is_refused(cli):
    found = cli.run(*TINY, *SEARCH, "search.trials=1", "search.validation_days=200")
    assert "search.validation_days" in found.refusal() and "0 of 1 jobs" in found.out
