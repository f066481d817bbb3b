"""From one underlying's listed calls and puts to normalised days."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.settlement import MORNING, settles_in_the_morning
from nsde_risk.market.judgement.faults import Fault, side_faults
from nsde_risk.market.prepare.day import Day, date_slices
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.forwards import (
    EXPIRY,
    Earlier,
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
_MIN_STRIKES = 3


def priced_quotes(quotes: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The quotes that have a strike and a price and have not expired, with ``days`` added."""
    days = (quotes.tau * DAYS_PER_YEAR).round(9)
    # A time to expiry that is given with its hours has the morning in it already.
    early = settles_in_the_morning(quotes.root, quotes.expiry) & (days % 1 == 0)
    quotes = quotes.assign(days=(days - MORNING * early).round(9))
    empty = quotes.price.isna() | ~(quotes.strike > 0) | (quotes.ask <= 0)
    return findings.drop_each(
        quotes,
        (~(quotes.days >= 0), "expired", "the expiry has passed"),
        (empty, "missing_quote", "no price or no strike"),
        (quotes.price <= 0, "zero_price", "a price of zero is no quote"),
    )


def has_market(quotes: pd.DataFrame) -> Bools:
    """(n,) whether each quote is a lone price, or has two sides that are not crossed."""
    return np.asarray(side_faults(quotes.bid, quotes.ask) == Fault.NONE)


def with_parity(
    quotes: pd.DataFrame, earlier: Earlier, least_rate: float = -np.inf
) -> pd.DataFrame:
    """The expiry table, with what two-sided quotes imply where nothing is given."""
    columns = [*STRIKE, "is_call", "price", "bid", "ask"]
    two_sided = quotes.loc[has_market(quotes), columns]
    return imply_forwards(expiry_table(quotes), two_sided, earlier, least_rate)


def normalise_chains(
    quotes: pd.DataFrame, findings: Findings, earlier: Earlier
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The quotes in normalised terms, and their completed expiry table.

    Adds ``k``, ``otm``, the price as a normalised ``call``, and its distances ``down`` to the bid
    and ``up`` to the ask.
    """
    table = complete_curves(with_parity(quotes, earlier), findings, earlier)
    quotes = with_curves(quotes, table, findings)
    k, unit = quotes.strike / quotes.forward, quotes.forward * quotes.discount
    return quotes.assign(
        k=k,
        otm=quotes.is_call == (k >= 1),
        call=quotes.price / unit + (1 - k).where(~quotes.is_call, 0.0),
        down=(quotes.price - quotes.bid).abs() / unit,
        up=(quotes.ask - quotes.price).abs() / unit,
    ), table


def _filter(quotes: pd.DataFrame, settings: PrepareSettings, findings: Findings) -> pd.DataFrame:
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
    """Without the quotes that the smile refutes.

    These still serve parity, which is robust to them. A far expiry may have no other pairs.
    """
    return findings.drop_each(
        quotes,
        (quotes.fault == Fault.STUB, "stub", "so wide that its mid is not a price"),
        (quotes.fault == Fault.OUT_OF_BOUNDS, "out_of_bounds", "beyond the no-arbitrage bounds"),
        (quotes.fault == Fault.OUTLIER, "outlier", "far from its neighbours for its spread"),
    )


def grouped(quotes: pd.DataFrame, keys: Sequence[str]) -> Groups:
    """By these columns."""
    return Groups(*(quotes[name] for name in keys))


def of_main_root(quotes: pd.DataFrame, strikes: Groups) -> Bools:
    """Of the quotes at each of the ``strikes``, those of the root that lists most of its expiry."""
    roots = grouped(quotes, [*EXPIRY, "root"])
    listed = roots.sizes[roots.number]
    return np.asarray(listed == strikes.largest(listed)[strikes.number])


def medians(quotes: pd.DataFrame, keys: Sequence[str], columns: Sequence[str]) -> pd.DataFrame:
    """One row for each value of the ``keys``, in their order, with the medians of ``columns``."""
    groups = grouped(quotes, keys)
    values = {name: quotes[name].to_numpy()[groups.first] for name in keys}
    return pd.DataFrame(values | {name: groups.median(quotes[name]) for name in columns})


def _one_quote_a_strike(quotes: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Take the out-of-the-money side, or the other where a wing has nothing else."""
    columns = ["spot", "price", "k", "call", "down", "up"]
    wings = Groups(quotes.date, quotes.days, quotes.k >= 1)
    inside = wings.largest(quotes.otm.to_numpy())[wings.number] & ~quotes.otm
    quotes = quotes[[*STRIKE, "root", *columns]]
    quotes = findings.drop(quotes, inside, "in_the_money", "used for parity only")
    strikes = grouped(quotes, STRIKE)
    repeated = quotes.date.iloc[np.repeat(strikes.first, strikes.sizes - 1)]
    detail = "the expiry's main root, then the median"
    findings.add_each(repeated, "repeated_key", "median taken", detail)
    return medians(quotes[of_main_root(quotes, strikes)], STRIKE, columns)


def chain_days(
    quotes: pd.DataFrame, settings: PrepareSettings, findings: Findings, earlier: Earlier
) -> Iterator[Day]:
    """The days in order, each with the quotes that have no ``fault`` and pass the filters.

    ``earlier`` is up to date at once. The rest of the work waits for the first day to be taken.
    """
    quotes = _filter(priced_quotes(quotes, findings), settings, findings)
    quotes, table = normalise_chains(quotes, findings, earlier)
    return _days(quotes, table, settings, findings)


def _days(
    quotes: pd.DataFrame, table: pd.DataFrame, settings: PrepareSettings, findings: Findings
) -> Iterator[Day]:
    quotes = _one_quote_a_strike(_believed(quotes, findings), findings)

    m = np.log(quotes.k)
    total = implied_total_vol(m, quotes.call)[0]
    quotes = quotes.assign(m=m, iv=total / np.sqrt(quotes.days / DAYS_PER_YEAR))
    quotes["delta"] = call_delta(m, total)
    detail = "not between intrinsic value and the forward"
    quotes = findings.drop(quotes, ~(quotes.iv > 0), "no_volatility", detail)
    far = ~quotes.delta.between(settings.min_delta, 1 - settings.min_delta)
    quotes = findings.drop(quotes, far, "far_wing", "beyond dataset.min_delta")
    thin = quotes.groupby(EXPIRY).k.transform("size") < _MIN_STRIKES
    quotes = findings.drop(quotes, thin, "thin_expiry", f"fewer than {_MIN_STRIKES} strikes")

    names = ("date", "spot", "days", "m", "call", "iv", "price", "down", "up")
    dates, spot, days, m, call, vols, price, down, up = (quotes[n].to_numpy() for n in names)
    curves, points = day_curves(table), np.full(len(quotes), np.nan)
    for i in date_slices(dates):
        date, spreads = dates[i.start], (down[i], up[i]) if (up[i] > 0).any() else None
        yield Day(date, spot[i.start], days[i], m[i], call[i], vols[i], points[i], curves[date],
                  price[i], spreads, settings.smoothing if spreads is None else 0.0)  # fmt: skip
