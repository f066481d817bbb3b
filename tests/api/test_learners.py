"""Learners through the API: what is trained, engine objects, and risk with no model."""

import json
import sys
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import nsde_risk as nr
from nsde_risk.engines.adaptive import AdaptiveSde
from nsde_risk.engines.baselines.historical import HistoricalIv
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.learning.context import Context
from tests import frozen_model, guide
from tests.normal_engine import DeviationLearner, Deviations, Normal

pytestmark = pytest.mark.slow

QUICK = {"dynamics": {"epochs": 2, "width": 8, "index_width": 8, "ensemble": 1}}
INDEX = frozen_model.book(("SYN1", "underlying", None, None, 10))
PUT = frozen_model.book(("SYN1", "put", "2017-12-15", 2000.0, -10))


@pytest.fixture(scope="module")
def market():
    return frozen_model.surfaces("2016-01-01", underlyings=["SYN1"])


@pytest.fixture(scope="module")
def coarse():
    """Nine nodes, which cannot hold the paper's fifteen factors."""
    return frozen_model.surfaces("2016-01-01", underlyings=["SYN1"], deltas=(0.25, 0.5, 0.75))


@pytest.fixture(scope="module")
def normals(market, tmp_path_factory):
    folder = tmp_path_factory.mktemp("normals")
    engines = {"plain": Normal(), "fine": Normal(count=4000), "wide": Normal(2.0)}
    nr.save_model(nr.fit(market, engines=engines, train="needed"), folder)
    return folder


def test_a_saved_engine_gives_the_risk_that_its_formula_does(market, normals):
    spot = market.groupby("date").spot.first()
    deviation = np.diff(np.log(spot)).std()
    assert list(nr.load_model(normals).learned) == ["plain", "wide"]
    for engine, name in (Normal(), "plain"), (Normal(2.0), "wide"), (Normal(2.0, 8000), "Normal"):
        risk = nr.value_at_risk(normals, INDEX, engine=engine)
        expected = -10 * spot.iloc[-1] * np.expm1(engine.multiple * deviation * norm.ppf(0.01))
        assert risk.forecast.engine == name and risk.var == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("engine", "message"),
    [
        ("plain", "holds no code"),
        (Normal, "several: plain, fine, wide"),
        (Normal(3.0), "not with these arguments"),
        ("nsde", "not been trained for the engine nsde"),
        (AdaptiveSde(), "not been trained for the engine nsde_adaptive"),
        (5, "int is not an engine"),
    ],
)
def test_an_engine_that_the_model_cannot_serve_is_refused(normals, engine, message):
    with pytest.raises(nr.InputError, match=message):
        nr.value_at_risk(normals, INDEX, engine=engine)


def test_what_was_learned_serves_no_other_underlying_and_no_earlier_day(normals):
    other = frozen_model.surfaces("2016-01-01", underlyings=["SYN2"])
    with pytest.raises(nr.InputError, match=r"plain was trained on \(SYN1\)"):
        nr.value_at_risk(normals, INDEX.assign(underlying="SYN2"), other, engine=Normal())
    with pytest.raises(nr.InputError, match="before the end of the model's training"):
        nr.value_at_risk(normals, INDEX, engine=Normal(), date="2017-06-01")


def test_equal_learners_train_once_at_each_refit_on_earlier_days_alone(market):
    DeviationLearner.seen.clear()
    engines = {"plain": Normal(), "fine": Normal(count=4000)}
    options = {"horizons": [1], "refit_every": 10, "train": "needed"}
    result = nr.run_backtest(market, "2017-06-01", engines=engines, **options)
    assert list(map(str, DeviationLearner.seen)) == ["2017-05-31", "2017-06-14", "2017-06-28"]
    assert set(result.verdict.engine) == set(engines) and "deviation" not in vars(engines["plain"])
    assert nr.value_at_risk(result.model, INDEX, engine="fine").var > 0


def test_the_guides_engine_works_as_an_object_and_as_a_class(market, tmp_path):
    guide.write_engine(tmp_path)
    kind = guide.imported(tmp_path / "learned_scale.py").LearnedScale
    model = nr.fit(market, engines={"mine": kind(width=8)}, train="needed", **QUICK)
    nr.save_model(model, tmp_path / "model")
    in_memory = nr.value_at_risk(model, PUT, engine="mine")
    for engine in kind, kind(width=8):
        assert nr.value_at_risk(tmp_path / "model", PUT, engine=engine).summary == in_memory.summary
    assert len(nr.simulate(tmp_path / "model", 2, engine=kind)) == 2 * 15
    del sys.modules["learned_scale"]


