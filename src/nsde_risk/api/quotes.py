"""Tables of quotes: make one up, or take the arbitrage out of one."""

from collections.abc import Sequence

import pandas as pd

from nsde_risk.api.arguments import Keys, names_checked
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.repair import RepairResult, repair_quotes
from nsde_risk.market.synthetic import (
    SMALL,
    ChainSettings,
    SyntheticSettings,
    synthetic_events,
    synthetic_quotes,
)
from nsde_risk.validation import with_keys


@names_checked
def synthetic_market(
    *,
    small: bool = False,
    chains: bool = False,
    start: str | None = None,
    end: str | None = None,
    underlyings: Sequence[str] | None = None,
    days: Sequence[int] | None = None,
    deltas: Sequence[float] | None = None,
    seed: int | None = None,
    strike_step: float | None = None,
    tick: float | None = None,
    faults: float | None = None,
    earnings: bool | None = None,
    closures: bool | None = None,
) -> pd.DataFrame:
    """Make up quotes from a known law, by default the surfaces of the data set ``synthetic``.

    Args:
        small, chains: give ``synthetic_small``, or the calls and puts of ``synthetic_chains``.
            Each has its own defaults for the other arguments.
        start, end: the first and last date, as YYYY-MM-DD.
        underlyings: any of SYN1 to SYN99.
        days, deltas: calendar days to each expiry, and the call deltas quoted at each.
        strike_step, tick: the spacing of a chain's strikes and prices, in index points.
        faults: the share of a chain's quotes that are spoilt, as real ones are.
        earnings: give each index news every quarter. The result's ``attrs["events"]`` then holds
            the columns of its calendar, from which ``pandas.DataFrame`` makes ``events``.
        closures: close the market for a week each October, and let closed days add variance.

    Returns:
        A row for each date, underlying, expiry and delta or strike.

    Example:
        >>> import nsde_risk as nr
        >>> week = nr.synthetic_market(start="2019-01-07", end="2019-01-11")
        >>> week.groupby("underlying")["date"].nunique().to_dict()
        {'SYN1': 5, 'SYN2': 5}
    """
    arguments = {
        "start": start,
        "end": end,
        "underlyings": underlyings,
        "days": days,
        "deltas": deltas,
        "seed": seed,
        "strike_step": strike_step,
        "tick": tick,
        "faults": faults,
        "earnings": earnings,
        "closures": closures,
    }
    overrides = {key: value for key, value in arguments.items() if value is not None}
    defaults = SMALL if small else SyntheticSettings()
    if chains:
        defaults = ChainSettings()
    (settings,) = with_keys([defaults], overrides, "dataset")
    quotes = synthetic_quotes(settings)
    quotes.attrs["synthetic"] = True
    events = synthetic_events(settings)
    if events is not None:
        calendar = events[["date", "underlying"]].astype(str).assign(time="after_close")
        quotes.attrs["events"] = calendar.to_dict("list")
    return quotes


def repair(quotes: Source, *, use_spreads: bool = True, dataset: Keys = None) -> RepairResult:
    """Make each day of surfaces or chains arbitrage-free, with the least change.

    It finds the e of least ``sum |e|`` with ``A (c + e) >= b``, where c are the day's normalised
    calls and the rows of A rule out static arbitrage (the paper's section 2.2 and appendix A).

    Args:
        use_spreads: prefer changes that stay between bid and ask.
        dataset: ``dataset.*`` keys for reading, such as ``{"columns": {"iv": "Sigma"}}``.

    Example:
        >>> import nsde_risk as nr
        >>> import pandas as pd
        >>> calls = pd.DataFrame({"strike": [95, 100, 105], "price": [6.0, 4.0, 1.0]}).assign(
        ...     date="2024-01-02", expiry="2024-02-16", type="call", spot=100, forward=100, rate=0
        ... )
        >>> nr.repair(calls).frame["repaired_price"].round(6).tolist()  # the butterfly cost -1
        [6.0, 3.5, 1.0]
    """
    (settings,) = with_keys([ReadSettings()], dataset, "dataset")
    return repair_quotes(quotes, settings, use_spreads=use_spreads)
