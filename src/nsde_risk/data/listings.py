"""What is known of an underlying by its name alone."""

import re

_EXCHANGES = {
    ("XNYS", "USD"): "SPX SPXW GSPC XSP SPY NDX QQQ RUT IWM DJX DIA VIX",
    ("XEUR", "EUR"): "SX5E ESTX50 STOXX50E OESX DAX GDAXI ODAX",
    ("XLON", "GBP"): "UKX FTSE FTSE100",
    ("XSHG", "CNY"): "SSE50ETF 50ETF 510050 510300 CSI300",
    ("XTKS", "JPY"): "NKY N225 NK225",
    ("XHKG", "HKD"): "HSI HSCEI",
    ("XKRX", "KRW"): "KOSPI200 KOSPI2",
    ("XBOM", "INR"): "NIFTY BANKNIFTY SENSEX",
    ("XASX", "AUD"): "XJO AS51",
    ("XSWX", "CHF"): "SMI SSMI",
    ("XTSE", "CAD"): "TSX60 SPTSX60",
    ("24/7", ""): "BTC ETH",
}
CALENDARS = tuple(calendar for calendar, _ in _EXCHANGES)
_LISTED = {name: place for place, names in _EXCHANGES.items() for name in names.split()}


def _ticker(underlying: str) -> str:
    return re.split(r"[\s_.-]", underlying.lstrip("$."))[0]


def usual_calendar(underlying: str) -> str:
    """Empty if the name is not known."""
    return _LISTED.get(_ticker(underlying), ("", ""))[0]


def usual_currency(underlying: str) -> str:
    """Empty if the name is not known."""
    return _LISTED.get(_ticker(underlying), ("", ""))[1]
