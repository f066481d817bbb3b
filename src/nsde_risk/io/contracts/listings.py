"""What is known of an underlying by its name alone."""

import logging
import re
from dataclasses import dataclass, replace

from nsde_risk.io.contracts.known import facts_of

logger = logging.getLogger(__name__)

CALENDARS = (
    "XNYS",
    "XEUR",
    "XLON",
    "XSHG",
    "XTKS",
    "XHKG",
    "XKRX",
    "XBOM",
    "XASX",
    "XSWX",
    "XTSE",
    "24/7",
)
"""The calendars of the large options markets, which are tried first on an unknown name's dates."""


@dataclass(frozen=True)
class OptionStyle:
    """The kind of options that an underlying's market quotes. None is unknown, and counts as false.

    Attributes:
        american: they may be exercised before their expiry.
        on_futures: each expiry's forward is the price of a future, which outlives the options.
            The spot then only stands for the nearest future, and may jump when that changes.
        delivered: exercise delivers the underlying or its future, and not a sum of cash.
    """

    american: bool | None = None
    on_futures: bool | None = None
    delivered: bool | None = None

    def otherwise(self, other: "OptionStyle") -> "OptionStyle":
        """Return this style, with what is unknown taken from ``other``."""
        known = {name: value for name, value in vars(self).items() if value is not None}
        return replace(other, **known)


def usual_calendar(underlying: str) -> str:
    """Return the code of the underlying's calendar, which is empty if the name is not known."""
    return facts_of(underlying).calendar


def usual_currency(underlying: str) -> str:
    """Return the currency of the underlying's prices, which is empty if the name is not known."""
    return facts_of(underlying).currency


def usual_style(underlying: str) -> OptionStyle:
    """Return the kind of options that are listed on the underlying, as far as it is known."""
    if re.fullmatch(r"SYN[1-9]\d?", underlying):  # an index of the synthetic market
        return OptionStyle(delivered=False)
    facts = facts_of(underlying)
    return OptionStyle(
        american=facts.exercise == "american" if facts.exercise else None,
        on_futures=facts.kind == "future" if facts.kind else None,
        delivered=facts.settlement == "delivery" if facts.settlement else None,
    )


def with_book_style(
    known: OptionStyle, book_style: OptionStyle, underlying: str, has_chains: bool
) -> OptionStyle:
    """Complete what is ``known`` of a market's options with the style of those in a book.

    Where the market has no chains, the book says only whether the options are American.
    """
    if not has_chains:
        return known.otherwise(OptionStyle(american=book_style.american))
    if known.on_futures is None and book_style.on_futures:
        logger.warning(
            "The book's options on %s are on futures, so the market's are taken to be. Set "
            "dataset.on_futures to confirm or deny it.",
            underlying,
        )
    return known.otherwise(book_style)
