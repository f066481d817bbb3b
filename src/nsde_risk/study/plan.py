"""What a backtest will do, checked against the data before anything is trained."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nsde_risk.backtest.assessment import ORACLE
from nsde_risk.backtest.forecasts import LISTED, STANDARD
from nsde_risk.backtest.listed_portfolios import listed_portfolios
from nsde_risk.backtest.metrics import Scoring
from nsde_risk.backtest.windows import Window, days_before, plan_windows, whole_test
from nsde_risk.engines.registry import EngineSpec
from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import Book
from nsde_risk.io.contracts.listings import with_book_style
from nsde_risk.io.contracts.names import underlying_name
from nsde_risk.market.exchange_rates import ExchangeRates
from nsde_risk.market.history import MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.risk.books.currencies import with_currencies
from nsde_risk.risk.portfolios import PortfolioSet, standard_portfolios
from nsde_risk.study.backtest_settings import Additions, BacktestSettings
from nsde_risk.study.book_plan import (
    WHOLE_BOOK,
    JointBook,
    held_underlyings,
    joint_book,
    own_portfolios,
)

logger = logging.getLogger(__name__)


class Pair(NamedTuple):
    """One engine, and the subject on which it is tested: an underlying, or ``WHOLE_BOOK``."""

    subject: str
    engine: str


class PlannedLeg(NamedTuple):
    """One underlying's history, and the sets of portfolios that are held on it, by name."""

    history: SurfaceHistory
    portfolio_sets: dict[str, PortfolioSet]


@dataclass(frozen=True, eq=False)
class Plan:
    """What a backtest will test, and when it will train. ``plan_backtest`` makes one.

    Attributes:
        histories: every underlying; the model learns from all of them.
        book: the user's positions, or None if the standard portfolios are tested.
        portfolios: what is held on each underlying that is backtested.
        windows: one for each fit, in order.
        listed: the underlyings whose listed contracts are tested too.
        joint: a book of several underlyings or currencies, which is also tested as a whole.
        scoring: the metrics, and the families of portfolios over which they are summed up.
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

    @property
    def first(self) -> Window:
        """The window of the first fit."""
        return self.windows[0]

    @property
    def pairs(self) -> list[Pair]:
        """Every engine on each underlying, and then on the whole book if that is tested."""
        pairs = [Pair(name, engine) for name in self.portfolios for engine in self.engines]
        if self.joint:
            # The oracle simulates each underlying alone, and so knows nothing of their dependence.
            pairs += [Pair(WHOLE_BOOK, engine) for engine in self.engines if engine != ORACLE]
        return pairs

    def legs(self, subject: str) -> list[PlannedLeg]:
        """List the underlyings whose P&L is added up for a subject. Only a book has several."""
        if self.joint and subject == WHOLE_BOOK:
            return [
                PlannedLeg(history, {STANDARD: self.joint.portfolios[name]})
                for name, history in self.joint.histories.items()
            ]
        portfolio_sets = {STANDARD: self.portfolios[subject]}
        if subject in self.listed:
            portfolio_sets[LISTED] = listed_portfolios()
        return [PlannedLeg(self.histories[subject], portfolio_sets)]

    def history(self, subject: str) -> SurfaceHistory:
        """Return the history that gives a subject its days, which all its legs share."""
        return self.legs(subject)[0].history

    def exchange_rates(self, subject: str) -> ExchangeRates | None:
        """Return the rates that convert the whole book's P&L; an underlying needs none."""
        return self.joint.rates if self.joint and subject == WHOLE_BOOK else None

    def training(self, window: Window) -> dict[str, SurfaceHistory]:
        """Return the days from which one window's fit may learn, by underlying."""
        return training_histories(self.histories, window.start, self.settings.window)


def training_histories(
    histories: Mapping[str, SurfaceHistory], before: np.datetime64, days: int | None = None
) -> dict[str, SurfaceHistory]:
    """Return each underlying's days before a date, or the last ``days`` of them.

    An underlying with too few is left out with a warning, and it is an error if all have too few.
    """
    long_enough = {}
    too_short = []
    for name, history in histories.items():
        training = days_before(history, before, days)
        if len(training) >= MIN_TRAINING_DAYS:
            long_enough[name] = training
        else:
            too_short.append(f"{name} has {len(training)}")

    shortfall = f"{MIN_TRAINING_DAYS} days before {before} are needed, and {', '.join(too_short)}"
    if not long_enough:
        raise InputError(
            f"The history is too short: {shortfall}. Give a longer history or a later "
            "dataset.test_start."
        )
    if too_short:
        logger.warning("Left out of training: %s.", shortfall)
    return long_enough


