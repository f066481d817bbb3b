import datetime
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pytest

from nsde_risk import validation
from nsde_risk.errors import InputError
from nsde_risk.validation import convert


@pytest.mark.parametrize(
    ("value", "hint", "expected"),
    [
        ("5", int, 5),
        (np.int32(5), int, 5),
        (5, float, 5.0),
        ("inf", float, float("inf")),
        ("False", bool, False),
        ("null", str | None, None),
        ("12e4", str, "12e4"),
        (510050, str, "510050"),
        (Path("a.csv"), str | None, "a.csv"),
        ("0.9", float | str, 0.9),
        ("wasserstein", float | str, "wasserstein"),
        ("2", Literal[1, 2], 2),
        ("30", tuple[int, ...], (30,)),
        (range(1, 3), Sequence[int], (1, 2)),
        (np.array([0.5, 1]), tuple[float, ...], (0.5, 1.0)),
        ({"iv": "Sigma", "strike": "90"}, dict[str, str], {"iv": "Sigma", "strike": "90"}),
        (datetime.date(2020, 1, 2), str | None, datetime.date(2020, 1, 2)),
    ],
)
def test_a_value_takes_the_declared_type(value, hint, expected):
    result = convert(value, hint, "key")
    assert result == expected and type(result) is type(expected)


@pytest.mark.parametrize(
    ("value", "hint", "expected"),
    [
        (2.5, int, "a whole number"),
        (True, int, "a whole number"),
        (1, bool, "true or false"),
        ("nan", float, "a number"),
        (float("nan"), float, "a number"),
        (None, tuple[int, ...], "a list"),
        (["1", "x"], tuple[int, ...], "a whole number"),
        ("pdf", Literal["csv", "text"] | None, "one of csv, text"),
        ("x", dict[str, str], "a mapping"),
    ],
)
def test_another_is_refused_with_the_key_and_what_it_takes(value, hint, expected):
    with pytest.raises(InputError, match=f"^key must be {expected}"):
        convert(value, hint, "key")


@pytest.mark.parametrize(
    "hint",
    [int, float, str, bool, float | str, int | None, Literal["a", "1"], tuple[float, ...]],
    ids=str,
)
def test_the_short_cut_for_exact_types_agrees_with_pydantic(hint, monkeypatch):
    values = [1, 1.0, 1.5, "1", "a", "b", True, "true", None, "null", [1, 2.5], [True], [], 10**400]
    values += [math.nan, math.inf, "1e3"]

    def outcomes():
        for value in values:
            try:
                yield repr(validation.convert(value, hint, "key"))
            except (InputError, OverflowError) as error:
                yield str(error)

    quick = list(outcomes())
    monkeypatch.setattr(validation, "_without_conversion", lambda *_: validation._NEEDS_CONVERSION)
    assert quick == list(outcomes())
