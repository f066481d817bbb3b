"""Whatever happens to a file, reading gives sane quotes or an InputError."""

import contextlib
import datetime as dt
import gzip
import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.reader import read_quotes, read_rows
from nsde_risk.io.quotes.settings import ReadSettings
from tests.data import test_layouts as vendors
from tests.data.made_up_quotes import chain, surface, write

pytestmark = pytest.mark.slow

seeded = settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
TEXTS = [
    surface().to_csv(index=False),
    chain().to_csv(index=False, sep=";", decimal=","),
    vendors.OPTIONMETRICS_SURFACE,
    vendors.DELTA_SURFACE,
    vendors.OPTIONMETRICS_PRICES,
    vendors.IVOLATILITY,
    vendors.OPTIONSDX,
    vendors.CBOE,
    vendors.UNDATED_CHAIN,
    vendors.FORWARD_CALLS,
    "Date,PX_LAST,3MTH_IMPVOL_100.0%MNY_DF\n2024-03-05,200,20.5\n2024-03-06,201,21.5\n",
]
SPLINTERS = [b'"', b",", b";", b"\n", b"\r", b"\0", b"\xff", b"\xef\xbb\xbf", b"#", b"-", b"e99"]
CELLS = st.one_of(
    st.sampled_from([None, "", "-", "0", 0, -1, 1e308, 1e-320, 2**70, "5%", "1,234", "01/02/03"]),
    st.sampled_from([True, [1, 2], {"a": 1}, b"\xff", pd.NaT, pd.NA, 1j, dt.time(1), dt.date.max]),
    st.floats(),
    st.text(max_size=6),
)


@cache
def files():
    workbook = io.BytesIO()
    utf16 = TEXTS[0].encode("utf-16")
    chain().to_excel(workbook, index=False)
    packed = [
        gzip.compress(TEXTS[0].encode(), mtime=0),
        surface().to_parquet(),
        workbook.getvalue(),
    ]
    return [text.encode() for text in TEXTS] + packed + [utf16]


def check(source):
    with contextlib.suppress(InputError):
        quotes = read_quotes(source, ReadSettings(date="2024-03-05"))
        assert len(quotes.surfaces) + len(quotes.chains) > 0
        for frame in (quotes.surfaces, quotes.chains):
            assert frame.date.notna().all()
            assert (frame.underlying != "").all()
            assert not np.isinf(frame.select_dtypes("float")).any(axis=None)
            assert not (frame[["spot", "strike", "forward", "discount"]] <= 0).any(axis=None)
        assert not (quotes.surfaces.iv < 0).any()
        assert quotes.surfaces.delta.dropna().between(0, 1).all()
        return quotes
    return None


@seeded
@given(
    which=st.integers(0, len(TEXTS) + 3),
    edits=st.lists(
        st.tuples(
            st.integers(0, 9999),
            st.sampled_from([0, 1, 1, 5, 40, 10**6]),
            st.sampled_from(SPLINTERS) | st.binary(max_size=3),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_damaged_bytes(tmp_path, which, edits):
    data = files()[which]
    for place, removed, inserted in edits:
        start = place % (len(data) + 1)
        data = data[:start] + inserted + data[start + removed :]
    path = write(tmp_path, data)
    quotes = check(path)
    if quotes:
        with contextlib.suppress(InputError):
            rows = read_rows(path).index.get_level_values("row")
            assert {*quotes.surfaces.row, *quotes.chains.row} <= set(rows)


@seeded
@given(
    text=st.sampled_from([*TEXTS[2:], TEXTS[0]]),
    edits=st.lists(
        st.tuples(st.sampled_from(["cell", "column", "drop"]), st.integers(0, 999), CELLS),
        min_size=1,
        max_size=3,
    ),
    curve=st.sampled_from([None, "rate", "forward"]),
)
def test_damaged_cells(text, edits, curve):
    frames = [pd.read_csv(io.StringIO(text), skipinitialspace=True)]
    if curve:
        value = 0.04 if curve == "rate" else 201.0
        frames.append(pd.DataFrame({"date": "2024-03-05", "days": [10, 90], curve: value}))
    for kind, place, cell in edits:
        frame = frames[place % len(frames)]
        if frame.empty:
            continue
        column = frame.columns[place // 2 % frame.shape[1]]
        cells = list(frame[column]) if kind == "cell" else [cell] * len(frame)
        cells[place // 50 % len(frame)] = cell
        frame[column] = pd.Series(cells, dtype=object).infer_objects()
        if kind == "drop":
            del frame[column]
    check(frames)
