import json
import socket
import subprocess
import sys

import pandas as pd
import pytest

from nsde_risk import api
from tests.app.helpers import BOOK, ROOT, TINY, TINY_MODEL

pytestmark = pytest.mark.slow


@pytest.fixture
def book(tmp_path):
    BOOK.to_csv(tmp_path / "book.csv", index=False)
    return tmp_path / "book.csv"


def test_a_folder_a_run_id_the_pyfunc_and_the_api_give_the_same_risk(
    cli, reference, book, tmp_path
):
    run = cli.tracked(reference)
    expected = api.value_at_risk(reference.folder, BOOK, horizon=5, level=0.975, engine="nsde")
    for model in (reference.folder, run.info.run_id):
        words = f"model={model}", f"book={book}", f"out={tmp_path}/risk", "horizon=5", "level=0.975"
        cli("var", *words, "engine=nsde").check()
        written = json.loads((tmp_path / "risk" / "risk.json").read_text())
        assert [written[key] for key in ("value", "var", "es")] == pytest.approx(
            [expected.value, expected.var, expected.es]
        )

    import mlflow.pyfunc

    (version,) = cli.store.client.search_model_versions(f"run_id = '{run.info.run_id}'")
    cli.store.client.download_artifacts(run.info.run_id, "model", str(tmp_path))
    assert not [file for file in tmp_path.rglob("*") if file.suffix in (".pkl", ".pickle")]
    assert version.name == "nsde-risk"
    params = {"horizon": 5, "level": 0.975, "engine": "nsde"}
    predicted = mlflow.pyfunc.load_model(version.source).predict(BOOK, params)
    pd.testing.assert_frame_equal(predicted, expected.portfolios.assign(engine="nsde"))


def test_var_on_a_folder_loads_neither_torch_nor_mlflow_nor_hydra(reference, book, tmp_path):
    script = (
        "import sys; from nsde_risk.app.cli import dispatch; assert dispatch(sys.argv[1:]) == 0; "
        "assert not {'torch', 'mlflow', 'hydra'} & set(sys.modules)"
    )
    words = ["var", f"model={reference.folder}", f"book={book}", f"out={tmp_path}/risk"]
    subprocess.run([sys.executable, "-c", script, *words], check=True, capture_output=True)


def test_simulated_markets_are_accepted_by_run_and_are_free_of_arbitrage(cli, reference, tmp_path):
    paths = tmp_path / "paths.csv.gz"
    cli("simulate", f"model={reference.folder}", "days=330", "paths=2", f"out={paths}").check()

    data = "dataset=files", f"dataset.paths=['{paths}']"
    result = cli.run(*data, *TINY_MODEL, "engines=[nsde,fhs_iv]", "horizons=d1").check()

    assert set(result.forecasts.underlying) == {"SYN1_1", "SYN1_2"}
    assert "dataset.test_start is not set" in result.err
    arbitrage = pd.read_csv(result.folder / "tables" / "arbitrage.csv")
    assert arbitrage.cost[arbitrage.step == "quotes"].max() < 1e-8


def test_repair_takes_the_reading_keys_that_its_messages_name(cli, tmp_path):
    (tmp_path / "in.csv").write_text(
        "date,underlying,spot,expiry,strike,type,Premie\n"
        + "".join(
            f"02/03/2020,X,100,02/06/2020,{strike},call,{price}\n"
            for strike, price in [(90, 12.0), (100, 8.0), (110, 2.0)]
        )
    )
    words = "repair", f"input={tmp_path}/in.csv", f"out={tmp_path}/out.csv"
    assert "dataset.columns" in cli(*words).refusal()
    assert "dataset.day_first" in cli(*words, "dataset.columns={price:Premie}").refusal()

    result = cli(*words, "dataset.columns.price=Premie", "dataset.day_first=true").check()

    assert pd.read_csv(tmp_path / "out.csv").repaired_price.tolist() == pytest.approx([12, 7, 2])
    assert "butterfly" in result.out


def test_a_users_book_is_backtested_and_a_change_to_it_is_noticed(cli, book):
    single = cli.run(*TINY, f"backtest.book='{book}'").check().forecasts
    BOOK.assign(quantity=2 * BOOK.quantity).to_csv(book, index=False)
    double = cli.run(*TINY, f"backtest.book='{book}'").check().forecasts
    assert set(single.family) == {"book"}
    assert double["var"].tolist() == pytest.approx((2 * single["var"]).tolist())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("varr", "not a command"),
        ("var book=b out=o", "model=... is required"),
        ("var model={run} book=b", "out=... is required"),
        ("var model={run} book=b out=o horizn=5", "Did you mean horizon"),
        ("var model={run} book=b out=o horizon=week", "whole number"),
        ("var model={run} book=b out=o market=m dataset.day_first=5", "true or false"),
        ("var model={run} book=[b out=o", "unclosed"),
        ("var model=nowhere book=b out=o", "nowhere"),
        (f"var model={'0' * 32} book=b out=o", "no run"),
        ("simulate model={run} days=5 out=paths.doc", ".csv"),
        ("repair in.csv", "key=value"),
        ("compare tracking.uri=nowhere", "no runs"),
        ("compare runs=abc-", "not the id"),
        ("compare format=pdf", "markdown"),
        ("ui port=99999", "port"),
    ],
)
def test_a_wrong_command_line_is_refused(cli, reference, tmp_path, monkeypatch, line, message):
    monkeypatch.chdir(tmp_path)
    assert message in cli(*line.format(run=reference.folder).split()).refusal()
    assert not list(tmp_path.iterdir())


def test_ui_names_a_port_that_is_taken(cli, reference):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in cli("ui", f"port={taken.getsockname()[1]}").refusal()


def test_var_loads_no_library_that_it_does_not_use(tmp_path):
    model = ROOT / "tests" / "store" / "frozen_2"
    code = (
        "import sys; from nsde_risk.app.cli import dispatch; assert not dispatch(sys.argv[1:]); "
        "print(*sys.modules)"
    )
    words = "var", f"model={model}", f"book={model / 'book.csv'}", f"out={tmp_path}"
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert (tmp_path / "pnl.png").read_bytes().startswith(b"\x89PNG"), done.stderr
    heavy = "torch mlflow hydra pydantic statsmodels scipy.stats scipy.optimize scipy.signal"
    assert not set(heavy.split()) & set(done.stdout.split())
