"""The one spelling of an underlying, and the option roots that lead to it."""

import re
from collections.abc import Collection

import pandas as pd

from nsde_risk.io.contracts.known import facts_of
from nsde_risk.io.tables.text import tidy


def underlying_name(text: str) -> str:
    """Return an underlying's one spelling in quotes, books and settings: ``" ^spx"`` is SPX."""
    name = re.sub(r"^(\d+)\.0$", r"\1", tidy(text))  # a code that was stored as a number
    return name.upper().lstrip("^").rstrip(".")


def underlying_of(root: str) -> str:
    """Return the underlying behind a root, or behind a broker's name for an index.

    >>> [underlying_of(name) for name in ("SPXW", "$SPX.X", "SPY")]
    ['SPX', 'SPX', 'SPY']
    """
    name = re.sub(r"^[$.]([A-Z]+)(\.X)?$", r"\1", root)
    return facts_of(name).root_of or name


def is_known_name(name: str) -> bool:
    """Tell whether a name is a known index, stock, fund or coin. Futures are known by a prefix."""
    return facts_of(name).kind not in ("", "future")


def is_other_root(name: str) -> bool:
    """Tell whether a name is an option root that is not its underlying's name, as SPXW is."""
    return bool(facts_of(name).root_of)


def is_adjusted_root(root: str, underlying: str) -> bool:
    """Tell whether a root is the underlying's own with a digit, as after a merger or odd split.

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
    """Tell which names are those of volatility indices.

    These cannot be held, so their forwards may lie anywhere from half to twice the spot. That only
    relaxes checks, so a name that merely suggests such an index counts too.
    """
    found = [
        name
        for name in names.unique()
        if facts_of(name).kind == "volatility" or re.search("VIX|VSTOXX|V2T?X|DVOL", name)
    ]
    return names.isin(found)


def as_known(underlying: pd.Series, root: pd.Series, known: Collection[str]) -> pd.Series:
    """Return the underlyings as a model names them, which may be by a root such as SPXW.

    If the ``known`` names have both SPX and SPXW, only the rows with that root become SPXW. If
    they have SPXW alone, all the rows of SPX do.
    """
    names = underlying
    for known_name in known:
        its_underlying = underlying_of(known_name)
        if its_underlying == known_name:
            continue
        takes_name = underlying == its_underlying
        if its_underlying in known:
            takes_name &= root == known_name
        names = names.mask(takes_name, known_name)
    return names
