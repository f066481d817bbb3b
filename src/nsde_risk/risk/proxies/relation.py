"""How one underlying moves with another, and what it does besides.

A daily move has K = 1 + N parts: the log return, and the log change of volatility at each of N
nodes. A proxy explains them by two factors: its own return, and its nodes' mean log change::

    move = proxy's factors @ loadings + residual.

A *step* is the index of a move from one of the book's G days to the next.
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
"""The correlation that is taken when there are too few moves in common to estimate one."""

_LAG = 21
"""A missing move takes the residual of the day that lies this many trading days before it."""
_DECAY = 0.95
"""The daily decay of the exponential average that gives a proxy's recent volatility."""
_LEAST_DAILY_VOLATILITY = 1e-4
"""A floor on that volatility, since moves are divided by its root."""
_FITTED_TERMS = 3
"""The degrees of freedom that the fit uses up: two loadings and the mean."""
_TRADING_DAYS = 252


@dataclass(frozen=True, eq=False)
class DailyMoves:
    """One underlying on the G days of a book.

    Attributes:
        history: those of its own days that are among them.
        day_index: (T,) the index of each of those days among the book's.
        moves: (G - 1, K) from each of the book's days to the next; NaN where it has no daily move,
            or one with an event of its own.
    """

    history: SurfaceHistory
    day_index: Ints
    moves: Floats

    @classmethod
    def on(cls, history: SurfaceHistory, days: Dates) -> Self:
        """Lay an underlying's history on the book's ``days``, dropping any other days of it."""
        history = history[np.isin(history.dates, days)]
        day_index = np.searchsorted(days, history.dates)
        is_daily = history.is_move & (np.diff(day_index) == 1)
        if history.events is not None:
            # Its own news says nothing of other underlyings, or of its ordinary days.
            news = history.events[~history.events.common]
            is_daily &= news.count(history.dates[:-1], history.dates[1:]) == 0
        moves = np.full((len(days) - 1, 1 + len(history.lattice)), np.nan)
        moves[day_index[:-1][is_daily]] = market_changes(history.rolled())[is_daily]
        return cls(history, day_index, moves)

    @cached_property
    def is_known(self) -> Bools:
        """(G - 1,) whether, on each step, it has a daily move of its own."""
        return ~np.isnan(self.moves[:, 0])

    @cached_property
    def factors(self) -> Floats:
        """(G - 1, 2) its factors as a proxy: its return, and its mean change of log volatility."""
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
class ProxyRegression:
    """The module's regression of one underlying's moves on those of a proxy.

    Attributes:
        loadings: (2, K) of each part of a move, on each factor.
        sources: (W,) the steps of the book's days from which the residuals come.
        residuals: (W, K), with the return's divided by that step's turbulence.
        lag: the steps from a missing move back to the step whose residual it takes.
        correlation: that of the two underlyings' returns.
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
    def between(cls, target: DailyMoves, proxy: DailyMoves) -> Self:
        """Fit by least squares on the moves that both have, or assume a fit if those are too few.

        Each move is divided by the proxy's turbulence first, so that wild days do not dominate.
        """
        shared = np.flatnonzero(target.is_known & proxy.is_known)
        factors = proxy.factors[shared]
        moves = target.moves[shared]
        both_move = factors[:, 0].any() and moves[:, 0].any()
        if len(shared) < LEAST_SHARED_MOVES or not both_move:
            return cls._assumed(target, proxy)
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
    def _assumed(cls, target: DailyMoves, proxy: DailyMoves) -> Self:
        """Assume a correlation rho, and returns that are in proportion to implied volatility.

        The loadings are then rho times that scale. The residuals are the proxy's own moves of other
        days, times ``sqrt(1 - rho ** 2)`` and that scale.
        """
        target_log_vol = log_atm_volatility(target.history)[-1]
        proxy_log_vol = log_atm_volatility(proxy.history)[-1]
        scales = np.zeros((2, target.moves.shape[1]))
        scales[0, 0] = math.exp(target_log_vol - proxy_log_vol)
        scales[1, 1:] = 1.0
        sources = np.flatnonzero(proxy.is_known)
        residuals = math.sqrt(1 - ASSUMED_CORRELATION**2) * proxy.factors[sources] @ scales
        residuals[:, 0] /= proxy.turbulence[sources]
        # Two new names of one proxy must not share their residuals, or a pair would have no risk.
        name_hash = zlib.crc32(target.history.underlying.encode())
        lag = 1 + name_hash % max(len(sources) - 1, 1)
        loadings = ASSUMED_CORRELATION * scales
        return cls(proxy, loadings, sources, residuals, lag, ASSUMED_CORRELATION, is_assumed=True)

    def expected(self, steps: Ints) -> Floats:
        """Return the (S, K) moves that the proxy's factors explain on these S steps."""
        return self.proxy.factors[steps] @ self.loadings

    def residual(self, steps: Ints) -> Floats:
        """Return (S, K) real residuals for these steps, repeated in their order as often as needed.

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
        """The annualised volatility of the returns that the proxy does not explain."""
        returns = self.residuals[:, 0] * self.proxy.turbulence[self.sources]
        return float(np.sqrt(_TRADING_DAYS * np.mean(returns**2)))
