"""The scorecard of long paths, on made-up markets whose statistics are known."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats
from sklearn.decomposition import PCA
from statsmodels.tsa.stattools import acf

from nsde_risk import InputError, run_backtest, synthetic_market
from nsde_risk.backtest.simulator.classifier import classifier_auc
from nsde_risk.backtest.simulator.stylised_facts import MarketPath, stylised_facts
from nsde_risk.engines.baselines.historical import HistoricalIv
from nsde_risk.engines.paths import Paths
from nsde_risk.pricing.lattice import Lattice

LATTICE = Lattice(np.repeat([30.0, 91.0], 3), np.tile([-0.05, 0.0, 0.05], 2), ("",) * 6)


def stretch(seed, days=1000, leverage=-0.7, persistence=0.0):
    """Normal moves, of a size whose logarithm has this persistence from day to day."""
    rng = np.random.default_rng(seed)
    log_size = np.zeros(days)
    for day in range(1, days if persistence else 0):
        log_size[day] = persistence * log_size[day - 1] + 0.12 * rng.normal()
    returns, own = rng.normal(size=(2, days)) * np.exp(log_size)
    level = leverage * returns + np.sqrt(1 - leverage**2) * own
    changes = 0.002 * level[:, None] + 0.0002 * rng.normal(size=(days, 6))
    spot = 100 * np.exp(np.cumsum(0.01 * returns))
    return MarketPath(LATTICE, spot, 1 + np.cumsum(changes, axis=0), np.ones(days - 1, bool))


def test_normal_days_have_their_known_statistics():
    facts = stylised_facts(stretch(0, 40_000), stretch(1))
    known = {
        "return_volatility": 0.01 * 252**0.5,
        "return_kurtosis": 3,
        "return_left_tail": stats.norm.ppf(0.01),
        "return_right_tail": stats.norm.ppf(0.99),
        "leverage": -0.7,
        "skew_change_std": 0.0002 * 2**0.5,
        "pc1_alignment": 1,
    }
    assert {name: facts[name] for name in known} == pytest.approx(known, rel=0.03)
    assert abs(facts["return_clustering"]) < 0.01 and abs(facts["lagged_leverage"]) < 0.02


def test_statistics_equal_those_of_libraries():
    days = stretch(0, persistence=0.98)
    other = stretch(1)
    facts = stylised_facts(days, other)
    assert facts["return_kurtosis"] == pytest.approx(stats.kurtosis(days.returns, fisher=False))
    assert facts["return_clustering"] == pytest.approx(acf(abs(days.returns), nlags=10)[1:].mean())
    assert facts["return_clustering"] > 0.1
    ours = PCA(3).fit(days.vol_changes)
    theirs = PCA(3).fit(other.vol_changes)
    for k in range(3):
        assert facts[f"pc{k + 1}_share"] == pytest.approx(ours.explained_variance_ratio_[k])
        alignment = abs(ours.components_[k] @ theirs.components_[k])
        assert facts[f"pc{k + 1}_alignment"] == pytest.approx(alignment)


def test_a_gap_is_no_move():
    days = stretch(0)
    jumped = days.spot * np.where(np.arange(1000) > 500, 2, 1)
    with_gap = MarketPath(LATTICE, jumped, days.vols, np.arange(999) != 500)
    assert stylised_facts(with_gap, days)["return_kurtosis"] < 3.5


def test_the_classifier_guesses_between_equal_laws_and_finds_a_wrong_one():
    areas = [classifier_auc(stretch(seed), stretch(10 + seed)) for seed in range(4)]
    assert np.mean(areas) == pytest.approx(0.5, abs=0.05)
    assert classifier_auc(stretch(0), stretch(10, leverage=0)) > 0.9


@dataclass(frozen=True)
class Still(HistoricalIv):
    """Its paths hold today's surface, with a butterfly arbitrage on the last quarter of days."""

    diverges: bool = False
    starts = []  # noqa: RUF012 (the last day that each call saw)

    def paths(self, history, days, count, seed):
        self.starts.append(history.dates[-1])
        returns = 0.01 * np.random.default_rng(seed).normal(size=(count, days + 1))
        prices = np.tile(history.prices[-1], (count, days + 1, 1))
        prices[:, 1 + 3 * days // 4 :, 2] += 0.01
        spot = np.exp(returns.cumsum(axis=1)) * (np.inf if self.diverges else 1)
        return Paths(spot, np.empty((count, days + 1, 0)), prices, {"repaired": 0.1})


def backtest(test_start, paths=3):
    points = {"days": (30, 91), "deltas": (0.2, 0.35, 0.5, 0.65, 0.8), "underlyings": ["SYN1"]}
    market = synthetic_market(start="2017-06-01", end="2018-12-31", **points)
    # A butterfly arbitrage on three test days, too small to be taken for a bad print.
    bent = market.date.isin(market.date.unique()[[-30, -20, -10]]) & (market.delta == 0.5)
    market.loc[bent, "iv"] *= 1.12
    engines = {"still": Still(), "wild": Still(diverges=True), "fhs_iv": None}
    return run_backtest(
        market, test_start, engines=engines, horizons=[1], levels=[0.9], paths=paths
    )


def test_a_backtest_scores_each_engine_that_simulates_beside_the_training_days(caplog):
    result = backtest("2018-07-01")
    table = result.tables["simulator_paths"].set_index(["source", "statistic"])
    assert list(table.index.unique("source")) == ["held-out days", "training days", "still"]
    assert "long paths of wild are not scored: A path of SYN1 has diverged" in caplog.text
    assert set(Still.starts) == {np.datetime64("2018-06-29")}

    still = table.loc["still"]
    assert still.value["arbitrage"] == pytest.approx(0.25, abs=0.01)
    assert still.value["arbitrage_before_repair"] == pytest.approx(0.35, abs=0.01)
    assert still.value["classifier_auc"] > 0.99
    assert still.low["return_volatility"] < still.value["return_volatility"] < 0.18
    assert table.value["held-out days", "arbitrage"] == 0
    assert table.value["held-out days", "arbitrage_before_repair"] == pytest.approx(3 / 127)
    gap = abs(table.value["training days", "leverage"] - table.value["held-out days", "leverage"])
    assert result.metrics["simulator/SYN1/training days/paths/leverage_error"] == gap
    assert np.isfinite(list(result.metrics.values())).all()


def test_a_short_window_has_no_scorecard_and_a_bad_count_is_refused():
    assert "simulator_paths" not in backtest("2018-12-01").tables
    with pytest.raises(InputError, match="paths must be"):
        backtest("2018-12-01", paths=-1)


@pytest.mark.slow
def test_a_worker_scores_long_paths_as_the_calling_process_does():
    market = synthetic_market(
        small=True, underlyings=["SYN1"], start="2017-06-01", end="2018-12-31"
    )
    keys = {
        "engines": ["nsde_adaptive"],
        "dynamics": {"epochs": 20, "ensemble": 1},
        "train": "needed",
        "horizons": [1],
        "scenarios": 200,
        "paths": 2,
    }
    alone = run_backtest(market, "2018-07-01", threads=1, **keys).tables["simulator_paths"]
    shared = run_backtest(market, "2018-07-01", threads=2, **keys).tables["simulator_paths"]
    assert "nsde_adaptive" in set(alone["source"])
    assert shared.equals(alone)
