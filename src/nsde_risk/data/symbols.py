"""Contract symbols, as exchanges, vendors and brokers spell them."""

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
    codes, distinct = pd.factorize(symbols.astype("str").fillna(""))
    texts = pc.utf8_upper(pa.array(distinct, pa.large_string()))
    texts = pc.utf8_trim(pc.replace_substring_regex(texts, r"[\p{Z}\p{C}]+", " "), " '")
    words = {name: np.full(len(texts), "", object) for name in ("root", "type", "venue")}
    expiry, strike = np.full(len(texts), "NaT", "datetime64[s]"), np.full(len(texts), np.nan)
    possible = np.asarray(pc.match_substring_regex(texts, r"[A-Z].*\d\d"))
    for spelling in _SPELLINGS:
        if not len(left := np.flatnonzero(np.isnat(expiry) & possible)):
            break
        found = pc.extract_regex(texts.take(left), f"^{spelling.pattern}$")
        rows = left[np.asarray(found.is_valid())]
        if not len(rows):
            continue
        parts = pa.Table.from_struct_array(found.drop_null()).to_pandas()
        padded = parts["date"].str.replace(r"(^|\D)(\d)(\D)", r"\g<1>0\2\3", regex=True)
        dates = padded.str.replace(r"[ ,']", "", regex=True)
        expiry[rows] = pd.to_datetime(dates, format=spelling.date, errors="coerce")
        digits = parts["strike"].str.replace(",", "").str.replace("D", ".")
        strike[rows] = digits.astype(float) / spelling.per_unit
        words["root"][rows], words["type"][rows] = parts["root"], parts["type"]
        words["venue"][rows] = spelling.venue
    valid = ~np.isnat(expiry)
    root, kind, venue = (pd.array(np.where(valid, w, ""), dtype="str") for w in words.values())
    columns = {"root": root, "expiry": expiry, "strike": np.where(valid, strike, np.nan)}
    parsed = pd.DataFrame(columns | {"type": kind, "venue": venue})
    return parsed.take(codes).reset_index(drop=True)


def holds_symbols(cells: pd.Series) -> bool:
    """Whether a column names options, judging by rows spread over it."""
    sample = cells.iloc[:: max(len(cells) // 200, 1)].astype("str")
    sample = sample[sample.str.contains(r"\d")]
    return bool(len(sample) and (parse_symbols(sample)["type"] != "").any())
