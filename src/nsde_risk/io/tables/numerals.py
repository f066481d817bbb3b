"""Numbers as people and spreadsheets write them."""

import math
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nsde_risk.io.tables.text import is_missing, tidy

MARKS = (".", ",")
"""The decimal marks. Whichever is not a file's mark may separate its thousands."""

_OTHER_MARK = {".": ",", ",": "."}
_GROUP_SEPARATORS = " '\u2019"
_EXPONENT = r"([eE][+-]?[0-9]+)?"
_WITH_SYMBOLS = re.compile(
    r"(?P<first>[+-]?) ?[$€£¥]? ?(?P<second>[+-]?)(?P<digits>.*?) ?[$€£¥%]?(?P<last>-?)"
)
"""A number with a currency or a percent sign, and the three places where its sign may stand."""
_BLANKS = ["", "NA", "N/A", "#N/A", "NULL", "null"]
_HEAD_CELLS = 256
"""These usually prove a column's mark, which spares a pass over the rest."""


def _grammar(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number without a sign. India groups digits in twos."""
    separator = f"[{_OTHER_MARK[mark]}{_GROUP_SEPARATORS}]"
    grouped = rf"[1-9][0-9]{{0,2}}({separator}[0-9]{{2,3}})*{separator}[0-9]{{3}}"
    return re.compile(rf"(({grouped}|[0-9]+)([{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}")


def _proof_pattern(mark: str) -> str:
    """Return the pattern of the numbers that can only be read with this decimal mark."""
    other = _OTHER_MARK[mark]
    separator = f"[{other}{_GROUP_SEPARATORS}\xa0\u202f]"
    forms = (
        rf"\d*[{mark}](\d{{1,2}}|\d{{4,}})",  # 1.5 and 1.2345
        rf"(0|\d{{4,}})?[{mark}]\d{{3}}",  # 0.125 and 1234.125
        rf"\d*[{mark}]\d+[eE][+-]?\d+",  # 1.500e3
        rf"\d+({separator}\d{{2,3}})+[{mark}]\d+",  # 1,234.500
        rf"\d{{1,3}}([{other}]\d{{3}}){{2,}}",  # 1,234,567
    )
    return rf"[^\w.,]*({'|'.join(forms)})[^\w.,]*"


_GRAMMARS = {mark: _grammar(mark) for mark in MARKS}
_PROOFS = {mark: _proof_pattern(mark) for mark in MARKS}


def parse_number(text: str, mark: str) -> float | None:
    """Return the number in ``text`` under the decimal ``mark``: NaN if missing, None if no number.

    A percent sign is dropped, not applied. Brackets and a trailing minus mean a negative number.
    """
    text = tidy(text).replace("\u2212", "-")
    if is_missing(text):
        return math.nan
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    parts = _WITH_SYMBOLS.fullmatch(text)
    if parts is None or not _GRAMMARS[mark].fullmatch(parts["digits"]):
        return None
    sign = parts["first"] + parts["second"] + parts["last"]
    if len(sign) > 1:
        return None
    digits = re.sub(f"[{_OTHER_MARK[mark]}{_GROUP_SEPARATORS}]", "", parts["digits"])
    return float(sign + digits.replace(",", "."))


def parse_plain_numbers(cells: pd.Series, mark: str) -> np.ndarray | None:
    """Return a column of text as numbers, or None unless all are bare numbers and blanks.

    This does at once what ``parse_number`` does for one cell, and serves most columns.
    """
    texts = pc.ascii_trim_whitespace(pa.array(cells))
    if mark == ",":
        if pc.any(pc.match_substring(texts, ".")).as_py():
            return None
        texts = pc.replace_substring(texts, ",", ".")
    is_blank = pc.is_in(texts, pa.array(_BLANKS, texts.type))
    try:
        numbers = pc.cast(pc.if_else(is_blank, None, texts), pa.float64())
    except pa.ArrowInvalid:
        return None
    return np.asarray(numbers.to_numpy(zero_copy_only=False))


def decimal_marks(texts: pd.Series) -> set[str]:
    """Return the marks that ``texts`` prove: 1.5 and 1,234.5 prove the point, and 1.234 nothing."""
    return {mark for mark in MARKS if first_proof(texts, mark) is not None}


def first_proof(texts: pd.Series, mark: str) -> int | None:
    """Return the index of the first cell that proves this decimal mark, if any does."""
    for place, text in enumerate(texts.array[:_HEAD_CELLS].to_numpy()):
        may_prove = mark in text or text.count(_OTHER_MARK[mark]) > 1
        if may_prove and re.fullmatch(_PROOFS[mark], text, re.ASCII):
            return int(texts.index[place])
    if len(texts) <= _HEAD_CELLS:
        return None
    has_mark = texts.str.contains(mark, regex=False)
    if not has_mark.any():
        return None
    is_proof = texts[has_mark].str.fullmatch(_PROOFS[mark])
    return int(is_proof.idxmax()) if is_proof.any() else None
