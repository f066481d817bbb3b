"""The one spelling of an underlying, and the option roots that lead to it."""

import re
from collections.abc import Collection

import pandas as pd

from nsde_risk.io.contracts.known import facts_of
from nsde_risk.io.tables.text import tidy


def underlying_name(text: str) -> str:
    """The one spelling of an underlying, in quotes, books and settings: ``" ^spx"`` is SPX."""
    return re.sub(r"^(\d+)\.0$", r"\1", tidy(text)).upper().lstrip("^").rstrip(".")


def underlying_of(root: str) -> str:
    """The underlying behind a root, or behind a broker's name for an index.

    >>> [underlying_of(name) for name in ("SPXW", "$SPX.X", "SPY")]
    ['SPX', 'SPX', 'SPY']
    """
    name = re.sub(r"^[$.]([A-Z]+)(\.X)?$", r"\1", root)
    return facts_of(name).root_of or name


def is_known_name(name: str) -> bool:
    """Whether a name is a known index, stock, fund or coin. Futures are known only by a prefix."""
    return facts_of(name).kind not in ("", "future")


def is_other_root(name: str) -> bool:
    """Whether a name is an option root that is not its underlying's name, as SPXW is."""
    return bool(facts_of(name).root_of)


def is_adjusted_root(root: str, underlying: str) -> bool:
    """Whether a root is the underlying's own with a digit, as after a merger or an odd split.

    Such a contract keeps its strike and multiplier, but delivers something else.

    >>> is_adjusted_root("SPX1", "SPX"), is_adjusted_root("SYN1", "SYN1")
    (True, False)
    """
    if not root[-1:].isdigit() or underlying_of(root) != root:
        return False
    # The OCC writes BRK.B as BRKB.
    stems = (underlying, re.sub(r"[ ./-]", "", underlying))
    return underlying_of(root[:-1]) in stems


def is_volatility_index(names: pd.Series) -> pd.Series:
    """These cannot be held, so their forwards may lie anywhere from half to twice the spot.

    This only relaxes checks, so a name that merely suggests such an index counts too.
    """
    found = [
        name
        for name in names.unique()
        if facts_of(name).kind == "volatility" or re.search("VIX|VSTOXX|V2T?X|DVOL", name)
    ]
    return names.isin(found)


def as_known(underlying: pd.Series, root: pd.Series, known: Collection[str]) -> pd.Series:
    """Underlyings as a model names them, which may be by a root such as SPXW."""
    names = underlying
    for name in known:
        if (meant := underlying_of(name)) != name:
            names = names.mask(
                (underlying == meant) & ((root == name) | (meant not in known)), name
            )
    return names
