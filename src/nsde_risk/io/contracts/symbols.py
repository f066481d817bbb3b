"""Contract symbols, as exchanges, vendors and brokers spell them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nsde_risk.io.contracts.known import facts_of


@dataclass(frozen=True)
class _SymbolFormat:
    """One way of writing a contract's symbol.

    Attributes:
        pattern: matches upper-case text, with the groups ``root``, ``date``, ``type``, ``strike``.
        date: the format of the date, once it is stripped of spaces, commas and apostrophes.
        venue: ``us`` for contracts that clear at the OCC, ``crypto``, ``india``, or empty if any
            may be.
        per_unit: what the written strike is divided by; None if that depends on the root.
        last_trade: whether the date may be the last trading day, and not the expiry.
    """

    pattern: str
    date: str
    venue: str = "us"
    per_unit: int | None = 1
    last_trade: bool = False


FUTURE = "F"
"""The ``type`` of a future's symbol."""

_OCC_DIGITS = 8
"""An OCC symbol ends in so many digits, which are its strike in thousandths."""
_THOUSANDTHS = 1000
_LARGEST_STOCK_STRIKE = 9999
_LETTER_MONTHS = {"O": "10", "N": "11", "D": "12"}
"""India's weekly symbols have one character for the month."""
_SAMPLE_ROWS = 200
"""About so many of a long column's cells show whether it holds symbols."""

# The parts of which the patterns are made.
_ROOT = r"(?:O:|[-+.$] ?)?(?P<root>[A-Z][A-Z0-9./]{0,5}?)"
_TYPE = r"(?P<type>[CP])(?:ALL|UT)?"
_STRIKE = r"\$?(?P<strike>\d[\d,]{0,6}(?:\.\d+)?)"
_US_DATE = r"(?P<date>\d\d?/\d\d?/\d{4})"
_DAY_MONTH = r"(?P<date>\d\d? ?[A-Z]{3} ?\d\d)"
_MONTH_DAY = r"(?P<date>[A-Z]{3} ?\d\d? ?'\d\d)"
_MONTH_DAY_YEAR = r"(?P<date>[A-Z]{3} \d\d?,? \d{4})"
_TWS_DATE = r"(?P<date>[A-Z]{3}\d\d?'\d\d)"
_TIGHT_DATE = r"(?P<date>\d\d?[A-Z]{3}\d\d)"
# TWS may put the root in brackets after the underlying.
_TWS_ROOT = rf"(?:[A-Z0-9]+ \()?{_ROOT}\)?"
_US_EXCHANGE = r"(?: @(?:SMART|CBOE2?|AMEX|ARCA|PSE|ISE|PHLX|BOX|BATS|EDGX|MIAX|NASDAQ\w*))?"
_INDIAN_ROOT = r"(?P<root>[A-Z][A-Z&-]{1,11})"
_AS_FUTURE = r"(?P<type>)(?P<strike>)"
_COIN = r"(?P<root>[A-Z]{2,8})(?:[-_]USD[CT]?)?"
_COIN_OPTION = r"-(?P<strike>\d+(?:[.D]\d+)?)-(?P<type>[CP])(?:-USD[CT])?"
_TWS_OPTION = rf"{_TWS_ROOT} {_TWS_DATE} {_STRIKE} {_TYPE}"
_BLOOMBERG_TERMS = rf"(?P<date>\d\d?/\d\d?/\d\d) {_TYPE}{_STRIKE}(?: INDEX| EQUITY)?"

