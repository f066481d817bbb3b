"""From one underlying's listed calls and puts to normalised days."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.settlement import MORNING, settles_in_the_morning
from nsde_risk.market.judgement.faults import Fault, side_faults
from nsde_risk.market.prepare.day import NormalisedDay, date_slices
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.forwards import (
    EXPIRY,
    EarlierCurves,
    complete_curves,
    day_curves,
    expiry_table,
    imply_forwards,
    with_curves,
)
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.numerics.arrays import Bools
from nsde_risk.numerics.groups import Groups
from nsde_risk.pricing.black import call_delta, implied_total_vol
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

STRIKE = [*EXPIRY, "strike"]
"""The columns that tell one day's strike of one expiry from another."""
_MIN_STRIKES = 3
"""An expiry with fewer strikes, once it is filtered, is left out."""


def priced_quotes(quotes: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Return the unexpired quotes that have a strike and a price, with ``days`` added."""
    days = (quotes.tau * DAYS_PER_YEAR).round(9)
    # A time to expiry that is given with its hours has the morning in it already.
    is_morning = settles_in_the_morning(quotes.root, quotes.expiry) & (days % 1 == 0)
    quotes = quotes.assign(days=(days - np.where(is_morning, MORNING, 0.0)).round(9))
    empty = quotes.price.isna() | ~(quotes.strike > 0) | (quotes.ask <= 0)
    return findings.drop_each(
        quotes,
        (~(quotes.days >= 0), "expired", "the expiry has passed"),
        (empty, "missing_quote", "no price or no strike"),
        (quotes.price <= 0, "zero_price", "a price of zero is no quote"),
    )


def has_market(quotes: pd.DataFrame) -> Bools:
    """Return (n,) whether each quote is a lone price, or has two sides that are not crossed."""
    return np.asarray(side_faults(quotes.bid, quotes.ask) == Fault.NONE)


def with_parity(
    quotes: pd.DataFrame, earlier: EarlierCurves, least_rate: float = -np.inf
) -> pd.DataFrame:
    """Return the expiry table, with what two-sided quotes imply where nothing is given."""
    columns = [*STRIKE, "is_call", "price", "bid", "ask"]
    two_sided = quotes.loc[has_market(quotes), columns]
    return imply_forwards(expiry_table(quotes), two_sided, earlier, least_rate)


def normalise_chains(
    quotes: pd.DataFrame, findings: Findings, earlier: EarlierCurves
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the quotes in normalised terms, and their completed expiry table.

    The quotes gain ``k``, the strike over the forward; ``otm``, whether they are out of the money;
    ``call``, the price of the call that parity gives; and its distances ``down`` to the bid and
    ``up`` to the ask. The last three are in units of the discounted forward.
    """
    table = complete_curves(with_parity(quotes, earlier), findings, earlier)
    quotes = with_curves(quotes, table, findings)
    k = quotes.strike / quotes.forward
    unit = quotes.forward * quotes.discount
    call_less_put = 1 - k
    normalised = quotes.assign(
        k=k,
        otm=quotes.is_call == (k >= 1),
        call=quotes.price / unit + call_less_put.where(~quotes.is_call, 0.0),
        down=(quotes.price - quotes.bid).abs() / unit,
        up=(quotes.ask - quotes.price).abs() / unit,
    )
    return normalised, table


def _filtered(quotes: pd.DataFrame, settings: PrepareSettings, findings: Findings) -> pd.DataFrame:
    """Drop the quotes outside the range of expiries, and those without a narrow, sound market."""
    outside = ~quotes.days.between(settings.min_days, settings.max_days)
    wide = quotes.ask - quotes.bid > settings.max_spread * quotes.price
    return findings.drop_each(
        quotes,
        (outside, "expiry_range", "outside dataset.min_days to max_days"),
        (quotes.fault == Fault.NO_BID, "zero_bid", "no positive bid or price"),
        (quotes.fault == Fault.NO_ASK, "no_ask", "a bid, but no ask"),
        (quotes.fault == Fault.CROSSED, "crossed", "the bid is above the ask"),
        (wide, "wide_spread", "wider than dataset.max_spread"),
    )


def _believed(quotes: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Drop the quotes that the smile refutes.

    These still serve parity, which is robust to them. A far expiry may have no other pairs.
    """
    return findings.drop_each(
        quotes,
        (quotes.fault == Fault.STUB, "stub", "so wide that its mid is not a price"),
        (quotes.fault == Fault.OUT_OF_BOUNDS, "out_of_bounds", "beyond the no-arbitrage bounds"),
        (quotes.fault == Fault.OUTLIER, "outlier", "far from its neighbours for its spread"),
    )


def grouped(quotes: pd.DataFrame, keys: Sequence[str]) -> Groups:
    """Return the groups of quotes that agree in the columns ``keys``."""
    return Groups(*(quotes[name] for name in keys))


def of_main_root(quotes: pd.DataFrame, strikes: Groups) -> Bools:
    """Return (n,) whether a quote is of the root at its strike that lists most of its expiry."""
    roots = grouped(quotes, [*EXPIRY, "root"])
    listed = roots.sizes[roots.number]
    return np.asarray(listed == strikes.largest(listed)[strikes.number])


def medians(quotes: pd.DataFrame, keys: Sequence[str], columns: Sequence[str]) -> pd.DataFrame:
    """Return a row for each value of the ``keys``, in order, with the medians of ``columns``."""
    groups = grouped(quotes, keys)
    values = {name: quotes[name].to_numpy()[groups.first] for name in keys}
    return pd.DataFrame(values | {name: groups.median(quotes[name]) for name in columns})


def _one_quote_a_strike(quotes: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Take the out-of-the-money side, or the other where a wing has nothing else."""
    columns = ["spot", "price", "k", "call", "down", "up"]
    wings = Groups(quotes.date, quotes.days, quotes.k >= 1)
    wing_has_otm = wings.largest(quotes.otm.to_numpy())[wings.number]
    is_spare = wing_has_otm & ~quotes.otm
    quotes = quotes[[*STRIKE, "root", *columns]]
    quotes = findings.drop(quotes, is_spare, "in_the_money", "used for parity only")
    strikes = grouped(quotes, STRIKE)
    repeated = quotes.date.iloc[np.repeat(strikes.first, strikes.sizes - 1)]
    detail = "the expiry's main root, then the median"
    findings.add_each(repeated, "repeated_key", "median taken", detail)
    return medians(quotes[of_main_root(quotes, strikes)], STRIKE, columns)


def chain_days(
    quotes: pd.DataFrame, settings: PrepareSettings, findings: Findings, earlier: EarlierCurves
) -> Iterator[NormalisedDay]:
    """Return the days in order, each with the quotes that have no ``fault`` and pass the filters.

    ``earlier`` is up to date at once. The rest of the work waits for the first day to be taken.
    """
    quotes = _filtered(priced_quotes(quotes, findings), settings, findings)
    quotes, table = normalise_chains(quotes, findings, earlier)
    return _days(quotes, table, settings, findings)


def _days(
    quotes: pd.DataFrame, table: pd.DataFrame, settings: PrepareSettings, findings: Findings
) -> Iterator[NormalisedDay]:
    """Yield a day for each date of the normalised quotes, with the curves of the expiry table."""
    quotes = _one_quote_a_strike(_believed(quotes, findings), findings)
    quotes = _with_volatilities(quotes, settings, findings)
    curves = day_curves(table)
    columns = {name: quotes[name].to_numpy() for name in quotes}
    for rows in date_slices(columns["date"]):
        day = {name: values[rows] for name, values in columns.items()}
        date = day["date"][0]
        has_spreads = (day["up"] > 0).any()
        yield NormalisedDay(
            date=date,
            spot=day["spot"][0],
            days=day["days"],
            m=day["m"],
            prices=day["call"],
            vols=day["iv"],
            points=np.full(len(day["m"]), np.nan),
            curves=curves[date],
            quoted_values=day["price"],
            spreads=(day["down"], day["up"]) if has_spreads else None,
            smoothing=0.0 if has_spreads else settings.smoothing,
        )


def _with_volatilities(
    quotes: pd.DataFrame, settings: PrepareSettings, findings: Findings
) -> pd.DataFrame:
    """Add ``m``, ``iv`` and ``delta``. Drop quotes that have none, far wings and thin expiries."""
    m = np.log(quotes.k)
    total_vol = implied_total_vol(m, quotes.call)[0]
    iv = total_vol / np.sqrt(quotes.days / DAYS_PER_YEAR)
    quotes = quotes.assign(m=m, iv=iv, delta=call_delta(m, total_vol))
    detail = "not between intrinsic value and the forward"
    quotes = findings.drop(quotes, ~(quotes.iv > 0), "no_volatility", detail)
    far = ~quotes.delta.between(settings.min_delta, 1 - settings.min_delta)
    quotes = findings.drop(quotes, far, "far_wing", "beyond dataset.min_delta")
    thin = quotes.groupby(EXPIRY).k.transform("size") < _MIN_STRIKES
    return findings.drop(quotes, thin, "thin_expiry", f"fewer than {_MIN_STRIKES} strikes")
