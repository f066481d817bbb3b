"""What a user can say about their quote files. Each field is a ``dataset.*`` key."""

import datetime as dt
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.io.contracts.names import underlying_name
from nsde_risk.io.quotes.layouts import OPTION_TYPES, ROLES, type_word
from nsde_risk.io.tables.columns import ParseOptions
from nsde_risk.io.tables.dates import day_first_proofs, is_ambiguous, parse_date
from nsde_risk.io.tables.sources import Source

_UNITS = ("auto", "fraction", "percent")
_CHOICES: dict[str, tuple[str | None, ...]] = {
    **dict.fromkeys(("iv_unit", "rate_unit", "dividend_unit"), _UNITS),
    "price_unit": ("auto", "currency", "coin"),
    "repeats": ("auto", "last", "median"),
    "delta_convention": (None, "forward", "spot", "forward_pa", "spot_pa"),
    "atm_convention": ("delta_neutral", "forward"),
}
_STYLE_KEYS = ("american", "on_futures", "delivered")
MAX_REPAIR = 0.01
"""The default of ``dataset.max_repair``."""


@dataclass(frozen=True)
class ReadSettings:
    """Needed only where a file leaves something out, or can be read in two ways.

    Attributes:
        columns: the file's header for a role, as in ``{"iv": "Sigma"}``; an empty name hides a
            column that would be misunderstood.
        type_words: the file's own words for the two types, as in ``{call: Kauf, put: Verkauf}``.
        date, underlying, spot, expiry: stand in for a column that the file lacks or leaves empty.
        day_first: whether 02/03/2020 is in March.
        decimal, encoding, sheet: ``point`` or ``comma``, the text encoding, and the worksheet.
        iv_unit, rate_unit, dividend_unit: ``auto``, ``fraction`` or ``percent``.
        zero_curve, forward_curve: a file or a folder of curves.
        price_unit: ``auto``, ``currency``, or ``coin`` for premiums in units of the underlying.
        price_scale, strike_scale: what a chain's prices or strikes are multiplied by.
        repeats: ``last`` or ``median``, for a day that is quoted several times without times.
        delta_convention: ``forward`` or ``spot``, with ``_pa`` if premium-adjusted.
        atm_convention: ``delta_neutral`` or ``forward``, the strike of a quote labelled ATM.
        max_repair: how far beyond their spreads, as a share of the forward, a repair may move a
            fifth of a day's quotes.
        american, on_futures, delivered: true, false, or the underlyings whose options are of this
            kind. None leaves it to the file, the underlying's name and the book.
        events: a calendar of scheduled news, with the columns ``date, underlying, time``.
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
    expiry: str | None = None
    price_unit: str = "auto"
    price_scale: float | None = None
    strike_scale: float | None = None
    repeats: str = "auto"
    delta_convention: str | None = None
    atm_convention: str = "delta_neutral"
    max_repair: float = MAX_REPAIR
    american: bool | tuple[str, ...] | None = None
    on_futures: bool | tuple[str, ...] | None = None
    delivered: bool | tuple[str, ...] | None = None
    events: Source | None = None
    type_words: dict[str, str | int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key in _STYLE_KEYS:
            names = getattr(self, key)
            if isinstance(names, list | tuple):
                object.__setattr__(self, key, tuple(underlying_name(str(name)) for name in names))
        self.parse_options()
        self._check_columns()
        self._check_type_words()
        self._check_values()

    def _check_columns(self) -> None:
        """Refuse a ``columns`` that is not a mapping from roles."""
        if not isinstance(self.columns, Mapping):
            raise InputError("dataset.columns maps roles to headers, as in {iv: Sigma}.")
        for role in self.columns:
            if role not in ROLES:
                raise InputError(
                    f"dataset.columns: {role!r} is not a role. Write role: header, as in "
                    f"{{iv: Sigma}}. The roles are {', '.join(ROLES)}."
                )

    def _check_values(self) -> None:
        """Refuse a choice, a number, a name or a date that its key cannot have."""
        for key, choices in _CHOICES.items():
            value = getattr(self, key)
            if value not in choices:
                named = ", ".join(filter(None, choices))
                raise InputError(f"dataset.{key} is one of {named}, not {value!r}.")
        for key in ("spot", "price_scale", "strike_scale", "max_repair"):
            value = getattr(self, key)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"dataset.{key} must be a positive number, not {value!r}.")
        if self.underlying is not None and not underlying_name(str(self.underlying)):
            raise InputError("dataset.underlying is empty.")
        for key in ("date", "expiry"):
            value = getattr(self, key)
            if value is not None and _parse_day(value) is None:
                raise InputError(f"dataset.{key}: write {value!r} like 2024-01-31.")

    def _check_type_words(self) -> None:
        """Refuse ``type_words`` with other keys than call and put, or with one word for both."""
        words = self.type_words
        is_mapping = isinstance(words, Mapping) and set(words) <= {"call", "put"}
        if not is_mapping or len({type_word(str(word)) for word in words.values()}) < len(words):
            raise InputError(
                "dataset.type_words gives the file's word for a call and another for a put, as in "
                "{call: Kauf, put: Verkauf}."
            )

    @property
    def option_types(self) -> dict[str, bool]:
        """Whether each word for a type, in the form of ``type_word``, means a call."""
        users = {type_word(str(word)): kind == "call" for kind, word in self.type_words.items()}
        return OPTION_TYPES | users

    def style(self, underlying: str) -> OptionStyle:
        """Return what the keys say of one underlying. A list says nothing of those it lacks."""
        stated = {}
        for key in _STYLE_KEYS:
            value = getattr(self, key)
            if not isinstance(value, tuple):
                stated[key] = value
            elif underlying in value:
                stated[key] = True
        return OptionStyle(**stated)

    def unknown_names(self, underlyings: Collection[str]) -> list[str]:
        """Return a warning for each list that names none of these, and so may be a slip."""
        values = {key: getattr(self, key) for key in _STYLE_KEYS}
        return [
            f"dataset.{key} names {', '.join(names)}, but the quotes have none of them."
            for key, names in values.items()
            if isinstance(names, tuple) and set(names).isdisjoint(underlyings)
        ]

    def parse_options(self) -> ParseOptions:
        """Return the settings that bear on any table, whatever it holds."""
        return ParseOptions(self.day_first, self.decimal, self.encoding, self.sheet)

    @property
    def quote_date(self) -> dt.date | None:
        """The setting ``date``, parsed."""
        return _parse_day(self.date)

    @property
    def expiry_date(self) -> dt.date | None:
        """The setting ``expiry``, parsed."""
        return _parse_day(self.expiry)

    @property
    def of_any_day(self) -> "ReadSettings":
        """The settings for a cache's key, without those that may change from day to day."""
        return replace(self, date=None, zero_curve=None, forward_curve=None, events=None)


def _parse_day(text: str | None) -> dt.date | None:
    """Return the date in a setting, or None if there is none or it can be read in two ways."""
    if text is None or is_ambiguous(text):
        return None
    is_month_first = False in day_first_proofs([text])
    return parse_date(text, day_first=not is_month_first)