# The first format that matches a symbol, with a valid date, is taken. The OCC's comes first.
_OPTION_FORMATS = (
    # SPX   200619P03100000, SPXW200619P03100000, O:SPX200619P03100000
    _SymbolFormat(
        rf"{_ROOT} ?(?P<date>\d{{6}}){_TYPE}(?P<strike>\d{{8}})", "%y%m%d", per_unit=1000
    ),
    # SPX 200619P3100000: OptionMetrics leaves out the leading zeros
    _SymbolFormat(
        rf"{_ROOT} (?P<date>\d{{6}}){_TYPE}(?P<strike>\d{{6,7}})", "%y%m%d", per_unit=1000
    ),
    # BAC 200619P25000 is OptionMetrics's too, but NDX 200619P25000 has its strike in points.
    _SymbolFormat(
        rf"{_ROOT} (?P<date>\d{{6}}){_TYPE}(?P<strike>\d{{3,5}})", "%y%m%d", per_unit=None
    ),
    # .SPX200619P3100, -SPX200619P3100, SPX 200619P3100
    _SymbolFormat(rf"{_ROOT} ?(?P<date>\d{{6}}) ?{_TYPE} ?{_STRIKE}", "%y%m%d"),
    # SPX_061920P3100
    _SymbolFormat(rf"{_ROOT}_(?P<date>\d{{6}}){_TYPE}{_STRIKE}", "%m%d%y"),
    # SPX 06/19/2020 3100.00 P, SPX 6/19/2020 Put $3,100.00
    _SymbolFormat(rf"{_ROOT} {_US_DATE} {_STRIKE} ?{_TYPE}", "%m/%d/%Y"),
    _SymbolFormat(rf"{_ROOT} {_US_DATE} {_TYPE} ?{_STRIKE}", "%m/%d/%Y"),
    # SPX Jun18'20 3100 PUT, DAX Jun19'20 3100 PUT @DTB
    _SymbolFormat(rf"{_TWS_OPTION}{_US_EXCHANGE}", "%b%d%y", last_trade=True),
    _SymbolFormat(rf"{_TWS_OPTION} @[\w.]+", "%b%d%y", venue="", last_trade=True),
    # SPX Jun 19 '20 $3100 Put, SPX JUN 19 2020 $3,100 PUT
    _SymbolFormat(rf"{_ROOT} {_MONTH_DAY} {_STRIKE} {_TYPE}{_US_EXCHANGE}", "%b%d%y"),
    _SymbolFormat(rf"{_ROOT} {_MONTH_DAY} {_STRIKE} {_TYPE} @[\w.]+", "%b%d%y", venue=""),
    _SymbolFormat(rf"{_ROOT} {_MONTH_DAY_YEAR} {_STRIKE} {_TYPE}", "%b%d%Y"),
    # SPX 18JUN20 3100 P, SPX 100 18 JUN 20 [AM] 3100 PUT
    _SymbolFormat(rf"{_ROOT} {_TIGHT_DATE} {_STRIKE} {_TYPE}", "%d%b%y", last_trade=True),
    _SymbolFormat(rf"{_ROOT} 100 {_DAY_MONTH} \[AM\] {_STRIKE} {_TYPE}", "%d%b%y", last_trade=True),
    # SPX 100 (Weeklys) 19 JUN 20 3100 PUT
    _SymbolFormat(rf"{_ROOT} (?:100 )?(?:\(\w+\) )?{_DAY_MONTH} {_STRIKE} {_TYPE}", "%d%b%y"),
    # AEX P600.00 19JUN20, P ODAX 20200619 3100 M
    _SymbolFormat(rf"{_ROOT} {_TYPE}{_STRIKE} {_TIGHT_DATE}", "%d%b%y", venue=""),
    _SymbolFormat(rf"{_TYPE} {_ROOT} (?P<date>\d{{8}}) {_STRIKE}(?: [MW])?", "%Y%m%d", venue=""),
    # NIFTY2061810000PE, NIFTY20D1713600CE, NIFTY 18JUN20 10000 PE
    _SymbolFormat(
        rf"{_INDIAN_ROOT}(?P<date>\d\d[1-9OND]\d\d){_STRIKE}(?P<type>[CP])E",
        "%y%m%d",
        venue="india",
    ),
    _SymbolFormat(
        rf"{_INDIAN_ROOT} {_DAY_MONTH} {_STRIKE} (?P<type>[CP])E", "%d%b%y", venue="india"
    ),
    # SPX|20200619|3100.00P
    _SymbolFormat(rf"{_ROOT}\|(?P<date>\d{{8}})\|{_STRIKE}W?{_TYPE}", "%Y%m%d"),
    # SPX US 06/19/20 P3100 Index, SX5E 06/19/20 P3100 Index
    _SymbolFormat(rf"{_ROOT} US {_BLOOMBERG_TERMS}", "%m/%d/%y"),
    _SymbolFormat(rf"{_ROOT} (?:[A-Z]{{2}} )?{_BLOOMBERG_TERMS}", "%m/%d/%y", venue=""),
    # BTC-19JUN20-3100-P, XRP_USDC-19JUN20-0d625-P, BTC-USD-200619-3100-P
    _SymbolFormat(rf"{_COIN}-{_DAY_MONTH}{_COIN_OPTION}", "%d%b%y", venue="crypto"),
    _SymbolFormat(rf"{_COIN}-(?P<date>\d{{6}}){_COIN_OPTION}", "%y%m%d", venue="crypto"),
)
_FUTURE_FORMATS = (
    # ES Mar20'20 @GLOBEX, ES 20MAR20
    _SymbolFormat(rf"{_ROOT} {_TWS_DATE}(?: FUT)?(?: @[\w.]+)?{_AS_FUTURE}", "%b%d%y", venue=""),
    _SymbolFormat(rf"{_ROOT} {_TIGHT_DATE}(?: FUT)?{_AS_FUTURE}", "%d%b%y", venue=""),
)


