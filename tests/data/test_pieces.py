"""No result depends on the pieces in which a history is read and prepared."""

import logging

import numpy as np
import pandas as pd
import pytest

from nsde_risk.errors import InputError
from nsde_risk.io.pieces import PieceRunner
from nsde_risk.io.quotes.piecewise import read_history
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.io.tables import blocks
from nsde_risk.market import day_chain
from nsde_risk.numerics.groups import Groups
from tests.data.long_history import assert_same, at_once, daily_files, in_pieces, noisy_chain
from tests.data.made_up_market import DATES, surface

pytestmark = pytest.mark.slow

CHAIN = noisy_chain(6)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**14)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 300)


def on(day, frame=CHAIN):
    return frame.date == DATES[day]


def written(frame, folder, name="quotes.csv", **options):
    frame.to_csv(folder / name, index=False, **options)
    return folder / name


@pytest.mark.parametrize(
    "work", [PieceRunner(rows=1), PieceRunner(rows=500, threads=3), PieceRunner()]
)
def test_any_size_of_pieces_and_any_threads(tmp_path, work):
    folder = daily_files(CHAIN, tmp_path / "days")
    expected = at_once(folder)
    assert expected[0].arbitrage.violated.sum() > 5
    assert_same(in_pieces(folder, work), expected)


@pytest.mark.parametrize("name", ["quotes.csv.gz", "quotes.parquet", "quotes.xlsx", None])
def test_one_unsorted_file_of_two_underlyings(tmp_path, name):
    other = CHAIN[~on(0) & ~on(3)].assign(underlying="TWO")
    source = pd.concat([CHAIN, other]).sample(frac=1, random_state=0)
    if name:
        write = {"gz": source.to_csv, "parquet": source.to_parquet, "xlsx": source.to_excel}
        source = tmp_path / name
        write[name.rpartition(".")[2]](source, index=False)
    assert_same(in_pieces(source, PieceRunner(rows=600, threads=2)), at_once(source))


def test_a_day_in_several_files(tmp_path):
    files = [written(side, tmp_path, f"{kind}.csv") for kind, side in CHAIN.groupby("type")]
    assert_same(in_pieces(files), at_once(files))


def test_early_exercise_leans_on_earlier_pieces():
    assert_same(in_pieces(CHAIN, american=True), at_once(CHAIN, american=True))


def test_curves_and_stale_days_lean_on_earlier_pieces():
    frame = CHAIN[~((on(0) | on(1) | on(3)) & (CHAIN.type == "put")) & ~on(5)]
    frame = pd.concat([frame, frame[on(4, frame)].assign(date=DATES[5])])
    found = in_pieces(frame)
    assert_same(found, at_once(frame))
    rows = found[0].quality.set_index(["check", "action"])["count"]
    assert rows["no_carry", "set to zero"] == 2
    assert {("no_carry", "filled"), ("stale_day", "day dropped")} <= set(rows.index)


def test_later_days_change_no_earlier_one():
    short, long = (in_pieces(frame)[0].histories["IDX"] for frame in (CHAIN[~on(5)], CHAIN))
    assert np.array_equal(short.market(-1).rate, long.market(-2).rate)


def test_curves_that_miss_a_day_and_a_surface_among_chains():
    points = (
        CHAIN.loc[~on(2), ["date", "spot"]]
        .drop_duplicates()
        .merge(pd.DataFrame({"days": [30, 365]}), how="cross")
    )
    forward = points.assign(forward=points.pop("spot") * np.exp(0.02 * points.days / 365))
    curves = {"zero_curve": points.assign(rate=0.03), "forward_curve": forward}
    source = [CHAIN, surface("delta").query("date == @DATES[4]")]
    assert_same(in_pieces(source, **curves), at_once(source, **curves))


