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
class _WarningKind:
    """The warnings that match ``pattern``, and what they mean in plain words.

    Attributes:
        meaning: empty if each such warning is shown in its own words.
        place: ``leading`` ones say that a figure may be plainly wrong, and stand above the figures.
            A ``note`` says what was done as a matter of course.
    """

    pattern: str
    meaning: str = ""
    place: Literal["leading", "warning", "note"] = "warning"


# The first that matches wins. A warning that matches none is shown in its own words.
_KINDS = (
    _WarningKind(
        r": the (book (prices|values|gives)|strike of|position is read as long)|Priced in the book",
        "The book's own figures contradict how it was read",
        place="leading",
    ),
    _WarningKind(
        r"have no multiplier", "Contract sizes are missing, and were taken as 1", place="leading"
    ),
    _WarningKind(
        r"There is no VaR or ES yet", "The history is too short for a VaR", place="leading"
    ),
    _WarningKind(r"There is no P&L since", "The P&L cannot be worked out", place="leading"),
    _WarningKind(r"^The date is \d", "The figures are not of the latest day", place="leading"),
    _WarningKind(
        r"are taken to have delivered", "Exercised options have left positions", place="leading"
    ),
    _WarningKind(r"has no market on \d", "Some prices are not today's own", place="leading"),
    _WarningKind(
        r"for an ordinary day, so", "The VaR leaves out a coming event or closure", place="leading"
    ),
    _WarningKind(
        r"gives its scenarios no dates",
        "The VaR may miss how the underlyings move together",
        place="leading",
    ),
    _WarningKind(
        r"no calendar lists|volatility collapsed|the next is due",
        "Earnings or other events seem to be missing from the calendar",
    ),
    _WarningKind(r"^events has no row", "The calendar of events covers nothing in the book"),
    _WarningKind(r"taken to deliver shares", "Expiring options are assumed to deliver shares"),
    _WarningKind(r"(totals|header|comment|units|note|cash)\b.* (is|are) skipped", place="note"),
    _WarningKind(
        r"these columns are not used|have expired and are settled|has only prices", place="note"
    ),
    _WarningKind(
        r"are American.*early exercise is taken out|previous is of today|other sections are",
        place="note",
    ),
    _WarningKind(r"filled from the proxy", "Much of a history is borrowed from another underlying"),
    _WarningKind(
        r"filled from proxies", "Small holes in histories are filled from other underlyings"
    ),
    _WarningKind(r"quotes are not believed", "Some quotes look wrong, and were replaced"),
    _WarningKind(
        r"Far outside the", "Some options lie far from any quote, so their prices are guesses"
    ),
    _WarningKind(r"history has nothing near", "History says little about how some options move"),
    _WarningKind(r"no basis risk", "Futures are taken to move exactly with spot"),
    _WarningKind(
        r"too few days of listed quotes", "Closely hedged options look safer than they are"
    ),
    _WarningKind(r"No price in the book", "Some positions have no price of the book's own"),
    _WarningKind(r"valued with zero", "Interest or dividends are missing from the prices"),
    _WarningKind(r"counts as (a|two) real moves?", "The history has jumps that are taken as real"),
    _WarningKind(
        r"left out as false|are left out|too few quotes", "Bad days are left out of the history"
    ),
    _WarningKind(r"arbitrage was repaired", "Some past days were changed, to be free of arbitrage"),
    _WarningKind(r"a split is not counted", "Splits were found in the history"),
    _WarningKind(r"today's market has", "Today's market data are incomplete"),
    _WarningKind(r"trading days between|longer than a trading day", "The history has gaps"),
    _WarningKind(r"is rough|are rough|Scenarios replay only", "The risk rests on few past days"),
    _WarningKind(
        r"trained on a synthetic|outside the range", "The model has not seen a market like this"
    ),
    _WarningKind(r"the limit covers no position", "Some limits apply to nothing in the book"),
    _WarningKind(
        r"neither as a breach|had other settings", "The previous day is not quite comparable"
    ),
    _WarningKind(r"standard multiplier|prices give a multiplier", "Contract sizes were assumed"),
    _WarningKind(r"adjusted root|another deliverable", "Some contracts have been adjusted"),
    _WarningKind(r"by their last trading day", "Some expiries are a day later than the book shows"),
    _WarningKind(r"only stopped at", "The hedge is far larger than the book", place="leading"),
    _WarningKind(r"the instrument is worth", "Some instruments cannot be traded"),
    _WarningKind(r"duplicate positions", "Some positions are listed twice"),
    _WarningKind(r"gives no currency|as in a quanto", "A currency was assumed"),
    _WarningKind(r"has no rate of|Check that rate", "Exchange rates are stale, or jump"),
)
_ROW_NUMBERS = re.compile(r"\brows? (\d+(?:(?:, | and )\d+)*)")


