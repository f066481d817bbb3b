"""Find and repair the static arbitrage in a user's own table of quotes."""

import logging
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.chain import repair_chain
from nsde_risk.arbitrage.constraints import count_violations
from nsde_risk.arbitrage.rows import FAMILIES, TOLERANCE
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.io.limits import check_strikes
from nsde_risk.io.quotes.reader import read_quotes, read_rows
from nsde_risk.io.quotes.schema import Quotes
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.prepare.chain_days import normalise_chains, priced_quotes
from nsde_risk.market.prepare.day import (
    beyond_spreads,
    date_slices,
    large_repair_message,
    overreach,
)
from nsde_risk.market.prepare.findings import Findings, quality_table
from nsde_risk.market.prepare.forwards import EarlierCurves
from nsde_risk.market.prepare.surface_days import normalise_surfaces
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.black import call_price, implied_total_vol, intrinsic
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

logger = logging.getLogger(__name__)

_STRIKE = ["date", "days", "k"]
"""The columns that name one strike of one expiry on one day. ``k`` is K / F."""
_FAMILIES = [*FAMILIES, "same_strike"]
_NO_CHANGE = 1e-13
"""A smaller change of a normalised price is rounding, and leaves the quote exactly as it was."""


@dataclass(frozen=True, eq=False)
class RepairResult:
    """The repaired table, and what was wrong with it.

    Attributes:
        frame: the input's rows and columns, and ``repaired_price`` in the units of its prices;
            NaN where a row has no usable quote. A surface gets the price of the call, and
            ``repaired_iv`` as a fraction, as does a chain in volatilities. Where a row holds a
            call and a put, ``repaired_price`` is the call's and ``repaired_put_price`` the put's.
            A row that holds a whole surface is repeated for each quote, which
            ``repaired_underlying``, ``_days`` and ``_strike`` name.
        summary: ``family, constraints, violated``, before the repair and over all days. The last
            family, ``same_strike``, is put-call parity and the agreement of repeated quotes.
        cost: the l1 size of the repair in normalised calls, counting each strike once.
        quality: the rows that were skipped and the values that were filled in.
    """

    frame: pd.DataFrame
    summary: pd.DataFrame
    cost: float
    quality: pd.DataFrame


@dataclass
class _RepairTotals:
    """The sums over all that has been repaired so far. The arrays follow ``_FAMILIES``."""

    constraints: Ints = field(default_factory=lambda: np.zeros(len(_FAMILIES), int))
    violated: Ints = field(default_factory=lambda: np.zeros(len(_FAMILIES), int))
    cost: float = 0.0


def repair_quotes(
    source: Source,
    settings: ReadSettings | None = None,
    *,
    use_spreads: bool = True,
) -> RepairResult:
    """Make each day of each underlying arbitrage-free, with the least change.

    Args:
        use_spreads: where there are bids and asks, prefer changes that stay between them.
            Otherwise the change is the least in the l1 norm.
    """
    quotes = read_quotes(source, settings, dated=False)
    if quotes.american:
        logger.warning(
            "American options are treated as European, so early exercise is repaired away."
        )
    totals = _RepairTotals()
    repaired = []
    all_findings = []
    for normalised, findings in _normalised_tables(quotes):
        all_findings.append(findings)
        if len(normalised):
            rows = _repair_table(normalised, use_spreads, totals)
            _check_size(rows, quotes.max_repair, findings)
            repaired.append(rows)
    if not repaired:
        raise InputError("Nothing to repair: no row has a price, a strike and a spot or forward.")
    summary = pd.DataFrame(
        {"family": _FAMILIES, "constraints": totals.constraints, "violated": totals.violated}
    )
    frame = _annotate(read_rows(source, settings), pd.concat(repaired), quotes)
    quality = quality_table(quotes.quality, all_findings)
    quality = quality.replace({"action": {"dropped": "skipped"}})
    return RepairResult(frame, summary, totals.cost, quality)


def _normalised_tables(quotes: Quotes) -> list[tuple[pd.DataFrame, Findings]]:
    """Return each underlying's chains and surfaces, both in the columns of ``normalise_chains``."""
    parts = []
    for name, chain in quotes.chains.groupby("underlying"):
        findings = Findings(str(name))
        rows = normalise_chains(priced_quotes(chain, findings), findings, EarlierCurves())[0]
        if rows.given_iv.notna().any():
            rows = rows.assign(iv=rows.given_iv, m=np.log(rows.k))
        parts.append((rows, findings))
    for name, surface in quotes.surfaces.groupby("underlying"):
        findings = Findings(str(name))
        rows = normalise_surfaces(surface, findings)[0]
        call = call_price(rows.m, rows.iv * np.sqrt(rows.days / DAYS_PER_YEAR))
        price = call * rows.forward * rows.discount
        rows = rows.assign(k=np.exp(rows.m), call=call, price=price, down=np.nan, up=np.nan)
        parts.append((rows.assign(is_call=True, otm=True, price_unit=1.0), findings))
    return parts