def test_bad_days_make_one_warning_and_half_of_them_an_error(tmp_path):
    def scaled(*days):
        factor = np.where(CHAIN.date.isin(DATES[list(days)]), 100 + CHAIN.date.dt.day, 1)
        return written(CHAIN.assign(bid=CHAIN.bid * factor, ask=CHAIN.ask * factor), tmp_path)

    found = in_pieces(scaled(1, 4))
    assert_same(found, at_once(scaled(1, 4)))
    assert "and 1 more days: left out" in found[1][0]
    with pytest.raises(InputError, match="on 2021-01-05: prices and strikes are not on one scale"):
        read_history(scaled(1, 3, 4), work=PieceRunner(rows=1))


def test_mixed_rows_are_told_apart_by_a_column_of_a_later_block(tmp_path):
    twin = CHAIN[on(4)].assign(bid=CHAIN.bid * 1.5, ask=CHAIN.ask * 1.5, desk="b")
    file = written(pd.concat([CHAIN.assign(desk="a"), twin]), tmp_path)
    found = in_pieces(file)
    assert_same(found, at_once(file))
    assert "'desk' tells them apart" in found[1][0]


def with_dates_written(spelling):
    """Only the last day is after the 12th, and no expiry shows the order."""
    dates = (CHAIN.date + pd.Timedelta(days=2)).dt.strftime(spelling)
    days = (CHAIN.expiry - CHAIN.date).dt.days
    return CHAIN.assign(date=dates, days=days).drop(columns="expiry")


def with_day_of_futures():
    futures = CHAIN.drop_duplicates(["date", "expiry"])
    futures = futures.assign(type="FUT", strike=0, bid=futures.spot, ask=futures.spot)
    return pd.concat([CHAIN[~on(2)], futures]).sort_values("date", kind="stable")


def with_roots(roots):
    return CHAIN.assign(root=roots).drop(columns="underlying")


def as_volatilities(iv):
    return CHAIN.assign(iv=iv).drop(columns=["bid", "ask"])


ONE_SIDED = CHAIN.type == "call"
IN_COIN = CHAIN.assign(underlying="BTC", bid=CHAIN.bid / CHAIN.spot, ask=CHAIN.ask / CHAIN.spot)
SETTLED_BY_OTHER_DAYS = {
    "low rates in percent": CHAIN.assign(rate=np.where(on(0), 0.05, np.where(on(1), 0.5, 3.0))),
    "rates that look like fractions": CHAIN.assign(rate=np.where(on(0), 0.05, 3.0)),
    "one rate above 1": CHAIN.assign(rate=np.where(CHAIN.index == 1001, 1.01, 0.9)),
    "a day that alone shows the order": with_dates_written("%d/%m/%Y"),
    "the same with the month first": with_dates_written("%m/%d/%Y"),
    "dotted dates with the month first": with_dates_written("%m.%d.%Y"),
    "one cell that shows the decimal mark": CHAIN.assign(
        rate=np.where(CHAIN.index == 1001, "3,1", "3,125")
    ),
    "thousandths with a day of no evidence": CHAIN.assign(strike=1000 * CHAIN.strike)[
        ~on(2) | ONE_SIDED
    ],
    "thousandths that the first days do not show": CHAIN.assign(strike=1000 * CHAIN.strike)[
        on(4) | on(5) | ONE_SIDED
    ],
    "a first day alone in thousandths": CHAIN.assign(
        strike=np.where(on(0), 1000, 1) * CHAIN.strike
    ),
    "premiums in coin": IN_COIN,
    "a day of futures alone": with_day_of_futures(),
    "a day of adjusted options alone": with_roots(np.where(on(3), "IDX1", "IDX")),
    "a weekly root before its underlying's": with_roots(np.where(on(5), "IDX", "IDXW")),
    "an underlying that only the last day has": with_roots(np.where(on(5), "TWO", "IDX")),
    "a day of volatilities near 2%": as_volatilities(np.where(on(0), 2.0, 20.0)),
    "a day of volatilities without a spot": as_volatilities(0.2).assign(
        spot=CHAIN.spot.mask(on(1))
    ),
    "times that look like hours at first": CHAIN.assign(time=np.where(on(0), 15, 1545)),
}


