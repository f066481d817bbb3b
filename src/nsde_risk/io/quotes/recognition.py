"""From a table's header to its layout, and to the column of each role."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from nsde_risk.io.contracts.symbols import holds_symbols
from nsde_risk.io.quotes import layouts
from nsde_risk.io.quotes.layouts import OPTION_TYPES, OTHER_NAMES, ROLES, QuoteLayout
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.records import JSON_KEY
from nsde_risk.io.tables.text import keyword, tidy

_LABEL_SEARCH_ROWS = 20


def _role_keywords(*roles: str) -> set[str]:
    return {keyword(header) for role in roles for header in ROLES[role]}


def _known_keywords() -> frozenset[str]:
    headers = [*OTHER_NAMES, "side", "option", JSON_KEY, *layouts.LABELLED.headers["iv"]]
    for vendor in layouts.VENDORS:
        headers += vendor.signature
        for names in vendor.headers.values():
            headers += names
    return frozenset(map(keyword, headers)) | _role_keywords(*ROLES)


_KNOWN = _known_keywords()
_STRIKES = _role_keywords("strike")
_QUOTED_AMOUNTS = _role_keywords("price", "bid", "iv")
_OF_BOTH_SIDES = _role_keywords("date", "expiry", "underlying") - {"symbol"}


@lru_cache(maxsize=4096)
def is_known(header: str) -> bool:
    """Return whether any layout has a use for a column."""
    if not re.search(r"[^\W\d_]", header):  # the search for the header meets mostly numbers
        return False
    text = tidy(header)
    if layouts.BLOOMBERG_VOL.fullmatch(text) or layouts.BLOOMBERG_SPOT.fullmatch(text):
        return True
    return keyword(header) in _KNOWN or layouts.labelled_point(header) is not None


def name_sides(header: list[str], titles: Sequence[str]) -> list[str]:
    """Return the header with "Call" or "Put" before names that stand on both sides of the strike.

    Calls are on the left, unless the header or the title above it mentions puts first.
    """
    # pandas numbers the second of two equal headers.
    present = set(header)
    names = [name.removesuffix(".1") if name[:-2] in present else name for name in header]
    words = [keyword(name) for name in names]
    strikes = [place for place, word in enumerate(words) if word in _STRIKES]
    if len(strikes) != 1:
        return header
    middle = strikes[0]
    on_both_sides = (set(words[:middle]) & set(words[middle + 1 :])) - {""}
    if not on_both_sides & _QUOTED_AMOUNTS:
        return header

    title_words = titles[-1].lower().split(", ") if titles else []
    hints = [word for word in (*words, *title_words) if word in ("calls", "puts", "call", "put")]
    puts_first = bool(hints) and hints[0].startswith("put")
    left, right = ("Put", "Call") if puts_first else ("Call", "Put")
    for place, word in enumerate(words):
        is_left = place < middle
        if word in on_both_sides and not (is_left and word in _OF_BOTH_SIDES):
            name = "Contract" if word == "symbol" else names[place]
            names[place] = f"{left if is_left else right} {name}"
    return names


def recognise(table: Table) -> QuoteLayout:
    """Return the first layout whose signature the table has, or else the plain one."""
    if any(layouts.BLOOMBERG_VOL.fullmatch(column) for column in table.cells):
        return layouts.BLOOMBERG
    points = [column for column in table.cells if layouts.labelled_point(column)]
    if (len(points) > 1 and not table.find(*ROLES["strike"])) or _label_column(table):
        return layouts.LABELLED
    present = set(map(_signature_word, table.cells))
    for vendor in layouts.VENDORS:
        if present.issuperset(map(_signature_word, vendor.signature)):
            return vendor
    return layouts.PLAIN


def _signature_word(header: str) -> str:
    """Keep a final tilde, which alone tells Barchart's price of the underlying from an option's."""
    return keyword(header) + "~" if header.endswith("~") else keyword(header)


def _label_column(table: Table) -> str | None:
    """Return the column whose first cells are mostly labels such as 25P, if there is one."""
    for column in _present(table, (*ROLES["label"], "delta", "strike")):
        cells = table.cells[column].head(_LABEL_SEARCH_ROWS)
        labels = [cell for cell in cells if isinstance(cell, str) and layouts.labelled_point(cell)]
        if len(labels) > len(cells) / 2:
            return column
    return None


def assign_roles(
    table: Table, layout: QuoteLayout, mapping: Mapping[str, str | None]
) -> dict[str, str]:
    """Return the column for each role that has one.

    Args:
        mapping: the user's header for some roles, which wins over the layout. An empty one leaves
            its role without a column.
    """
    hidden = {role for role, name in mapping.items() if not name}
    found = {role: table.find(str(name)) for role, name in mapping.items() if name}
    columns = {role: column for role, column in found.items() if column}
    taken = set(columns.values())

    def free(headers: Sequence[str]) -> list[str]:
        return [column for column in _present(table, headers) if column not in taken]

    for role, headers in {**ROLES, **layout.headers}.items():
        candidates = [] if role in columns or role in hidden else free(headers)
        if candidates:
            columns[role] = candidates[0]

    # `symbol` is the underlying for some vendors, and the contract for others.
    if "underlying" in columns and holds_symbols(table.cells[columns["underlying"]]):
        symbols = columns.pop("underlying")
        if "contract" not in found:
            columns["contract"] = symbols
    elif "contract" not in columns and "contract" not in hidden:
        for column in _present(table, ("symbol", "ticker", "option", JSON_KEY)):
            if holds_symbols(table.cells[column]):
                columns["contract"] = column

    if "type" not in hidden:
        for column in free(("side", JSON_KEY)):  # `side` may also be that of a trade
            if keyword(str(table.cells[column].head(1).squeeze())) in OPTION_TYPES:
                columns.setdefault("type", column)
    other_name = table.find(*OTHER_NAMES)
    if other_name and other_name not in taken and "underlying" not in hidden:
        columns.setdefault("underlying", other_name)
    if layout is layouts.LABELLED and "label" not in found:
        columns.pop("label", None)
        labels = _label_column(table)
        if labels:
            columns["label"] = labels
    return columns


def _present(table: Table, headers: Sequence[str]) -> list[str]:
    """Return the table's columns with these headers, in the order of the headers."""
    return list(filter(None, map(table.find, headers)))