def parse_symbols(symbols: pd.Series, *, futures: bool = False) -> pd.DataFrame:
    """Parse each cell into ``root, expiry, strike, type`` (C or P), ``venue`` and ``last_trade``.

    All are empty, missing or false for a cell that is no option's symbol. With ``futures``, a
    future's symbol is read too, if it gives the day of expiry.

    >>> parse_symbols(pd.Series(["SPXW  200619P03100000"])).astype("str").iloc[0].tolist()
    ['SPXW', '2020-06-19', '3100.0', 'P', 'us', 'False']
    """
    texts = pa.array(symbols.astype("str").fillna(""), pa.large_string())
    if isinstance(texts, pa.ChunkedArray):
        texts = texts.combine_chunks()
    # The OCC's symbols of one expiry and type differ only in their last digits, so a whole chain
    # has few stems to parse.
    digits = pc.utf8_slice_codeunits(texts, -_OCC_DIGITS)
    if pc.all(pc.ascii_is_decimal(digits)).as_py():
        zeros = "0" * _OCC_DIGITS
        stems = pc.utf8_replace_slice(texts, start=-_OCC_DIGITS, stop=2**31, replacement=zeros)
        parsed = _parse(stems, _OPTION_FORMATS[:1])
        if not parsed["expiry"].hasnans:
            return parsed.assign(strike=np.asarray(pc.cast(digits, pa.int64())) / _THOUSANDTHS)
    return _parse(texts, _OPTION_FORMATS + _FUTURE_FORMATS if futures else _OPTION_FORMATS)


