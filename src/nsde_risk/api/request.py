"""The arguments of ``value_at_risk`` and ``hedge``. A new one is added here, and only here."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from nsde_risk.api.arguments import Day, Keys, Model, StressPeriod
from nsde_risk.io.tables.columns import ParseOptions
from nsde_risk.io.tables.sources import Source
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.store.saved import EngineChoice

MarkChoice: TypeAlias = Literal["quotes", "book", "lattice"]


@dataclass(frozen=True, eq=False)
class _SharedArguments:
    """The arguments of both functions, not yet checked. ``value_at_risk`` describes each."""

    model: Model | None
    book: Source
    _: KW_ONLY
    date: Day | None = None
    horizon: int = 1
    level: float = 0.99
    engine: EngineChoice = "nsde_adaptive"
    scenarios: int | None = None
    seed: int | None = None
    dataset: Keys = None
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    marks: MarkChoice = "quotes"
    calendar: str | None = None
    columns: Mapping[str, str | None] | None = None
    multiplier: float | None = None
    currency: str | None = None
    fx: Source | None = None
    stress_period: StressPeriod | None = None
    replay: Day | Sequence[Day] | None = None
    shocks: Source | None = None
    what_if: Source | None = None
    events: Source | None = None
    previous: str | Path | BookRisk | None = None
    limits: Source | None = None
    proxies: Mapping[str, str] | None = None

    @property
    def parse_options(self) -> ParseOptions:
        """The options for reading the small tables. ``sheet`` applies to the book alone."""
        return ParseOptions(self.day_first, self.decimal, self.encoding, prefix="")


@dataclass(frozen=True, eq=False)
class RiskRequest(_SharedArguments):
    """The arguments of ``value_at_risk``."""

    market: Source | None = None


@dataclass(frozen=True, eq=False)
class HedgeRequest(_SharedArguments):
    """The arguments of ``hedge``, which takes its instruments before the market."""

    instruments: Source
    market: Source | None = None
    _: KW_ONLY
    max_cost: float | None = None
    whole: bool = False


BookRequest: TypeAlias = RiskRequest | HedgeRequest