@pytest.mark.parametrize("case", SETTLED_BY_OTHER_DAYS)
def test_what_only_the_whole_file_shows(tmp_path, case, caplog):
    caplog.set_level(logging.DEBUG, "nsde_risk")
    file = written(SETTLED_BY_OTHER_DAYS[case], tmp_path)
    assert_same(in_pieces(file), at_once(file))
    assert "is read whole" not in caplog.text


@pytest.mark.parametrize("remark", ["a\nb", "é"], ids=["a cell of two lines", "a code page"])
def test_text_that_has_no_blocks_is_read_whole(tmp_path, remark, caplog):
    caplog.set_level(logging.DEBUG, "nsde_risk")
    frame = CHAIN.assign(remark=np.where(CHAIN.index == 900, remark, ""))
    file = written(frame, tmp_path, encoding="cp1252")
    assert_same(in_pieces(file), at_once(file))
    assert "is read whole" in caplog.text


def with_one_day_in_other_order():
    frame = with_dates_written("%d/%m/%Y")
    return frame.assign(date=frame.date.mask(on(4), "01/14/2021"))


CONTRADICTIONS = {
    "the strikes are not in thousandths": CHAIN.assign(
        strike=np.where(on(4), 1, 1000) * CHAIN.strike
    ),
    "the prices are not in coin": pd.concat(
        [IN_COIN[~on(4)], CHAIN[on(4)].assign(underlying="BTC")]
    ),
    "is not a date with the .* first": with_one_day_in_other_order(),
    "has no percent sign": CHAIN.assign(rate=np.where(on(4), "3.5", "3.5%")),
    "is not a number": CHAIN.assign(rate=np.where(on(4), "3,5", "3.5")),
    "looks like a percentage": CHAIN.assign(rate=np.where(on(4), 3.5, 0.035)),
    "looks like a fraction, but other rows": CHAIN.assign(
        rate=np.select([CHAIN.index == 1001, CHAIN.index.isin(range(10, 20))], [3.5, 0.035], 0)
    ),
    "cannot be read as fraction, as on 1 of 6": as_volatilities(np.where(on(4), 20.0, 0.2)),
    "the strike is not on the scale of the spot": CHAIN.assign(spot=CHAIN.spot / 100),
}


@pytest.mark.parametrize("cause", CONTRADICTIONS)
def test_a_day_that_contradicts_its_file_is_refused_as_in_a_whole_read(tmp_path, cause):
    file = written(CONTRADICTIONS[cause], tmp_path)
    with pytest.raises(InputError, match=rf"quotes\.csv, row \d+.*{cause}"):
        read_history(file, work=PieceRunner(rows=1))
    with pytest.raises(InputError):
        read_quotes(file)


def test_one_impossible_day_is_weighed_against_all_pieces(tmp_path):
    frame = noisy_chain(11)
    iv = np.where(on(4, frame), 20.0, 0.2)
    file = written(frame.assign(iv=iv).drop(columns=["bid", "ask"]), tmp_path)
    found = in_pieces(file, iv_unit="fraction")
    assert_same(found, at_once(file, iv_unit="fraction"))
    assert any("are impossible, and are left out" in warning for warning in found[1])


def test_a_forward_curve_from_before_a_day_without_the_underlying():
    source = pd.concat([CHAIN, CHAIN[~on(2)].assign(underlying="TWO")])
    points = source.loc[~on(3, source), ["date", "spot"]].drop_duplicates()
    points = points.merge(pd.DataFrame({"underlying": ["IDX", "TWO"]}), how="cross")
    curve = points.assign(days=365, forward=1.02 * points.pop("spot"))
    assert_same(in_pieces(source, forward_curve=curve), at_once(source, forward_curve=curve))


def test_a_forward_curve_without_names_cannot_serve_two_in_turn():
    source = CHAIN.assign(underlying=np.where(on(5), "TWO", "IDX"))
    points = CHAIN[["date", "spot"]].drop_duplicates()
    curve = points.assign(days=365, forward=1.02 * points.pop("spot"))
    with pytest.raises(InputError, match="needs an underlying column"):
        in_pieces(source, forward_curve=curve)