def _parse(cells: pa.Array, formats: Sequence[_SymbolFormat]) -> pd.DataFrame:
    """Return the table of ``parse_symbols``, trying these formats on each distinct cell once."""
    encoded = cells.dictionary_encode()
    texts = pc.utf8_upper(encoded.dictionary)
    texts = pc.replace_substring_regex(texts, r"[\p{Z}\p{C}]+", " ")  # spaces and invisible marks
    texts = pc.utf8_trim(texts, " '")

    root = np.full(len(texts), "", object)
    kind = np.full(len(texts), "", object)
    venue = np.full(len(texts), "", object)
    expiry = np.full(len(texts), "NaT", "datetime64[s]")
    strike = np.full(len(texts), np.nan)
    last_trade = np.zeros(len(texts), bool)
    may_be_symbol = np.asarray(pc.match_substring_regex(texts, r"[A-Z].*\d\d"))
    for symbol_format in formats:
        unparsed = np.flatnonzero(np.isnat(expiry) & may_be_symbol)
        if not len(unparsed):
            break
        matches = pc.extract_regex(texts.take(unparsed), f"^{symbol_format.pattern}$")
        rows = unparsed[np.asarray(matches.is_valid())]
        if not len(rows):
            continue
        groups = matches.drop_null()
        expiry[rows] = _parse_dates(groups.field("date"), symbol_format.date)
        root[rows] = groups.field("root").to_numpy(zero_copy_only=False)
        venue[rows] = symbol_format.venue
        last_trade[rows] = symbol_format.last_trade
        if symbol_format in _FUTURE_FORMATS:
            kind[rows] = FUTURE
        else:
            kind[rows] = groups.field("type").to_numpy(zero_copy_only=False)
            strike[rows] = _parse_strikes(
                groups.field("strike"), root[rows], symbol_format.per_unit
            )

    # A match whose date does not exist is no symbol.
    is_symbol = ~np.isnat(expiry)
    text_of_cell = np.asarray(encoded.indices)

    def text_column(values: np.ndarray) -> pd.api.extensions.ExtensionArray:
        return pd.array(np.where(is_symbol, values, ""), dtype="str").take(text_of_cell)

    columns = {
        "root": text_column(root),
        "expiry": expiry[text_of_cell],
        "strike": np.where(is_symbol, strike, np.nan)[text_of_cell],
        "type": text_column(kind),
        "venue": text_column(venue),
        "last_trade": (last_trade & is_symbol)[text_of_cell],
    }
    return pd.DataFrame(columns, copy=False)


def _parse_dates(texts: pa.Array, date_format: str) -> np.ndarray:
    """Return the dates of some symbols, with NaT for any that does not exist."""
    encoded = texts.dictionary_encode()
    bare = [_bare_date(text) for text in encoded.dictionary.to_pylist()]
    distinct = pd.to_datetime(bare, format=date_format, errors="coerce")
    return np.asarray(distinct.to_numpy()[np.asarray(encoded.indices)])


def _parse_strikes(texts: pa.Array, roots: np.ndarray, per_unit: int | None) -> np.ndarray:
    """Return the strikes of some symbols in points. Crypto symbols write a D for the point."""
    digits = pc.replace_substring(texts, ",", "")
    written = np.asarray(pc.cast(pc.replace_substring(digits, "D", "."), pa.float64()))
    return np.asarray(written / (per_unit or _strike_units(roots, written)))


def _bare_date(text: str) -> str:
    """Return a symbol's date with two digits for day and month, and without spaces or marks."""
    indian = re.fullmatch(r"(\d\d)([1-9OND])(\d\d)", text)
    if indian:
        month = _LETTER_MONTHS.get(indian[2], f"0{indian[2]}")
        return indian[1] + month + indian[3]
    padded = re.sub(r"(^|\D)(\d)(\D)", r"\g<1>0\2\3", text)
    return re.sub(r"[ ,']", "", padded)


def _strike_units(roots: np.ndarray, written: np.ndarray) -> np.ndarray:
    """Return 1,000 for the strikes that are in thousandths, and 1 for the others.

    No option on a stock has a strike of five digits, so one such symbol speaks for its whole root.
    """
    scaled_roots = [
        root
        for root in np.unique(roots[written > _LARGEST_STOCK_STRIKE])
        if facts_of(root).kind not in ("index", "coin", "future")
    ]
    return np.where(np.isin(roots, scaled_roots), _THOUSANDTHS, 1)


def holds_symbols(cells: pd.Series) -> bool:
    """Tell whether a column names any options, judging by rows spread over it."""
    sample = cells.iloc[:: max(len(cells) // _SAMPLE_ROWS, 1)].astype("str")
    sample = sample[sample.str.contains(r"\d")]
    return bool(len(sample) and (parse_symbols(sample)["type"] != "").any())
