import math
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.schema import CHAIN_COLUMNS, QUALITY_COLUMNS, SURFACE_COLUMNS
from nsde_risk.io.quotes.settings import ReadSettings
from tests.data.made_up_quotes import chain, read, surface, values, write


def by_delta(deltas, **columns):
    return surface()[: len(deltas)].drop(columns="moneyness").assign(delta=deltas, **columns)


def test_a_surface_and_a_chain_together():
    quotes = read([surface().assign(dividend_yield=0.02), chain()])
    assert tuple(quotes.surfaces) == SURFACE_COLUMNS
    assert tuple(quotes.chains) == CHAIN_COLUMNS
    assert tuple(quotes.quality) == QUALITY_COLUMNS
    assert quotes.quality.empty
    assert not quotes.american
    point = quotes.surfaces.iloc[0]
    call = quotes.chains.iloc[0]
    assert point.forward == pytest.approx(4510.25 * np.exp(-0.0245 * 30 / 365))
    assert point.discount == pytest.approx(np.exp(0.0045 * 30 / 365))
    assert (call.tau, call.is_call, call.price) == (45 / 365, True, 110.875)
    assert np.isnan([call.forward, call.discount]).all()
    assert read(chain()).surfaces.dtypes.equals(quotes.surfaces.dtypes)
    assert read(surface()).chains.dtypes.equals(quotes.chains.dtypes)


def test_gaps_and_repeats_pass_through_to_cleaning():
    frame = pd.concat([surface(), surface()[:1]], ignore_index=True)
    frame.loc[[1, 2], "iv"] = [np.nan, -99.99]
    quotes = read(frame)
    assert len(quotes.surfaces) == 13
    assert quotes.surfaces.iv.isna().sum() == 2
    assert quotes.quality.query("check == 'missing_value'")["count"].tolist() == [1]


def test_volatility_in_percent_is_recognised_and_reported():
    clean = surface()
    quotes = read(clean.assign(iv=clean.iv * 100, moneyness=clean.moneyness * 100))
    pd.testing.assert_frame_equal(values(quotes), values(read(clean)))
    assert quotes.quality.detail.str.contains("iv is in percent").any()
    assert_allclose(read(clean.assign(iv="1.2%")).surfaces.iv, 0.012)
    assert_allclose(read(clean.assign(iv=2.0).rename(columns={"iv": "IV (%)"})).surfaces.iv, 0.02)


def test_a_doubtful_volatility_unit_names_the_key():
    frame = surface().assign(iv=2.0)
    with pytest.raises(InputError, match=r"row 1, column 'iv'.*dataset\.iv_unit=percent"):
        read(frame)
    assert_allclose(read(frame, iv_unit="percent").surfaces.iv, 0.02)
    assert_allclose(read(frame, iv_unit="fraction").surfaces.iv, 2.0)
    with pytest.raises(InputError, match="the header says percent"):
        read(surface().rename(columns={"iv": "iv %"}))


@pytest.mark.parametrize("rows_in_percent", [slice(6, 8), slice(0, 5)])
def test_a_unit_that_changes_within_a_file_is_refused(rows_in_percent):
    frame = surface()[:9]
    frame.loc[rows_in_percent, "iv"] *= 100
    with pytest.raises(InputError, match=r"row 7.*one unit"):
        read(frame)


def test_a_rate_that_is_a_percentage_is_called_one():
    put = pd.DataFrame(
        [["2022-01-03", 3576.1, 3575, 0.139726, "put", 107.35, -0.618873]],
        columns=["date", "spot", "strike", "tau", "type", "price", "rate"],
    )
    with pytest.raises(InputError, match=r"-0\.618873' looks like a percentage.*rate_unit=percent"):
        read(put)
    quote = read(put, rate_unit="percent").chains.iloc[0]
    # Black's put at the published volatility gives back the price.
    total = 0.1994166547 * math.sqrt(quote.tau)
    d1 = math.log(quote.forward / quote.strike) / total + total / 2
    cdf = NormalDist().cdf
    price = quote.discount * (quote.strike * cdf(total - d1) - quote.forward * cdf(-d1))
    assert price == pytest.approx(107.35, abs=1e-5)


def test_rates_and_yields_in_percent():
    expected = values(read(surface().assign(rate=0.045, dividend_yield=0.018)))
    pd.testing.assert_frame_equal(
        values(read(surface().assign(rate=4.5, dividend_yield=1.8))), expected
    )
    mixed = surface().assign(rate=4.5, dividend_yield=0.018)
    with pytest.raises(InputError, match=r"dataset\.dividend_unit"):
        read(mixed)
    pd.testing.assert_frame_equal(values(read(mixed, dividend_unit="fraction")), expected)
    with pytest.raises(InputError, match="row 12, column 'rate'"):
        read(surface().assign(rate=[0.045] * 11 + [4.5]))


def test_a_rate_alone_leaves_the_forward_to_parity_where_there_is_parity():
    frame = chain().assign(rate=0.03)
    quotes = read(frame[(frame.type == "call") | (frame.date == "2024-01-02")]).chains
    assert quotes.forward.isna().tolist() == [True] * 6 + [False] * 3
    assert_allclose(quotes.discount, np.exp(-0.03 * quotes.tau))


