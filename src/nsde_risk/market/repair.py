"""Find and repair the static arbitrage in a user's own table of quotes."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.chain import repair_chain
from nsde_risk.arbitrage.constraints import FAMILIES, TOLERANCE, count_violations
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.io.limits import check_strikes
from nsde_risk.io.quotes.reader import read_quotes, read_rows
from nsde_risk.io.quotes.schema import Quotes
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.prepare.chain_days import normalise_chains, priced_quotes
from nsde_risk.market.prepare.day import beyond_spreads, date_slices, overreach, too_large
from nsde_risk.market.prepare.findings import Findings, quality_table
from nsde_risk.market.prepare.forwards import Earlier
from nsde_risk.market.prepare.surface_days import normalise_surfaces
from nsde_risk.pricing.black import call_price, implied_total_vol, intrinsic
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

logger = logging.getLogger(__name__)

_NODE = ["date", "days", "k"]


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
    tally, cost, repaired, findings = np.zeros((2, len(FAMILIES) + 1), int), 0.0, [], []
    for normalised, found in _normalised(quotes):
        findings.append(found)
        if len(normalised):
            rows, counts, size = _repair(normalised, use_spreads)
            tally, cost = tally + counts, cost + size
            _check_size(rows, quotes.max_repair, found)
            repaired.append(rows)
    if not repaired:
        raise InputError("Nothing to repair: no row has a price, a strike and a spot or forward.")
    summary = pd.DataFrame(
        {"family": [*FAMILIES, "same_strike"], "constraints": tally[0], "violated": tally[1]}
    )
    frame = _annotate(read_rows(source, settings), pd.concat(repaired), quotes)
    quality = quality_table(quotes.quality, findings).replace({"action": {"dropped": "skipped"}})
    return RepairResult(frame, summary, cost, quality)


def _normalised(quotes: Quotes) -> list[tuple[pd.DataFrame, Findings]]:
    """Each underlying's chains and surfaces, both in the columns of normalised chains."""
    parts = []
    for name, chain in quotes.chains.groupby("underlying"):
        findings = Findings(str(name))
        rows = normalise_chains(priced_quotes(chain, findings), findings, Earlier())[0]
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


def _repair(quotes: pd.DataFrame, use_spreads: bool) -> tuple[pd.DataFrame, np.ndarray, float]:
    """The quotes with their repaired prices, the (2, 7) counts of the summary, and the cost.

    A strike has one price, led by its out-of-the-money side; its other quotes follow by parity.
    """
    node = quotes.groupby(_NODE).ngroup().to_numpy()
    leads = quotes.otm | ~quotes.otm.groupby(node).transform("any")
    nodes = quotes[leads].groupby(_NODE, as_index=False)[["call", "down", "up"]].median()
    days, k, given, down, up = (np.array(nodes[name], float) for name in nodes.columns[1:])
    calls, tally = given.copy(), np.zeros((2, len(FAMILIES) + 1), int)
    for i in date_slices(nodes.date.to_numpy()):
        check_strikes(len(k[i]))
        rows, violated = count_violations(days[i], k[i], given[i])
        tally[:, :-1] += rows, violated
        if violated.any():
            spreads = (down[i], up[i]) if use_spreads else None
            calls[i] = repair_chain(days[i], k[i], given[i], spreads)
            if count_violations(days[i], k[i], calls[i])[1].any():
                date = nodes.date.iloc[i.start]
                raise NumericalError(f"The repair of {date:%Y-%m-%d} left some arbitrage.")
    gap = given[node] - quotes.call
    room = quotes.up.where(gap > 0, quotes.down).fillna(0.0) * use_spreads
    # Two quotes that disagree are both off their median, but break one constraint.
    links = np.bincount(node) - 1
    off = np.bincount(node, gap.abs() > room + TOLERANCE)
    tally[:, -1] = links.sum(), np.minimum(off, links).sum()

    change = calls[node] - quotes.call
    change = change.where(change.abs() > 1e-13, 0.0)
    price = (quotes.price + change * quotes.forward * quotes.discount).clip(lower=0.0)
    excess = beyond_spreads(change.to_numpy(), (quotes.down.to_numpy(), quotes.up.to_numpy()))
    quotes = quotes.assign(repaired_price=price / quotes.price_unit, excess=excess, leads=leads)
    if "iv" in quotes:
        total = implied_total_vol(quotes.m, np.maximum(calls[node], intrinsic(quotes.m)))[0]
        vols = total / np.sqrt(quotes.days / DAYS_PER_YEAR)
        quotes["repaired_iv"] = quotes.iv.where(change == 0, vols)
    return quotes, tally, float(np.abs(calls - given).sum())


def _check_size(rows: pd.DataFrame, limit: float, findings: Findings) -> None:
    """Refuse a day that the repair rewrites, and warn of single quotes that it moves far."""
    far = rows[rows.excess > limit]
    for date, day in rows[rows.leads & rows.date.isin(far.date)].groupby("date"):
        if (size := overreach(day.excess.to_numpy())) > limit:
            where = f"{day.file.iloc[0]}, {findings.underlying} on {date:%Y-%m-%d}"
            raise InputError(f"{where}: {too_large(size, limit)}.")
    if len(far):
        detail = f"moved beyond the spread by over {limit:.1%} of the forward"
        findings.add_each(far.date, "large_repair", "repaired", detail)
        worst = far.iloc[far.excess.argmax()]
        logger.warning(
            "%s: the repair %s for %d quotes, most for %s, row %d (%.1f%%). Check them.",
            *(findings.underlying, detail, len(far), worst.file, worst.row, 100 * worst.excess),
        )


def _annotate(rows: pd.DataFrame, repaired: pd.DataFrame, quotes: Quotes) -> pd.DataFrame:
    """The user's rows with the repaired values beside them, replacing those of an earlier run."""
    place, added = ["file", "row"], repaired.filter(like="repaired_").columns
    repaired = repaired.set_index(place).sort_index(kind="stable")
    table = repaired[added]
    if quotes.surfaces.duplicated(place).any():
        named = repaired[["underlying", "days"]].assign(strike=repaired.k * repaired.forward)
        table = pd.concat([named.add_prefix("repaired_"), table], axis=1)
    elif (paired := quotes.chains.duplicated(place)).any():
        shared = table.index.get_level_values("file").isin(quotes.chains.file[paired])
        puts = shared & ~repaired.is_call.to_numpy(bool)
        named = table[puts].rename(columns=lambda name: name.replace("_", "_put_"))
        table = table[~puts].join(named, how="outer")
    rows = rows.drop(columns=table.columns, errors="ignore")
    return rows.join(table, how="left").reset_index(drop=True)