@dataclass(frozen=True)
class WarningGroup:
    """The warnings of one kind.

    Attributes:
        meaning: in plain words; empty for a warning that is shown in its own words.
        share: the part of the book's risk that lies in the positions concerned.
        texts: the warnings themselves, those that touch most risk first.
    """

    meaning: str
    share: float
    texts: list[str]


def grouped_warnings(risk: BookRisk) -> dict[str, list[WarningGroup]]:
    """Return the groups for each of ``leading``, ``warning`` and ``note``, by falling share."""
    texts_by_kind: dict[_WarningKind, list[str]] = defaultdict(list)
    for text in dict.fromkeys(risk.warnings):
        texts_by_kind[_kind(text)].append(text)

    position_shares = _position_shares(risk)
    groups: dict[str, list[WarningGroup]] = {"leading": [], "warning": [], "note": []}
    for kind, texts in texts_by_kind.items():
        concerned = {text: _concerned_positions(text, risk) for text in texts}
        text_shares = {text: position_shares[concerned[text]].sum() for text in texts}
        texts.sort(key=text_shares.__getitem__, reverse=True)
        concerned_by_any = np.any(list(concerned.values()), axis=0)
        share = float(position_shares[concerned_by_any].sum())
        groups[kind.place].append(WarningGroup(kind.meaning, share, texts))
    for in_one_place in groups.values():
        # Shares that differ only by rounding keep the order in which they were warned of.
        in_one_place.sort(key=lambda group: -round(group.share, 9))
    return groups


def _kind(text: str) -> _WarningKind:
    """Return a warning's kind. One that has no meaning in plain words is a kind of its own."""
    for kind in _KINDS:
        if re.search(kind.pattern, text):
            return kind if kind.meaning else _WarningKind(text, place=kind.place)
    return _WarningKind(text)


def _position_shares(risk: BookRisk) -> Floats:
    """Return each position's share of the gross ES, or without a VaR of the worst stress P&L."""
    if risk.no_var:
        sizes = risk.stress_positions["grid_pnl"].abs().to_numpy()
    else:
        sizes = risk.positions["es_contribution"].abs().to_numpy()
    if not sizes.any():
        return np.full(len(sizes), 1 / len(sizes))
    return np.asarray(sizes / sizes.sum())


def _concerned_positions(text: str, risk: BookRisk) -> Bools:
    """Mark the positions that a warning is about: by row, else by underlying, else all of them.

    A warning that cuts its list short, as in "and 12 more", is taken to be about them all.
    """
    positions = risk.positions
    if text in risk.doubted:
        return np.isin(np.arange(len(positions)), risk.doubted[text])
    if "the limit covers no position" in text:
        return np.zeros(len(positions), bool)
    files = [file for file in positions["file"].unique() if text.startswith(file)]
    row_match = _ROW_NUMBERS.search(text)
    if files and row_match and " more" not in text:
        rows = [int(number) for number in re.findall(r"\d+", row_match[1])]
        return np.asarray(positions["file"].isin(files) & positions["row"].isin(rows))
    names = _named_underlyings(text, risk.underlyings["underlying"])
    if not names or files or re.search(r" and [\d,]+ more", text):
        return np.ones(len(positions), bool)
    return np.asarray(positions["underlying"].isin(names))


def _named_underlyings(text: str, underlyings: pd.Series) -> list[str]:
    """Return the underlyings that a text names, other than as another's proxy."""
    text = re.sub(r"\b(from|proxy|moved with) (?!the proxy)[^\s,]+", "", text)
    words = {word.rstrip(".") for word in re.split(r"[\s,;:()]+", text)}
    return [name for name in underlyings if name in words or (" " in name and name in text)]
