"""The underlying of each row, from a column, a setting, the option roots or the file's name."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.names import underlying_name, underlying_of
from nsde_risk.io.quotes.fields import QuoteFields, Texts, repeated
from nsde_risk.io.quotes.layouts import OTHER_NAMES
from nsde_risk.io.tables.text import keyword

_ID_HEADERS = frozenset(map(keyword, ("id", "secid", *OTHER_NAMES)))
"""If such a column has one value only, ``dataset.underlying`` replaces it."""
_MOST_LISTED_NAMES = 10
_SERIES_SUFFIX = re.compile(r"\d$|(?<=...)(W|Q|PM?)$")
"""What adjusted, weekly, quarterly and afternoon series add to a root.

Letters count only after three others: short tickers are prefixes by chance, as C is of CP.
"""
_DATE_IN_NAME = re.compile(r"(?<!\d)(19|20)\d\d([-_.]?(\d\d|q[1-4])){0,2}(?!\d)", re.IGNORECASE)
_FILE_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|gz|parquet|pq|xlsx|xlsm|xls|ods))+", re.IGNORECASE)


def underlying_names(fields: QuoteFields, *, listed: bool = False) -> Texts:
    """Return the names in the column, else ``dataset.underlying``, else the roots' or the file's.

    Args:
        listed: whether a name in the column may be a root, such as SPXW for SPX.
    """
    stated = fields.settings.underlying
    if stated is not None:
        stated = underlying_name(str(stated))
    if fields.has("underlying"):
        column = fields.columns["underlying"]
        spell = _listed_name if listed else underlying_name
        names = fields.table.labels(column, required=True, spell=spell)
        if stated is None or keyword(column) not in _ID_HEADERS or not _is_one_id(fields, names):
            return names
    return _names_without_column(fields, stated)


def _is_one_id(fields: QuoteFields, names: Texts) -> bool:
    """Return whether the whole file has a single id in its column of underlyings."""
    if fields.format.sole_id is None:
        fields.format.sole_id = names[0] if len(names.unique()) == 1 else ""
    sole_id = fields.format.sole_id
    if sole_id:
        problem = f"is not {sole_id}, which dataset.underlying names in the rest of the file."
        fields.refuse(np.asarray(names != sole_id), "underlying", problem)
    return bool(sole_id)


def _names_without_column(fields: QuoteFields, stated: str | None) -> Texts:
    """Return the roots' underlyings if there are several, and otherwise one name for all rows."""
    root_role = "root" if fields.has("root") else fields.symbol_role
    codes, roots = pd.factorize(fields.roots())
    if fields.format.roots is None:
        fields.format.roots = tuple(sorted(roots))
    in_file = sorted(set(_root_underlyings(fields.format.roots).values()))
    by_root = _root_underlyings([*fields.format.roots, *roots])
    is_foreign = np.array([bool(root) and by_root[root] not in in_file for root in roots], bool)
    problem = "is on another underlying than the rest of the file. Add an underlying column."
    fields.refuse(is_foreign[codes], root_role, problem)

    listing = ", ".join(in_file[:_MOST_LISTED_NAMES])
    if len(in_file) > 1 and (stated is None or underlying_of(stated) in in_file):
        fields.refuse(np.asarray(roots == "")[codes], root_role, "has no root.")
        fields.note("underlying", "assumed", f"no underlying column; the roots give {listing}")
        return pd.array([by_root[root] for root in roots], dtype="str").take(codes)
    if stated is None:
        name = in_file[0] if in_file else _name_from_file(fields.table.name)
        detail = f"no underlying column; called {name} unless dataset.underlying is set"
        fields.note("underlying", "assumed", detail)
        return repeated(name, len(fields.table))
    if in_file and in_file != [underlying_of(stated)]:
        detail = f"contracts on {listing} are read as {stated} (dataset.underlying)"
        fields.warn("underlying", "assumed", detail)
    return repeated(stated, len(fields.table))


def _listed_name(text: str) -> str:
    return underlying_of(underlying_name(text))


def _root_underlyings(roots: Iterable[str]) -> dict[str, str]:
    """Return each root's underlying. A root that is another plus a series' suffix joins that."""
    names = {root: underlying_of(root) for root in roots if root}
    present = set(names.values())
    for root, name in names.items():
        stem = _SERIES_SUFFIX.sub("", name)
        names[root] = stem if stem in present else name
    return names


def _name_from_file(path: str) -> str:
    """Return a file's name without dates, so that aapl_201601 and aapl_201602 are one history."""
    stem = _DATE_IN_NAME.sub("", _FILE_SUFFIXES.sub("", Path(path).name))
    return underlying_name(re.sub(r"[\W_]+", "_", stem).strip("_")) or "UNDERLYING"
