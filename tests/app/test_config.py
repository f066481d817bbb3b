import re
import subprocess
import sys

import pytest

from nsde_risk.app.cli.run import check
from nsde_risk.app.config.locations import Locations, TrackingOptions
from nsde_risk.app.config.words import parse_words
from nsde_risk.app.naming import run_name
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.market.synthetic import SMALL
from nsde_risk.study.backtest_settings import BacktestSettings
from tests.app.helpers import ROOT

pytestmark = pytest.mark.slow

GROUPS = (
    *("dataset", "factors", "secondary", "dynamics", "horizons", "budget", "experiment"),
    *("network", "optimizer", "optimizer/scheduler", "trainer"),
)
FILES = ["dataset=files", "dataset.paths=[quotes.csv]"]


def options(group):
    return sorted(file.stem for file in (ROOT / "conf" / group).glob("*.yaml"))


def job(*words):
    (only,) = check(words)
    return only


@pytest.mark.parametrize("group", GROUPS)
def test_every_config_composes_and_is_in_the_help(group, cli):
    usage = cli("run", "--help").out
    for option in options(group):
        job(*(FILES if option == "files" else [f"{group}={option}"]))
        assert re.search(rf"\b{option}\b", usage)


@pytest.mark.parametrize("launcher", options("hydra/launcher"))
def test_every_launcher_composes(launcher):
    assert len(check(["-m", "seed=0,1", f"hydra/launcher={launcher}"])) == 2


def test_defaults_are_those_of_the_settings_classes():
    default = job()
    assert default.model == ModelSettings()
    assert default.backtest == BacktestSettings(underlyings=("SYN1",), scenarios=5000)
    assert list(default.engines) == [
        "nsde",
        "nsde_filtered",
        "nsde_adaptive",
        "fhs_heston",
        "fhs_iv",
    ]
    assert job("dataset=synthetic_small").dataset.synthetic == SMALL
    assert job(*FILES).backtest.underlyings is None


def test_the_paper_experiment_is_the_published_set_up():
    paper = job("experiment=paper")
    assert paper.backtest == BacktestSettings(horizons=(1, 2, 5, 10), levels=(0.99, 0.95))
    assert list(paper.engines) == ["nsde", "fhs_heston", "fhs_iv"]
    assert paper.engines["nsde"].arguments == {"anchor": False}


def test_every_row_of_the_papers_factor_tables_is_an_option():
    jobs = check(["-m", f"factors={','.join(options('factors'))}"])
    assert {" ".join(each.model.factors.kinds) for each in jobs} == {
        *("dynamic", "dynamic statistical", "dynamic static", "dynamic statistical static"),
        *("statistical", "statistical dynamic", "statistical static"),
    }


