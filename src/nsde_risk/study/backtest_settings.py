"""The settings of a backtest, and the metrics and portfolios that a user adds to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from nsde_risk.backtest.loop import check_levels
from nsde_risk.backtest.metrics import OwnMetric, Scoring
from nsde_risk.backtest.windows import check_horizons
from nsde_risk.errors import InputError
from nsde_risk.io import limits
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.history import MIN_TRAINING_DAYS
from nsde_risk.risk.measures import check_scenarios
from nsde_risk.risk.portfolios import PortfolioFamily
from nsde_risk.valuation.contracts import Convention


@dataclass(frozen=True)
class BacktestSettings:
    """Each field is a ``backtest.*`` config key.

    Attributes:
        underlyings: those to test; None is all, or all in the book. The model learns from every
            underlying with 250 training days.
        horizons: in trading days.
        levels: of VaR, as fractions.
        scenarios: how many a model-based engine draws.
        refit_every: trading days between walk-forward fits; None fits once.
        window: trading days in a rolling training window; None lets it expand.
        listed: also test strategies in listed contracts; None does if the data are chains, and
            there is no book.
        marks: where a book's prices and P&L come from: ``quotes`` or ``lattice``.
        currency, fx: the currency in which a whole book is tested, and the rates of its others.
    """

    underlyings: tuple[str, ...] | None = None
    horizons: tuple[int, ...] = (1, 5)
    levels: tuple[float, ...] = (0.99, 0.95)
    scenarios: int = 5000
    refit_every: int | None = None
    window: int | None = None
    listed: bool | None = None
    marks: Literal["quotes", "lattice"] = "quotes"
    currency: str | None = None
    fx: Source | None = None

    @property
    def convention(self) -> Convention:
        """How a book's contracts are valued, as ``marks`` says."""
        return Convention.QUOTES if self.marks == "quotes" else Convention.MARKET

    def __post_init__(self) -> None:
        names = self.underlyings
        if names is not None and (not names or len(set(names)) < len(names)):
            raise InputError(
                f"backtest.underlyings must list distinct names, or be null for all; "
                f"got {list(names)}."
            )
        check_horizons(self.horizons)
        for key, least in ("refit_every", 1), ("window", MIN_TRAINING_DAYS):
            value = getattr(self, key)
            if value is not None and value < least:
                raise InputError(f"backtest.{key} must be null or at least {least}; got {value}.")
        limits.check_scenarios(self.scenarios)
        try:
            check_levels(self.levels)
            check_scenarios(self.scenarios, max(self.levels))
        except InputError as error:
            raise InputError(f"backtest.levels, backtest.scenarios: {error}") from None


@dataclass(frozen=True, eq=False)
class Additions:
    """What a user adds to a backtest, by name.

    Attributes:
        metrics: your own, each a ``_target_`` and its arguments.
        families: your own families of portfolios, in the same way.
    """

    metrics: Mapping[str, OwnMetric] = field(default_factory=dict)
    families: Mapping[str, PortfolioFamily] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, family in self.families.items():
            if not isinstance(family, PortfolioFamily):
                raise InputError(
                    f"backtest.families.{name} must be an object of a subclass of PortfolioFamily."
                )
        Scoring.of(self.metrics, self.families)  # refuses a bad metric before any work
