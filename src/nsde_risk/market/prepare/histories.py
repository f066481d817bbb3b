"""From parsed quotes to arbitrage-free histories on one lattice.

Each day is cleaned, normalised and repaired, moved to the lattice through its own implied-variance
surface, and repaired again. A test day's result depends on no later day, and a training day's
on no test day.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.constraints import TOLERANCE, lattice_constraints
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.errors import InputError
from nsde_risk.io.pieces import Work
from nsde_risk.io.quotes.history import QuoteHistory
from nsde_risk.io.quotes.schema import Quotes
from nsde_risk.market.calendars import choose_calendar
from nsde_risk.market.events import Events
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.market import Market
from nsde_risk.market.prepare.bad_days import note_gaps, screen, without_stale
from nsde_risk.market.prepare.chain_pieces import repaired_chains
from nsde_risk.market.prepare.day import RepairedDay, largest_change, repair_day, too_large
from nsde_risk.market.prepare.day_markets import day_markets
from nsde_risk.market.prepare.findings import Findings, quality_table
from nsde_risk.market.prepare.lattice_choice import EXPIRY_REACH, choose_lattice
from nsde_risk.market.prepare.listed_days import Chains
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.market.prepare.surface_days import surface_days
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.black import call_price, implied_total_vol, intrinsic
from nsde_risk.pricing.lattice import FAR_STRIKE, Lattice

logger = logging.getLogger(__name__)

_DEFAULTS = PrepareSettings()
_NOTABLE_REPAIR = 0.005
"""A repair that moves a volatility by this much goes into the quality table."""
_MANY_GAPS = 0.02

_Underlyings = list[tuple[list[RepairedDay], Findings, Chains]]


def prepare_market(
    quotes: Quotes | QuoteHistory,
    test_start: np.datetime64 | None,
    settings: PrepareSettings = _DEFAULTS,
    work: Work | None = None,
    events: pd.DataFrame | None = None,
) -> Market:
    """Prepare every day, on the lattice of the days before ``test_start`` (None: of all days).

    Args:
        events: the calendar that ``read_events`` gives.
    """
    quotes = QuoteHistory.holding(quotes)
    underlyings = _repaired_days(quotes, settings, work or Work())
    training = [
        [day for day in days if test_start is None or day.date < test_start]
        for days, *_ in underlyings
    ]
    if not any(training):
        first = min(days[0].date for days, *_ in underlyings).astype("datetime64[D]")
        raise InputError(
            f"There are no training days: the data begin on {first}, and dataset.test_start is "
            f"{test_start}. Set a later dataset.test_start."
        )
    lattice, moneyness = choose_lattice([days for days in training if days], settings)
    training_days = list(map(len, training))
    return _market(quotes, underlyings, training_days, lattice, moneyness, settings, events)


def project_market(
    quotes: Quotes | QuoteHistory,
    lattice: Lattice,
    settings: PrepareSettings = _DEFAULTS,
    work: Work | None = None,
) -> Market:
    """Prepare each day by itself, on a given lattice. ``moneyness`` is left empty.

    The days continue another history, so calendars and spikes are left to whoever joins the two.
    """
    quotes = QuoteHistory.holding(quotes)
    underlyings = _repaired_days(quotes, settings, work or Work())
    return _market(quotes, underlyings, [0] * len(underlyings), lattice, None, settings)


def _repaired_days(quotes: QuoteHistory, settings: PrepareSettings, work: Work) -> _Underlyings:
    surfaces, parts = dict(list(quotes.surfaces.groupby("underlying"))), defaultdict(list)
    for part in quotes.chains:
        parts[part.underlying].append(part)
    if not surfaces and not parts:
        raise InputError("The market data hold no quotes.")
    underlyings = []
    for name in sorted({*surfaces, *parts}):
        findings, days, chains = Findings(name), list[RepairedDay](), Chains()
        dates = np.zeros(0, "datetime64[D]")
        if (surface := surfaces.get(name)) is not None:
            days += map(repair_day, surface_days(surface, settings, findings))
            dates = np.asarray(surface.date.unique(), "datetime64[D]")
        if own := parts[name]:
            if (style := quotes.style(name)).american:
                logger.warning(
                    "The options of %s are American%s, so early exercise is taken out of their "
                    "volatilities and forwards. dataset.american=false turns that off.",
                    *(name, " and on futures" if style.on_futures else ""),
                )
            listed, chains = repaired_chains(own, dates, style, settings, findings, work)
            days = sorted(days + listed, key=lambda day: day.date)
            dates = np.concatenate([dates, *(part.dates for part in own)])
        for row in filter(lambda row: row.is_zero_curve, findings.rows):
            logger.info("%s has %d %s: %s is zero.", name, row.size, row.detail, row.check[3:])
        known = [day.date for day in days] + [row.date for row in findings.dropped_days]
        for date in np.setdiff1d(dates, np.array(known, "datetime64[D]")):
            findings.add(date, "empty_day", "day dropped", 1, "too few usable quotes")
        underlyings.append((_usable(days, quotes.max_repair, settings, findings), findings, chains))
    return underlyings


def _usable(
    days: Sequence[RepairedDay], max_repair: float, settings: PrepareSettings, findings: Findings
) -> list[RepairedDay]:
    """Without the days that are stale, worthless after their repair, or misread."""
    usable, name = [], findings.underlying
    for day in without_stale(days, settings, findings):
        if not len(day.m):
            findings.add(day.date, "empty_day", "day dropped", 1, "no time value after repair")
        elif day.overreach > max_repair:
            detail = too_large(day.overreach, max_repair)
            findings.add(day.date, "large_repair", "day dropped", 1, detail)
        else:
            usable.append(day)
    misread = [row for row in findings.rows if row.check == "large_repair"]
    if not usable:
        causes = {row.detail: None for row in findings.rows if row.action == "dropped"}
        text = misread[0].detail if misread else "; ".join(causes)
        raise InputError(f"No day of {name} has usable quotes: {text.rstrip('.')}.")
    if misread:
        first = misread[0].date.astype("datetime64[D]"), misread[0].detail.rstrip(".")
        logger.warning("%s: %d days are left out, first %s: %s.", name, len(misread), *first)
    return usable


def _market(
    quotes: QuoteHistory,
    underlyings: _Underlyings,
    training_days: Sequence[int],
    lattice: Lattice,
    moneyness: pd.DataFrame | None,
    settings: PrepareSettings,
    events: pd.DataFrame | None = None,
) -> Market:
    histories, tables = {}, []
    for (days, findings, chains), training in zip(underlyings, training_days, strict=True):
        history, arbitrage = _history(days, lattice, findings)
        history = replace(history, markets=day_markets(days, chains, len(lattice), training))
        history = history.styled(quotes.style(history.underlying))
        history = replace(history, events=Events.of(events, history.underlying))
        if moneyness is not None:
            history = _in_time(history, training, settings, findings)
        histories[history.underlying] = history
        tables.append(arbitrage)
        lost = Counter(row.check for row in findings.dropped_days)
        causes = ", ".join(f"{count} {check}" for check, count in lost.items()) or "none"
        logger.info("%s: %d days prepared; dropped: %s.", history.underlying, len(history), causes)
    quality = quality_table(quotes.quality, [findings for _, findings, _ in underlyings])
    if moneyness is None:
        moneyness = pd.DataFrame(columns=["days", "label", "q05", "q25", "q50", "q75", "q95"])
    return Market(lattice, histories, quality, pd.concat(tables, ignore_index=True), moneyness)


def _in_time(
    history: SurfaceHistory, training: int, settings: PrepareSettings, findings: Findings
) -> SurfaceHistory:
    """Put the days on a calendar, which only training days may choose, and screen them."""
    calendar = choose_calendar(history.underlying, history.dates[:training], settings.calendar)
    logger.info("%s trades on the calendar %s.", history.underlying, calendar.name)
    history = replace(history, calendar=calendar, sessions=calendar.sessions(history.dates))
    history = screen(history, training, settings, findings)
    note_gaps(history, findings)
    if (gaps := int((history.trading_steps != 1).sum())) > max(_MANY_GAPS * len(history), 5):
        logger.warning(
            "%s: on the calendar %s, %.0f%% of its steps are longer than a trading day, and do not "
            "count as daily moves. If the market was closed then, set dataset.calendar.",
            *(history.underlying, calendar.name, 100 * gaps / len(history)),
        )
    return history


def _lattice_vols(day: RepairedDay, lattice: Lattice, findings: Findings) -> Floats:
    """(N,) the day's volatilities at the nodes; those far outside its quotes are recorded."""
    if np.array_equal(day.days, lattice.days) and np.abs(day.m - lattice.m).max() < 1e-14:
        return day.vols
    nodes = (surface := day.surface()).lattice
    far = nodes.beyond_strikes(lattice.tau, lattice.m, FAR_STRIKE)
    far |= nodes.beyond_expiries(lattice.tau, EXPIRY_REACH)
    if far.any():
        detail = "nodes far outside the day's expiries or strikes"
        findings.add(day.date, "outside_quotes", "extrapolated", far.sum(), detail)
    return surface.volatility(lattice.tau, lattice.m)[:, 0]


