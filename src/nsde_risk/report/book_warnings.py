"""A book's warnings for someone who must decide what to read: in groups, and by what they touch."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.risk.books.result import BookRisk


@dataclass(frozen=True)
class _Kind:
    """The warnings that match ``pattern``, and what they mean in plain words.

    Attributes:
        place: ``leading`` ones say that a figure may be plainly wrong, and stand above the figures.
            A ``note`` says what was done as a matter of course.
    """

    pattern: str
    meaning: str
    place: Literal["leading", "warning", "note"] = "warning"


# The first that matches wins. A warning that matches none is shown in its own words.
_KINDS = (
    _Kind(
        r": the (book (prices|values|gives)|strike of|position is read as long)|Priced in the book",
        "The book's own figures contradict how it was read",
        "leading",
    ),
    _Kind(r"have no multiplier", "Contract sizes are missing, and were taken as 1", "leading"),
    _Kind(r"There is no VaR or ES yet", "The history is too short for a VaR", "leading"),
    _Kind(r"There is no P&L since", "The P&L cannot be worked out", "leading"),
    _Kind(r"^The date is \d", "The figures are not of the latest day", "leading"),
    _Kind(r"are taken to have delivered", "Exercised options have left positions", "leading"),
    _Kind(r"has no market on \d", "Some prices are not today's own", "leading"),
    _Kind(r"for an ordinary day, so", "The VaR leaves out a coming event or closure", "leading"),
    _Kind(
        r"no calendar lists|volatility collapsed|the next is due",
        "Earnings or other events seem to be missing from the calendar",
    ),
    _Kind(r"^events has no row", "The calendar of events covers nothing in the book"),
    _Kind(r"taken to deliver shares", "Expiring options are assumed to deliver shares"),
    _Kind(r"(totals|header|comment|units|note|cash)\b.* (is|are) skipped", "", "note"),
    _Kind(r"these columns are not used|have expired and are settled|has only prices", "", "note"),
    _Kind(
        r"are American.*early exercise is taken out|previous is of today|other sections are",
        "",
        "note",
    ),
    _Kind(r"filled from the proxy", "Much of a history is borrowed from another underlying"),
    _Kind(r"filled from proxies", "Small holes in histories are filled from other underlyings"),
    _Kind(r"quotes are not believed", "Some quotes look wrong, and were replaced"),
    _Kind(r"Far outside the", "Some options lie far from any quote, so their prices are guesses"),
    _Kind(r"history has nothing near", "History says little about how some options move"),
    _Kind(r"no basis risk", "Futures are taken to move exactly with spot"),
    _Kind(r"too few days of listed quotes", "Closely hedged options look safer than they are"),
    _Kind(r"No price in the book", "Some positions have no price of the book's own"),
    _Kind(r"valued with zero", "Interest or dividends are missing from the prices"),
    _Kind(r"counts as (a|two) real moves?", "The history has jumps that are taken as real"),
    _Kind(r"left out as false|are left out|too few quotes", "Bad days are left out of the history"),
    _Kind(r"arbitrage was repaired", "Some past days were changed, to be free of arbitrage"),
    _Kind(r"a split is not counted", "Splits were found in the history"),
    _Kind(r"today's market has", "Today's market data are incomplete"),
    _Kind(r"trading days between|longer than a trading day", "The history has gaps"),
    _Kind(r"is rough|are rough|Scenarios replay only", "The risk rests on few past days"),
    _Kind(r"trained on a synthetic|outside the range", "The model has not seen a market like this"),
    _Kind(r"the limit covers no position", "Some limits apply to nothing in the book"),
    _Kind(r"neither as a breach|had other settings", "The previous day is not quite comparable"),
    _Kind(r"standard multiplier|prices give a multiplier", "Contract sizes were assumed"),
    _Kind(r"adjusted root|another deliverable", "Some contracts have been adjusted"),
    _Kind(r"by their last trading day", "Some expiries are a day later than the book shows"),
    _Kind(r"only stopped at", "The hedge is far larger than the book", "leading"),
    _Kind(r"the instrument is worth", "Some instruments cannot be traded"),
    _Kind(r"duplicate positions", "Some positions are listed twice"),
    _Kind(r"gives no currency|as in a quanto", "A currency was assumed"),
    _Kind(r"has no rate of|Check that rate", "Exchange rates are stale, or jump"),
)
_ROWS = re.compile(r"\brows? (\d+(?:(?:, | and )\d+)*)")


@dataclass(frozen=True)
class WarningGroup:
    """Warnings of one kind.

    Attributes:
        meaning: in plain words; empty for a warning that stands in its own.
        share: of the book's risk that lies in the positions concerned.
        texts: the warnings themselves, those that touch most risk first.
    """

    meaning: str
    share: float
    texts: list[str]


def grouped_warnings(risk: BookRisk) -> dict[str, list[WarningGroup]]:
    """The groups for each of ``leading``, ``warning`` and ``note``, by falling share."""
    shares = _risk_shares(risk)
    touched: dict[_Kind, dict[str, Bools]] = defaultdict(dict)
    for text in risk.warnings:
        kind = next((kind for kind in _KINDS if re.search(kind.pattern, text)), _Kind(text, ""))
        touched[kind if kind.meaning else _Kind(text, "", kind.place)][text] = _touched(text, risk)

    groups: dict[str, list[WarningGroup]] = {"leading": [], "warning": [], "note": []}
    for kind, by_text in touched.items():
        own_shares = {text: shares[positions].sum() for text, positions in by_text.items()}
        texts = sorted(by_text, key=own_shares.__getitem__, reverse=True)
        share = float(shares[np.any(list(by_text.values()), axis=0)].sum())
        groups[kind.place].append(WarningGroup(kind.meaning, share, texts))
    for each in groups.values():
        each.sort(key=lambda group: -round(group.share, 9))
    return groups


def _risk_shares(risk: BookRisk) -> Floats:
    """(n,) each position's share of the gross ES, or without one of the worst stress loss."""
    amounts = (
        risk.stress_positions["grid_pnl"] if risk.no_var else risk.positions["es_contribution"]
    )
    sizes = amounts.abs().to_numpy()
    return np.asarray(sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes)))


def _touched(text: str, risk: BookRisk) -> Bools:
    """(n,) the positions that a warning is about: by row, else by underlying, else all."""
    positions = risk.positions
    if text in risk.doubted:
        return np.isin(np.arange(len(positions)), risk.doubted[text])
    if "the limit covers no position" in text:
        return np.zeros(len(positions), bool)
    files = [file for file in positions["file"].unique() if text.startswith(file)]
    rows = _ROWS.search(text)
    if files and rows and " more" not in text:
        numbers = [int(number) for number in re.findall(r"\d+", rows[1])]
        return np.asarray(positions["file"].isin(files) & positions["row"].isin(numbers))
    names = _named(text, risk.underlyings["underlying"])
    if not names or files or re.search(r" and [\d,]+ more", text):
        return np.ones(len(positions), bool)
    return np.asarray(positions["underlying"].isin(names))


def _named(text: str, underlyings: pd.Series) -> list[str]:
    """The underlyings that a text names, other than as another's proxy."""
    text = re.sub(r"\b(from|proxy|moved with) (?!the proxy)[^\s,]+", "", text)
    words = {word.rstrip(".") for word in re.split(r"[\s,;:()]+", text)}
    return [name for name in underlyings if name in words or (" " in name and name in text)]
