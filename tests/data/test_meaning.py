"""A damaged market gives the clean result, or a message that names the cause."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsde_risk import repair
from nsde_risk.errors import InputError
from tests.data.flat_market import DATE, assert_same_quotes, chain
from tests.data.made_up_quotes import read, surface

seeded = settings(max_examples=25, derandomize=True, database=None, deadline=None)
SPOTS = st.sampled_from([1.12, 37.0, 104.0, 980.0, 3250.0, 61_000.0])
FACTORS = st.sampled_from([1e-3, 0.01, 0.1, 0.5, 2, 10, 100, 1000])


def scaled(frame, factor, columns=("bid", "ask")):
    return frame.assign(**{name: frame[name] * factor for name in columns})


def clean_or_named(source, clean, cause, **keys):
    """The message, if there was one."""
    try:
        assert_same_quotes(read(source, **keys).chains, clean)
    except InputError as error:
        assert re.search(cause, str(error))
        return str(error)
    return None


@pytest.mark.slow
@seeded
@given(SPOTS, FACTORS, st.sampled_from(["price", "strike"]), st.booleans())
def test_rescaled_prices_or_strikes(spot, factor, what, with_spot):
    clean = chain(spot)
    frame = scaled(clean, factor, ("bid", "ask") if what == "price" else ("strike",))
    frame = frame if with_spot else frame.drop(columns="spot")
    clean_or_named(frame, clean, r"scale.*dataset\.(price|strike)_scale")
    assert_same_quotes(read(frame, **{f"{what}_scale": 1 / factor}).chains, clean)


@pytest.mark.slow
@seeded
@given(SPOTS, st.sampled_from([1e-3, 0.01, 10, 100]), st.sampled_from(["call", "put", "otm"]))
def test_rescaled_prices_without_parity(spot, factor, side):
    clean = chain(spot)
    otm = (clean.type == "call") == (clean.strike > spot)
    clean = clean[otm if side == "otm" else clean.type == side]
    assert_same_quotes(read(clean).chains, clean)
    assert clean_or_named(scaled(clean, factor), clean, r"dataset\.price_scale")


@pytest.mark.slow
@seeded
@given(SPOTS, st.sampled_from([0.1, 0.5, 0.93, 1.0, 1.04, 1.5, 10]), st.booleans(), st.booleans())
def test_two_names_under_an_unknown_header(spot, ratio, with_spot, same_strikes):
    first = chain(spot, "AAA")
    near = same_strikes and 0.9 < ratio < 1.1
    both = pd.concat(
        [
            first,
            chain(spot * ratio, "BBB", vol=0.35, strikes=first.strike.unique() if near else None),
        ]
    )
    frame = both.rename(columns={"underlying": "Basiswert"}).drop(
        columns=[] if with_spot else "spot"
    )
    with pytest.raises(InputError, match="underlyings"):
        repair(frame)
    assert_same_quotes(read(frame, columns={"underlying": "Basiswert"}).chains, both)


def test_the_column_that_tells_two_names_apart_is_named():
    both = pd.concat([chain(), chain(1600, "RUT")]).rename(columns={"underlying": "Basiswert"})
    with pytest.raises(InputError, match="'Basiswert' tells them apart"):
        read(both)
    other = surface().assign(spot=lambda frame: frame.spot / 3, underlying="OTHER")
    with pytest.raises(InputError, match="'Basiswert' tells them apart"):
        read(pd.concat([surface(), other]).rename(columns={"underlying": "Basiswert"}))


STAMPS = {
    "text": lambda t: {"date": f"{t:%m/%d/%Y %I:%M %p}"},
    "typed": lambda t: {"date": t},
    "zoned": lambda t: {"date": f"{t:%Y-%m-%dT%H:%M:%S}-05:00"},
    "serial": lambda t: {"date": (t - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)},
    "milliseconds": lambda t: {"date": t.value // 10**6},
    "microseconds": lambda t: {"date": t.value // 10**3},
    "nanoseconds": lambda t: {"date": str(t.value)},
    "clock": lambda t: {"time": f"{t.hour}:{t:%M}"},
    "digits": lambda t: {"quote_time": int(f"{t:%H%M%S}")},
    "ms_of_day": lambda t: {"ms_of_day": (t - t.normalize()).seconds * 1000},
}


@pytest.mark.parametrize("stamp", STAMPS)
def test_the_last_snapshot_is_kept_in_any_order(stamp):
    rng = np.random.default_rng(list(STAMPS).index(stamp))
    strikes = chain().strike.unique()
    # The morning lists a strike that the close does not.
    shots = {"09:45": chain(3330, strikes=[*strikes, 3800]), "13:00": chain(3290, strikes=strikes)}
    shots["16:00"] = chain()
    parts = [f.assign(**STAMPS[stamp](pd.Timestamp(f"{DATE} {t}"))) for t, f in shots.items()]
    source = pd.concat(parts).sample(frac=1, random_state=rng) if rng.random() < 0.7 else parts
    quotes = read(source, day_first=False).chains
    assert_same_quotes(quotes, chain())
    assert set(quotes.date) == {pd.Timestamp(DATE)}


@pytest.mark.slow
@seeded
@given(
    st.lists(st.sampled_from([3200.0, 3245.0, 3250.0, 3330.0]), min_size=1, max_size=3),
    st.booleans(),
)
def test_snapshots_without_times(earlier, with_spot):
    clean = chain()
    frame = pd.concat([*(chain(spot, strikes=clean.strike.unique()) for spot in earlier), clean])
    frame = frame if with_spot else frame.drop(columns="spot")
    if set(earlier) == {3250}:
        assert repair(frame).cost == 0
    else:
        assert clean_or_named(frame, clean, r"snapshots.*dataset\.repeats=last")
    assert_same_quotes(read(frame, repeats="last").chains, clean)


def test_times_of_last_trades_and_an_empty_last_snapshot_drop_nothing():
    clean = chain()
    times = pd.Timestamp(f"{DATE} 10:00") + pd.to_timedelta(5 * clean.index, "min")
    assert_same_quotes(read(clean.assign(date=times)).chains, clean)
    closed = clean.assign(time="17:00", bid=0.0, ask=0.0)
    assert_same_quotes(read([clean.assign(time="16:00"), closed]).chains, clean)


def test_surfaces_keep_their_last_snapshot():
    early = surface().assign(time="10:00", iv=0.5, spot=4400.0)
    quotes = read([surface().assign(time="16:00"), early]).surfaces
    assert quotes.iv.tolist() == surface().iv.tolist()


@pytest.mark.parametrize("split", [1.5, 2, 4, 20, 0.1])
def test_contracts_from_before_a_split_are_left_out(split, caplog):
    live = chain(130)
    stale = chain(130 * split, strikes=np.arange(24, 42) * 4.01 * split).assign(spot=130.0)
    assert_same_quotes(read(pd.concat([live, stale])).chains, live)
    assert "before a split" in caplog.text
    with pytest.raises(InputError, match=r"two forwards.*dataset\.spot"):
        read(pd.concat([live, stale]).drop(columns="spot"))


@pytest.mark.parametrize("side", ["call", "put"])
def test_stale_contracts_of_one_type(side):
    live, stale = (frame[frame.type == side] for frame in (chain(130), chain(1300)))
    assert_same_quotes(read(pd.concat([live, stale.assign(spot=130.0)])).chains, live)


def test_a_stale_expiry_and_a_lone_stale_strike():
    live = chain()
    old = chain(6500).assign(spot=3250.0)
    expiry = old[old.expiry == "2020-12-18"].assign(expiry=pd.Timestamp("2020-09-18"))
    for stale in (expiry, chain(32_500, strikes=[32_000.0]).assign(spot=3250.0)):
        assert_same_quotes(read(pd.concat([live, stale])).chains, live)
    with pytest.raises(InputError, match="too far apart for one underlying"):
        read(pd.concat([live, expiry]).drop(columns="spot"))


def test_one_misread_day_of_a_history_is_left_out_whatever_follows(caplog):
    days = [chain(date=f"2020-01-{day:02}") for day in (2, 3, 6, 7, 8)]
    days[2] = scaled(days[2], 100)
    for last in (3, 5):
        quotes = read(pd.concat(days[:last]))
        assert quotes.chains.date.dt.day.unique().tolist() == [2, 3, 7, 8][: last - 1]
        assert quotes.quality.query("action == 'day dropped'").date.dt.day.tolist() == [6]
    assert "price_scale=0.01" in caplog.text
    with pytest.raises(InputError, match=r"data frame 3.*one scale"):
        read(days)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (chain().replace({"type": {"call": "put", "put": "call"}}), "swapped"),
        (chain().assign(spot=1200.0), "not on the scale of the spot"),
        (chain().assign(spot=32.5), "not on the scale of the spot"),
        ([chain(32.5), chain(date="2020-01-03")], "differ in their unit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_mismatches_are_named(frame, message):
    with pytest.raises(InputError, match=message):
        read(frame)


def test_a_forward_that_parity_contradicts_brings_a_warning(caplog):
    read(chain().assign(forward=3400.0))
    assert "parity contradicts" in caplog.text


@pytest.mark.parametrize("law", [{"rate": 0.45}, {"rate": -0.01, "vol": 0.02}, {"vol": 1.5}])
def test_unusual_markets_pass_in_silence(law, caplog):
    clean = chain(**law)
    for frame in (clean, clean[clean.type == "call"], clean[clean.type == "put"]):
        assert_same_quotes(read(frame).chains, frame)
    assert not caplog.text


def test_a_repair_that_rewrites_a_day_is_refused():
    frame = chain().query("type == 'call'")
    frame = scaled(frame, np.where(frame.expiry == "2020-06-19", 0.2, 1.0))
    with pytest.raises(InputError, match=r"a fifth of the quotes.*dataset\.max_repair"):
        repair(frame)
    assert repair(frame, dataset={"max_repair": 0.5}).cost > 0.1


@pytest.mark.parametrize("name", ["sse50etf", "spy", "btc", "gold"])
def test_real_histories_pass_every_check(shared_data, name, caplog):
    path = shared_data / f"{name}_chains.csv.gz"
    assert len(read(path).chains) == len(pd.read_csv(path, usecols=["date"]))
    assert not caplog.text
