"""What a backtest will do, checked against the data before anything is trained."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from nsde_risk.backtest.assessment import ORACLE
from nsde_risk.backtest.forecasts import LISTED, STANDARD
from nsde_risk.backtest.listed_portfolios import listed_portfolios
from nsde_risk.backtest.loop import check_levels
from nsde_risk.backtest.metrics import OwnMetric, Scoring
from nsde_risk.backtest.windows import Window, check_horizons, days_before, plan_windows
from nsde_risk.engines.registry import EngineSpec
from nsde_risk.errors import InputError
from nsde_risk.io import limits
from nsde_risk.io.books.reader import Book
from nsde_risk.io.contracts.listings import with_held
from nsde_risk.io.contracts.names import underlying_name
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.history import MIN_TRAINING_DAYS, SurfaceHistory, on_shared_days
from nsde_risk.risk.books.currencies import in_one_currency, with_currencies
from nsde_risk.risk.books.holdings import book_portfolios
from nsde_risk.risk.measures import check_scenarios
from nsde_risk.risk.portfolios import PortfolioFamily, PortfolioSet, standard_portfolios
from nsde_risk.study.book_plan import WHOLE_BOOK, JointBook, held_underlyings, own_portfolios
from nsde_risk.valuation.contracts import Convention

logger = logging.getLogger(__name__)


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
        return Convention.QUOTES if self.marks == "quotes" else Convention.MARKET

    def __post_init__(self) -> None:
        if self.underlyings is not None and not 0 < len(self.underlyings) == len(
            {*self.underlyings}
        ):
            raise InputError(
                f"backtest.underlyings must list distinct names, or be null for all; "
                f"got {list(self.underlyings)}."
            )
        check_horizons(self.horizons)
        for key, least in ("refit_every", 1), ("window", MIN_TRAINING_DAYS):
            if (value := getattr(self, key)) is not None and value < least:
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


@dataclass(frozen=True, eq=False)
class Plan:
    """Made by ``plan_backtest``.

    Attributes:
        histories: every underlying; the model learns from all of them.
        portfolios: what is held on each underlying that is backtested.
        windows: one for each fit, in order.
        listed: the underlyings whose listed contracts are tested too.
        joint: a book of several underlyings or currencies, which is also tested as a whole.
    """

    histories: Mapping[str, SurfaceHistory]
    engines: Mapping[str, EngineSpec]
    settings: BacktestSettings
    book: Book | None
    portfolios: Mapping[str, PortfolioSet]
    windows: list[Window]
    listed: tuple[str, ...] = ()
    joint: JointBook | None = None
    scoring: Scoring = field(default_factory=Scoring)

    def legs(self, subject: str) -> list[tuple[SurfaceHistory, dict[str, PortfolioSet]]]:
        """Each history behind an underlying or the whole book, with what is held on it by set."""
        if joint := self.joint if subject == WHOLE_BOOK else None:
            return [(h, {STANDARD: joint.portfolios[name]}) for name, h in joint.histories.items()]
        listed = {LISTED: listed_portfolios()} if subject in self.listed else {}
        return [(self.histories[subject], {STANDARD: self.portfolios[subject], **listed})]

    @property
    def first(self) -> Window:
        return self.windows[0]

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Each underlying, and then the whole book, with each engine."""
        pairs = [(underlying, name) for underlying in self.portfolios for name in self.engines]
        # The oracle simulates each underlying alone, and so knows nothing of their dependence.
        return pairs + [(WHOLE_BOOK, n) for n in self.engines if self.joint and n != ORACLE]

    def training(self, window: Window) -> dict[str, SurfaceHistory]:
        return training_histories(self.histories, window.start, self.settings.window)


def training_histories(
    histories: Mapping[str, SurfaceHistory], before: np.datetime64, days: int | None = None
) -> dict[str, SurfaceHistory]:
    """The days before a date, or the last ``days`` of them, of the underlyings that have enough."""
    known = {name: days_before(history, before, days) for name, history in histories.items()}
    short = [f"{name} has {len(h)}" for name, h in known.items() if len(h) < MIN_TRAINING_DAYS]
    shortfall = f"{MIN_TRAINING_DAYS} days before {before} are needed, and {', '.join(short)}"
    if len(short) == len(known):
        raise InputError(
            f"The history is too short: {shortfall}. Give a longer history or a later "
            "dataset.test_start."
        )
    if short:
        logger.warning("Left out of training: %s.", shortfall)
    return {name: history for name, history in known.items() if len(history) >= MIN_TRAINING_DAYS}


