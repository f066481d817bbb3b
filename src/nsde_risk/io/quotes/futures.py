"""The futures that exchanges list among the options, which give those options their forwards."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.quotes import layouts
from nsde_risk.io.quotes.chain_prices import read_prices
from nsde_risk.io.quotes.expiries import days_to_expiry
from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.quotes.file_format import FileFormat
from nsde_risk.io.quotes.underlyings import underlying_names

_CRYPTO_FUTURE = r"[A-Z_]+-(PERPETUAL|\d\d?[A-Z]{3}\d\d)"
_SAME_SPOT = 1.001
"""The highest over the lowest of one moment's underlying prices, up to which they are one spot."""


def split_off_futures(fields: QuoteFields) -> tuple[QuoteFields, QuoteFields | None]:
    """Return a table's rows of options, and its rows of futures if they can give forwards.

    Other rows, such as the underlying's own, are skipped.
    """
    kinds = _kinds_of_other_rows(fields)
    if kinds is None or kinds.isna().all():
        return fields, None
    is_option = np.asarray(kinds.isna())
    is_future = np.asarray(kinds == "future")
    if not is_option.any() and not fields.format.is_settled:
        raise InputError(f"{fields.table.name} has no rows of options.")

    futures = _futures(fields, is_future) if is_future.any() else None
    used = 0 if futures is None else len(futures.table)
    skipped = int((~is_option).sum()) - used
    fields.note("not_options", "skipped", "rows that are not options", skipped)
    detail = "futures give the forwards of the options that expire with them"
    fields.note("forward", "filled", detail, used)
    return replace(fields, table=fields.table.only(is_option)), futures


def _kinds_of_other_rows(fields: QuoteFields) -> pd.Series | None:
    """Return ``future`` or ``underlying`` for each row that is no option, or None if all are."""
    if fields.has("type"):
        words = pd.Series(fields.table.labels(fields.columns["type"], spell=layouts.type_word))
        if words.isin(fields.settings.option_types).all():
            return None
        kinds = words.map(layouts.NOT_OPTIONS)
        if fields.has("strike") and (words == "").any():
            kinds = kinds.mask((words == "") & ~(fields.numbers("strike") > 0), "future")
        return kinds
    if fields.has_symbols and not fields.has("strike"):
        symbols = fields.table.cells[fields.columns[fields.symbol_role]].astype("str")
        return symbols.str.fullmatch(_CRYPTO_FUTURE).map({True: "underlying"})
    return None


def _futures(fields: QuoteFields, is_future: np.ndarray) -> QuoteFields | None:
    """Return the rows of futures, unless some in the file do not say when they expire."""
    table = fields.table.only(is_future)
    file_format = fields.format
    if file_format.futures_have_expiries is None:
        expiries = table.labels(fields.columns["expiry"]) if fields.has("expiry") else [""]
        file_format.futures_have_expiries = "" not in expiries
    if not file_format.futures_have_expiries:
        return None
    file_format.futures = file_format.futures or FileFormat()
    return replace(fields, table=table, format=file_format.futures)


def with_futures(quotes: pd.DataFrame, futures: QuoteFields) -> pd.DataFrame:
    """Fill in each missing forward from the future of the same moment and expiry."""
    dates = futures.dates()
    keys = {
        "date": dates.astype("datetime64[s]"),
        "underlying": underlying_names(futures, listed=True),
        "tau": days_to_expiry(futures, dates) / 365,
        "time": futures.times(),
    }
    # dataset.price_scale is about the options' prices only.
    price = read_prices(futures, prefix="")["price"] / (futures.settings.price_scale or 1.0)
    prices = pd.DataFrame(keys).assign(forward=np.where(price > 0, price, np.nan))
    prices = prices.groupby(list(keys), dropna=False, as_index=False).forward.median()
    forward = quotes[list(keys)].merge(prices, how="left", on=list(keys)).forward.to_numpy()
    return quotes.assign(forward=np.where(quotes.forward.isna(), forward, quotes.forward))


def spots_as_forwards(fields: QuoteFields, quotes: pd.DataFrame) -> pd.DataFrame:
    """Take spots that differ within one moment for forwards.

    Deribit's "underlying price" is each expiry's future, unless the user has replaced it.
    """
    spots = quotes.groupby(["date", "underlying", "time"], dropna=False).spot
    varies = spots.transform("max") > _SAME_SPOT * spots.transform("min")
    is_forward = varies & quotes.forward.isna()
    detail = "the underlying's price differs by expiry, so it is the forward"
    fields.note("forward", "assumed", detail, int(is_forward.sum()))
    return quotes.assign(
        forward=np.where(is_forward, quotes.spot, quotes.forward),
        spot=np.where(is_forward, np.nan, quotes.spot),
    )
