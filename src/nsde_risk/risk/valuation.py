"""The value of contracts today, in scenarios, and on a later day that really came.

A contract keeps its strike and its expiry, and is worth its intrinsic value once that has passed.
Amounts are index points for one unit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nsde_risk.arrays import Bools, Floats, Ints, kernel
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.data.listings import Style
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.scenarios.engine import Scenarios, SurfaceScenarios
from nsde_risk.scenarios.incomplete import complete

_ALL = slice(None)


class Kind(IntEnum):
    """What a contract is. The price of a future is its forward, as it is margined daily."""

    CALL = 0
    PUT = 1
    FUTURE = 2
    UNDERLYING = 3


class Convention(Enum):
    """How a normalised option price becomes index points."""

    SPOT = "S c"
    """The paper's. It leaves out rate risk, so realised P&L keeps the forecast day's curves."""

    MARKET = "D F c"
    """The price that trades. Realised P&L uses the curves of the later day."""
    QUOTES = "quotes"
    """The day's own quotes, and the later day's, in place of the lattice: see ``risk.quoted``."""


@dataclass(frozen=True, eq=False)
class Contracts:
    """C contracts on one underlying, as seen from one day.

    Attributes:
        kind: (C,) ``Kind`` values.
        strike: (C,) index points; read for options only.
        tau: (C,) years to expiry; not read for the underlying.
        settles: (C,) ``Settles`` values, where a date can hold two expiries.
        currency: (C,) in which each pays, where P&L is to be converted.
        american: (C,) one or zero; NaN for an option of the kind that its market quotes.
        lag: (C,) days from an option's expiry to that of the future that it is written on; NaN
            for one of the kind that its market quotes.
    """

    kind: Ints
    strike: Floats
    tau: Floats
    settles: Ints | None = None
    currency: np.ndarray | None = None
    american: Floats | None = None
    lag: Floats | None = None

    def __post_init__(self) -> None:
        if self.kind.ndim != 1 or not self.kind.shape == self.strike.shape == self.tau.shape:
            raise InputError("Contracts need one kind, strike and expiry each.")
        if ((self.kind < min(Kind)) | (self.kind > max(Kind))).any():
            raise InputError("A contract is a call, a put, a future or the underlying.")
        strike, tau = self.strike[self.is_option], self.tau[self.kind != Kind.UNDERLYING]
        if not (np.isfinite(strike) & (strike > 0)).all():
            raise InputError("An option needs a positive strike.")
        if not (np.isfinite(tau) & (tau >= 0)).all():
            raise InputError("An option or a future needs an expiry that has not passed.")

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, rows: slice | Ints | Bools) -> "Contracts":
        given = {name: values for name, values in vars(self).items() if values is not None}
        return Contracts(**{name: values[rows] for name, values in given.items()})

    @property
    def is_option(self) -> Bools:
        return np.asarray(self.kind <= Kind.PUT)

    def is_american(self, market: Style) -> Bools:
        stated = np.full(len(self), np.nan) if self.american is None else self.american
        return self.is_option & (np.nan_to_num(stated, nan=bool(market.american)) > 0)

    def on_future(self, market: Style) -> Bools:
        stated = np.zeros(len(self), bool) if self.lag is None else ~np.isnan(self.lag)
        return self.is_option & (stated | bool(market.on_futures))


@dataclass(frozen=True, eq=False)
class Shocks:
    """Scenarios that move spot, and add ``vol_move`` to the volatility of every strike."""

    today: Surfaces
    log_return: Floats
    vol_move: Floats
    flags: Mapping[str, float] = field(default_factory=dict)
    surfaces = dates = origins = None

    @classmethod
    def of(cls, history: SurfaceHistory, spot_move: ArrayLike, vol_move: ArrayLike) -> Self:
        """From (M,) relative moves of spot and absolute moves of volatility on the last day."""
        today = history.surface(-1)
        return cls(today, np.log1p(spot_move), np.asarray(vol_move, float))

    def calls(self, tau: Floats, m: Floats) -> Floats:
        vols = np.maximum(self.today.volatility(tau, m) + self.vol_move, 0.0)
        return black.call_price(m[:, None] - self.log_return, vols * np.sqrt(tau)[:, None])


class Valuation:
    """Contracts marked on day ``day`` of a history, and their P&L from there.

    Attributes:
        price: (C,) today's prices.
    """

    def __init__(
        self, contracts: Contracts, history: SurfaceHistory, day: int, convention: Convention
    ) -> None:
        self.contracts, self._history, self._convention = contracts, history, convention
        self._day = range(len(history))[day]
        today = self._observed(self._day)
        self.price = np.zeros(len(contracts))
        self.price = self._change(today, 0, self._day)[:, 0]

    def pnl(self, scenarios: Scenarios, elapsed: float, rows: slice = _ALL) -> Floats:
        """(C, M) P&L after ``elapsed`` calendar days, on today's carry and rate curves.

        ``rows`` picks some of the contracts, so that a large book can be valued in chunks.
        """
        return self._change(scenarios, elapsed, self._day, rows)

    def shocked(self, spot_move: Floats, vol_move: Floats, rows: slice = _ALL) -> Floats:
        """(C, M) the instant P&L of relative moves of spot and absolute moves of volatility."""
        if vol_move.ndim == 2:  # a row for each contract, of which only options are priced
            vol_move = vol_move[self.contracts.is_option[rows]]
        return self.pnl(Shocks.of(self._history[: self._day + 1], spot_move, vol_move), 0, rows)

    def decay(self, days: int = 1) -> Floats:
        """(C,) the P&L of calendar days in which nothing moves."""
        return self.pnl(Shocks.of(self._history[: self._day + 1], [0], [0]), days)[:, 0]

    def elapsed(self, later: int) -> int:
        """Calendar days from today to day ``later`` of the history."""
        dates = self._history.dates
        return int((dates[later] - dates[self._day]) / np.timedelta64(1, "D"))

    def steps(self, later: int) -> Ints:
        """(C,) days of the history to each contract's last close, or to day ``later`` if sooner."""
        dates, contracts = self._history.dates[self._day : later + 1], self.contracts
        life = np.where(contracts.kind == Kind.UNDERLYING, np.inf, contracts.tau * DAYS_PER_YEAR)
        return np.searchsorted((dates - dates[0]).astype(float), life + 1e-9, side="right") - 1

    def realised_pnl(self, later: int) -> Floats:
        """(C,) P&L up to day ``later``. Each contract's last close is valued as one scenario."""
        curve_day = later if self._convention is Convention.MARKET else self._day
        steps, pnl = self.steps(later), np.empty(len(self.contracts))
        for step in np.unique(steps).tolist():
            outcome, rows = self._observed(self._day + step), steps == step
            pnl[rows] = self._change(outcome, self.elapsed(later), curve_day, rows)[:, 0]
        return pnl

    def _observed(self, day: int) -> Scenarios:
        history = self._history
        log_return = np.log(history.spot[[day]] / history.spot[self._day])
        return SurfaceScenarios(
            log_return, Surfaces(history.lattice, history.vols[day].reshape(-1, 1).copy())
        )

    def _change(
        self, scenarios: Scenarios, elapsed: float, curve_day: int, rows: slice | Bools = _ALL
    ) -> Floats:
        """(C, M) prices in the scenarios, less ``self.price``."""
        contracts, history = self.contracts[rows], self._history
        kind, options = contracts.kind, contracts.is_option
        spot = history.spot[self._day]
        # Rounding must not leave a contract that expires on the horizon with a sliver of life.
        left = contracts.tau - elapsed / DAYS_PER_YEAR
        tau = np.where((kind != Kind.UNDERLYING) & (left > 1e-12), left, 0.0)
        forward = spot * history.forward_ratio(curve_day, tau)
        if self._convention is Convention.MARKET:
            scale = history.discount(curve_day, tau) * forward
        else:
            scale = np.full(len(tau), spot)

        growth = np.exp(scenarios.log_return)
        calls = np.empty((0, len(growth)))
        if options.any():
            m = np.log(contracts.strike[options] / forward[options])
            calls = np.ascontiguousarray(scenarios.calls(tau[options], m), dtype=float)
        if calls.shape != (options.sum(), len(growth)):
            raise InputError(
                f"Scenarios must price {options.sum()} calls in {len(growth)} scenarios, one call "
                f"a row; got the shape {calls.shape}."
            )
        # By parity a put is a call, less the forward, plus the strike in cash.
        puts = kind == Kind.PUT
        linear = np.where(options, -scale * puts, forward)
        cash = np.where(puts, scale * contracts.strike / forward, 0.0) - self.price[rows]
        values = np.empty((len(contracts), len(growth)))
        _assemble(calls, options, scale, linear, cash, growth, values)
        check_finite(values, contracts, history, self._day, scenarios)
        return values


