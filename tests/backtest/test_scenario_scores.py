"""Scores of whole scenarios, against ``scoringrules`` and against the synthetic market's truth."""

from dataclasses import dataclass, replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import stats

from nsde_risk import run_backtest, synthetic_market
from nsde_risk.backtest.simulator import kernels, rules
from nsde_risk.backtest.simulator.scenario_scores import ScenarioScorer, lattice_vols
from nsde_risk.backtest.simulator.score_summary import summarise_scores
from nsde_risk.engines.baselines.historical import HistoricalIv
from nsde_risk.engines.baselines.oracle import Oracle
from nsde_risk.engines.protocols import SurfaceScenarios
from nsde_risk.market.synthetic import SyntheticSettings
from nsde_risk.pricing.surface import Surfaces
from tests.frozen_model import saved

LAW = {
    "start": "2016-01-01",
    "end": "2019-12-31",
    "underlyings": ("SYN1",),
    "days": (30, 91, 182),
    "deltas": (0.2, 0.35, 0.5, 0.65, 0.8),
}


@pytest.mark.parametrize("count", [1, 2, 7, 60])
def test_each_rule_equals_that_of_scoringrules(count):
    rng = np.random.default_rng(count)
    scenarios = rng.standard_t(4, size=(6, count))
    outcome = rng.normal(size=6)
    weights = np.triu(rng.random((6, 6)), 1)

    energy = scoringrules.es_ensemble(outcome, scenarios.T, estimator="nrg")
    variogram = scoringrules.vs_ensemble(outcome, scenarios.T, weights, p=0.5)
    crps = scoringrules.crps_ensemble(outcome, scenarios, estimator="nrg")
    assert rules.energy_score(scenarios, outcome, rng) == pytest.approx(energy, rel=1e-12)
    assert rules.variogram_score(scenarios, outcome, weights) == pytest.approx(variogram, rel=1e-12)
    np.testing.assert_allclose(rules.crps(scenarios, outcome), crps, rtol=1e-12)


