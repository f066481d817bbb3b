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


def with_currencies(books: Sequence[Book]) -> list[Book]:
    """A blank takes the currency of the underlying's other rows, or else its usual one."""
    every = pd.concat([book.positions[["underlying", "currency"]] for book in books])
    stated = every[every["currency"] != ""].drop_duplicates()
    for name, currency in stated.itertuples(index=False):
        if len(currency) == 3 and usual_currency(name) not in ("", major_unit(currency)[0]):
            logger.warning(
                "%s is quoted in %s, but has positions in %s. A point of their price is taken to "
                "pay one %s, as in a quanto.",
                *(name, usual_currency(name), currency, currency),
            )
    usual = {name: usual_currency(name) for name in every["underlying"].unique()}
    usual |= dict(stated.drop_duplicates("underlying", keep=False).to_numpy())
    return [_filled(book, book.positions["underlying"].map(usual)) for book in books]


def in_one_currency(
    books: Sequence[Book],
    currency: str | None,
    fx: Source | None,
    parse_options: ParseOptions | None = None,
    *,
    prefix: str = "",
    made_up: Collection[str] = (),
) -> tuple[list[Book], ExchangeRates]:
    """The books of ``with_currencies`` with no blank left, and the rates that they need.

    Args:
        currency: in which to report; by default the only one that is known, if any is.
        prefix: what messages put before ``currency`` and ``fx`` to give the keys.
        made_up: underlyings of a synthetic market, whose currency cannot be in doubt.
    """
    every = Book(pd.concat([book.positions for book in books], ignore_index=True))
    held, names = every.positions["currency"], every.positions["underlying"]
    if currency is None and fx is not None:
        raise InputError(f"{prefix}fx needs {prefix}currency, in which the risk is reported.")
    reported = next(iter(held[held != ""]), "") if currency is None else currency_code(currency)
    foreign = (held != "") & (held != reported)
    if fx is None:
        problem = (
            f"is not {reported}, and amounts in two currencies cannot be added. Give a history "
            f"of rates in {prefix}fx, with {prefix}currency={reported}, or correct the currency "
            "column."
        )
        majors = held.map({code: major_unit(code)[0] for code in held.unique()})
        every.refuse(foreign & (majors != major_unit(reported)[0]), "currency", problem)
        rates = ExchangeRates(reported, dict.fromkeys(sorted(set(held[foreign])), ()))
    else:
        rates = read_exchange_rates(fx, reported, set(held[foreign]), parse_options, f"{prefix}fx")

    unknown = sorted(set(names[held == ""]) - set(made_up))
    if unknown and (fx is not None or (currency is None and names.nunique() > 1)):
        logger.warning(
            "The book gives no currency for %s, so %s is taken. Add a currency column%s.",
            ", ".join(unknown[:10]) + (" and others" if len(unknown) > 10 else ""),
            reported or "one and the same",
            f", or set {prefix}currency to confirm" if fx is None else "",
        )
    return [_filled(book, reported) for book in books], rates


def _filled(book: Book, blanks: pd.Series | str) -> Book:
    given = book.positions["currency"]
    return replace(book, positions=book.positions.assign(currency=given.mask(given == "", blanks)))
