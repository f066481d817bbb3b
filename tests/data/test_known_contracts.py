import numpy as np
import pandas as pd
import pytest
from exchange_calendars import get_calendar_names

from nsde_risk.app.cache import StageCache
from nsde_risk.errors import InputError
from nsde_risk.io.contracts.known import (
    OWN_TABLE_VARIABLE,
    ContractFacts,
    facts_of,
    known_contracts,
)
from nsde_risk.io.contracts.listings import OptionStyle, usual_calendar, usual_currency, usual_style
from nsde_risk.io.contracts.names import underlying_of
from nsde_risk.io.contracts.settlement import settles_in_the_morning

CASH_EUROPEAN = OptionStyle(american=False, on_futures=False, delivered=False)
ON_FUTURES = OptionStyle(american=True, on_futures=True, delivered=True)


@pytest.fixture
def own_table(tmp_path, monkeypatch):
    """Return a function that makes some text the user's table of contracts."""

    def write(text):
        path = tmp_path / f"contracts{len(list(tmp_path.iterdir()))}.csv"
        path.write_text(text)
        monkeypatch.setenv(OWN_TABLE_VARIABLE, str(path))

    return write


@pytest.mark.parametrize(
    ("name", "calendar", "currency"),
    [
        ("SPX", "XNYS", "USD"),
        ("SPXW", "XNYS", "USD"),
        ("SPY US EQUITY", "XNYS", "USD"),
        ("SX5E INDEX", "XEUR", "EUR"),
        ("FTSE 100", "XLON", "GBP"),
        ("FTSE MIB", "XMIL", "EUR"),
        ("KOSPI200", "XKRX", "KRW"),
        ("NKY", "XTKS", "JPY"),
        ("TXO", "XTAI", "TWD"),
        ("SSE50ETF", "XSHG", "CNY"),
        ("510050.SH", "XSHG", "CNY"),
        ("SHFE_AU", "", "CNY"),
        ("BTC-USD", "24/7", ""),
    ],
)
def test_a_known_name_gives_its_calendar_and_currency(name, calendar, currency):
    assert usual_calendar(name) == calendar
    assert usual_currency(name) == currency


@pytest.mark.parametrize(
    "name", ["FTSE CHINA A50", "SPX.L", "DIA.MI", "DIA IM EQUITY", "SPX_TECH", "CME", "ICE.N", ""]
)
def test_part_of_a_name_says_nothing(name):
    assert facts_of(name) == ContractFacts()
    assert usual_style(name) == OptionStyle()


@pytest.mark.parametrize(
    ("name", "style"),
    [
        *((name, CASH_EUROPEAN) for name in ("SPX", "XND", "MRUT", "NANOS", "BTC", "ETH")),
        *((name, ON_FUTURES) for name in ("CME:ES", "ICE:B", "NYMEX:CL", "SHFE_AU")),
        ("SPY", OptionStyle(american=True, on_futures=False, delivered=True)),
        ("OEX", OptionStyle(american=True, on_futures=False, delivered=False)),
        ("SSE50ETF", OptionStyle(american=False, on_futures=False, delivered=True)),
    ],
)
def test_a_known_name_gives_the_style_of_its_options(name, style):
    assert usual_style(name) == style


def test_every_vix_expiry_settles_in_the_morning():
    roots = pd.Series(["VIX", "VIXW", "VIXY"])
    wednesdays = pd.Series(pd.to_datetime(["2020-06-17", "2020-06-10", "2020-06-17"]))
    assert settles_in_the_morning(roots, wednesdays).tolist() == [True, True, False]


def test_the_shipped_calendars_exist():
    named = {facts.calendar for facts in known_contracts().values()}
    assert named - set(get_calendar_names()) == {""}


def test_a_user_adds_contracts_and_corrects_single_facts(own_table):
    own_table("Name;Root of;Currency;Multiplier\naex;;eur;100\nAX1;AEX;;\nDAX;;;1\nCME:NIY;;JPY;\n")
    assert underlying_of("AX1") == "AEX"
    assert facts_of("AX1").currency == "EUR"
    assert facts_of("DAX").multiplier == 1
    assert usual_calendar("DAX") == "XEUR"
    assert usual_currency("CME:NIY") == "JPY"
    assert usual_style("CME:NIY") == ON_FUTURES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,exercise\nAEX,bermudan\n", "row 2, column 'exercise'"),
        ("name,kind,multiplyer\nAEX,index,100\n", "column 'multiplyer'"),
        ("name,calendar\nAEX,Amsterdam\n", "is not an exchange's code"),
        ("name,multiplier\nAEX,0\n", "must be above zero"),
    ],
)
def test_a_slip_in_a_users_table_is_refused(own_table, text, message):
    own_table(text)
    with pytest.raises(InputError, match=message):
        facts_of("SPX")


def test_the_cache_tells_one_table_of_contracts_from_another(own_table, tmp_path):
    cache = StageCache(tmp_path / "cache")
    assert cache("market", np.arange(3), lambda: usual_calendar("AEX")) == ""
    own_table("name,calendar\nAEX,XAMS\n")
    assert cache("market", np.arange(3), lambda: usual_calendar("AEX")) == "XAMS"
