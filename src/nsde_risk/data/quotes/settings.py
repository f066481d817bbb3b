"""What a user can say about their quote files. Each field is a ``dataset.*`` key."""

import datetime as dt
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

from nsde_risk.data.names import underlying_name
from nsde_risk.data.quotes.layouts import ROLES
from nsde_risk.errors import InputError
from nsde_risk.tables.columns import Spelling
from nsde_risk.tables.dates import day_first_proofs, is_ambiguous, parse_date
from nsde_risk.tables.sources import Source

_UNITS = ("auto", "fraction", "percent")


@dataclass(frozen=True)
class ReadSettings:
    """Needed only where a file leaves something out, or can be read in two ways.

    Attributes:
        columns: the file's header for a role, as in ``{"iv": "Sigma"}``; an empty name hides a
            column that would be misunderstood.
        date, underlying, spot: stand in for a column that the file lacks.
        day_first, decimal, encoding, sheet: see ``Spelling``.
        iv_unit, rate_unit, dividend_unit: ``auto``, ``fraction`` or ``percent``.
        zero_curve, forward_curve: a file or a folder of curves.
    """

    columns: dict[str, str | None] = field(default_factory=dict)
    date: str | None = None
    underlying: str | None = None
    spot: float | None = None
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    iv_unit: str = "auto"
    rate_unit: str = "auto"
    dividend_unit: str = "auto"
    zero_curve: Source | None = None
    forward_curve: Source | None = None

    def __post_init__(self) -> None:
        self.spelling()
        if not isinstance(self.columns, Mapping):
            raise InputError("dataset.columns maps roles to headers, as in {iv: Sigma}.")
        for role in self.columns:
            if role not in ROLES:
                raise InputError(
                    f"dataset.columns: {role!r} is not a role. Write role: header, as in "
                    f"{{iv: Sigma}}. The roles are {', '.join(ROLES)}."
                )
        for key in ("iv_unit", "rate_unit", "dividend_unit"):
            if getattr(self, key) not in _UNITS:
                raise InputError(
                    f"dataset.{key} is one of {', '.join(_UNITS)}, not {getattr(self, key)!r}."
                )
        if self.spot is not None and not (isinstance(self.spot, Real) and 0 < self.spot < math.inf):
            raise InputError(f"dataset.spot must be a positive number, not {self.spot!r}.")
        if self.underlying is not None and not underlying_name(str(self.underlying)):
            raise InputError("dataset.underlying is empty.")
        if self.date is not None and self.quote_date is None:
            raise InputError(f"dataset.date: write {self.date!r} like 2024-01-31.")

    def spelling(self) -> Spelling:
        return Spelling(self.day_first, self.decimal, self.encoding, self.sheet)

    @property
    def quote_date(self) -> dt.date | None:
        if self.date is None or is_ambiguous(self.date):
            return None
        return parse_date(self.date, day_first=False not in day_first_proofs([self.date]))