def plan_backtest(
    histories: Mapping[str, SurfaceHistory],
    engines: Mapping[str, EngineSpec],
    test_start: np.datetime64,
    settings: BacktestSettings,
    book: Book | None = None,
    additions: Additions | None = None,
) -> Plan:
    """Plan a test of ``book``, or else the standard portfolios, from ``test_start`` on."""
    additions = additions or Additions()
    if book is not None and additions.families:
        raise InputError("backtest.families join the standard portfolios, which a book replaces.")
    book = book and with_currencies([book.named(histories)])[0]
    if book is None and (settings.currency is not None or settings.fx is not None):
        raise InputError("backtest.currency and backtest.fx are for a book: set backtest.book.")
    if book is not None:
        histories = {**histories} | {
            name: h.styled(with_held(h.style, book.styles[name], name, bool(h.listed.any())))
            for name, h in histories.items()
            if name in book.styles
        }
    chosen = [underlying_name(name) for name in settings.underlyings or ()]
    names = chosen or list(book.underlyings if book else histories)
    if unknown := [name for name in names if name not in histories]:
        key = "backtest.underlyings" if settings.underlyings else "backtest.book"
        raise InputError(
            f"{key} names {', '.join(unknown)}, but the data have only {', '.join(histories)}."
        )
    tested = {name: histories[name] for name in names}
    windows = plan_windows(
        tested, test_start, settings.horizons, settings.refit_every, settings.window
    )
    portfolios: Mapping[str, PortfolioSet]
    if book is None:
        portfolios = {
            name: standard_portfolios(h.lattice, additions.families) for name, h in tested.items()
        }
        joint = None
    else:
        tested = held_underlyings(book, tested, replace(windows[0], end=windows[-1].end))
        portfolios = own_portfolios(book, list(tested), settings.convention)
        joint = _joint(book, tested, test_start, settings, len(portfolios) < len(tested))
    listed: tuple[str, ...] = ()
    if settings.listed or (settings.listed is None and book is None):
        listed = tuple(name for name, h in tested.items() if _has_chains(h, test_start, settings))
        if settings.listed and not listed:
            raise InputError("backtest.listed needs chains of listed options in the test window.")
    scoring = Scoring.of(additions.metrics, additions.families)
    return Plan(histories, engines, settings, book, portfolios, windows, listed, joint, scoring)


def _joint(
    book: Book,
    histories: Mapping[str, SurfaceHistory],
    test_start: np.datetime64,
    settings: BacktestSettings,
    needed: bool,
) -> JointBook | None:
    """The whole book, unless it is one underlying in its own currency.

    If it cannot be tested, and neither is ``needed`` nor was asked for, its parts still are.
    """
    try:
        rates = in_one_currency(
            [book.of(histories)], settings.currency, settings.fx, prefix="backtest."
        )[1]
        if len(histories) == 1 and not rates.routes:
            return None
        shared = on_shared_days(histories)
        plan_windows(shared, test_start, settings.horizons, None, settings.window)
    except InputError as error:
        if needed or settings.currency is not None or settings.fx is not None:
            raise
        logger.warning("The book is tested on each underlying, but not as a whole. %s", error)
        return None
    dates = next(iter(shared.values())).dates
    for currency in rates.routes:
        rates.on(currency, dates[dates >= test_start])  # refuses a missing rate before any training
    rates.warn(dates)
    portfolios = {name: book_portfolios(book, name, settings.convention, True) for name in shared}
    return JointBook(shared, portfolios, rates)


def _has_chains(history: SurfaceHistory, start: np.datetime64, settings: BacktestSettings) -> bool:
    """Whether, at each horizon, some test day with a chain has an outcome."""
    days = history.listed & (history.dates >= start)
    return all((days & (history.outcome_days(horizon) >= 0)).any() for horizon in settings.horizons)
