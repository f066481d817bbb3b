"""The currency of each position, and the rates that bring all of them into one."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import Book
from nsde_risk.io.contracts.currencies import currency_code, major_unit
from nsde_risk.io.contracts.listings import usual_currency
from nsde_risk.io.tables.columns import ParseOptions
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.exchange_rates import ExchangeRates, read_exchange_rates

logger = logging.getLogger(__name__)

_MOST_NAMED = 10
"""The most underlyings that a warning names."""


def with_currencies(books: Sequence[Book]) -> list[Book]:
    """Fill the books' blank currencies where the underlying shows what they must be.

    A blank takes the currency of the underlying's other rows if those agree, or else the one in
    which it is usually quoted. It stays blank if that is not known.
    """
    rows = pd.concat([book.positions[["underlying", "currency"]] for book in books])
    stated = rows[rows["currency"] != ""].drop_duplicates()
    for name, currency in stated.itertuples(index=False):
        _warn_of_quanto(name, currency)
    by_underlying = {name: usual_currency(name) for name in rows["underlying"].unique()}
    unanimous = stated.drop_duplicates("underlying", keep=False)
    by_underlying |= dict(unanimous.to_numpy())
    return [_fill_blanks(book, book.positions["underlying"].map(by_underlying)) for book in books]


def in_one_currency(
    books: Sequence[Book],
    currency: str | None,
    fx: Source | None,
    parse_options: ParseOptions | None = None,
    *,
    prefix: str = "",
    made_up: Collection[str] = (),
) -> tuple[list[Book], ExchangeRates]:
    """Choose the reporting currency, and read the exchange rates that the books need.

    Args:
        books: as from ``with_currencies``.
        currency: the one in which to report. By default it is the first that the books state.
        fx: a history of exchange rates, without which the books can only have one currency.
        prefix: what messages put before ``currency`` and ``fx`` to give the keys.
        made_up: underlyings of a synthetic market, whose currency cannot be in doubt.

    Returns:
        The books, with the reporting currency in place of any blank, and the rates.
    """
    if currency is None and fx is not None:
        raise InputError(f"{prefix}fx needs {prefix}currency, in which the risk is reported.")
    combined = Book(pd.concat([book.positions for book in books], ignore_index=True))
    currencies = combined.positions["currency"]
    underlyings = combined.positions["underlying"]
    is_stated = currencies != ""
    if currency is None:
        reporting = next(iter(currencies[is_stated]), "")
    else:
        reporting = currency_code(currency)

    is_foreign = is_stated & (currencies != reporting)
    if fx is None:
        rates = _fixed_rates(combined, is_foreign, reporting, prefix)
    else:
        foreign = set(currencies[is_foreign])
        rates = read_exchange_rates(fx, reporting, foreign, parse_options, f"{prefix}fx")

    unknown = sorted(set(underlyings[~is_stated]) - set(made_up))
    may_differ = fx is not None or (currency is None and underlyings.nunique() > 1)
    if unknown and may_differ:
        others = " and others" if len(unknown) > _MOST_NAMED else ""
        logger.warning(
            "The book gives no currency for %s, so %s is taken. Add a currency column%s.",
            ", ".join(unknown[:_MOST_NAMED]) + others,
            reporting or "one and the same",
            f", or set {prefix}currency to confirm" if fx is None else "",
        )
    return [_fill_blanks(book, reporting) for book in books], rates


def _fixed_rates(book: Book, is_foreign: pd.Series, reporting: str, prefix: str) -> ExchangeRates:
    """Return the rates that need no history, as from pence to pounds, and refuse any others."""
    currencies = book.positions["currency"]
    major_units = currencies.map({code: major_unit(code)[0] for code in currencies.unique()})
    problem = (
        f"is not {reporting}, and amounts in two currencies cannot be added. Give a history "
        f"of rates in {prefix}fx, with {prefix}currency={reporting}, or correct the currency "
        "column."
    )
    book.refuse(is_foreign & (major_units != major_unit(reporting)[0]), "currency", problem)
    foreign = sorted(set(currencies[is_foreign]))
    return ExchangeRates(reporting, dict.fromkeys(foreign, ()))


def _warn_of_quanto(underlying: str, currency: str) -> None:
    """Warn if positions pay in another currency than their underlying is known to be quoted in."""
    usual = usual_currency(underlying)
    is_code = len(currency) == 3
    if is_code and usual not in ("", major_unit(currency)[0]):
        logger.warning(
            "%s is quoted in %s, but has positions in %s. A point of their price is taken to "
            "pay one %s, as in a quanto.",
            underlying,
            usual,
            currency,
            currency,
        )


def _fill_blanks(book: Book, currency: pd.Series | str) -> Book:
    """Return the book with its blank currencies replaced: by one for all, or by one for each."""
    stated = book.positions["currency"]
    positions = book.positions.assign(currency=stated.mask(stated == "", currency))
    return replace(book, positions=positions)
