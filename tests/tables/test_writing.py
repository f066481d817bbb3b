import numpy as np
import pandas as pd
import pytest

from nsde_risk.io.tables import writing
from nsde_risk.io.tables.writing import write_table

FRAME = pd.DataFrame(
    {
        "amount": [1.0, -0.0, np.nan, 0.1 + 0.2, np.inf],
        "single": np.array([0.1, 2, 3.5, -7, 0.25], np.float32),
        "count": [1, -2, 3, 2**60, 0],
        "maybe": pd.array([1, None, 3, 4, 5], "Int64"),
        "flag": [True, False, True, True, False],
        "unsure": pd.array([True, None, False, True, True], "boolean"),
        "day": pd.to_datetime(["2024-01-31", None, "2024-02-01", "2024-02-02", "2024-02-05"]),
        "time": pd.date_range("2024-01-31", periods=5, freq="12h"),
        'a "name", quoted': ["plain", "a,b", 'say "x"', None, "two\nlines é"],
        "mixed": [1, "one", None, 2.5, "a\tb"],
        "kind": pd.Categorical(["x", "y", None, "x", "y"]),
    }
)


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
@pytest.mark.parametrize(
    "frame", [FRAME, FRAME[:0], FRAME[["amount"]], FRAME[["day", "day"]], FRAME[::-1]]
)
def test_text_is_what_pandas_would_write(frame, suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_ROWS", 2)
    monkeypatch.setattr(writing, "_FEW_ROWS", 1)
    path = tmp_path / f"table.{suffix}"
    write_table(frame, path)
    expected = frame.to_csv(sep="," if suffix == "csv" else "\t", index=False, lineterminator="\n")
    assert path.read_bytes().decode() == expected


def test_numbers_of_every_size_are_read_back_exactly(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=2000) * 10.0 ** rng.integers(-300, 300, 2000)
    frame = pd.DataFrame({"x": values, "whole": 10.0 ** rng.integers(0, 25, 2000)})
    write_table(frame, tmp_path / "table.csv")
    assert (pd.read_csv(tmp_path / "table.csv").dtypes == "float64").all()
    found = pd.read_csv(tmp_path / "table.csv", dtype=str).map(float)
    pd.testing.assert_frame_equal(found, frame, check_exact=True)
