"""A book's strikes, prices and values against the day's market, whatever the marks in use.

A contract that is misread, in its unit, size or expiry, is seldom worth what its own row says.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.books import evidence
from nsde_risk.io.books.evidence import factor_between, figure, where
from nsde_risk.io.books.reader import Book, contract_names
from nsde_risk.io.contracts.known import facts_of
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.books.holdings import holdings
from nsde_risk.valuation.listed.marks import mark

_FROM_QUOTE = 1.1
"""A price is doubted beyond this factor from the contract's own quote."""
_FROM_MODEL = 1.25
"""The same from a mark that is read off a smile or a lattice."""
_OTHER_UNIT = 15.0
"""From this factor on, neither a cost nor the market of another day is a likely reason."""
_LEAST_GAP = 0.001
"""Prices that differ by less than this share of the spot or the strike are never doubted."""
_FAR_STRIKE = 8.0
_ABSURD_STRIKE = 20.0
"""Factors between strike and spot that draw a warning, and a refusal."""
_TRIAL_DAYS = np.unique(np.geomspace(1, 1100, 400).astype(int))
_FITS = 0.02
_SAME_UNIT = "Give the book's prices and strikes in the market's unit, with a currency such as GBX."


def cross_check(book: Book, histories: Mapping[str, SurfaceHistory]) -> list[str]:
    """Return warnings that show both figures, where the market contradicts the book.

    Raises:
        InputError: if the book's strikes or the price of a share are clearly in another unit.
    """
    rows = _beside_market(book, histories)
    price_is_off = _price_is_off(rows)
    warnings = _check_strikes(rows, price_is_off)
    _refuse_shares_in_other_unit(rows)

    # Whatever is furthest off is the one to show.
    off = rows[price_is_off].sort_values("price_factor", ascending=False, kind="stable")
    if len(off):
        first = off.iloc[0]
        warnings.append(
            f"{where(off)}: the book prices {_name(off)} at {figure(first['stated_price'])}, but "
            f"the market at {figure(first['market_price'])}. "
            + _likely_cause(off[:1], first["stated_price"], "the unit of its price", histories)
        )
    off = rows[_value_is_off(rows)].sort_values("value_factor", ascending=False, kind="stable")
    if len(off):
        first = off.iloc[0]
        price = abs(first["stated_value"] / first["units"])
        suspects = f"its multiplier of {figure(first['multiplier'])}, its unit and its currency"
        warnings.append(
            f"{where(off)}: the book values {_name(off)} at {figure(first['stated_value'])}, but "
            f"the market at {figure(first['market_value'])}. "
            + _likely_cause(off[:1], price, suspects, histories)
        )
    return warnings


def _beside_market(book: Book, histories: Mapping[str, SurfaceHistory]) -> pd.DataFrame:
    """The positions with what the file states, what the market gives, and the factors between."""
    today = max(history.dates[-1] for history in histories.values())
    is_settled = book.positions["expiry"] < today
    rows = book.positions[~is_settled].drop(columns="book_price", errors="ignore")
    if book.stated is None:
        rows = rows.assign(stated_price=np.nan, stated_value=np.nan, is_mark=False)
    else:
        rows = rows.join(book.stated, on=["file", "row", "type"])
        rows["is_mark"] = rows["is_mark"].eq(True)
    rows["spot"] = rows["underlying"].map({name: h.spot[-1] for name, h in histories.items()})
    rows["market_price"] = np.nan
    rows["is_exact"] = False
    has_figures = rows["stated_price"].notna() | rows["stated_value"].notna()
    for name, own in rows[has_figures].groupby("underlying"):
        prices, sources = _market_prices(own, histories[name])
        rows.loc[own.index, "market_price"] = prices
        rows.loc[own.index, "is_exact"] = np.isin(sources, ["quote", "spot", "forward"])

    is_of_today = not len(book.days) or today in book.days
    rows["allowed"] = np.where(rows["is_exact"], _FROM_QUOTE, _FROM_MODEL)
    if not is_of_today:
        rows["allowed"] = _OTHER_UNIT
    rows["least_gap"] = _LEAST_GAP * np.fmin(rows["spot"], rows["strike"])
    rows["units"] = rows["quantity"] * rows["multiplier"]
    rows["market_value"] = rows["units"] * rows["market_price"]
    rows["price_factor"] = factor_between(rows["stated_price"], rows["market_price"])
    rows["value_factor"] = factor_between(rows["stated_value"], rows["market_value"])
    return rows


def _market_prices(positions: pd.DataFrame, history: SurfaceHistory) -> tuple[Floats, np.ndarray]:
    """The (n,) prices of positions on one underlying, and where each comes from."""
    held = holdings(Book(positions), positions["underlying"].iloc[0])
    marks = mark(held.contracts(history.dates[-1]), history.market(-1))
    return marks.price[held.contract], marks.source[held.contract]


