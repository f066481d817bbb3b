import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nsde_risk.errors import InputError
from tests.data.made_up_quotes import chain, read, surface, write

QUOTES = surface().drop(columns="rate")  # 12 and 16 January; 30 and 91 days


def curve(value, *points):
    return pd.DataFrame(points, columns=["date", "days", value])


def zero_rates(quotes):
    return (-np.log(quotes.surfaces.discount) * 365 / quotes.surfaces.days)[::3]


def test_zero_rates_are_linear_in_time_and_flat_beyond_the_ends(tmp_path):
    points = [("2024-01-12", 10, 4.0), ("2024-01-12", 50, 5.0), ("2024-01-16", 60, 3.0)]
    path = write(tmp_path, curve("rate", *points).to_csv(), "zero.csv")
    write(tmp_path, QUOTES.to_csv())
    for quotes in (read(QUOTES, zero_curve=path), read(tmp_path), read(tmp_path, zero_curve=path)):
        assert_allclose(zero_rates(quotes), [0.045, 0.05, 0.03, 0.03])
        assert_allclose(quotes.surfaces.forward, QUOTES.spot / quotes.surfaces.discount)
        assert quotes.quality.detail.str.contains("dividends are zero").any()


def test_a_day_without_a_curve_takes_an_earlier_one_never_a_later_one():
    quotes = read([QUOTES, curve("rate", ("2024-01-12", 30, 0.04), ("2024-01-17", 30, 0.09))])
    assert_allclose(zero_rates(quotes), 0.04)
    assert quotes.quality.query("action == 'filled'")["count"].tolist() == [6]
    for date, first_uncovered in (("2024-01-13", "2024-01-12"), ("2024-01-08", "2024-01-16")):
        with pytest.raises(InputError, match=f"no curve on {first_uncovered}"):
            read([QUOTES, curve("rate", (date, 30, 0.04))])


def test_the_quotes_own_rates_win():
    assert_allclose(zero_rates(read([surface(), curve("rate", ("2024-01-12", 30, 0.04))])), -0.0045)


def test_a_forward_curve_passes_on_its_carry_not_its_level():
    points = [("2024-01-12", days, 4510.25 * np.exp(0.02 * days / 365)) for days in (30, 365)]
    quotes = read([QUOTES, curve("forward", *points)]).surfaces
    assert_allclose(quotes.forward, QUOTES.spot * np.exp(0.02 * QUOTES.days / 365))
    assert quotes.discount.isna().all()


def test_forwards_by_expiry_date_serve_a_chain_without_a_spot():
    forwards = pd.DataFrame(
        {
            "date": ["2024-01-02"] * 2,
            "expiry": ["2024-01-19", "2024-02-16"],
            "forward": [4515, 4530],
        }
    )
    frame = chain().drop(columns="spot")
    assert_allclose(read([frame[:6], forwards]).chains.forward, 4530)
    with pytest.raises(InputError, match="no curve for ACME on 2024-01-03"):
        read([frame, forwards])


def test_curves_that_do_not_fit_are_refused():
    forwards = curve("forward", ("2024-01-12", 30, 4520.0))
    for source, message in [
        ([QUOTES, QUOTES.assign(underlying="B"), forwards], "needs an underlying column"),
        ([QUOTES, forwards.assign(underlying="B")], "no curve for ACME"),
        ([QUOTES, forwards, forwards.assign(forward=4530.0)], "two values for 30 days"),
        ([QUOTES, forwards.assign(forward=9.75)], "not on the scale"),
        (forwards, "no option quotes"),
    ]:
        with pytest.raises(InputError, match=message):
            read(source)
