"""With a cache, a day that is added to a history is the only one to be read and prepared."""

import json
import shutil

import pandas as pd
import pytest

from nsde_risk import value_at_risk
from nsde_risk.app.cache import StageCache
from nsde_risk.app.cli import dispatch
from nsde_risk.app.config.dataset import JobDataset
from nsde_risk.errors import InputError
from nsde_risk.io.pieces import PieceRunner
from nsde_risk.io.quotes import piecewise
from nsde_risk.io.tables import blocks
from nsde_risk.market.prepare import chain_pieces
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.market.prepare.period import BacktestPeriod
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.market.synthetic import ChainSettings, synthetic_chains
from tests import frozen_model
from tests.data.long_history import assert_same, at_once, daily_files, in_pieces, noisy_chain
from tests.data.made_up_market import DATES
from tests.listed.market import book_of

pytestmark = pytest.mark.slow

CHAIN = noisy_chain(8)
BEFORE = CHAIN[CHAIN.date < DATES[7]]


@pytest.fixture
def work(tmp_path, monkeypatch):
    """Pieces of three days, so that the last of seven days is one that could take more."""
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**14)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 500)
    return PieceRunner(StageCache(tmp_path / "cache"), threads=2, rows=600)


@pytest.fixture
def counted(monkeypatch):
    """A function that returns how many days were checked, and repaired, since its last call."""
    read = []
    repaired = []
    read_chains = piecewise.read_chains
    repair_day = chain_pieces.repair_day

    def reading(*arguments, **keys):
        quotes, record = read_chains(*arguments, **keys)
        read.extend(quotes.date.unique())
        return quotes, record

    monkeypatch.setattr(piecewise, "read_chains", reading)
    monkeypatch.setattr(chain_pieces, "repair_day", lambda d: repaired.append(d) or repair_day(d))

    def counts():
        result = len(read), len(repaired)
        read.clear()
        repaired.clear()
        return result

    return counts


def stored(frame, path):
    if not path.suffix:
        return daily_files(frame, path)
    (frame.to_parquet if path.suffix == ".parquet" else frame.to_csv)(path, index=False)
    return path


@pytest.mark.parametrize("name", ["days", "all.csv", "all.csv.gz", "all.parquet"])
def test_one_more_day(tmp_path, work, counted, name):
    in_pieces(stored(BEFORE, tmp_path / name), work)
    assert counted() == (7, 7)
    source = stored(CHAIN, tmp_path / name)
    found = in_pieces(source, work)
    assert counted() == (1, 1)
    again = in_pieces(source, work, date="2021-01-13")
    assert counted() == (0, 0)
    assert_same(found, at_once(source))
    assert_same(again, found)


def test_a_day_at_the_top_of_a_file_is_the_only_one_repaired(tmp_path, work, counted):
    in_pieces(stored(BEFORE[::-1], tmp_path / "all.csv"), work)
    counted()
    in_pieces(stored(CHAIN[::-1], tmp_path / "all.csv"), work)
    assert counted()[1] == 1


def test_a_curve_that_grows_with_the_quotes(tmp_path, work, counted):
    for frame in BEFORE, CHAIN:
        counted()
        curve = pd.DataFrame({"date": frame.date.unique(), "days": 90, "rate": 0.03})
        in_pieces(daily_files(frame, tmp_path / "days"), work, zero_curve=curve)
    assert counted() == (1, 1)


def test_a_run_prepares_one_more_day(tmp_path, work, counted):
    for frame in BEFORE, CHAIN:
        counted()
        source = [str(daily_files(frame, tmp_path / "days"))]
        JobDataset(BacktestPeriod("2021-01-11"), PrepareSettings(), source=source).load(
            work.cache, 2
        )
    assert counted() == (1, 1)


@pytest.mark.parametrize("name", ["days", "all.csv.gz"])
def test_corrections_other_settings_and_lost_entries(tmp_path, work, name):
    in_pieces(stored(CHAIN, tmp_path / name), work)
    corrected = CHAIN.assign(ask=CHAIN.ask.mask(CHAIN.date == DATES[4], CHAIN.ask + 0.02))
    source = stored(corrected, tmp_path / name)
    assert_same(in_pieces(source, work), at_once(source))
    assert_same(in_pieces(source, work, american=True), at_once(source, american=True))
    for stage in "repaired days", "checked days", "piece lengths", "file days":
        shutil.rmtree(work.cache.folder / stage)
        assert_same(in_pieces(source, work), at_once(source))


def test_warnings_come_again_from_the_cache(tmp_path, work, counted):
    source = daily_files(CHAIN.assign(strike=1000 * CHAIN.strike), tmp_path / "days")
    first = in_pieces(source, work)
    counted()
    assert_same(in_pieces(source, work), first)
    assert counted() == (0, 0)
    assert "7 more days: strikes are in thousandths" in first[1][0]


def test_a_file_without_dates_follows_the_setting(tmp_path, work):
    file = stored(CHAIN[CHAIN.date == DATES[0]].drop(columns="date"), tmp_path / "today.csv")
    for date in "2021-01-04", "2021-01-05":
        assert_same(in_pieces(file, work, date=date), at_once(file, date=date))


def test_a_file_that_changes_while_it_is_read(tmp_path, work):
    file = stored(CHAIN, tmp_path / "all.csv")
    piecewise.read_history(file, work=work)
    quotes = piecewise.read_history(file, work=work)
    stored(CHAIN.assign(ask=CHAIN.ask + 0.01), file)
    with pytest.raises(InputError, match="changed while it was being read"):
        prepare_market(quotes, None, work=work)


def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "cache").touch()
    source = daily_files(CHAIN, tmp_path / "days")
    market, warnings = in_pieces(source, PieceRunner(StageCache(tmp_path / "cache")))
    assert_same((market, warnings[1:]), at_once(source))
    assert "Going on without a cache" in warnings[0]


def test_var_prepares_one_more_day_and_the_api_writes_nothing(tmp_path, counted, monkeypatch):
    monkeypatch.setenv("NSDE_RISK_HOME", str(tmp_path / "home"))
    quotes = synthetic_chains(ChainSettings(start="2017-09-01", end="2017-09-08", strike_step=50))
    today = quotes[quotes.date == quotes.date.max()]
    book = stored(book_of(today[today.expiry == today.expiry.max()][:3]), tmp_path / "book.csv")
    days = daily_files(quotes.drop(today.index), tmp_path / "days")
    value_at_risk(frozen_model.FOLDER, book, days, engine="fhs_iv")
    assert not (tmp_path / "home").exists()

    words = ["var", f"model={frozen_model.FOLDER}", f"book={book}", f"market={days}"]
    for frame in quotes.drop(today.index), quotes:
        counted()
        daily_files(frame, days)
        assert dispatch([*words, "engine=fhs_iv", f"out={tmp_path}/risk"]) == 0
    assert counted() == (1, 1)
    expected = value_at_risk(frozen_model.FOLDER, book, days, engine="fhs_iv").var
    assert json.loads((tmp_path / "risk" / "risk.json").read_text())["var"] == expected
