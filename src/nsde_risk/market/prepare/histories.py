"""From parsed quotes to arbitrage-free histories on one lattice.

Each day is cleaned, normalised and repaired, moved to the lattice through its own implied-variance
surface, and repaired again. A test day's result depends on no later day, and a training day's
on no test day.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.io.pieces import PieceRunner
from nsde_risk.io.quotes.history import QuoteHistory
from nsde_risk.io.quotes.schema import Quotes
from nsde_risk.market.calendars import choose_calendar
from nsde_risk.market.events import Events
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.market import Market
from nsde_risk.market.prepare.bad_days import note_gaps, screen, without_stale
from nsde_risk.market.prepare.chain_pieces import repaired_chains
from nsde_risk.market.prepare.day import RepairedDay, large_repair_message, repair_day
from nsde_risk.market.prepare.day_markets import day_markets
from nsde_risk.market.prepare.findings import Findings, quality_table
from nsde_risk.market.prepare.lattice_choice import choose_lattice
from nsde_risk.market.prepare.listed_days import Chains
from nsde_risk.market.prepare.projection import history_on_lattice
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.market.prepare.surface_days import surface_days
from nsde_risk.numerics.arrays import Dates
from nsde_risk.pricing.lattice import Lattice

logger = logging.getLogger(__name__)

_DEFAULTS = PrepareSettings()
_MANY_GAPS = 0.02
"""The calendar is doubted if more than this share of the steps are longer than a trading day."""
_FEW_GAPS = 5
"""Up to this many such steps draw no warning, however short the history."""


@dataclass(frozen=True, eq=False)
class _RepairedUnderlying:
    """One underlying's usable days in order, before they are moved to the lattice."""

    days: list[RepairedDay]
    chains: Chains
    findings: Findings


def prepare_market(
    quotes: Quotes | QuoteHistory,
    test_start: np.datetime64 | None,
    settings: PrepareSettings = _DEFAULTS,
    work: PieceRunner | None = None,
    events: pd.DataFrame | None = None,
) -> Market:
    """Prepare every day, on the lattice of the days before ``test_start`` (None: of all days).

    Args:
        events: the calendar that ``read_events`` gives.
    """
    quotes = QuoteHistory.from_quotes(quotes)
    underlyings = _repair_underlyings(quotes, settings, work or PieceRunner())
    training = [
        [day for day in underlying.days if test_start is None or day.date < test_start]
        for underlying in underlyings
    ]
    if not any(training):
        first = min(underlying.days[0].date for underlying in underlyings).astype("datetime64[D]")
        raise InputError(
            f"There are no training days: the data begin on {first}, and dataset.test_start is "
            f"{test_start}. Set a later dataset.test_start."
        )
    lattice, moneyness = choose_lattice([days for days in training if days], settings)
    training_days = [len(days) for days in training]
    return _build_market(quotes, underlyings, training_days, lattice, moneyness, settings, events)


def project_market(
    quotes: Quotes | QuoteHistory,
    lattice: Lattice,
    settings: PrepareSettings = _DEFAULTS,
    work: PieceRunner | None = None,
) -> Market:
    """Prepare each day by itself, on a given lattice. ``moneyness`` is left empty.

    The days continue another history, so calendars and spikes are left to whoever joins the two.
    """
    quotes = QuoteHistory.from_quotes(quotes)
    underlyings = _repair_underlyings(quotes, settings, work or PieceRunner())
    training_days = [0] * len(underlyings)
    return _build_market(
        quotes, underlyings, training_days, lattice, moneyness=None, settings=settings
    )


def _repair_underlyings(
    quotes: QuoteHistory, settings: PrepareSettings, work: PieceRunner
) -> list[_RepairedUnderlying]:
    """Clean and repair the days of each underlying, in alphabetical order.

    An underlying may have surfaces on some days and chains on others. A day with both takes its
    surface.
    """
    surfaces = dict(list(quotes.surfaces.groupby("underlying")))
    chain_parts = defaultdict(list)
    for part in quotes.chains:
        chain_parts[part.underlying].append(part)
    if not surfaces and not chain_parts:
        raise InputError("The market data hold no quotes.")

    underlyings = []
    for name in sorted({*surfaces, *chain_parts}):
        findings = Findings(name)
        days: list[RepairedDay] = []
        chains: Chains = {}
        quoted_dates = np.zeros(0, "datetime64[D]")
        if name in surfaces:
            days = [repair_day(day) for day in surface_days(surfaces[name], settings, findings)]
            quoted_dates = np.asarray(surfaces[name].date.unique(), "datetime64[D]")
        if name in chain_parts:
            parts = chain_parts[name]
            style = quotes.style(name)
            _warn_if_american(name, style)
            listed, chains = repaired_chains(parts, quoted_dates, style, settings, findings, work)
            days = sorted(days + listed, key=lambda day: day.date)
            quoted_dates = np.concatenate([quoted_dates, *(part.dates for part in parts)])
        _log_zero_curves(findings)
        _note_empty_days(quoted_dates, days, findings)
        days = _usable_days(days, quotes.max_repair, settings, findings)
        underlyings.append(_RepairedUnderlying(days, chains, findings))
    return underlyings