def test_a_built_in_engine_may_be_an_object_or_have_another_name(market, tmp_path):
    engines = {"floored": AdaptiveSde(floor=2.0)}
    nr.save_model(nr.fit(market, engines=engines, train="needed", **QUICK), tmp_path)
    named, given, usual = (
        nr.value_at_risk(tmp_path, PUT, engine=engine).var
        for engine in ("floored", AdaptiveSde(floor=2.0), "nsde_adaptive")
    )
    assert named == given > usual
    with pytest.raises(nr.InputError, match="not been trained for the engine nsde"):
        nr.market_sde(tmp_path)


class Wrapper:
    """An engine as the earlier releases knew them: it has no learner, and reads the model."""

    uses_model = True
    learner = "an attribute of its own"

    def fit(self, training):
        self.inner = AdaptiveSde()
        self.inner.fit(training)
        assert training.model.factors.primary == 2

    def scenarios(self, history, horizons):
        return {h: Bare(each) for h, each in self.inner.scenarios(history, horizons).items()}


class Bare:
    """Scenarios with only the members that the earlier releases asked for."""

    def __init__(self, whole):
        self.log_return = whole.log_return
        self.flags = whole.flags
        self.calls = whole.calls


def test_an_engine_of_an_earlier_release_gets_the_whole_model(market):
    options = {"factors": {"secondary": 2}, "train": "needed", **QUICK}
    model = nr.fit(market, engines={"wrapper": Wrapper()}, **options)
    for marks, tolerance in ("lattice", 1e-9), ("quotes", 0.05):
        wrapped, direct = (
            nr.value_at_risk(model, PUT, engine=name, marks=marks).var
            for name in ("wrapper", "nsde_adaptive")
        )
        assert wrapped == pytest.approx(direct, rel=tolerance)


def test_a_model_that_nobody_asked_for_does_not_fail_the_job(coarse, caplog):
    options = {"engines": ["nsde_adaptive"], "horizons": [1], "scenarios": 200, **QUICK}
    needed = nr.run_backtest(coarse, "2017-06-20", train="needed", **options)
    assert "will lack" not in caplog.text
    both = nr.run_backtest(coarse, "2017-06-20", **options)
    assert "will lack nsde," in caplog.text and "too many" in caplog.text
    assert both.metrics == needed.metrics and list(both.model.learned) == ["nsde_adaptive"]
    for asked in ["nsde"], []:
        with pytest.raises(nr.InputError, match="too many"):
            nr.fit(coarse, engines=asked, **QUICK)


class Forgetful(Normal):
    def __init__(self, window=3):
        self.size = window


class Doubling(Normal):
    def __init__(self, multiple=3.0):
        self.multiple = 2 * multiple


class WithFunction(Normal):
    def __init__(self, count=1000, shape=np.sqrt):
        self.count = count
        self.shape = shape


@dataclass(frozen=True)
class Unsavable(DeviationLearner):
    def train(self, histories, context):
        return Deviations({"SYN1": pd.Series([1.0])})


@dataclass
class WithLearner(Normal):
    given: object = None

    def learner(self, settings):
        return {"unsavable": Unsavable(1.0), "no dataclass": Deviations}[self.given]


@pytest.mark.parametrize(
    ("engines", "message"),
    [
        ([Normal()], "needs a name"),
        ({"mine": Normal}, "is a class"),
        ({"a/b": Normal()}, "letters, digits"),
        ({"mine": Forgetful()}, "attribute of the same name, and lacks window"),
        ({"mine": Doubling()}, "as it was given"),
        ({"mine": Normal(count={1, 2})}, r"engine.mine\['count'\] is a set"),
        ({"mine": WithLearner(given="unsavable")}, r"state of mine\['SYN1'\] is a Series"),
        ({"mine": WithLearner(given="no dataclass")}, "is not a learner"),
    ],
)
def test_an_engine_that_cannot_be_trained_or_saved_is_refused(market, engines, message):
    with pytest.raises(nr.InputError, match=message):
        nr.fit(market, engines=engines, train="needed")


def test_a_default_that_cannot_be_saved_stays_in_the_source(market, tmp_path):
    nr.save_model(nr.fit(market, engines={"mine": WithFunction(500)}, train="needed"), tmp_path)
    assert len(nr.value_at_risk(tmp_path, INDEX, engine=WithFunction).scenarios) == 500