def test_engine_arguments_and_columns_need_no_plus():
    given = job(
        *FILES, "engine.fhs_iv.decay=0.9", "dataset.columns.iv=Sigma", "dataset.columns={spot:S}"
    )
    assert given.engines["fhs_iv"].build().decay == 0.9
    assert given.dataset.read.columns == {"iv": "Sigma", "spot": "S"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("dynamics.sparsty=0.2", "Did you mean dynamics.sparsity"),
        ("+dynamics.sparsty=0.2", "Did you mean dynamics.sparsity"),
        ("dynamics.sparsity=much", "dynamics.sparsity"),
        ("dynamics.sparsity=1.5", "dynamics.sparsity must be"),
        ("-m dynamics.sparsity=0.5,1.5", "dynamics.sparsity must be"),
        ("seed=0,1", "Add -m"),
        ("backtest.horizons=1,5", "'backtest.horizons=[a,b]'"),
        ("experiment=nsde2,nsde3", "-m"),
        ("dynamics.adaptive.inputs=[moon]", "dynamics.adaptive.inputs"),
        ("dynamics.adaptive.learning_rate=0", "dynamics.adaptive.learning_rate must be positive"),
        ("dynamics.adaptive.optimizer.lr=1", "Did you mean dynamics.adaptive.learning_rate"),
        ("dynamics.adaptive.network.widht=3", "dynamics.adaptive.network.widht is not a key"),
        ("backtest.metrics.mine.size=3", "backtest.metrics.mine._target_"),
        ("train=some", "train must be one of all, needed"),
        ("dynamics.lr=0.01", "Did you mean dynamics.learning_rate"),
        ("+dynamics.lr=0.01", "Did you mean dynamics.learning_rate"),
        ("optimizer.lr=0.01", "Did you mean dynamics.learning_rate"),
        ("trainer.max_epochs=3", "Did you mean dynamics.epochs"),
        ("network.widht=3", "network.widht is not a key"),
        ("optimizer.momentum=0.9", "optimizer.momentum is not a key"),
        ("tracking.tags.verdict=good", "reserved"),
        ("-m dynamics.dropout=interval(0,0.5)", "needs search=optuna"),
        ("search.trials=3", "needs search=optuna"),
        ("search=optuna search.objective=profit", "pinball, coverage, fz"),
        ("search=optuna seed=0,1", "cannot vary seed"),
        ("search=optuna horizons=d1,all", "cannot vary horizons"),
        ("search=optuna dynamics.dropout=interval(0,1)", "dynamics.dropout must be"),
        ("search=optuna search.engine=fhs_iv", "fhs_iv does not read"),
        ("search=optuna engines=[fhs_iv]", "no engine of the job reads"),
        ("~seed", "cannot be deleted"),
        ("horizons=[1,3]", "backtest.horizons=[1,3]"),
        ("engine=nsde", "engines=[nsde]"),
        ("dynamics.joint=7", "true or false"),
        ("seed=-1", "seed must"),
        ("seed", "key=value"),
        ("seed=${nothing}", "nothing"),
        ("dataset=nothing", "synthetic_small"),
        ("dataset=files", "dataset.paths"),
        ("dataset.paths=[a.csv]", "dataset=files"),
        ("dataset.test_start=01/02/2019", "date like"),
        ("dataset.test_end=2018-01-01", "test window is empty"),
        ("factors.kinds=[pca]", "factors.kinds"),
        ("backtest.levels=[99]", "0.99"),
        ("backtest.levels=[high]", "must be a number"),
        ("backtest.horizons=[1.5]", "whole number"),
        ("backtest.scenarios=50", "at least 100 scenarios"),
        ("backtest.scenarios=1000000000", "limit"),
        ("backtest.window=10", "backtest.window"),
        ("engines=[garch]", "no engine 'garch'"),
        ("engine.nsd.anchor=false", "no engine 'nsd'"),
        ("engine.nsde.anchor=perhaps", "true or false"),
        ("engine.hs_iv.windw=300", "Did you mean engine.hs_iv.window"),
        ("engine.fhs_iv.decay=2", "error: engine.fhs_iv: decay must"),
        ("engines=[nsde_stable] engine.nsde_stable.floor=-1", "engine.nsde_stable: floor must"),
        ("-m dynamics.ensemble=4,0", "engine.nsde_adaptive: With dynamics.ensemble=0"),
        ("engine.nsde._target_=argparse.Namespace", "not an engine"),
        ("engine.nsde._target_=no.Such", "cannot be imported"),
        ("dataset=files dataset.paths=[a.csv] engines=[oracle]", "synthetic"),
        ("trainer.accelerator=abacus", "trainer.accelerator"),
        ("--config-dir nowhere", "not a folder"),
        ("--fast", "--help"),
    ],
)
def test_a_wrong_key_or_value_is_refused_before_any_work(cli, words, message):
    result = cli.run(*words.split())
    assert message in result.refusal()
    assert not result.folder.exists()


def test_several_options_of_a_group_are_not_steered_to_a_list(cli):
    message = cli.run("experiment=nsde3,nsde_joint").refusal()
    assert "Add -m" in message and "[" not in message


@pytest.mark.parametrize(
    ("words", "idle"),
    [
        ("engines=[nsde_adaptive,fhs_iv] experiment=nsde2,nsde3 seed=0,1", ["experiment"]),
        ("engines=[nsde_adaptive] dynamics.width=8,16 dynamics.sparsity=0,0.5", ["dynamics.width"]),
        ("engines=[fhs_iv] seed=0,1 engine.fhs_iv.decay=0.9,0.95", ["seed"]),
        ("engine.hs_iv.window=300,400", ["engine.hs_iv.window"]),
        ("dynamics=joint dynamics.index_width=8,16", ["dynamics.index_width"]),
        ("engines=[nsde] dynamics.adaptive.factors=2,3", ["dynamics.adaptive.factors"]),
        ("engines=[nsde_adaptive] dynamics.adaptive.joint=true,false", []),
        ("engines=[nsde] dynamics.ensemble=1,2 dataset.seed=1,2", ["dynamics.ensemble"]),
        ("engines=[] factors=primary2,primary3 threads=1,2", []),
    ],
)
def test_a_swept_key_that_no_engine_reads_draws_a_warning(caplog, words, idle):
    check(["-m", *words.split()])
    assert re.findall(r"The sweep varies ([\w.]+), which no engine", caplog.text) == idle


