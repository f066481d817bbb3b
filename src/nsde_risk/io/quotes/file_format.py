"""What is concluded once from a whole file of quotes, and then holds for each of its rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from nsde_risk.io.tables.notation import Notation


class ColumnUnit(NamedTuple):
    """A unit, ``percent`` or ``fraction``, and whether it was stated and not inferred from size."""

    name: str
    is_stated: bool


class Conversion(NamedTuple):
    """An underlying whose strikes have the unit ``thousandths``, or whose prices have ``coin``."""

    unit: str
    underlying: str


@dataclass
class FileFormat:
    """The conclusions about one table that no single row could give.

    A table that is read whole starts with an empty format, and the parser fills in each field when
    it first needs it. A long file is read in pieces instead. Its format is filled in beforehand, by
    ``infer_format``, and every piece is parsed with it and checked against it.

    Attributes:
        is_settled: whether it was inferred beforehand. The checks that only a whole file can fail,
            such as having no options at all, were then made too.
        notation: the decimal marks, the orders of day and month, and the percent signs.
        columns: the column of each role.
        has_symbols: whether the column of contracts holds the symbols of options.
        has_vague_expiries: whether the column of expiries has only the likes of "March 20", so
            that the symbols give the dates.
        has_spots: whether any row has a spot.
        times: how times of day are written: ``clock``, ``absent``, or a kind of plain number.
        sole_id: the only code in a column of ids, which yields to ``dataset.underlying``. It is
            empty if there are several.
        roots: the option roots, where they name the underlyings.
        volatility_units, rate_units: the unit of each column of volatilities, and of each rate.
        strike_note: the finding that says why all strikes are divided by 1,000; empty if they
            are not.
        conversions: the units that put-call parity shows.
        futures_have_expiries: whether all rows of futures say when they expire.
        futures: the format of those rows, which are parsed apart from the options.
    """

    is_settled: bool = False
    notation: Notation = field(default_factory=Notation)
    columns: dict[str, str] = field(default_factory=dict)
    has_symbols: bool | None = None
    has_vague_expiries: bool | None = None
    has_spots: bool | None = None
    times: str | None = None
    sole_id: str | None = None
    roots: tuple[str, ...] | None = None
    volatility_units: dict[str, ColumnUnit] = field(default_factory=dict)
    rate_units: dict[str, ColumnUnit] = field(default_factory=dict)
    strike_note: str | None = None
    conversions: tuple[Conversion, ...] = ()
    futures_have_expiries: bool | None = None
    futures: FileFormat | None = None