def test_a_network_from_the_context_learns_a_known_function():
    rng = np.random.default_rng(0)
    inputs = rng.normal([100, -3], [10, 0.01], (2000, 2))
    truth = (inputs[:, 0] - 100) / 10 + np.abs(inputs[:, 1] + 3) * 100
    rows = {"inputs": inputs, "target": truth + rng.normal(0, 0.1, 2000)}
    held_out = np.arange(2000) >= 1600
    small = {"width": 16, "depth": 1, "dropout": 0.0, "epochs": 40, "learning_rate": 0.03}
    settings = replace(ModelSettings().network, **small)

    def squares(outputs, batch):
        return (outputs[:, 0] - batch["target"]).square().mean()

    context = Context()
    network = context.train_network("fit", rows, held_out, 1, squares, settings)
    assert np.std(network.predict(inputs)[:, 0] - truth) < 0.1
    context.log_losses("other", 2.0, 3.0, epochs=1)
    record = context.record()
    assert record.summary.constant_val["fit"] == pytest.approx(np.mean(rows["target"][1600:] ** 2))
    assert record.losses.iloc[-1].tolist() == ["other", 0, 2.0, 3.0]

    for spoilt, message in (
        ((rows | {"target": truth * np.nan}, held_out, 1, squares), "'target' must be finite"),
        (({"target": truth}, held_out, 1, squares), "need `inputs`"),
        ((rows, held_out & False, 1, squares), "some but not all"),
        ((rows, held_out, 1, lambda outputs, batch: outputs), "must be one number"),
    ):
        with pytest.raises(nr.InputError, match=message):
            Context().train_network("fit", *spoilt, settings)


@pytest.mark.parametrize(
    "keys",
    [
        {"learning_rate": 0.05},
        {"depth": 2},
        {"network": {"activation": "tanh"}},
        {"optimizer": {"_target_": "torch.optim.SGD"}},
    ],
    ids=str,
)
def test_the_adaptive_networks_follow_their_own_keys_and_not_the_papers(market, tmp_path, keys):
    def var(dynamics, **groups):
        dynamics = QUICK["dynamics"] | dynamics
        model = nr.fit(market, engines="nsde_adaptive", train="needed", dynamics=dynamics, **groups)
        nr.save_model(model, tmp_path)
        return nr.value_at_risk(tmp_path, PUT).var

    papers = var({"learning_rate": 0.05}, network={"activation": "tanh"})
    assert var({"adaptive": keys}) != var({}) == papers


def test_an_engine_that_learns_nothing_needs_no_model(market, tmp_path):
    risk = nr.value_at_risk(None, INDEX, market, engine=HistoricalIv(filtered=False), level=0.95)
    spot = market.groupby("date").spot.first()
    losses = np.sort(-10 * spot.iloc[-1] * spot.pct_change().dropna())[::-1]
    assert risk.var == pytest.approx(losses[int(0.05 * len(losses))], rel=1e-6)
    assert risk.forecast.engine == "hs_iv" and risk.forecast.synthetic
    risk.write(tmp_path)
    assert json.loads((tmp_path / "risk.json").read_text())["train_end"] is None

    hedged = nr.hedge(None, INDEX, INDEX.drop(columns="quantity"), market, engine="fhs_iv").hedge
    assert hedged.trades.quantity.item() == pytest.approx(-10)


def test_with_no_model_nothing_later_than_the_date_is_used(market):
    dated = nr.value_at_risk(None, PUT, market, engine="fhs_iv", date="2017-03-01")
    cut = nr.value_at_risk(None, PUT, market[market.date <= "2017-03-01"], engine="fhs_iv")
    assert (dated.value, dated.var, dated.es) == (cut.value, cut.var, cut.es)


def test_with_no_model_what_is_missing_is_named(market):
    with pytest.raises(nr.InputError, match=r"nsde_adaptive must be trained.*fhs_iv"):
        nr.value_at_risk(None, PUT, market)
    with pytest.raises(nr.InputError, match="comes from market="):
        nr.value_at_risk(None, PUT, engine="fhs_iv")


def test_real_quotes_give_the_same_risk_with_no_model_as_with_one(shared_data):
    quotes = shared_data / "sx5e_surface.csv.gz"
    model = nr.fit(quotes, engines="fhs_iv", train="needed")
    (history,) = model.histories.values()
    expiry = str(history.dates[-1] + 90)
    book = frozen_model.book((history.underlying, "put", expiry, round(history.spot[-1]), -10))
    without = nr.value_at_risk(None, book, quotes, engine="fhs_iv")
    assert without.var == pytest.approx(
        nr.value_at_risk(model, book, engine="fhs_iv").var, rel=1e-6
    )