def plan_backtest(
    histories: Mapping[str, SurfaceHistory],
    engines: Mapping[str, EngineSpec],
    test_start: np.datetime64,
    settings: BacktestSettings,
    book: Book | None = None,
    additions: Additions | None = None,
) -> Plan:
    """Plan a test of ``book``, or else of the standard portfolios, from ``test_start`` on."""
    additions = additions or Additions()
    if book is not None:
        if additions.families:
            raise InputError(
                "backtest.families join the standard portfolios, which a book replaces."
            )
        (book,) = with_currencies([book.named(histories)])
        histories = _with_styles_of(book, histories)
    elif settings.currency is not None or settings.fx is not None:
        raise InputError("backtest.currency and backtest.fx are for a book: set backtest.book.")

    tested = _tested_histories(histories, settings, book)
    windows = plan_windows(
        tested, test_start, settings.horizons, settings.refit_every, settings.window
    )
    portfolios: Mapping[str, PortfolioSet]
    if book is None:
        portfolios = {
            name: standard_portfolios(history.lattice, additions.families)
            for name, history in tested.items()
        }
        joint = None
    else:
        tested = held_underlyings(book, tested, whole_test(windows))
        portfolios = own_portfolios(book, list(tested), settings.convention)
        # An underlying that is held in two currencies can be tested only as part of the whole.
        joint = joint_book(book, tested, test_start, settings, len(portfolios) < len(tested))

    return Plan(
        histories=histories,
        engines=engines,
        settings=settings,
        book=book,
        portfolios=portfolios,
        windows=windows,
        listed=_listed_underlyings(tested, test_start, settings, has_book=book is not None),
        joint=joint,
        scoring=Scoring.of(additions.metrics, additions.families),
    )


def _with_styles_of(
    book: Book, histories: Mapping[str, SurfaceHistory]
) -> dict[str, SurfaceHistory]:
    """Add to each history what the book says of its options, such as that they are American."""
    styled = dict(histories)
    for name, history in histories.items():
        if name in book.styles:
            has_chains = bool(history.listed.any())
            style = with_book_style(history.style, book.styles[name], name, has_chains)
            styled[name] = history.styled(style)
    return styled


def _tested_histories(
    histories: Mapping[str, SurfaceHistory], settings: BacktestSettings, book: Book | None
) -> dict[str, SurfaceHistory]:
    """Select the underlyings that the settings name, or else those of the book, or else all."""
    if settings.underlyings:
        key = "backtest.underlyings"
        names = [underlying_name(name) for name in settings.underlyings]
    else:
        key = "backtest.book"
        names = list(book.underlyings if book else histories)
    unknown = [name for name in names if name not in histories]
    if unknown:
        raise InputError(
            f"{key} names {', '.join(unknown)}, but the data have only {', '.join(histories)}."
        )
    return {name: histories[name] for name in names}


def _listed_underlyings(
    tested: Mapping[str, SurfaceHistory],
    test_start: np.datetime64,
    settings: BacktestSettings,
    has_book: bool,
) -> tuple[str, ...]:
    """Name the underlyings on which strategies in listed contracts are tested too."""
    is_wanted = not has_book if settings.listed is None else settings.listed
    if not is_wanted:
        return ()
    names = tuple(
        name for name, history in tested.items() if _has_chains(history, test_start, settings)
    )
    if settings.listed and not names:
        raise InputError("backtest.listed needs chains of listed options in the test window.")
    return names


def _has_chains(history: SurfaceHistory, start: np.datetime64, settings: BacktestSettings) -> bool:
    """Tell whether, at each horizon, some test day with a chain has an outcome."""
    is_listed_test_day = history.listed & (history.dates >= start)
    for horizon in settings.horizons:
        has_outcome = history.outcome_days(horizon) >= 0
        if not (is_listed_test_day & has_outcome).any():
            return False
    return True
