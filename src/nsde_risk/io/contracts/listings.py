"""What is known of an underlying by its name alone."""

import logging
import re
from dataclasses import dataclass

logger = logging.getLogger(__name__)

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
_AMERICAN_FUNDS = ("SPY", "QQQ", "IWM", "DIA")
_OTHER_INDICES = ("XEO", "MXEA", "MXEF")
_FUTURES_EXCHANGES = {"CNY": "SHFE|DCE|CZCE|INE|GFEX", "USD": "CBOT|NYMEX|COMEX"}
"""Before a product's code, as in SHFE_AU or NYMEX:CL, they name American options on futures."""


@dataclass(frozen=True)
class Style:
    """What kind of options an underlying's market quotes. None is unknown, and counts as false.

    Attributes:
        on_futures: each expiry's forward is the price of a future, which outlives the options.
            The spot then only stands for the nearest future, and may jump when that changes.
    """

    american: bool | None = None
    on_futures: bool | None = None

    def otherwise(self, other: "Style") -> "Style":
        """With what is unknown taken from ``other``."""
        return Style(
            other.american if self.american is None else self.american,
            other.on_futures if self.on_futures is None else self.on_futures,
        )


def _ticker(underlying: str) -> str:
    return re.split(r"[\s_.-]", underlying.lstrip("$."))[0]


def usual_calendar(underlying: str) -> str:
    """Empty if the name is not known."""
    return _LISTED.get(_ticker(underlying), ("", ""))[0]


def usual_currency(underlying: str) -> str:
    """Empty if the name is not known."""
    return _futures_currency(underlying) or _LISTED.get(_ticker(underlying), ("", ""))[1]


def usual_style(underlying: str) -> Style:
    ticker = _ticker(underlying)
    if _futures_currency(underlying):
        return Style(american=True, on_futures=True)
    if ticker in (*_LISTED, *_OTHER_INDICES):
        return Style(american=ticker in _AMERICAN_FUNDS, on_futures=False)
    return Style()


def with_held(known: Style, held: Style, underlying: str, has_chains: bool) -> Style:
    """Where nothing else says, a market's listed options are of the kind that a book holds."""
    if known.on_futures is None and held.on_futures and has_chains:
        logger.warning(
            "The book's options on %s are on futures, so the market's are taken to be. Set "
            "dataset.on_futures to confirm or deny it.",
            underlying,
        )
    return known.otherwise(held if has_chains else Style(held.american))


def _futures_currency(underlying: str) -> str:
    found = (
        c for c, codes in _FUTURES_EXCHANGES.items() if re.match(f"({codes})[_.:]", underlying)
    )
    return next(found, "")
