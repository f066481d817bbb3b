"""Vendors' layouts: on invented numbers, and on real files where those are at hand."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.reader import read_quotes, read_rows
from tests.data.made_up_quotes import read, write

DAY = pd.Timestamp("2024-03-05")

OPTIONMETRICS_SURFACE = """\
,secid,date,days,delta,impl_volatility,impl_strike,impl_premium,cp_flag,ticker,Close,moneyness
7,4242,2024-03-05,30,-75,0.18,207.5,9.1,P,ACME,200,3.75
8,4242,2024-03-05,30,25,0.17,207.0,1.4,C,ACME,200,3.5
9,4242,2024-03-05,30,-25,-99.99,0,-99.99,P,ACME,200,-100
"""
DELTA_SURFACE = """\
id,date,k,impl_volatility,delta,f,s,days,mnes
4242,2024-03-05,190.0,0.22,-25.0,200.6,200.0,30.0,0.95
4242,2024-03-05,208.0,0.18,25.0,200.6,200.0,30.0,1.04
"""
OPTIONMETRICS_PRICES = """\
secid,date,symbol,exdate,cp_flag,strike_price,best_bid,best_offer,root,ticker,exercise_style
4242,20240305,ACA.DT,20240419,C,202500,4.0,4.5,ACA,ACME,A
4242,20240305,ACB.PT,20240419,P,190000,0.0,0.5,ACB,ACME,A
"""
IVOLATILITY = """\
symbol,exchange,date,period,strike,out-of-the-money %,call/put,iv,delta
ACME,N/A,03/05/24,30,200,0,C,0.20,0.51
ACME,N/A,03/05/24,30,200,0,P,0.21,-0.49
ACME,N/A,03/05/24,30,300,50,C,0.19,0
ACME,N/A,03/05/24,90,180.9,10,P,0.25,-0.2
"""
OPTIONSDX = """\
[QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [DTE], [C_IV], [C_LAST], [C_SIZE], [C_BID], \
[C_ASK], [STRIKE], [P_BID], [P_ASK], [P_LAST]
2024-03-05, 200.000, 2024-03-05, 0.000, , 0.000, 1 x 2, 9.900, 10.100, 190.000, 0.000, 0.020, 0.0
2024-03-05, 200.000, 2024-04-19, 44.960, 0.2, 7.000, 3 x 4, 5.000, 5.500, 200.000, 4.000, 4.500, 
"""  # noqa: W291
CBOE = """\
underlying_symbol,quote_date,root,expiration,strike,option_type,close,bid_1545,ask_1545,\
underlying_bid_1545,underlying_ask_1545,implied_underlying_price_1545,bid_eod,ask_eod
^VIX,2024-03-05,VIXW,2024-03-13,20.000,C,9.0000,0.0000,0.0000,19.0000,21.0000,0.0000,0.0,0.0
^VIX,2024-03-05,VIX,2024-04-17,20.000,P,0.0000,1.0000,1.5000,19.0000,21.0000,24.0000,2.0,2.5
"""
UNDATED_CHAIN = """\
expiry_date,strike,type,bid_price,ask_price,mark_price,underlying_price,contractSymbol
2024-04-19,200.0,C,5.0,5.5,7.0,200.0,ACME240419C00200000
2024-04-19,200.0,P,,4.5,4.25,200.0,ACMEW240419P00200000
"""
FORWARD_CALLS = """\
expiry,strike,quote,call_fv,imp_vol,forward
0.1234,195.0,mid,9.0,0.2,201.0
0.1234,205.0,mid,4.0,0.2,201.0
0.1234,195.5,bid,8.5,0.19,201.0
0.1234,205.0,ask,4.25,0.21,201.0
"""


def test_optionmetrics_surface(tmp_path):
    quotes = read(write(tmp_path, OPTIONMETRICS_SURFACE)).surfaces
    assert quotes.delta.tolist() == [0.25, 0.25, 0.75]
    assert_allclose(quotes[["strike", "iv"]], [[207.5, 0.18], [207, 0.17], [np.nan, np.nan]])
    assert quotes.moneyness.isna().all()
    assert quotes.loc[0, ["date", "underlying", "spot"]].tolist() == [DAY, "ACME", 200]


def test_delta_surface_with_its_zero_curve(tmp_path):
    zero = write(tmp_path, "date,days,rate\n2024-03-05,10.0,4.0\n2024-03-05,50.0,5.0\n", "z.csv")
    path = write(tmp_path, DELTA_SURFACE)
    quotes = read(path, zero_curve=zero).surfaces
    expected = [[0.75, 190, 200, 200.6], [0.25, 208, 200, 200.6]]
    assert_allclose(quotes[["delta", "strike", "spot", "forward"]], expected)
    assert_allclose(quotes.discount, np.exp(-0.045 * 30 / 365))
    assert set(quotes.underlying) == {"4242"}
    assert set(read(path, underlying="acme").surfaces.underlying) == {"ACME"}


def test_optionmetrics_prices_whether_or_not_strikes_were_rescaled(tmp_path):
    rescaled = OPTIONMETRICS_PRICES.replace("202500", "202.5").replace("190000", "190")
    for text in (OPTIONMETRICS_PRICES, rescaled):
        quotes = read(write(tmp_path, text))
        expected = [[202.5, 4.25, np.nan, 45 / 365], [190, 0.25, np.nan, 45 / 365]]
        assert_allclose(quotes.chains[["strike", "price", "spot", "tau"]], expected)
        assert quotes.chains.loc[0, ["date", "underlying", "root"]].tolist() == [DAY, "ACME", ""]
        assert quotes.american


def test_bloomberg_wide(tmp_path):
    columns = {"Date": [dt.date(2024, 3, 5)], "PX_LAST_AB": 200.0, "PX_LAST_CD": 50.0}
    columns |= {"3MTH_IMPVOL_100.0%MNY_DF_AB": 20.0, "3MTH_IMPVOL_97.5%MNY_DF_AB": 22.0}
    columns |= {"6MTH_IMPVOL_100.0%MNY_DF_CD": 2.0, "30DAY_IMPVOL_100.0%MNY_DF_CD": "#N/A N/A"}
    pd.DataFrame(columns).to_excel(tmp_path / "wide.xlsx", index=False)
    quotes = read(tmp_path / "wide.xlsx").surfaces
    assert quotes.underlying.tolist() == ["AB", "AB", "CD", "CD"]
    assert_allclose(
        quotes[["spot", "days", "moneyness", "iv"]],
        [[200, 91, 0.975, 0.22], [200, 91, 1, 0.2], [50, 30, 1, np.nan], [50, 182, 1, 0.02]],
    )
    with pytest.raises(InputError, match="PX_LAST_CD"):
        read(pd.DataFrame(columns).drop(columns="PX_LAST_CD"))


def test_ivolatility(tmp_path):
    quotes = read(write(tmp_path, IVOLATILITY)).surfaces
    assert (quotes.date == DAY).all()
    assert_allclose(quotes.spot, 200)
    assert_allclose(quotes.moneyness, [1, 1, 1.5, 0.9])
    assert_allclose(quotes.strike, [200, 200, 300, 180.9])
    assert quotes.delta.isna().all()


def test_optionsdx(tmp_path):
    quotes = read(write(tmp_path, OPTIONSDX, "acme_eod_202403.txt"))
    assert quotes.american
    assert quotes.chains.is_call.tolist() == [True, False, True, False]
    assert quotes.chains.row.tolist() == [2, 2, 3, 3]
    assert_allclose(quotes.chains.price, [10, 0.01, 5.25, 4.25])
    assert_allclose(quotes.chains.tau * 365, [0, 0, 45, 45])
    assert not read(write(tmp_path, OPTIONSDX), underlying="SPX").american


def test_cboe(tmp_path):
    quotes = read(write(tmp_path, CBOE))
    assert_allclose(quotes.chains[["spot", "price"]], [[20, 0], [20, 1.25]])
    assert quotes.chains.forward.isna().all()
    assert quotes.chains.root.tolist() == ["VIXW", "VIX"]
    assert set(quotes.chains.underlying) == {"VIX"}
    assert not quotes.american
    assert read(write(tmp_path, CBOE.replace("^VIX", "ACME"))).american


@pytest.mark.parametrize("header", ["contractSymbol", "symbol"])
def test_a_chain_without_a_date(tmp_path, header):
    path = write(tmp_path, UNDATED_CHAIN.replace("contractSymbol", header))
    with pytest.raises(InputError, match=r"dataset\.date"):
        read_quotes(path, dated=False)
    quotes = read(path, date="2024-03-05").chains
    assert quotes.price.tolist() == [5.25, 4.25]
    assert quotes.root.tolist() == ["ACME", "ACMEW"]
    assert set(quotes.underlying) == {"ACME"}
    two = read(write(tmp_path, UNDATED_CHAIN.replace("ACMEW", "OTHER")), date="2024-03-05")
    assert two.chains.underlying.tolist() == ["ACME", "OTHER"]


def test_undiscounted_calls_with_and_without_their_bid_and_ask_rows(tmp_path):
    path = write(tmp_path, FORWARD_CALLS)
    quotes = read_quotes(path, dated=False)
    assert quotes.chains.tau.tolist() == [0.1234, 0.1234]
    assert_allclose(
        quotes.chains[["price", "bid", "ask", "forward", "discount"]],
        [[9, np.nan, np.nan, 201, 1], [4, np.nan, 4.25, 201, 1]],
    )
    assert quotes.quality.query("check == 'bid_ask'")["count"].tolist() == [1]
    assert len(read_rows(path)) == 4
    mids = pd.read_csv(path)[:2]
    for frame in (mids, mids.drop(columns="quote")):
        assert read_quotes(frame, dated=False).chains.price.tolist() == [9, 4]
    with pytest.raises(InputError, match=r"dataset\.date"):
        read(path)


@pytest.mark.parametrize(
    ("name", "count", "days", "underlyings"),
    [
        ("spx_surface.csv.gz", 73_620, 3681, {"SPX"}),
        ("layouts/optionmetrics_surface.csv", 1122, 3, {"SPX"}),
        ("layouts/delta_surface.csv.gz", 13_500, 250, {"12490"}),
        ("layouts/bloomberg_wide.xlsx", 2440, 61, {"SPX", "SX5E"}),
        ("layouts/ivolatility_surface.csv", 468, 1, {"DAX", "SX5E"}),
    ],
)
def test_real_surfaces(shared_data, name, count, days, underlyings):
    quotes = read(shared_data / name).surfaces
    assert (len(quotes), quotes.date.nunique(), set(quotes.underlying)) == (
        count,
        days,
        underlyings,
    )
    assert quotes.iv.between(0.05, 0.9).all()
    assert (quotes.strike / quotes.spot).fillna(quotes.moneyness).between(0.39, 1.61).all()
    assert (quotes.delta.between(0.1, 0.9) ^ quotes.moneyness.notna()).all()


@pytest.mark.parametrize(
    ("name", "count", "expiries", "american", "strikes"),
    [
        ("layouts/optionmetrics_prices.csv", 626, 8, False, (500, 1600)),
        ("layouts/optionsdx.txt", 1080, 13, True, (10, 210)),
        ("layouts/cboe_eod.csv", 724, 10, False, (10, 80)),
        ("layouts/spx_full_chain.csv.gz", 16_401, 48, False, (200, 12_000)),
        ("arbitrage_sample.csv", 117, 13, False, (370, 760)),
    ],
)
def test_real_chains(shared_data, name, count, expiries, american, strikes):
    quotes = read(shared_data / name, date="2025-12-15")
    chains = quotes.chains
    assert (len(chains), chains.tau.nunique(), quotes.american) == (count, expiries, american)
    assert chains.strike.between(*strikes).all()
    assert chains.tau.between(0, 2.1).all()
    assert (chains.price >= 0).all()


def test_the_real_zero_curve(shared_data):
    files = [shared_data / "layouts" / f"{name}.csv.gz" for name in ("delta_surface", "zero_curve")]
    quotes = read(files).surfaces
    assert (-np.log(quotes.discount) * 365 / quotes.days).between(0.04, 0.06).all()