def _lattice_curves(day: RepairedDay, expiries: Floats) -> list[Floats]:
    """Carry and rate at these days: ln F and ln D are linear between quoted expiries."""
    quoted = day.curves[0]
    within = np.minimum(np.maximum(expiries, quoted[0]), quoted[-1])
    return [np.interp(within, quoted, curve * quoted) / within for curve in day.curves[1:]]


def _history(
    days: Sequence[RepairedDay], lattice: Lattice, findings: Findings
) -> tuple[SurfaceHistory, pd.DataFrame]:
    """Move the days to the lattice and repair them there; also their rows of ``arbitrage``."""
    constraints, root = lattice_constraints(lattice), np.sqrt(lattice.tau)
    vols = np.array([_lattice_vols(day, lattice, findings) for day in days])
    moved = call_price(lattice.m, vols * root)
    prices, violated = moved.copy(), np.zeros(len(days), int)
    for t in np.flatnonzero(repair_surfaces(constraints, prices.T)):
        violated[t] = (constraints.matrix @ moved[t] < constraints.bound - TOLERANCE).sum()
    prices = np.maximum(prices, intrinsic(lattice.m))
    changed = prices != moved
    node = np.nonzero(changed)[1]
    before = vols.copy()
    vols[changed] = implied_total_vol(lattice.m[node], prices[changed])[0] / root[node]
    for day, old, new in zip(days, before, vols, strict=True):
        change = max(day.vol_change, largest_change(lattice.m, lattice.tau, old, new))
        if change >= _NOTABLE_REPAIR:
            detail = f"a volatility moved by {100 * change:.1f} points"
            findings.add(day.date, "arbitrage", "repaired", 1, detail)

    dates = np.array([day.date for day in days], "datetime64[D]")
    spot = np.array([day.spot for day in days], float)
    expiries = np.unique(lattice.days)
    carry, rate = np.stack([_lattice_curves(day, expiries) for day in days], axis=1)
    history = SurfaceHistory(findings.underlying, lattice, dates, spot, prices, vols, carry, rate)

    columns = ["constraints", "violated", "cost"]
    counts = (len(constraints), violated, np.abs(prices - moved).sum(axis=1))
    steps = {
        "quotes": pd.DataFrame([day.arbitrage for day in days], columns=columns),
        "lattice": pd.DataFrame(dict(zip(columns, counts, strict=True))),
    }
    table = pd.concat(
        frame.assign(date=dates.astype("datetime64[s]"), underlying=findings.underlying, step=step)
        for step, frame in steps.items()
    )
    return history, table[["date", "underlying", "step", *columns]]