def contract_name(kind: int, strike: float, days: float, date: np.datetime64) -> str:
    """How messages name a contract that has ``days`` to run on ``date``."""
    if kind == Kind.UNDERLYING:
        return "the underlying"
    expiry = date + int(np.ceil(round(days, 6)))
    if kind == Kind.FUTURE:
        return f"the future of {expiry}"
    return f"the {strike:g} {Kind(kind).name.lower()} of {expiry}"


def check_finite(
    pnl: Floats, contracts: Contracts, history: SurfaceHistory, day: int, scenarios: Scenarios
) -> None:
    """Refuse the (C, M) P&L of contracts from that day of the history, unless it is all finite."""
    if np.isfinite(np.einsum("ij->", pnl)):  # a sum, at twice the speed of the pairwise one
        return
    broken = ~np.isfinite(pnl)
    row, column = np.argwhere(broken)[0]
    date, days = history.dates[day], contracts.tau[row] * DAYS_PER_YEAR
    contract = contract_name(contracts.kind[row], contracts.strike[row], days, date)
    replayed = complete(scenarios).dates
    source = "" if replayed is None else f", in the move from {replayed[column]}"
    raise NumericalError(
        f"{broken.any(axis=0).sum():,} of {pnl.shape[1]:,} scenarios for {history.underlying} on "
        f"{date} give a P&L that is not finite, first for {contract}{source}."
    )


@kernel
def _assemble(
    calls: Floats,
    options: Bools,
    scale: Floats,
    linear: Floats,
    cash: Floats,
    growth: Floats,
    values: Floats,
) -> None:
    """``values = growth (scale call + linear) + cash``, where only options have a call."""
    row = 0
    for c in range(len(options)):
        a, b, constant, out = scale[c], linear[c], cash[c], values[c]
        if options[c]:
            call = calls[row]
            row += 1
            for i in range(len(growth)):
                out[i] = growth[i] * (a * call[i] + b) + constant
        else:
            for i in range(len(growth)):
                out[i] = growth[i] * b + constant
