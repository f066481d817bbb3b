"""Tables as LaTeX floats, with caption and label, that a paper can include as they are."""

import re
import textwrap
from collections.abc import Iterable

from nsde_risk.report.cells import TextTable

_PREAMBLE = "% Needs \\usepackage{booktabs}. With graphicx, a table that is too wide is shrunk.\n"
_MOST_ROWS = 36
"""A longer table goes on in another float, since a float cannot break across pages."""
_HEADING_WIDTH = 8
_LAST_LATIN_LETTER = "\xff"
_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": "$<$",
    ">": "$>$",
    "±": r"$\pm$",
    # After the end of a row, LaTeX would take these for that command's arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def latex_tables(tables: Iterable[TextTable], label: str, synthetic: bool) -> str:
    """Return a float for each table, labelled ``tab:<label>``, ``tab:<label>-2`` and so on.

    A note that several tables share is given only in the first one's caption.
    """
    label = "tab:" + re.sub(r"[^A-Za-z0-9]+", "-", label).strip("-")
    floats: list[str] = []
    printed_notes = set()
    for table in tables:
        for first in range(0, len(table.rows), _MOST_ROWS):
            sentences = [f"{table.title}{', continued' if first else ''}."]
            if synthetic:
                sentences.append("Synthetic data.")
            if table.note not in printed_notes:
                sentences.append(table.note)
                printed_notes.add(table.note)
            float_label = f"{label}-{len(floats) + 1}" if floats else label
            caption = " ".join(sentences).strip()
            floats.append(_table_float(table, first, caption, float_label))
    return _PREAMBLE + "\n".join(floats)


def escape(text: str) -> str:
    """Return text that pdfLaTeX prints as it is. A letter that it lacks becomes its code point."""
    parts = []
    for character in text:
        if character in _ESCAPES:
            parts.append(_ESCAPES[character])
        elif character.isspace():
            parts.append(" ")
        elif character.isprintable() and (character.isascii() or _is_accented(character)):
            parts.append(character)
        else:
            parts.append(f"(U+{ord(character):04X})")
    return "".join(parts)


def _is_accented(character: str) -> bool:
    """Tell whether it is one of the Western European letters that LaTeX's default fonts can set."""
    return "À" <= character <= _LAST_LATIN_LETTER and character not in "ÐðÞþ"


def _table_float(table: TextTable, first: int, caption: str, label: str) -> str:
    """Return the float that holds the table's rows from number ``first``, as many as fit."""
    alignments = ["r" if is_numeric else "l" for is_numeric in table.numeric]
    headings = map(_heading, table.headings, alignments)
    body = []
    for number, row in enumerate(table.rows[first : first + _MOST_ROWS], start=first):
        if number in table.breaks and number > first:
            body.append(r"\addlinespace")
        body.append(_row(map(_cell, row)))
    lines = [
        r"\begin{table}[htbp]",
        r"\centering\small",
        rf"\caption{{{escape(caption)}}}",
        rf"\label{{{label}}}",
        r"\smallskip",
        r"\providecommand{\resizebox}[3]{#3}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{''.join(alignments)}}}",
        r"\toprule",
        _row(headings),
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _cell(text: str) -> str:
    """Escape a cell, and give a negative number a minus sign in place of its hyphen."""
    if re.fullmatch(r"-[\d.,e-]+%?", text):
        return "$-$" + escape(text[1:])
    return escape(text)


def _heading(text: str, alignment: str) -> str:
    """Set a heading on several lines, which keeps the table narrow."""
    lines = textwrap.wrap(text, _HEADING_WIDTH, break_long_words=False, break_on_hyphens=False)
    if len(lines) < 2:
        return escape(text)
    stacked = r" \\ ".join(map(escape, lines))
    return rf"\begin{{tabular}}[b]{{@{{}}{alignment}@{{}}}}{stacked}\end{{tabular}}"
