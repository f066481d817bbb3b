"""Keep each day's quotes beside its lattice, with none of the filters that the lattice needs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.arrays import Floats
from nsde_risk.data.day_market import DayChain, DayMarket, DaySurface, PackedChain
from nsde_risk.data.prepare.chain_days import (
    STRIKE,
    grouped,
    medians,
    normalise_chains,
    of_main_root,
    priced_quotes,
)
from nsde_risk.data.prepare.day import RepairedDay, date_slices
from nsde_risk.data.prepare.findings import Findings
from nsde_risk.data.prepare.forwards import EXPIRY, Earlier
from nsde_risk.data.settlement import MORNING, settles_in_the_morning
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

_STRIKE_ROUNDING = 5e-4
_ADJUSTED_SHARE = 0.8


def listed_quotes(chain: pd.DataFrame, underlying: str, earlier: Earlier) -> pd.DataFrame:
    """One underlying's priced quotes, with the curves that they all imply."""
    unreported = Findings(underlying)  # the lattice's preparation reports the same
    quotes = priced_quotes(chain, unreported)
    quotes = quotes[(quotes.price > 0) & ~(quotes.bid > quotes.ask)]
    # A contract is known by its expiry date, whatever hours a vendor adds to its time left.
    whole = (quotes.expiry - quotes.date).dt.days
    early = settles_in_the_morning(quotes.root, quotes.expiry) & (whole > 0)
    return normalise_chains(quotes.assign(days=whole - MORNING * early), unreported, earlier)[0]


def listed_days(quotes: pd.DataFrame) -> dict[np.datetime64, DayChain | PackedChain]:
    """``listed_quotes`` by date. Of a contract's repeated quotes the median stands."""
    if quotes.empty:
        return {}

    firm = ~(quotes.bid <= 0) & ~(quotes.ask - quotes.bid > quotes.price)
    keys, columns = [*EXPIRY, "is_call", "strike"], ["spot", "forward", "discount", "price", "firm"]
    main = of_main_root(quotes, grouped(quotes, STRIKE))
    quotes = medians(quotes.assign(firm=firm).loc[main, keys + columns], keys, columns)

    arrays, result = {name: quotes[name].to_numpy() for name in quotes}, {}
    for rows in date_slices(arrays["date"]):
        day = {name: values[rows].copy() for name, values in arrays.items()}
        days, first, expiry = np.unique(day["days"], return_index=True, return_inverse=True)
        tau, spot = np.where(days > 0, days, np.inf) / DAYS_PER_YEAR, float(day["spot"][0])
        if days[-1] > 0:
            market = DayChain(
                spot=spot,
                days=days.astype(float),
                carry=np.log(day["forward"][first] / spot) / tau,
                rate=-np.log(day["discount"][first]) / tau,
                expiry=expiry,
                strike=day["strike"],
                is_call=day["is_call"].astype(bool),
                price=day["price"],
                firm=day["firm"] > 0,
            )
            if _has_volatility(market):
                result[day["date"][0]] = market.packed()
    return result


def _has_volatility(chain: DayChain) -> bool:
    """A sample nearly always shows it. Copies are asked, so that the chain stores no answer."""
    columns = ("expiry", "strike", "is_call", "price", "firm")
    samples: Iterator[dict] = ({n: getattr(chain, n)[::step] for n in columns} for step in (50, 1))
    return any((replace(chain, **sample).implied > 0).any() for sample in samples)


def day_markets(
    days: Sequence[RepairedDay],
    chains: dict[np.datetime64, DayChain | PackedChain],
    nodes: int,
    training: int,
) -> np.ndarray:
    """(T,) each day's own market, or None where the lattice says all that is needed.

    That is a training day whose surface has no more points than the lattice's ``nodes``. Nothing
    is marked on a training day but the last.
    """
    markets: list[DayMarket | None] = []
    for t, day in enumerate(days):
        spot = float(day.spot)
        if (chain := chains.get(day.date)) is not None:
            # Where spot is implied, the two preparations can take it from different expiries.
            tau = np.where(chain.days > 0, chain.days, np.inf) / DAYS_PER_YEAR
            carry = chain.carry + np.log(chain.spot / spot) / tau
            markets.append(replace(chain, spot=spot, carry=carry))
        elif len(day.m) > nodes or t >= training - 1:
            expiries, carry, rate = np.array(day.curves)
            markets.append(DaySurface(spot, expiries, carry, rate, day.days, day.m, day.vols))
        else:
            markets.append(None)
    return np.array(markets, object)


def adjustment(before: DayChain, after: DayChain, elapsed: int) -> float | None:
    """The factor by which the exchange restated the strikes overnight, as for a dividend.

    The old contracts then trade under new strikes, and their old strikes name new contracts.
    """
    later = after.place(before.days - elapsed)
    shared = np.flatnonzero(later >= 0)
    if not len(shared):
        return None
    e = shared[np.argmax(np.bincount(before.expiry, minlength=len(later))[shared])]
    old = np.unique(before.strike[before.expiry == e])
    listed = np.unique(after.strike[after.expiry == later[e]])
    # Restated strikes are odd numbers; a file that samples a grid by moneyness has round ones.
    step = np.gcd.reduce(np.round(old * 1e4).astype(np.int64)) / 1e4
    odd = listed[np.abs((listed / step + 0.5) % 1 - 0.5) > 1e-6]
    if len(old) < 5 or 2 * len(odd) < len(old) or not np.isin(old, listed).any():
        return None

    def matches(factor: float) -> Floats:
        at = np.searchsorted(listed, old * factor * (1 - _STRIKE_ROUNDING))
        ratios = listed[np.minimum(at, len(listed) - 1)] / old
        return np.asarray(ratios[np.abs(ratios / factor - 1) < _STRIKE_ROUNDING])

    best = max(map(matches, odd / old[len(old) // 2]), key=len)
    return float(np.median(best)) if len(best) >= _ADJUSTED_SHARE * len(old) else None
