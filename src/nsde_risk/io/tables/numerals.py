"""Numbers as people and spreadsheets write them."""

import math
import re

import pandas as pd

from nsde_risk.io.tables.text import is_missing, tidy

_GROUP = " '\u2019"
_EXPONENT = r"([eE][+-]?[0-9]+)?"


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}([{other}{_GROUP}][0-9]{{2,3}})*[{other}{_GROUP}][0-9]{{3}}"
    return re.compile(rf"(({grouped}|[0-9]+)([{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}")


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_DRESSED = re.compile(r"([+-]?) ?[$€£¥]? ?([+-]?)(.*?) ?[$€£¥%]?(-?)")


def parse_number(text: str, mark: str) -> float | None:
    """The number in ``text`` under the decimal ``mark``; NaN if it is missing, None if no number.

    A percent sign is dropped, not applied. Brackets and a trailing minus mean a negative number.
    """
    text = tidy(text).replace("\u2212", "-")
    if is_missing(text):
        return math.nan
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    parts = _DRESSED.fullmatch(text)
    if parts is None or not _GRAMMAR[mark].fullmatch(parts[3]):
        return None
    sign = parts[1] + parts[2] + parts[4]
    if len(sign) > 1:
        return None
    digits = re.sub(rf"[{',' if mark == '.' else '.'}{_GROUP}]", "", parts[3])
    return float(sign + digits.replace(",", "."))


def decimal_marks(texts: pd.Series) -> set[str]:
    """The decimal marks that ``texts`` prove: 1.5 and 1,234.5 prove the point, 1.234 nothing."""
    return {mark for mark, other in (".,", ",.") if _proves(texts, mark, other)}


def _proves(texts: pd.Series, mark: str, other: str) -> bool:
    group = f"[{other}{_GROUP}\xa0\u202f]"
    forms = (
        rf"\d*[{mark}](\d{{1,2}}|\d{{4,}})",
        rf"(0|\d{{4,}})?[{mark}]\d{{3}}",
        rf"\d*[{mark}]\d+[eE][+-]?\d+",
        rf"\d+({group}\d{{2,3}})+[{mark}]\d+",
        rf"\d{{1,3}}([{other}]\d{{3}}){{2,}}",
    )
    pattern = rf"[^\w.,]*({'|'.join(forms)})[^\w.,]*"
    # The head usually settles it, which spares a pass over a long column.
    head = texts.array[:256].to_numpy()
    if any(
        re.fullmatch(pattern, text, re.ASCII)
        for text in head
        if mark in text or text.count(other) > 1
    ):
        return True
    if len(texts) <= 256 or not (marked := texts.str.contains(mark, regex=False)).any():
        return False
    return bool(texts[marked].str.fullmatch(pattern).any())
