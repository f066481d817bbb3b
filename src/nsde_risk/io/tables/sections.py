"""Statements: several tables, one below the other, in one file or sheet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

from nsde_risk.errors import InputError
from nsde_risk.io.tables.headers import (
    LEAST_KNOWN_NAMES,
    Known,
    SectionHeading,
    WantedColumns,
    titles_of,
)
from nsde_risk.io.tables.text import keyword, quoted

_NUMBER = re.compile(r"[\s($€£¥+-]*\.?\d[\d.,\s)%]*")


@dataclass(frozen=True)
class StatementSection:
    """The rows ``header`` to ``end`` (exclusive, from 0), under a title that may be empty."""

    title: str
    header: int
    end: int


def wanted_sections(
    rows: Sequence[Sequence[object]], wanted: WantedColumns, name: str
) -> tuple[list[StatementSection], tuple[str, ...], list[str]]:
    """Return the sections that the caller wants, the file's titles, and a note on the others.

    All three are empty if the rows are one table, or if no section is wanted.

    Raises:
        InputError: if every row names its section, and none of those is wanted.
    """
    if wanted.sections is None:
        return [], (), []
    sections = _find_sections(rows, wanted.known)
    if len(sections) < 2:
        return [], (), []
    headings = [SectionHeading(part.title, list(map(str, rows[part.header]))) for part in sections]
    chosen = list(compress(sections, wanted.sections(headings)))
    others = ", ".join(
        f"{quoted(part.title) if part.title else 'a table'} (row {part.header + 1})"
        for part in sections
        if part not in chosen and any(map(_filled, rows[part.header + 1 : part.end]))
    )
    if chosen:
        notes = [f"other sections are skipped: {others}"] if others else []
        return chosen, titles_of(rows[: chosen[0].header]), notes
    if any(heading.is_tagged for heading in headings):
        raise InputError(f"{name} has no section of positions, only {others}.")
    return [], (), []


def _filled(row: Sequence[object]) -> list[str]:
    return list(filter(None, (str(cell).strip() for cell in row)))


def _find_sections(rows: Sequence[Sequence[object]], known: Known) -> list[StatementSection]:
    """Return a section for each header. A lone cell right above a header is its title."""
    sections: list[StatementSection] = []

    def begin(title: str, top: int, header: int) -> None:
        if sections:
            sections[-1] = replace(sections[-1], end=top)
        sections.append(StatementSection(title, header, end=len(rows)))

    above: list[str] = []
    two_above: list[str] = []
    for place, row in enumerate(rows):
        texts = _filled(row)
        has_title = len(above) == 1
        # Pairs of a label and an amount, which are too narrow for the table above, begin one too.
        last_width = len(rows[sections[-1].header]) if sections else 0
        begins_pairs = not two_above and len(texts) == 2 and last_width > len(texts) + 2
        if len(texts) > 2 and texts[1] == "Header":  # each row starts with its section's name
            begin(texts[0], top=place, header=place)
        elif has_title and (begins_pairs or _is_header(texts, known)):
            begin(above[0], top=place - 1, header=place)
        elif _is_header(texts, known):
            begin("", top=place, header=place)
        two_above = above
        above = texts
    return sections


def _is_header(texts: list[str], known: Known) -> bool:
    if texts[1:2] == ["Data"] or any(map(_NUMBER.fullmatch, texts)):
        return False
    return len({keyword(text) for text in texts if known(text)}) >= LEAST_KNOWN_NAMES
