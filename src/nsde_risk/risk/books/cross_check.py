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

_QUOTE_FACTOR = 1.1
"""A price is doubted beyond this factor from the contract's own quote."""
_MODEL_FACTOR = 1.25
"""A price is doubted beyond this factor from a mark that is read off a smile or a lattice."""
_OTHER_UNIT = 15.0
"""From this factor on, neither a cost nor the market of another day is a likely reason."""
_LEAST_DIFFERENCE = 0.001
"""Prices that differ by less than this share of the spot or the strike are never doubted."""
_FAR_STRIKE = 8.0
"""If all of an underlying's strikes are beyond this factor from spot, there is a warning."""
_ABSURD_STRIKE = 20.0
"""If all are beyond this factor, the book is refused. One such strike draws a warning."""
_TRIAL_DAYS = np.unique(np.geomspace(1, 1100, 400).astype(int))
"""The days to expiry that are tried, to see whether another expiry would explain a price."""
_TRIAL_TOLERANCE = 0.02
"""A trial explains a price if it comes within this share of it."""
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

    if price_is_off.any():
        warnings.append(_price_warning(rows[price_is_off], histories))
    value_is_off = _value_is_off(rows)
    if value_is_off.any():
        warnings.append(_value_warning(rows[value_is_off], histories))
    return warnings


def _price_warning(rows: pd.DataFrame, histories: Mapping[str, SurfaceHistory]) -> str:
    """Describe positions whose stated price is off, by the one that is furthest off."""
    rows = rows.sort_values("price_factor", ascending=False, kind="stable")
    worst = rows.iloc[0]
    cause = _likely_cause(rows[:1], worst["stated_price"], "the unit of its price", histories)
    return (
        f"{where(rows)}: the book prices {_first_name(rows)} at {figure(worst['stated_price'])}, "
        f"but the market at {figure(worst['market_price'])}. {cause}"
    )


def _value_warning(rows: pd.DataFrame, histories: Mapping[str, SurfaceHistory]) -> str:
    """Describe positions whose stated value is off, by the one that is furthest off."""
    rows = rows.sort_values("value_factor", ascending=False, kind="stable")
    worst = rows.iloc[0]
    implied_price = abs(worst["stated_value"] / worst["units"])
    suspects = f"its multiplier of {figure(worst['multiplier'])}, its unit and its currency"
    cause = _likely_cause(rows[:1], implied_price, suspects, histories)
    return (
        f"{where(rows)}: the book values {_first_name(rows)} at {figure(worst['stated_value'])}, "
        f"but the market at {figure(worst['market_value'])}. {cause}"
    )


def _beside_market(book: Book, histories: Mapping[str, SurfaceHistory]) -> pd.DataFrame:
    """Return the positions that have not expired, with the file's figures beside the market's.

    Among the columns that are added:

    - ``is_mark``: whether the stated price is known to be a market price, and not a cost.
    - ``is_exact``: whether the market's price is observed, and not read off a smile.
    - ``price_factor``, ``value_factor``: the larger of the two figures over the smaller.
    - ``allowed_factor``, ``least_difference``: what a discrepancy must exceed to be doubted.
    """
    today = max(history.dates[-1] for history in histories.values())
    is_settled = book.positions["expiry"] < today
    rows = book.positions[~is_settled].drop(columns="book_price", errors="ignore")
    if book.stated is None:
        rows = rows.assign(stated_price=np.nan, stated_value=np.nan, is_mark=False)
    else:
        rows = rows.join(book.stated, on=["file", "row", "type"])
        rows["is_mark"] = rows["is_mark"].eq(True)
    spots = {name: history.spot[-1] for name, history in histories.items()}
    rows["spot"] = rows["underlying"].map(spots)
    rows["market_price"] = np.nan
    rows["is_exact"] = False
    has_figures = rows["stated_price"].notna() | rows["stated_value"].notna()
    for name, positions in rows[has_figures].groupby("underlying"):
        prices, sources = _market_prices(positions, histories[name])
        rows.loc[positions.index, "market_price"] = prices
        rows.loc[positions.index, "is_exact"] = np.isin(sources, ["quote", "spot", "forward"])

    is_of_today = not len(book.days) or today in book.days
    rows["allowed_factor"] = np.where(rows["is_exact"], _QUOTE_FACTOR, _MODEL_FACTOR)
    if not is_of_today:
        rows["allowed_factor"] = _OTHER_UNIT
    rows["least_difference"] = _LEAST_DIFFERENCE * np.fmin(rows["spot"], rows["strike"])
    rows["units"] = rows["quantity"] * rows["multiplier"]
    rows["market_value"] = rows["units"] * rows["market_price"]
    rows["price_factor"] = factor_between(rows["stated_price"], rows["market_price"])
    rows["value_factor"] = factor_between(rows["stated_value"], rows["market_value"])
    return rows


