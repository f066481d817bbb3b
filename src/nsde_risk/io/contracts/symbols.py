"""Contract symbols, as exchanges, vendors and brokers spell them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc


@dataclass(frozen=True)
class _Spelling:
    """A pattern over upper-case text, with the groups ``root``, ``date``, ``type`` and ``strike``.

    Attributes:
        date: the format of the date, once it is stripped of spaces, commas and apostrophes.
        venue: ``us`` for contracts that clear at the OCC, ``crypto``, or empty if either may be.
        per_unit: what the written strike is divided by.
    """

    pattern: str
    date: str
    venue: str = "us"
    per_unit: int = 1


_OCC_DIGITS = 8
_ROOT = r"(?:O:|[-+.$] ?)?(?P<root>[A-Z][A-Z0-9./]{0,5}?)"
_TYPE = r"(?P<type>[CP])(?:ALL|UT)?"
_STRIKE = r"\$?(?P<strike>\d[\d,]{0,6}(?:\.\d+)?)"
_US_DATE = r"(?P<date>\d\d?/\d\d?/\d{4})"
_DAY_MONTH = r"(?P<date>\d\d? ?[A-Z]{3} ?\d\d)"
_MONTH_DAY = r"(?P<date>[A-Z]{3} ?\d\d? ?'\d\d)"
_MONTH_DAY_YEAR = r"(?P<date>[A-Z]{3} \d\d?,? \d{4})"
_COIN = r"(?P<root>[A-Z]{2,8})(?:[-_]USD[CT]?)?"
_COIN_OPTION = r"-(?P<strike>\d+(?:[.D]\d+)?)-(?P<type>[CP])(?:-USD[CT])?"

_SPELLINGS = (
    # SPX   200619P03100000, SPXW200619P03100000, O:SPX200619P03100000
    _Spelling(rf"{_ROOT} ?(?P<date>\d{{6}}){_TYPE}(?P<strike>\d{{8}})", "%y%m%d", per_unit=1000),
    # SPX 200619P3100000: OptionMetrics leaves out the leading zeros
    _Spelling(rf"{_ROOT} (?P<date>\d{{6}}){_TYPE}(?P<strike>\d{{6,7}})", "%y%m%d", per_unit=1000),
    # .SPX200619P3100, -SPX200619P3100, SPX 200619P3100
    _Spelling(rf"{_ROOT} ?(?P<date>\d{{6}}) ?{_TYPE} ?{_STRIKE}", "%y%m%d"),
    # SPX_061920P3100
    _Spelling(rf"{_ROOT}_(?P<date>\d{{6}}){_TYPE}{_STRIKE}", "%m%d%y"),
    # SPX 06/19/2020 3100.00 P, SPX 6/19/2020 Put $3,100.00
    _Spelling(rf"{_ROOT} {_US_DATE} {_STRIKE} ?{_TYPE}", "%m/%d/%Y"),
    _Spelling(rf"{_ROOT} {_US_DATE} {_TYPE} ?{_STRIKE}", "%m/%d/%Y"),
    # SPX Jun 19 '20 $3100 Put, SPX JUN 19 2020 $3,100 PUT
    _Spelling(rf"{_ROOT} {_MONTH_DAY} {_STRIKE} {_TYPE}(?: @\w+)?", "%b%d%y"),
    _Spelling(rf"{_ROOT} {_MONTH_DAY_YEAR} {_STRIKE} {_TYPE}", "%b%d%Y"),
    # SPX 19JUN20 3100 P, SPX 100 (Weeklys) 19 JUN 20 3100 PUT
    _Spelling(rf"{_ROOT} (?:100 )?(?:\(\w+\) )?{_DAY_MONTH} {_STRIKE} {_TYPE}", "%d%b%y"),
    # SPX|20200619|3100.00P
    _Spelling(rf"{_ROOT}\|(?P<date>\d{{8}})\|{_STRIKE}W?{_TYPE}", "%Y%m%d"),
    # SPX US 06/19/20 P3100 Index, SX5E 06/19/20 P3100 Index
    *(
        _Spelling(
            rf"{_ROOT} {place}(?P<date>\d\d?/\d\d?/\d\d) {_TYPE}{_STRIKE}(?: INDEX| EQUITY)?",
            "%m/%d/%y",
            venue,
        )
        for place, venue in (("US ", "us"), ("(?:[A-Z]{2} )?", ""))
    ),
    # BTC-19JUN20-3100-P, XRP_USDC-19JUN20-0d625-P, BTC-USD-200619-3100-P
    _Spelling(rf"{_COIN}-{_DAY_MONTH}{_COIN_OPTION}", "%d%b%y", "crypto"),
    _Spelling(rf"{_COIN}-(?P<date>\d{{6}}){_COIN_OPTION}", "%y%m%d", "crypto"),
)


def parse_symbols(symbols: pd.Series) -> pd.DataFrame:
    """For each cell: ``root, expiry, strike, type`` (C or P) and ``venue``.

    All are empty or missing for a cell that is no option's symbol.

    >>> parse_symbols(pd.Series(["SPXW  200619P03100000"])).astype("str").iloc[0].tolist()
    ['SPXW', '2020-06-19', '3100.0', 'P', 'us']
    """
    texts = pa.array(symbols.astype("str").fillna(""), pa.large_string())
    texts = texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts
    # The OCC's symbols of one expiry and type differ only in their last digits, so a whole chain
    # has few stems to parse.
    digits = pc.utf8_slice_codeunits(texts, -_OCC_DIGITS)
    if pc.all(pc.ascii_is_decimal(digits)).as_py():
        stems = pc.utf8_replace_slice(texts, -_OCC_DIGITS, 2**31, "0" * _OCC_DIGITS)
        parsed = _parse(stems, _SPELLINGS[:1])
        if not parsed["expiry"].hasnans:
            return parsed.assign(strike=np.asarray(pc.cast(digits, pa.int64())) / 1000)
    return _parse(texts, _SPELLINGS)


def _parse(cells: pa.Array, spellings: Sequence[_Spelling]) -> pd.DataFrame:
    coded = cells.dictionary_encode()
    texts = pc.utf8_upper(coded.dictionary)
    texts = pc.utf8_trim(pc.replace_substring_regex(texts, r"[\p{Z}\p{C}]+", " "), " '")
    words = {name: np.full(len(texts), "", object) for name in ("root", "type", "venue")}
    expiry, strike = np.full(len(texts), "NaT", "datetime64[s]"), np.full(len(texts), np.nan)
    possible = np.asarray(pc.match_substring_regex(texts, r"[A-Z].*\d\d"))
    for spelling in spellings:
        if not len(left := np.flatnonzero(np.isnat(expiry) & possible)):
            break
        found = pc.extract_regex(texts.take(left), f"^{spelling.pattern}$")
        rows, parts = left[np.asarray(found.is_valid())], found.drop_null()
        if not len(rows):
            continue
        dates = parts.field("date").dictionary_encode()
        padded = (re.sub(r"(^|\D)(\d)(\D)", r"\g<1>0\2\3", d) for d in dates.dictionary.to_pylist())
        bare = [re.sub(r"[ ,']", "", date) for date in padded]
        distinct = pd.to_datetime(bare, format=spelling.date, errors="coerce")
        expiry[rows] = distinct.to_numpy()[np.asarray(dates.indices)]
        number = pc.replace_substring(
            pc.replace_substring(parts.field("strike"), ",", ""), "D", "."
        )
        strike[rows] = np.asarray(pc.cast(number, pa.float64())) / spelling.per_unit
        for name in "root", "type":
            words[name][rows] = parts.field(name).to_numpy(zero_copy_only=False)
        words["venue"][rows] = spelling.venue
    valid, codes = ~np.isnat(expiry), np.asarray(coded.indices)
    root, kind, venue = (
        pd.array(np.where(valid, each, ""), dtype="str").take(codes) for each in words.values()
    )
    numbers = {"expiry": expiry[codes], "strike": np.where(valid, strike, np.nan)[codes]}
    return pd.DataFrame({"root": root, **numbers, "type": kind, "venue": venue}, copy=False)


def holds_symbols(cells: pd.Series) -> bool:
    """Whether a column names options, judging by rows spread over it."""
    sample = cells.iloc[:: max(len(cells) // 200, 1)].astype("str")
    sample = sample[sample.str.contains(r"\d")]
    return bool(len(sample) and (parse_symbols(sample)["type"] != "").any())