@pytest.mark.parametrize(
    ("words", "idle"),
    [
        ("experiment=nsde3 dynamics.width=8 seed=1 budget=smoke", []),
        ("engines=[nsde_adaptive] experiment=nsde3 seed=1 train=needed", ["experiment"]),
        (
            "engines=[nsde_adaptive] optimizer=sgd network.activation=silu "
            "dynamics.learning_rate=0.1 dynamics.sparsity=0.2 dynamics.adaptive.learning_rate=0.1",
            ["optimizer", "network.activation", "dynamics.learning_rate"],
        ),
        (
            "engines=[nsde] dynamics.adaptive.network.activation=silu engine.nsde.anchor=false",
            ["dynamics.adaptive.network.activation"],
        ),
        ("engines=[fhs_iv] seed=1 engine.hs_iv.window=300", ["seed", "engine.hs_iv.window"]),
        ("engines=[fhs_heston] engine.fhs_heston.decay=wasserstein dynamics.width=8", []),
        ("engines=[] factors=primary3 dynamics.width=8", ["dynamics.width"]),
        ("-m engines=[fhs_iv],[nsde] dynamics.width=8 dynamics.ensemble=2", ["dynamics.ensemble"]),
    ],
)
def test_a_key_with_one_value_that_no_engine_reads_draws_a_warning(caplog, words, idle):
    check(words.split())
    assert re.findall(r"The job sets ([\w.]+), which no engine", caplog.text) == idle


def test_optunas_sweeper_alone_is_a_search_too():
    jobs = check(["-m", "hydra/sweeper=optuna", "dynamics.dropout=interval(0,0.5)"])
    assert all(each.dataset.search for each in jobs)


def test_a_scheduler_can_be_given_key_by_key():
    target = "optimizer.scheduler._target_=torch.optim.lr_scheduler.StepLR"
    assert job(
        target, "optimizer.scheduler.step_size=5"
    ).model.training_setup.scheduler.arguments == {"step_size": 5}


def test_the_experiment_in_the_manual_composes_from_a_config_dir(tmp_path):
    page = (ROOT / "docs" / "reference" / "configuration.md").read_text()
    folder = tmp_path / "Ann's configs, v2"
    (folder / "experiment").mkdir(parents=True)
    (folder / "experiment" / "desk.yaml").write_text(page.split("```yaml\n")[1].split("```")[0])
    desk = job("--config-dir", str(folder), "experiment=desk")
    assert desk.dataset.source == ("/data/surfaces",) and len(desk.backtest.horizons) == 4


def test_a_users_broken_config_is_refused(cli, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "typo.yaml").write_text("# @package _global_\ndynamics: {epoch: 3}")
    (tmp_path / "experiment" / "broken.yaml").write_text("dynamics: [3")
    assert "dynamics.epoch" in cli.run("--config-dir", tmp_path, "experiment=typo").refusal()
    assert "broken.yaml" in cli.run("--config-dir", tmp_path, "experiment=broken").refusal()


def test_a_run_is_named_by_what_sets_it_apart():
    words = ["dataset.paths=[../data/a.csv,/b/c.csv]", "++engine.nsde.anchor=false", "seed=1"]
    assert run_name([*words, "cache.dir=/x"]) == "paths=[a.csv,c.csv] anchor=false seed=1"
    swept = ["seed=2", "experiment=nsde_joint", *words[:2]]
    assert run_name(swept, ["seed", "experiment"]) == "nsde_joint seed=2"
    assert run_name(["seed=2", "x.y=" + "long" * 50]).endswith("long seed=2")
    assert run_name([]) == "default"


def test_a_long_name_keeps_whole_words_and_the_most_telling_of_them():
    data = ["dataset=files", "dataset.paths=[/d/sx5e.csv.gz]", "dataset.test_start=2017-01-01"]
    words = ["engines=[nsde,fhs_iv]", *data]
    assert run_name(words) == "nsde+fhs_iv sx5e test_start=2017-01-01"
    more = [*words, "dynamics.epochs=40", "backtest.scenarios=1000", "seed=3"]
    assert run_name(more) == "nsde+fhs_iv sx5e epochs=40 scenarios=1000 (+1) seed=3"
    swept = [f"dynamics.a_long_key_{number}={number}" for number in range(6)]
    assert len(run_name(swept, [word.split("=")[0] for word in swept]).split()) == 6


@pytest.mark.parametrize(
    "uri", ["store", "store/mlflow.db", "sqlite:///store/mlflow.db", "file:store"]
)
def test_a_local_store_is_always_an_absolute_sqlite_file(uri, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Locations(tracking=TrackingOptions(uri)).uri == f"sqlite:///{tmp_path}/store/mlflow.db"


def test_words_stay_text_until_their_type_is_known():
    assert parse_words(["metrics=[*/mape, a*]"]) == {"metrics": ["*/mape", "a*"]}
    assert parse_words(["model=12e4", "a.b=[x,1]", "a.c={iv:Sigma}", "out=a=b.csv"]) == {
        "model": "12e4",
        "a": {"b": ["x", "1"], "c": {"iv": "Sigma"}},
        "out": "a=b.csv",
    }


def test_help_loads_no_library():
    script = (
        "import sys; from nsde_risk.app.cli import dispatch; "
        "[dispatch([*command, '--help']) for command in ([], ['run'], ['var'])]; "
        "assert not {'numpy', 'hydra', 'mlflow', 'rich'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