def _price_is_off(rows: pd.DataFrame) -> pd.Series:
    has_gap = (rows["stated_price"] - rows["market_price"]).abs() > rows["least_gap"]
    mark_is_off = rows["is_mark"] & (rows["price_factor"] > rows["allowed"])
    # What was paid for one option can be anything, but a wrong unit shows in most rows.
    is_far = has_gap & (rows["price_factor"] > _OTHER_UNIT)
    share_far = is_far.groupby([rows["underlying"], rows["strike"].isna()]).transform("mean")
    return has_gap & (mark_is_off | (is_far & (share_far > 0.5)))


def _value_is_off(rows: pd.DataFrame) -> pd.Series:
    """Where a row has a mark, its value was checked against that when the book was read."""
    allowed = rows["allowed"]
    if rows["currency"].nunique() > 1:  # values may then be in the account's currency
        allowed = np.maximum(allowed, evidence.BEYOND_CURRENCIES)
    gap = rows["stated_value"].abs() - rows["market_value"].abs()
    has_gap = gap.abs() > rows["least_gap"] * rows["units"].abs()
    may_be_gain = (rows["type"] == "future") & (gap < 0)
    is_checked = ~rows["is_mark"] & ~may_be_gain & (rows["units"] != 0)
    return is_checked & has_gap & (rows["value_factor"] > allowed)


def _check_strikes(rows: pd.DataFrame, price_is_off: pd.Series) -> list[str]:
    """One far strike among others is a lottery ticket. If all are far, their unit is wrong."""
    options = rows[rows["strike"].notna()]
    factor = factor_between(options["strike"], options["spot"])
    # A price can vouch for a far strike, as for a call that is meant to be the share itself.
    is_priced = (options["market_price"] > options["least_gap"]) & (
        np.fmin(options["price_factor"], options["value_factor"]) < evidence.BEYOND_CURRENCIES
    )
    volatile = [name for name in rows["underlying"].unique() if facts_of(name).kind == "volatility"]
    is_tail_call = options["underlying"].isin(volatile) & factor.le(_ABSURD_STRIKE)
    factor = factor.mask(is_priced | is_tail_call, 1.0)
    nearest = factor.groupby(options["underlying"]).transform("min")

    def described(far: pd.DataFrame) -> str:
        first = far.iloc[0]
        return (
            f"{where(far)}: the strike of {figure(first['strike'])} seems to be on another scale "
            f"than the market's {first['underlying']}, at {figure(first['spot'])}. {_SAME_UNIT}"
        )

    is_contradicted = (factor > _ABSURD_STRIKE) & price_is_off[options.index]
    is_refused = is_contradicted | (nearest > _ABSURD_STRIKE)
    if is_refused.any():
        raise InputError(described(options[is_refused]))
    is_doubted = (factor > _ABSURD_STRIKE) | (nearest > _FAR_STRIKE)
    return [described(options[is_doubted])] if is_doubted.any() else []


def _refuse_shares_in_other_unit(rows: pd.DataFrame) -> None:
    """With both its price and its value against the market, a holding leaves no doubt."""
    factor = np.minimum(rows["price_factor"], rows["value_factor"])
    wrong = rows[(rows["type"] == "underlying") & rows["is_mark"] & (factor > _OTHER_UNIT)]
    if len(wrong):
        first = wrong.iloc[0]
        raise InputError(
            f"{where(wrong)}: the book prices {first['underlying']} at "
            f"{figure(first['stated_price'])}, but the market at {figure(first['spot'])}, so they "
            f"are in different units or on different securities. {_SAME_UNIT} To value it at the "
            "market's price all the same, set columns.value=''."
        )


def _likely_cause(
    row: pd.DataFrame, price: float, suspects: str, histories: Mapping[str, SurfaceHistory]
) -> str:
    """What to check for one position, whose own figures put one unit at ``price``."""
    history = histories[row["underlying"].iloc[0]]
    today = history.dates[-1]
    if row["strike"].isna().all():
        return f"Check {suspects}, and that the book is of {today}."
    advice = f"Check its expiry, {suspects}, and that the book is of {today}."
    trials = row.loc[row.index.repeat(len(_TRIAL_DAYS))].reset_index(drop=True)
    trials["expiry"] = (today + _TRIAL_DAYS).astype("datetime64[s]")
    trials["future_expiry"] += trials["expiry"] - row["expiry"].iloc[0]
    errors = np.abs(_market_prices(trials, history)[0] / price - 1)
    if errors.min() > _FITS:
        return advice
    suited = today + _TRIAL_DAYS[errors.argmin()]
    return f"The book's figure would suit an expiry near {suited}. {advice}"


def _name(rows: pd.DataFrame) -> str:
    return str(contract_names(rows[:1]).iloc[0])
