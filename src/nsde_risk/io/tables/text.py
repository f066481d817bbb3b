"""Text from users' files: one spelling for names, and protection from spreadsheet formulas."""

import re
import unicodedata
from functools import lru_cache

_PERCENT = r"%|pct|percent"
_UNIT_SUFFIX = re.compile(
    rf"(?<=\w)(\s*[(\[]\s*(in )?({_PERCENT}|[$€£¥]|usd|eur|gbp|jpy|chf|cny|points|pts)\s*[)\]]"
    r"|[ _](pct|percent))$"
)
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b-\u200f\u2060\ufeff]")
_MISSING = re.compile(
    r"|[-.–—]|--|na|n/a|n\.a\.|nan|nat|null|none|<na>|#n/a.*|#(div/0|value|ref|num|null)!|#name\?",  # noqa: RUF001
    re.IGNORECASE,
)
# Quotes that are already there count as part of the formula, so that the guard can be undone.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_SIGNED_NUMBER = re.compile(r"\s*[+-][\d.,\s]*([eE][+-]?\d+)?%?\s*")


def tidy(text: str) -> str:
    """Return text without width and accent variants, invisible characters or surplus spaces."""
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).split())


def is_missing(text: str) -> bool:
    """Return whether tidy text is empty, or one of the usual marks for a missing value."""
    return _MISSING.fullmatch(text) is not None


@lru_cache(maxsize=4096)
def keyword(text: str) -> str:
    """Return the form in which headers are compared: ``"Implied Vol (%)"`` becomes impliedvol."""
    return re.sub(r"[\W_]+", "", _UNIT_SUFFIX.sub("", tidy(text).casefold()))


def says_percent(header: str) -> bool:
    """Return whether a header ends in a percent sign, or in a word for it."""
    return re.search(rf"({_PERCENT})\s*[)\]]?$", tidy(header).casefold()) is not None


def guard_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def unguard_formula(text: str) -> str:
    """Take off the apostrophe that ``guard_formula`` puts on."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def quoted(value: object, width: int = 40) -> str:
    """Return a cell as a message shows it: short, and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= width else text[:width] + "...")
