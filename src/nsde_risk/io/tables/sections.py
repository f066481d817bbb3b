"""Statements: several tables, one below the other, in one file or sheet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

from nsde_risk.errors import InputError
from nsde_risk.io.tables.headers import Heading, Known, Wanted, titles_of
from nsde_risk.io.tables.text import keyword, quoted

_NUMBER = re.compile(r"[\s($€£¥+-]*\.?\d[\d.,\s)%]*")


@dataclass(frozen=True)
class Section:
    """Rows ``header`` to ``end`` (exclusive, counted from 0), under a title that may be empty."""

    title: str
    header: int
    end: int


def wanted_sections(
    rows: Sequence[Sequence[object]], wanted: Wanted, name: str
) -> tuple[list[Section], tuple[str, ...], list[str]]:
    """The sections that the caller wants, the file's titles, and a note on the other sections.

    There are no sections if the rows are one table, or if none is wanted.

    Raises:
        InputError: if every row names its section, and none of those is wanted.
    """
    if wanted.sections is None:
        return [], (), []
    found = _split(rows, wanted.known)
    if len(found) < 2:
        return [], (), []
    headings = [Heading(s.title, [str(cell) for cell in rows[s.header]]) for s in found]
    chosen = list(compress(found, wanted.sections(headings)))
    others = ", ".join(
        f"{quoted(s.title) if s.title else 'a table'} (row {s.header + 1})"
        for s in found
        if s not in chosen and any(_filled(row) for row in rows[s.header + 1 : s.end])
    )
    if chosen:
        notes = [f"other sections are skipped: {others}"] if others else []
        return chosen, titles_of(rows[: chosen[0].header]), notes
    if any(heading.is_tagged for heading in headings):
        raise InputError(f"{name} has no section of positions, only {others}.")
    return [], (), []


def _filled(row: Sequence[object]) -> list[str]:
    return [text for cell in row if (text := str(cell).strip())]


def _split(rows: Sequence[Sequence[object]], known: Known) -> list[Section]:
    starts: list[tuple[str, int, int]] = []  # title, its row, and the header's row
    above: list[list[str]] = [[], []]
    for n, row in enumerate(rows):
        texts = _filled(row)
        titled = len(above[1]) == 1
        if len(texts) > 2 and texts[1] == "Header":  # each row starts with its section's name
            starts.append((texts[0], n, n))
        elif _is_header(texts, known):
            starts.append((above[1][0], n - 1, n) if titled else ("", n, n))
        elif starts and titled and not above[0] and len(texts) == 2 < len(rows[starts[-1][2]]) - 2:
            # Pairs of a label and an amount, too narrow for the table above.
            starts.append((above[1][0], n - 1, n))
        above = [above[1], texts]
    ends = [top for _, top, _ in starts[1:]] + [len(rows)]
    return [Section(title, n, end) for (title, _, n), end in zip(starts, ends, strict=False)]


def _is_header(texts: list[str], known: Known) -> bool:
    if texts[1:2] == ["Data"] or any(map(_NUMBER.fullmatch, texts)):
        return False
    return len({keyword(text) for text in texts if known(text)}) >= 2