def _warn_if_american(underlying: str, style: OptionStyle) -> None:
    if style.american:
        text = (
            "The options of %s are American%s, so early exercise is taken out of their "
            "volatilities and forwards. dataset.american=false turns that off."
        )
        logger.warning(text, underlying, " and on futures" if style.on_futures else "")


def _log_zero_curves(findings: Findings) -> None:
    for row in findings.rows:
        if row.is_zero_curve:
            curve = row.check.removeprefix("no_")
            logger.info("%s has %d %s: %s is zero.", row.underlying, row.size, row.detail, curve)


def _note_empty_days(quoted_dates: Dates, days: Sequence[RepairedDay], findings: Findings) -> None:
    """Record the quoted dates that gave no day, unless a finding says why already."""
    accounted_for = [day.date for day in days] + [row.date for row in findings.dropped_days]
    for date in np.setdiff1d(quoted_dates, np.array(accounted_for, "datetime64[D]")):
        findings.add(date, "empty_day", "day dropped", 1, "too few usable quotes")


def _usable_days(
    days: Sequence[RepairedDay], max_repair: float, settings: PrepareSettings, findings: Findings
) -> list[RepairedDay]:
    """Leave out the days that are stale, worthless after their repair, or misread."""
    usable = []
    for day in without_stale(days, settings, findings):
        if not len(day.m):
            findings.add(day.date, "empty_day", "day dropped", 1, "no time value after repair")
        elif day.overreach > max_repair:
            detail = large_repair_message(day.overreach, max_repair)
            findings.add(day.date, "large_repair", "day dropped", 1, detail)
        else:
            usable.append(day)

    name = findings.underlying
    misread = [row for row in findings.rows if row.check == "large_repair"]
    if not usable:
        causes = dict.fromkeys(row.detail for row in findings.rows if row.action == "dropped")
        text = misread[0].detail if misread else "; ".join(causes)
        raise InputError(f"No day of {name} has usable quotes: {text.rstrip('.')}.")
    if misread:
        date = misread[0].date.astype("datetime64[D]")
        detail = misread[0].detail.rstrip(".")
        logger.warning("%s: %d days are left out, first %s: %s.", name, len(misread), date, detail)
    return usable


def _build_market(
    quotes: QuoteHistory,
    underlyings: Sequence[_RepairedUnderlying],
    training_days: Sequence[int],
    lattice: Lattice,
    moneyness: pd.DataFrame | None,
    settings: PrepareSettings,
    events: pd.DataFrame | None = None,
) -> Market:
    """Turn the repaired days into histories on the lattice, and gather the account of them.

    Args:
        training_days: for each underlying, how many of its first days are for training.
        moneyness: the table of ``choose_lattice``. None means that the days continue another
            history, so they get no calendar and are not screened.
    """
    histories = {}
    arbitrage_tables = []
    for underlying, training in zip(underlyings, training_days, strict=True):
        findings = underlying.findings
        name = findings.underlying
        history, arbitrage = history_on_lattice(underlying.days, lattice, findings)
        markets = day_markets(underlying.days, underlying.chains, len(lattice), training)
        history = replace(history, markets=markets, events=Events.of(events, name))
        history = history.styled(quotes.style(name))
        if moneyness is not None:
            history = _screen_on_calendar(history, training, settings, findings)
        histories[name] = history
        arbitrage_tables.append(arbitrage)

        dropped = Counter(row.check for row in findings.dropped_days)
        causes = ", ".join(f"{count} {check}" for check, count in dropped.items()) or "none"
        logger.info("%s: %d days prepared; dropped: %s.", name, len(history), causes)

    if moneyness is None:
        moneyness = pd.DataFrame(columns=["days", "label", "q05", "q25", "q50", "q75", "q95"])
    return Market(
        lattice=lattice,
        histories=histories,
        quality=quality_table(quotes.quality, [underlying.findings for underlying in underlyings]),
        arbitrage=pd.concat(arbitrage_tables, ignore_index=True),
        moneyness=moneyness,
    )


def _screen_on_calendar(
    history: SurfaceHistory, training_days: int, settings: PrepareSettings, findings: Findings
) -> SurfaceHistory:
    """Put the days on a calendar, which only training days may choose, and screen them."""
    name = history.underlying
    calendar = choose_calendar(name, history.dates[:training_days], settings.calendar)
    logger.info("%s trades on the calendar %s.", name, calendar.name)
    history = replace(history, calendar=calendar, sessions=calendar.sessions(history.dates))
    history = screen(history, training_days, settings, findings)
    note_gaps(history, findings)

    gaps = int((history.trading_steps != 1).sum())
    if gaps > max(_MANY_GAPS * len(history), _FEW_GAPS):
        text = (
            "%s: on the calendar %s, %.0f%% of its steps are longer than a trading day, and do not "
            "count as daily moves. If the market was closed then, set dataset.calendar."
        )
        logger.warning(text, name, calendar.name, 100 * gaps / len(history))
    return history