@pytest.mark.parametrize(
    "frame",
    [
        by_delta([0.75, 0.5, 0.1]),
        by_delta([-25, 50, -90]),
        by_delta([25, 50, 10], type=["P", "", "C"]),
    ],
)
def test_deltas_become_call_deltas(frame):
    assert read(frame).surfaces.delta.tolist() == [0.75, 0.5, 0.1]


def test_columns_computed_from_others_do_not_name_the_grid():
    frame = surface()
    quotes = read(frame.assign(delta=np.linspace(0.2, 0.8, 12))).surfaces
    assert quotes.delta.isna().all()
    odd = frame.assign(strike=frame.spot * frame.moneyness, moneyness=np.log(frame.moneyness))
    assert read(odd).surfaces.moneyness.isna().all()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (surface().drop(columns="iv"), r"dataset\.columns\.iv"),
        (surface().drop(columns="date"), r"dataset\.date"),
        (surface().drop(columns="spot"), r"dataset\.spot"),
        (surface().drop(columns="moneyness"), "delta, moneyness or strike"),
        (surface().assign(days=0.25), "years, not days"),
        (surface().assign(days=-30), "row 1, column 'days'"),
        (surface().assign(spot=-1), "row 1, column 'spot'"),
        (surface().assign(moneyness=[-0.05, 0, 0.05] * 4), "not strike over spot"),
        (surface().assign(forward=12.5), "not on the scale of the spot"),
        (surface().rename(columns={"moneyness": "strike"}), r"dataset\.columns\.moneyness"),
        (surface().rename(columns={"moneyness": "Strike (%)"}), "strikes are in percent"),
        (by_delta([0.25, 0.5, 75]), "row 3, column 'delta'"),
        (by_delta([0.75, 0.25], type=["P", "C"]), "looks like a call delta"),
        (chain().assign(expiry=0.125), r"\.tau \(years\)"),
        (chain().drop(columns="type"), r"dataset\.columns\.call_price"),
        (chain().drop(columns="ask"), r"dataset\.columns\.ask"),
        (chain().assign(type="straddle"), "row 1, column 'type'"),
        (chain().assign(strike=4_500_000), "not on the scale of the spot"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_quotes_are_refused_with_the_remedy(frame, message):
    with pytest.raises(InputError, match=message):
        read(frame)


def test_any_layout_can_be_mapped(tmp_path):
    names = {"date": "Tag", "spot": "Kurs", "days": "Laufzeit", "moneyness": "Delta", "iv": "Vola"}
    path = write(tmp_path, "Bericht\n" + surface().rename(columns=names).to_csv(sep=";"))
    pd.testing.assert_frame_equal(values(read(path, columns=names)), values(read(surface())))
    assert len(read([path, surface()], columns=names).surfaces) == 24
    assert read(surface(), columns={"rate": ""}).surfaces.discount.isna().all()
    with pytest.raises(InputError, match=r"no column 'Fwd1', which dataset\.columns\.forward"):
        read(surface(), columns={"forward": "Fwd1"})


def test_tenors_and_years_become_days():
    frame = surface().drop(columns="days")[:4]
    assert read(frame.assign(tenor=["1W", "3m", "6 months", "2Y"])).surfaces.days.tolist() == [
        7,
        91,
        182,
        730,
    ]
    assert read(frame.assign(years=[0.0822, 0.25, 0.5, 1])).surfaces.days.tolist() == [
        30,
        91.25,
        182.5,
        365,
    ]


def test_time_spans_and_text_stored_as_bytes():
    frame = surface().assign(days=pd.to_timedelta(surface().days, "D"), underlying=b"ACME")
    pd.testing.assert_frame_equal(values(read(frame)), values(read(surface())))


def test_settings_stand_in_for_absent_columns_only():
    settings = {"date": "2024-01-02", "underlying": "acme", "spot": 4510.25}
    quotes = read(chain()[:6].drop(columns=list(settings)), **settings)
    pd.testing.assert_frame_equal(values(quotes), values(read(chain()[:6])))
    other = read(chain(), date="2020-01-01", underlying="other", spot=1.0)
    pd.testing.assert_frame_equal(values(other), values(read(chain())))
    with pytest.raises(InputError, match="several dates"):
        read(chain().drop(columns="spot"), spot=4500.0)


def test_unnamed_underlyings_are_named_after_their_files_without_dates(tmp_path):
    text = surface().drop(columns="underlying").to_csv()
    for name in ("abc_202401.csv", "abc_2024-02.csv", "510050.csv"):
        write(tmp_path, text, name)
    assert set(read(tmp_path).surfaces.underlying) == {"ABC", "510050"}


@pytest.mark.parametrize(
    "settings",
    [
        {"columns": {"Sigma": "iv"}},
        {"iv_unit": "bp"},
        {"decimal": ";"},
        {"encoding": "rot13"},
        {"date": "01/02/2024"},
        {"spot": -1.0},
        {"day_first": "yes"},
    ],
)
def test_a_bad_setting_names_its_key(settings):
    with pytest.raises(InputError, match=rf"dataset\.{next(iter(settings))}"):
        ReadSettings(**settings)
