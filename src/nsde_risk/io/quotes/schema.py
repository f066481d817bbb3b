"""Parsed market quotes: what the readers hand to preparation."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from nsde_risk.io.contracts.listings import OptionStyle, usual_style
from nsde_risk.io.quotes.settings import MAX_REPAIR

SURFACE_COLUMNS = (
    "date",
    "underlying",
    "spot",
    "days",
    "iv",
    "delta",
    "moneyness",
    "strike",
    "forward",
    "discount",
    "file",
    "row",
)
CHAIN_COLUMNS = (
    "date",
    "underlying",
    "spot",
    "expiry",
    "tau",
    "strike",
    "is_call",
    "price",
    "bid",
    "ask",
    "forward",
    "discount",
    "root",
    "price_unit",
    "given_iv",
    "file",
    "row",
)
QUALITY_COLUMNS = ("date", "underlying", "check", "action", "count", "detail")
_DTYPES = {"date": "datetime64[s]", "expiry": "datetime64[s]", "is_call": bool}
_DTYPES |= dict.fromkeys(("underlying", "root", "file", "check", "action", "detail"), "str")
_DTYPES |= dict.fromkeys(("row", "count"), "int64")


def typed(rows: list[tuple], columns: tuple[str, ...]) -> pd.DataFrame:
    """Return a frame with some of the columns above, of their types even if it is empty."""
    frame = pd.DataFrame(rows, columns=list(columns))
    return frame.astype({column: _DTYPES.get(column, "float64") for column in columns})


@dataclass(frozen=True, eq=False)
class Quotes:
    """Quotes in one set of units, parsed but not cleaned. Either frame may be empty.

    Every column is always present, and is NaN where the input does not give it. ``file`` and
    ``row`` say where a quote came from; one row can give two quotes, such as a call and a put.
    ``discount`` is NaN without a rate or a zero curve, and ``forward`` without a forward, a rate
    or a curve.

    Attributes:
        surfaces: ``SURFACE_COLUMNS``. ``iv`` is a fraction, ``delta`` a call delta in (0, 1) and
            ``moneyness`` K/S. Where a row has several, ``strike`` wins over ``moneyness``, which
            wins over ``delta``; the quoted point is named in the opposite order.
        chains: ``CHAIN_COLUMNS``. ``tau`` is the time to expiry in years (Act/365, or exactly as
            given where the input states it in years). ``price`` is the mid where there is a bid
            and an ask. ``root`` is the option root, such as SPXW, or empty. ``price_unit`` is what
            the file's price was multiplied by, and ``given_iv`` the volatility behind ``price``
            in a chain that is quoted in volatilities.
        quality: ``QUALITY_COLUMNS``, one row a finding. ``date`` is NaT, and ``underlying`` empty,
            for a finding about a whole file.
        styles: by underlying, what the settings, the files or its name say of its options.
        max_repair: the setting of that name, for whoever repairs the quotes.
    """

    surfaces: pd.DataFrame
    chains: pd.DataFrame
    quality: pd.DataFrame
    styles: Mapping[str, OptionStyle] = field(default_factory=dict)
    max_repair: float = MAX_REPAIR

    def style(self, underlying: str) -> OptionStyle:
        """Return the kind of an underlying's options: as read, else as is usual for its name."""
        return self.styles.get(underlying, OptionStyle()).otherwise(usual_style(underlying))

    @property
    def american(self) -> bool:
        """Whether any of the options have American exercise."""
        return any(self.style(name).american for name in self.underlyings)

    @property
    def underlyings(self) -> list[str]:
        """The names in the surfaces and the chains, in order."""
        return sorted({*self.surfaces["underlying"].unique(), *self.chains["underlying"].unique()})