@pytest.mark.parametrize("neighbours", [0, 1, 5])
def test_the_compiled_distances_equal_their_plain_twin(neighbours):
    rng = np.random.default_rng(neighbours)
    scenarios = rng.standard_t(4, size=(6, 40))
    outcome = rng.normal(size=6)
    weights = rng.random(6)
    order = rng.permutation(40)
    ring = np.concatenate([order, order[:neighbours]])

    compiled = kernels.distances(scenarios, outcome, weights, ring, neighbours)
    plain = kernels.plain_distances(scenarios, outcome, weights, ring, neighbours)
    for found, expected in zip(compiled, plain, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_the_compiled_variogram_equals_its_plain_twin():
    scenarios = np.random.default_rng(0).standard_t(4, size=(6, 40))
    expected = kernels.plain_variogram(scenarios)
    np.testing.assert_allclose(kernels.variogram(scenarios), expected, rtol=1e-12)


def test_sampled_pairs_leave_the_energy_score_unbiased_even_for_sorted_scenarios():
    rng = np.random.default_rng(0)
    scenarios = np.sort(rng.standard_t(4, size=(3, 1000)), axis=1)
    outcome = np.ones(3)
    exact = scoringrules.es_ensemble(outcome, scenarios.T, estimator="nrg")
    sampled = np.array([rules.energy_score(scenarios, outcome, rng) for _ in range(200)])
    assert sampled.std() < 0.01 * exact
    assert abs(sampled.mean() - exact) < 3 * sampled.std() / np.sqrt(len(sampled))


def test_the_pit_is_the_rank_of_the_outcome_and_ties_count_half():
    scenarios = np.tile([1.0, 2.0, 2.0, 4.0], (4, 1))
    assert rules.pit(scenarios, np.array([0.0, 2.0, 3.0, 5.0])).tolist() == [0, 0.5, 0.75, 1]


def test_a_days_scores_follow_from_the_documented_definition():
    history = saved().histories["SYN1"]
    day = len(history) - 10
    known = history[: day + 1]
    drawn = HistoricalIv().scenarios(known, [5])[5]
    drawn = SurfaceScenarios(drawn.log_return[:70], drawn.surfaces.take(np.arange(70)))
    scorer = ScenarioScorer(history)
    scorer.add(known, day, {5: day + 5}, {5: drawn})
    (row,) = scorer.table().to_dict("records")

    series = np.column_stack([np.log(history.spot), history.vols])
    daily = np.diff(series[day - 250 : day + 1], axis=0)
    scale = np.sqrt(5 * np.mean(daily**2, axis=0))
    observed = series[day + 5] - series[day]
    moves = np.column_stack([drawn.log_return, drawn.surfaces.vols.T - history.vols[day]])
    weights = np.append(1, np.full(15, 15**-0.5)) / scale
    energy = scoringrules.es_ensemble(observed * weights, moves * weights, estimator="nrg")
    assert row["energy_score"] == pytest.approx(energy, rel=1e-10)

    outline = [0, 1, 3, 5, 6, 8, 10, 11, 13, 15]
    pairs = np.triu(np.full((10, 10), 0.5 / 36), 1)
    pairs[0, 1:] = 0.5 / 9
    scaled = (observed / scale)[outline], (moves / scale)[:, outline]
    assert row["variogram_score"] == pytest.approx(scoringrules.vs_ensemble(*scaled, pairs))

    columns = {"return": [0], "level": [3], "skew": [1, 5], "term_slope": [13, 3]}
    for name, used in columns.items():
        signs = [1, -1][: len(used)]
        outcome = observed[used] @ signs
        scenarios = moves[:, used] @ signs
        crps = scoringrules.crps_ensemble(outcome, scenarios, estimator="nrg")
        assert row[f"crps_{name}"] == pytest.approx(crps)
        assert row[f"pit_{name}"] == pytest.approx(
            stats.percentileofscore(scenarios, outcome) / 100
        )


def test_scenarios_that_only_price_calls_give_their_surfaces_back():
    history = saved().histories["SYN1"]
    drawn = HistoricalIv().scenarios(history, [1])[1]
    prices_only = SimpleNamespace(surfaces=None, log_return=drawn.log_return, calls=drawn.calls)
    errors = lattice_vols(prices_only, history.lattice) - drawn.surfaces.vols
    moves = drawn.surfaces.vols - history.vols[-1][:, None]
    assert errors.std() < 0.05 * moves.std()


def test_scenarios_of_the_first_release_lack_surfaces_and_are_scored_all_the_same():
    history = saved().histories["SYN1"]
    known = history[:-1]
    drawn = HistoricalIv().scenarios(known, [1])[1]
    bare = SimpleNamespace(log_return=drawn.log_return, flags={}, calls=drawn.calls)
    scorer = ScenarioScorer(history)
    for scenarios in drawn, bare:
        scorer.add(known, len(known) - 1, {1: len(known)}, {1: scenarios})
    with_surfaces, without = scorer.table()["energy_score"]
    assert without == pytest.approx(with_surfaces, rel=0.02)


@dataclass
class TrueLaw:
    """The oracle, or if ``shuffled`` its law of each coordinate with no dependence between them."""

    shuffled: bool
    uses_model = False

    def fit(self, training):
        self.oracle = Oracle(SyntheticSettings(**LAW), scenarios=400)
        self.oracle.fit(training)

    def scenarios(self, history, horizons):
        if not self.shuffled:
            return self.oracle.scenarios(history, horizons)
        rng = np.random.default_rng(0)
        return {
            days: SurfaceScenarios(
                true.log_return, Surfaces(history.lattice, rng.permuted(true.surfaces.vols, axis=1))
            )
            for days, true in self.oracle.scenarios(history, horizons).items()
        }


@cache
def synthetic_backtest():
    engines = {
        "oracle": TrueLaw(shuffled=False),
        "shuffled": TrueLaw(shuffled=True),
        "fhs_iv": None,
        "hs_iv": None,
    }
    market = synthetic_market(**LAW)
    return run_backtest(market, "2018-07-01", engines=engines, horizons=[1], levels=[0.95])


def test_the_oracle_has_the_best_energy_score_and_shuffling_loses_on_the_variogram():
    result = synthetic_backtest()
    means = result.tables["simulator_scores"].pivot(index="engine", columns="score", values="mean")
    assert means["energy_score"].idxmin() == "oracle"
    assert means["variogram_score"].idxmax() == "shuffled"
    assert means.loc["shuffled", "variogram_score"] > 1.5 * means.loc["oracle", "variogram_score"]
    for margin in "crps_return", "crps_level":
        assert means.loc["shuffled", margin] == pytest.approx(means.loc["oracle", margin])

    metrics = result.metrics
    assert metrics["simulator/SYN1/oracle/h1/energy_score"] == means.loc["oracle", "energy_score"]
    assert metrics["simulator/SYN1/shuffled/h1/variogram_score_ratio_low"] > 1


def test_the_oracles_pit_is_uniform_and_a_skew_that_is_too_wide_shows():
    result = synthetic_backtest()
    days = result.tables["simulator_days"].query("engine == 'oracle'")
    for series in "return", "level", "skew", "term_slope":
        assert stats.kstest(days[f"pit_{series}"], "uniform").pvalue > 0.01
    bins = result.tables["simulator_pit"].query("engine == 'shuffled' and series == 'skew'")
    assert bins.share.sum() == pytest.approx(1)
    assert bins.share.iloc[3:7].sum() > 0.7
    assert result.metrics["simulator/SYN1/shuffled/h1/pit_distance_skew"] > 0.3


def test_scores_see_nothing_beyond_their_outcome():
    history = saved().histories["SYN1"]
    day = len(history) - 20
    known = history[: day + 1]
    drawn = HistoricalIv().scenarios(known, [1])
    vols = history.vols.copy()
    vols[day + 2 :] *= 3
    tables = []
    for whole in history, replace(history, vols=vols):
        scorer = ScenarioScorer(whole)
        scorer.add(known, day, {1: day + 1}, drawn)
        tables.append(scorer.table())
    pd.testing.assert_frame_equal(*tables)


def test_an_engine_with_a_score_that_is_no_number_is_left_out_aloud(caplog):
    days = synthetic_backtest().tables["simulator_days"].copy()
    days.loc[days.index[days.engine == "hs_iv"][3], "energy_score"] = np.nan
    summary = summarise_scores(days)
    assert "scenarios of hs_iv are not scored" in caplog.text
    assert not any("/hs_iv/" in name for name in summary.metrics)
    assert np.isfinite(list(summary.metrics.values())).all()
