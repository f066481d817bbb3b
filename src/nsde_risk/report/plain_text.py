"""Tables as plain text that is narrow enough for half a screen."""

import textwrap
from collections.abc import Iterator, Sequence

from nsde_risk.report.cells import TextTable

WIDTH = 68
_GAP = "  "
_HEADING_WIDTH = 8


def text_tables(heading: str, tables: Sequence[TextTable]) -> str:
    """Return the heading, each table under its title, and then their notes.

    The heading takes one line and the notes come last, so that two such texts stay in step.
    """
    parts = [heading[:WIDTH]]
    for table in tables:
        parts.append(textwrap.fill(table.title, WIDTH))
        parts += _blocks(table)
    notes = dict.fromkeys(table.note for table in tables)
    parts += [textwrap.fill(note, WIDTH) for note in notes]
    return "\n\n".join(parts) + "\n"


def _blocks(table: TextTable) -> Iterator[str]:
    """Cut a table into blocks of as many columns as fit, each led by those that name the rows."""
    columns = _columns(table)
    # The rows are named by the columns up to the first that is not numeric.
    labels = columns[: table.numeric.index(False) + 1]
    block = list(labels)
    for column in columns[len(labels) :]:
        first_line = _GAP.join(lines[0] for lines in [*block, column])
        if len(first_line) > WIDTH and len(block) > len(labels):
            yield _side_by_side(block)
            block = list(labels)
        block.append(column)
    yield _side_by_side(block)


def _columns(table: TextTable) -> list[list[str]]:
    """Return the lines of each column, all of one width: its heading, a rule, and its cells."""
    headings = [_heading_lines(heading) for heading in table.headings]
    height = max(map(len, headings))
    columns = []
    for number, heading in enumerate(headings):
        cells = [row[number] for row in table.rows]
        width = max(map(len, heading + cells))
        padding = [""] * (height - len(heading))
        lines = [*padding, *heading, "-" * width, *cells]
        align = str.rjust if table.numeric[number] else str.ljust
        columns.append([align(line, width) for line in lines])
    return columns


def _heading_lines(heading: str) -> list[str]:
    """Break a heading into short lines. An engine's name may break after an underscore."""
    words = heading.replace("_", "_ ")
    lines = textwrap.wrap(words, _HEADING_WIDTH, break_long_words=False, break_on_hyphens=False)
    return [line.replace("_ ", "_") for line in lines]


def _side_by_side(columns: Sequence[Sequence[str]]) -> str:
    return "\n".join(_GAP.join(cells).rstrip() for cells in zip(*columns, strict=True))