def test_a_name_stands_for_an_id_only_if_the_whole_file_has_one(tmp_path):
    frame = pd.concat([CHAIN.assign(secid=7), CHAIN[on(4) | on(5)].assign(secid=8)])
    file = written(frame.drop(columns="underlying").sort_values("date", kind="stable"), tmp_path)
    found = in_pieces(file, underlying="IDX")
    assert_same(found, at_once(file, underlying="IDX"))
    assert {name: len(days) for name, days in found[0].histories.items()} == {"7": 6, "8": 2}


def test_times_that_only_later_days_have(tmp_path):
    file = written(CHAIN.assign(stamp=np.where(on(0), "", "15:45")), tmp_path)
    columns = {"time": "stamp"}
    assert_same(in_pieces(file, columns=columns), at_once(file, columns=columns))


def test_a_named_curve_in_the_folder_of_the_quotes(tmp_path):
    folder = daily_files(CHAIN, tmp_path / "days")
    points = CHAIN[["date", "expiry", "spot"]].drop_duplicates()
    curve = str(written(points.assign(forward=1.001 * points.spot), folder, "forwards.csv"))
    assert_same(in_pieces(folder, forward_curve=curve), at_once(folder, forward_curve=curve))


def test_a_unit_that_no_row_settles_is_asked_for(tmp_path):
    with pytest.raises(InputError, match=r"row 2, column 'rate'.*Set dataset.rate_unit"):
        read_history(written(CHAIN.assign(rate=0.5), tmp_path), work=PieceRunner(rows=1))


def test_titles_repeated_headers_and_totals_keep_their_rows(tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "nsde_risk")
    days = "".join(
        day.to_csv(index=False, lineterminator="\r\n") for _, day in CHAIN.groupby("date")
    )
    file = tmp_path / "quotes.csv"
    file.write_bytes(f"\ufeffExport\r\n{days}Total,1\r\n".encode())
    found = in_pieces(file)
    assert_same(found, at_once(file))
    assert (found[0].quality.action == "skipped").sum() == 6
    assert "is read whole" not in caplog.text


def test_a_bad_cell_of_a_late_block_is_named_by_its_row(tmp_path):
    file = written(CHAIN.assign(bid=CHAIN.bid.astype(str).mask(CHAIN.index == 1000, "x")), tmp_path)
    with pytest.raises(InputError, match="row 1002, column 'bid': 'x' is not a number"):
        read_history(file, work=PieceRunner(rows=1))


def test_a_gzip_file_that_is_cut_short(tmp_path):
    file = written(CHAIN, tmp_path, "quotes.csv.gz")
    file.write_bytes(file.read_bytes()[:-500])
    with pytest.raises(InputError, match="damaged or incomplete gzip"):
        read_history(file)


def test_packed_chains_lose_nothing(monkeypatch):
    plain = in_pieces(CHAIN)[0].histories["IDX"]
    monkeypatch.setattr(day_chain, "_PACK_FROM", 1)
    packed = in_pieces(CHAIN)[0].histories["IDX"]
    assert packed.listed.all()
    assert all(isinstance(market, day_chain.PackedChain) for market in packed.markets)
    for t in range(len(plain)):
        np.testing.assert_equal(vars(packed.market(t)), vars(plain.market(t)))


def test_groups_agree_with_pandas():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.integers(-3, 3, 200), "b": rng.choice([0.5, 0.1, 9.0], 200)})
    frame = frame.assign(c=rng.random(200) < 0.5, x=rng.choice([np.nan, 1, 2, 2.5, 7], 200))
    groups = Groups(*(frame[key].to_numpy() for key in "abc"))
    expected = frame.groupby([*"abc"]).x
    np.testing.assert_equal(groups.median(frame.x.to_numpy()), expected.median().to_numpy())
    np.testing.assert_equal(groups.number, expected.ngroup().to_numpy())
