"""Contracts on one underlying, and how messages name them."""

from dataclasses import dataclass
from enum import Enum, IntEnum

import numpy as np

from nsde_risk.engines.incomplete import complete
from nsde_risk.engines.protocols import Scenarios
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

DAY_ROUNDING = 1e-9
"""A number of days that is this small is only the rounding error of converting from years."""


class Kind(IntEnum):
    """What a contract is. The price of a future is its forward, as it is margined daily."""

    CALL = 0
    PUT = 1
    FUTURE = 2
    UNDERLYING = 3


class Convention(Enum):
    """How a normalised option price c becomes index points.

    S is spot, F the forward and D the discount factor.
    """

    SPOT = "S c"
    """The paper's. It leaves out rate risk, so realised P&L keeps the forecast day's curves."""

    MARKET = "D F c"
    """The price that trades. Realised P&L uses the curves of the later day."""

    QUOTES = "quotes"
    """The day's own quotes, and the later day's, in place of the lattice: see ``quoted``."""


@dataclass(frozen=True, eq=False)
class Contracts:
    """C contracts on one underlying, as seen from one day.

    Attributes:
        kind: (C,) ``Kind`` values.
        strike: (C,) in index points. It is read for options only.
        tau: (C,) years to expiry. It is not read for the underlying.
        settles: (C,) ``Settles`` values, which tell apart two expiries on one date.
        currency: (C,) the currency in which each pays, if P&L is to be converted.
        american: (C,) one or zero, or NaN for an option of the kind that its market quotes.
        lag: (C,) days from an option's expiry to that of the future that it is written on, or NaN
            for an option of the kind that its market quotes.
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
        strike = self.strike[self.is_option]
        if not (np.isfinite(strike) & (strike > 0)).all():
            raise InputError("An option needs a positive strike.")
        tau = self.tau[self.kind != Kind.UNDERLYING]
        if not (np.isfinite(tau) & (tau >= 0)).all():
            raise InputError("An option or a future needs an expiry that has not passed.")

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, rows: slice | Ints | Bools) -> "Contracts":
        arrays = {name: values for name, values in vars(self).items() if values is not None}
        return Contracts(**{name: values[rows] for name, values in arrays.items()})

    @property
    def is_option(self) -> Bools:
        """(C,) whether each contract is a call or a put."""
        return np.asarray(self.kind <= Kind.PUT)

    @property
    def whole_days_alive(self) -> Floats:
        """(C,) the whole calendar days that each contract lives on. The underlying's is infinite.

        A contract's last close is the last one that lies at most this many days ahead.
        """
        days = np.where(self.kind == Kind.UNDERLYING, np.inf, self.tau * DAYS_PER_YEAR)
        return np.floor(days + DAY_ROUNDING)

    def last_closes(self, dates: Dates) -> Ints:
        """Return the (C,) index of each contract's last close in ``dates``, which begin today."""
        days_ahead = (dates - dates[0]).astype(float)
        return np.searchsorted(days_ahead, self.whole_days_alive, side="right") - 1

    def values(self, price: Floats) -> Floats:
        """Return what one unit of each contract is worth to its holder, at these (C,) prices.

        A future is margined daily, so it is worth nothing, whatever its price.
        """
        return np.where(self.kind == Kind.FUTURE, 0.0, price)

    def is_american(self, market: OptionStyle) -> Bools:
        """Return (C,) whether each is an American option, by its own terms or else the market's."""
        stated = np.full(len(self), np.nan) if self.american is None else self.american
        return self.is_option & (np.nan_to_num(stated, nan=bool(market.american)) > 0)

    def on_future(self, market: OptionStyle) -> Bools:
        """Return (C,) whether each is an option on a future, by its own terms or the market's."""
        names_future = np.zeros(len(self), bool) if self.lag is None else ~np.isnan(self.lag)
        return self.is_option & (names_future | bool(market.on_futures))

    def is_delivered(self, market: OptionStyle) -> Bools:
        """Return (C,) whether exercise delivers the underlying or a future, and not cash.

        A name of which nothing is known is taken for a stock, unless its options are European.
        """
        if market.delivered is not None:
            return self.is_option & market.delivered
        as_stock = OptionStyle(american=market.american is not False)
        return self.is_american(as_stock) | self.on_future(market)


def payoff_sign(kind: Ints) -> Floats:
    """Return one for a call, minus one for a put, and zero for what is not an option."""
    return (kind == Kind.CALL).astype(float) - (kind == Kind.PUT)


def contract_name(kind: int, strike: float, days: float, date: np.datetime64) -> str:
    """Return the name by which messages call a contract that has ``days`` to run on ``date``."""
    if kind == Kind.UNDERLYING:
        return "the underlying"
    expiry = date + int(np.ceil(round(days, 6)))
    if kind == Kind.FUTURE:
        return f"the future of {expiry}"
    return f"the {strike:g} {Kind(kind).name.lower()} of {expiry}"


def check_finite(
    pnl: Floats, contracts: Contracts, history: SurfaceHistory, day: int, scenarios: Scenarios
) -> None:
    """Refuse the (C, M) P&L of contracts that were marked on ``day``, unless it is all finite.

    Raises:
        NumericalError: which names the first such contract, and the move that its scenario replays.
    """
    if np.isfinite(np.einsum("ij->", pnl)):  # a sum, at twice the speed of the pairwise one
        return
    is_broken = ~np.isfinite(pnl)
    row, scenario = np.argwhere(is_broken)[0]
    date = history.dates[day]
    days = contracts.tau[row] * DAYS_PER_YEAR
    contract = contract_name(contracts.kind[row], contracts.strike[row], days, date)
    replayed_dates = complete(scenarios).dates
    source = "" if replayed_dates is None else f", in the move from {replayed_dates[scenario]}"
    raise NumericalError(
        f"{is_broken.any(axis=0).sum():,} of {pnl.shape[1]:,} scenarios for {history.underlying} "
        f"on {date} give a P&L that is not finite, first for {contract}{source}."
    )
