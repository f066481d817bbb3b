"""How one underlying moves with another, and what it does besides.

A daily move has K = 1 + N parts: the log return, and the log change of volatility at each of N
nodes. A proxy explains them by two factors: its own return, and its nodes' mean log change.
"""

import math
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from nsde_risk.engines.activity import log_atm_volatility
from nsde_risk.engines.filtering import ewma_volatility
from nsde_risk.engines.vols import market_changes
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints

LEAST_SHARED_MOVES = 20
"""Fewer moves in common say too little of how two underlyings move together."""
ASSUMED_CORRELATION = 0.7
"""Stands in for the estimate then."""

_LAG = 21
"""A missing move takes the residual of the day that lies this many trading days before it."""
_DECAY = 0.95
_LEAST_DAILY_VOLATILITY = 1e-4
_FITTED_TERMS = 3
_TRADING_DAYS = 252


@dataclass(frozen=True, eq=False)
class DailyMoves:
    """One underlying on the G days of a book.

    Attributes:
        history: those of its own days that are among them.
        place: (T,) where each of those days is.
        moves: (G - 1, K) from each of the book's days to the next; NaN where it has no daily move,
            or one with an event of its own.
    """

    history: SurfaceHistory
    place: Ints
    moves: Floats

    @classmethod
    def on(cls, history: SurfaceHistory, days: Dates) -> Self:
        own = history[np.isin(history.dates, days)]
        place = np.searchsorted(days, own.dates)
        moves = np.full((len(days) - 1, 1 + len(own.lattice)), np.nan)
        is_daily = own.is_move & (np.diff(place) == 1)
        if own.events is not None:
            # Its own news says nothing of other underlyings, or of its ordinary days.
            news = own.events[~own.events.common]
            is_daily &= news.count(own.dates[:-1], own.dates[1:]) == 0
        moves[place[:-1][is_daily]] = market_changes(own.rolled())[is_daily]
        return cls(own, place, moves)

    @cached_property
    def is_known(self) -> Bools:
        """(G - 1,) where it has a daily move of its own."""
        return ~np.isnan(self.moves[:, 0])

    @cached_property
    def factors(self) -> Floats:
        """(G - 1, 2) what it offers as a proxy."""
        return np.column_stack([self.moves[:, 0], self.moves[:, 1:].mean(axis=1)])

    @cached_property
    def turbulence(self) -> Floats:
        """(G - 1,) the scale of other underlyings' residual returns before each move.

        It is the square root of recent volatility, since what is an underlying's own rises in a
        crisis by less than the market does.
        """
        volatility = ewma_volatility(self.moves[self.is_known, :1], _DECAY)[:, 0]
        moves_before: Ints = np.cumsum(self.is_known) - self.is_known
        return np.sqrt(np.maximum(volatility[moves_before], _LEAST_DAILY_VOLATILITY))


@dataclass(frozen=True, eq=False)
class Relation:
    """``move = proxy's factors @ loadings + residual``.

    Attributes:
        loadings: (2, K).
        sources: (W,) the steps of the book's days from which the residuals come.
        residuals: (W, K), with the return's divided by that step's turbulence.
        lag: from a missing move back to the step whose residual it takes.
        correlation: of the two underlyings' returns.
        is_assumed: whether they have too few moves in common to estimate it.
    """

    proxy: DailyMoves
    loadings: Floats
    sources: Ints
    residuals: Floats
    lag: int
    correlation: float
    is_assumed: bool

    @classmethod
    def between(cls, own: DailyMoves, proxy: DailyMoves) -> Self:
        """By least squares on the moves that both have, if there are enough."""
        shared = np.flatnonzero(own.is_known & proxy.is_known)
        factors = proxy.factors[shared]
        moves = own.moves[shared]
        if len(shared) < LEAST_SHARED_MOVES or not (factors[:, 0].any() and moves[:, 0].any()):
            return cls._assumed(own, proxy)
        turbulence = proxy.turbulence[shared, None]
        loadings = np.linalg.lstsq(factors / turbulence, moves / turbulence)[0].astype(float)
        residuals = moves - factors @ loadings
        residuals[:, :1] /= turbulence
        # A short history's drift must not be repeated for years, and a fit flatters its own sample.
        residuals -= residuals.mean(axis=0)
        residuals *= math.sqrt(len(shared) / (len(shared) - _FITTED_TERMS))
        correlation = float(np.corrcoef(moves[:, 0], factors[:, 0])[0, 1])
        return cls(proxy, loadings, shared, residuals, _LAG, correlation, is_assumed=False)

    @classmethod
    def _assumed(cls, own: DailyMoves, proxy: DailyMoves) -> Self:
        """At the scale that implied volatilities give, with the proxy's other days as residuals."""
        own_vol = log_atm_volatility(own.history)[-1]
        proxy_vol = log_atm_volatility(proxy.history)[-1]
        scales = np.zeros((2, own.moves.shape[1]))
        scales[0, 0] = math.exp(own_vol - proxy_vol)
        scales[1, 1:] = 1.0
        sources = np.flatnonzero(proxy.is_known)
        residuals = math.sqrt(1 - ASSUMED_CORRELATION**2) * proxy.factors[sources] @ scales
        residuals[:, 0] /= proxy.turbulence[sources]
        # Two new names of one proxy must not share their residuals, or a pair would have no risk.
        lag = 1 + zlib.crc32(own.history.underlying.encode()) % max(len(sources) - 1, 1)
        loadings = ASSUMED_CORRELATION * scales
        return cls(proxy, loadings, sources, residuals, lag, ASSUMED_CORRELATION, is_assumed=True)

    def expected(self, steps: Ints) -> Floats:
        """(S, K) the moves that the proxy's own on these steps lead one to expect."""
        return self.proxy.factors[steps] @ self.loadings

    def residual(self, steps: Ints) -> Floats:
        """(S, K) real residuals for these steps, repeated in their order as often as needed.

        Underlyings that lack the same days take theirs from the same other days, and so keep the
        dependence that the proxy does not explain.
        """
        first = self.sources[0]
        span = self.sources[-1] - first + 1
        wanted = first + (steps - self.lag - first) % span
        drawn = self.residuals[np.searchsorted(self.sources, wanted)]
        drawn[:, 0] *= self.proxy.turbulence[steps]
        return drawn

    @property
    def beta(self) -> float:
        """The return that goes with a unit return of the proxy, through both factors."""
        returns = self.proxy.factors[self.sources, 0]
        explained = self.expected(self.sources)[:, 0]
        return float(explained @ returns / (returns @ returns)) if returns.any() else 0.0

    @property
    def residual_volatility(self) -> float:
        """Of the returns that the proxy does not explain, a year."""
        returns = self.residuals[:, 0] * self.proxy.turbulence[self.sources]
        return float(np.sqrt(_TRADING_DAYS * np.mean(returns**2)))
