"""The one spelling of an underlying."""

import re

from nsde_risk.tables.text import tidy


def underlying_name(text: str) -> str:
    """The one spelling of an underlying, in quotes, books and settings: ``" ^spx"`` is SPX."""
    return re.sub(r"^(\d+)\.0$", r"\1", tidy(text)).upper().lstrip("^").rstrip(".")