def _market_prices(positions: pd.DataFrame, history: SurfaceHistory) -> tuple[Floats, np.ndarray]:
    """Return the (n,) prices of positions on one underlying, and where each comes from."""
    grouped = holdings(Book(positions), positions["underlying"].iloc[0])
    marks = mark(grouped.contracts(history.dates[-1]), history.market(-1))
    return marks.price[grouped.contract], marks.source[grouped.contract]


def _price_is_off(rows: pd.DataFrame) -> pd.Series:
    """Say which positions state a price that the market contradicts."""
    differs = (rows["stated_price"] - rows["market_price"]).abs() > rows["least_difference"]
    mark_is_off = rows["is_mark"] & (rows["price_factor"] > rows["allowed_factor"])
    # What was paid for one option can be anything, but a wrong unit shows in most rows.
    is_far = differs & (rows["price_factor"] > _OTHER_UNIT)
    is_option = rows["strike"].notna()
    share_far = is_far.groupby([rows["underlying"], is_option]).transform("mean")
    return differs & (mark_is_off | (is_far & (share_far > 0.5)))


def _value_is_off(rows: pd.DataFrame) -> pd.Series:
    """Say which positions state a value that the market contradicts.

    Rows with a mark are skipped, since their value was checked against it when the book was read.
    """
    allowed = rows["allowed_factor"]
    if rows["currency"].nunique() > 1:  # values may then be in the account's currency
        allowed = np.maximum(allowed, evidence.BEYOND_CURRENCIES)
    excess = rows["stated_value"].abs() - rows["market_value"].abs()
    differs = excess.abs() > rows["least_difference"] * rows["units"].abs()
    # A future's stated value may be its gain so far, and not its notional.
    may_be_gain = (rows["type"] == "future") & (excess < 0)
    is_checked = ~rows["is_mark"] & ~may_be_gain & (rows["units"] != 0)
    return is_checked & differs & (rows["value_factor"] > allowed)


def _check_strikes(rows: pd.DataFrame, price_is_off: pd.Series) -> list[str]:
    """Refuse strikes that are clearly on another scale than spot, and warn of those that may be.

    One far strike among others is a lottery ticket. If all are far, their unit is wrong.
    """
    options = rows[rows["strike"].notna()]
    factor = factor_between(options["strike"], options["spot"])
    # A price can vouch for a far strike, as for a call that is meant to be the share itself.
    has_worth = options["market_price"] > options["least_difference"]
    best_factor = np.fmin(options["price_factor"], options["value_factor"])
    is_priced = has_worth & (best_factor < evidence.BEYOND_CURRENCIES)
    # Calls on a volatility index are listed at many times its level.
    names = rows["underlying"].unique()
    volatility_indices = [name for name in names if facts_of(name).kind == "volatility"]
    is_tail_call = options["underlying"].isin(volatility_indices) & factor.le(_ABSURD_STRIKE)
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
    """Refuse a holding of the underlying whose price and value are both far from the market's."""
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
    """Say what to check for one position, whose own figures put one unit at ``price``.

    For an option, the advice also names another expiry at which the market would give that price.

    Args:
        suspects: the words for what else may be wrong.
    """
    history = histories[row["underlying"].iloc[0]]
    today = history.dates[-1]
    if row["strike"].isna().all():
        return f"Check {suspects}, and that the book is of {today}."
    advice = f"Check its expiry, {suspects}, and that the book is of {today}."
    trials = row.loc[row.index.repeat(len(_TRIAL_DAYS))].reset_index(drop=True)
    trials["expiry"] = (today + _TRIAL_DAYS).astype("datetime64[s]")
    trials["future_expiry"] += trials["expiry"] - row["expiry"].iloc[0]
    trial_prices, _ = _market_prices(trials, history)
    errors = np.abs(trial_prices / price - 1)
    if errors.min() > _TRIAL_TOLERANCE:
        return advice
    suited = today + _TRIAL_DAYS[errors.argmin()]
    return f"The book's figure would suit an expiry near {suited}. {advice}"


def _first_name(rows: pd.DataFrame) -> str:
    return str(contract_names(rows[:1]).iloc[0])