def _repair_table(quotes: pd.DataFrame, use_spreads: bool, totals: _RepairTotals) -> pd.DataFrame:
    """Repair one underlying's normalised quotes, and add its counts and cost to ``totals``.

    A strike has one price, led by its out-of-the-money side; its other quotes follow by parity.

    Returns:
        The quotes with the columns of ``_with_repaired_prices``, and with ``leads``, which marks
        those that gave their strike its price.
    """
    strike_of_quote = quotes.groupby(_STRIKE).ngroup().to_numpy()
    leads = quotes.otm | ~quotes.otm.groupby(strike_of_quote).transform("any")
    strikes = quotes[leads].groupby(_STRIKE, as_index=False)[["call", "down", "up"]].median()
    quoted_calls = np.array(strikes.call, float)
    repaired_calls = _repair_strikes(strikes, use_spreads, totals)
    totals.cost += float(np.abs(repaired_calls - quoted_calls).sum())

    gap = quoted_calls[strike_of_quote] - quotes.call
    room = quotes.up.where(gap > 0, quotes.down).fillna(0.0) if use_spreads else 0.0
    # Two quotes that disagree are both off their median, but break one constraint.
    constraints = np.bincount(strike_of_quote) - 1
    disagreeing = np.bincount(strike_of_quote, weights=gap.abs() > room + TOLERANCE)
    totals.constraints[-1] += constraints.sum()
    totals.violated[-1] += int(np.minimum(disagreeing, constraints).sum())

    return _with_repaired_prices(quotes.assign(leads=leads), repaired_calls[strike_of_quote])


def _repair_strikes(strikes: pd.DataFrame, use_spreads: bool, totals: _RepairTotals) -> Floats:
    """Return each strike's repaired call, day by day, and add the days' counts to ``totals``."""
    days, k, quoted, down, up = (
        np.array(strikes[name], float) for name in ("days", "k", "call", "down", "up")
    )
    repaired = quoted.copy()
    for day in date_slices(strikes.date.to_numpy()):
        check_strikes(len(k[day]))
        constraints, violated = count_violations(days[day], k[day], quoted[day])
        totals.constraints[:-1] += constraints
        totals.violated[:-1] += violated
        if not violated.any():
            continue
        spreads = (down[day], up[day]) if use_spreads else None
        repaired[day] = repair_chain(days[day], k[day], quoted[day], spreads)
        _, still_violated = count_violations(days[day], k[day], repaired[day])
        if still_violated.any():
            date = strikes.date.iloc[day.start]
            raise NumericalError(f"The repair of {date:%Y-%m-%d} left some arbitrage.")
    return repaired


def _with_repaired_prices(quotes: pd.DataFrame, calls: Floats) -> pd.DataFrame:
    """Turn the quotes' (n,) repaired normalised calls back into the user's terms.

    This adds ``repaired_price``, ``repaired_iv`` if volatilities were quoted, and ``excess``: how
    far the repair went beyond the bid or the ask, as a share of the discounted forward.
    """
    change = calls - quotes.call
    change = change.where(change.abs() > _NO_CHANGE, 0.0)
    price = (quotes.price + change * quotes.forward * quotes.discount).clip(lower=0.0)
    excess = beyond_spreads(change.to_numpy(), (quotes.down.to_numpy(), quotes.up.to_numpy()))
    quotes = quotes.assign(repaired_price=price / quotes.price_unit, excess=excess)
    if "iv" in quotes:
        total_vol = implied_total_vol(quotes.m, np.maximum(calls, intrinsic(quotes.m)))[0]
        vols = total_vol / np.sqrt(quotes.days / DAYS_PER_YEAR)
        quotes["repaired_iv"] = quotes.iv.where(change == 0, vols)
    return quotes


def _check_size(rows: pd.DataFrame, limit: float, findings: Findings) -> None:
    """Refuse a day that the repair rewrites, and warn of single quotes that it moves far."""
    far = rows[rows.excess > limit]
    for date, day in rows[rows.leads & rows.date.isin(far.date)].groupby("date"):
        size = overreach(day.excess.to_numpy())
        if size > limit:
            where = f"{day.file.iloc[0]}, {findings.underlying} on {date:%Y-%m-%d}"
            raise InputError(f"{where}: {large_repair_message(size, limit)}.")
    if len(far):
        detail = f"moved beyond the spread by over {limit:.1%} of the forward"
        findings.add_each(far.date, "large_repair", "repaired", detail)
        worst = far.iloc[far.excess.argmax()]
        logger.warning(
            "%s: the repair %s for %d quotes, most for %s, row %d (%.1f%%). Check them.",
            findings.underlying,
            detail,
            len(far),
            worst.file,
            worst.row,
            100 * worst.excess,
        )


def _annotate(rows: pd.DataFrame, repaired: pd.DataFrame, quotes: Quotes) -> pd.DataFrame:
    """Put the repaired values beside the user's rows, in place of any from an earlier repair."""
    origin = ["file", "row"]
    repaired = repaired.set_index(origin).sort_index(kind="stable")
    added = repaired.filter(like="repaired_")
    shares_row = quotes.chains.duplicated(origin)
    if quotes.surfaces.duplicated(origin).any():
        # A row holds a whole surface. It is repeated for each quote, which must then be named.
        names = repaired[["underlying", "days"]].assign(strike=repaired.k * repaired.forward)
        added = pd.concat([names.add_prefix("repaired_"), added], axis=1)
    elif shares_row.any():
        # A row holds a call and a put, so the put gets columns of its own.
        in_paired_file = added.index.get_level_values("file").isin(quotes.chains.file[shares_row])
        is_paired_put = in_paired_file & ~repaired.is_call.to_numpy(bool)
        puts = added[is_paired_put].rename(columns=lambda name: name.replace("_", "_put_"))
        added = added[~is_paired_put].join(puts, how="outer")
    rows = rows.drop(columns=added.columns, errors="ignore")
    return rows.join(added, how="left").reset_index(drop=True)
