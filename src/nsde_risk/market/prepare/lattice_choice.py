"""Choose the lattice from training days: the quoted points, or else ones that the quotes span."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.limits import check_lattice
from nsde_risk.market.prepare.day import RepairedDay
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.black import moneyness_from_delta
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice

SUPPORT = 0.8
"""A node must be quoted, or lie among quotes, on this share of each underlying's training days."""

EXPIRY_REACH = 1.25
"""An expiry counts as spanned up to this factor beyond the first or last one quoted."""

_STRIKE_REACH = 0.25
"""A strike counts as spanned up to this share of the quoted range beyond either end."""

_STANDARD_DAYS = np.array([30.0, 60, 91, 122, 152, 182, 273, 365, 547, 730])
"""The constant maturities to choose from, where the quoted expiries change from day to day."""
_MIN_EXPIRIES = 3
"""If the quotes span fewer standard maturities, this many are spread over what they do span."""
_LONGEST_DAYS = 3650
"""No maturity that is chosen in that way is longer."""
_DELTA_STEPS = (0.1, 0.08, 0.06, 0.05, 0.04, 0.03)
"""The spacings to try, widest first, for seven call deltas around 50."""
_FINE_DELTAS = np.linspace(0.2, 0.8, 13)
"""These call deltas are tried first, if a typical expiry has two strikes for each."""
_DELTA_ITERATIONS = 8
"""A delta's strike depends on the volatility at that strike, so the two are found in turn."""
_QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}

TrainingDays = Sequence[Sequence[RepairedDay]]
"""The training days of each underlying that has some."""


def choose_lattice(
    training: TrainingDays, settings: PrepareSettings
) -> tuple[Lattice, pd.DataFrame]:
    """Return the lattice, and the table ``Market.moneyness`` of each node's quantiles.

    A node is an expiry and a *point*: K/S, or minus a call delta. The ln(K / F) of a point changes
    from day to day, so the node takes its median over the training days.
    """
    samples = None
    if not settings.lattice_days and not settings.lattice_deltas:
        samples = _quoted_points(training)
    if samples is None:
        samples = _resampled_points(training, settings)
    table = samples.groupby(["days", "point"]).m.quantile(list(_QUANTILES.values())).unstack()
    table = table.set_axis(list(_QUANTILES), axis=1).reset_index()
    table = table.sort_values(["days", "q50"]).drop_duplicates(["days", "q50"], ignore_index=True)
    check_lattice(len(table))
    labels = tuple(_label(point) for point in table.pop("point"))
    table.insert(1, "label", labels)
    return Lattice(np.array(table.days, float), np.array(table.q50, float), labels), table


def _label(point: float) -> str:
    """Return ``25d`` for a call delta of 0.25, or ``90%`` for a strike at 0.9 of spot."""
    return f"{-100 * point:.6g}d" if point < 0 else f"{100 * point:.6g}%"


def _quoted_points(training: TrainingDays) -> pd.DataFrame | None:
    """Return each day's ``days, point, m`` at the points that all underlyings usually quote.

    It is None if those are fewer than half of a typical day's quotes, so that there is no grid.
    """
    frames = []
    shares = []
    for days in training:
        quoted = [day.points for day in days if day.points is not None]
        if not quoted:
            return None
        frame = pd.DataFrame(np.hstack(quoted).T, columns=["days", "point", "m"])
        frames.append(frame)
        shares.append(frame.groupby(["days", "point"]).size() / len(days))
    share_of_days = pd.concat(shares, axis=1)
    common = share_of_days.index[(share_of_days >= SUPPORT).all(axis=1)]
    typical_count = min(np.median([day.quote_count for day in days]) for days in training)
    if 2 * len(common) < typical_count:
        return None
    return pd.concat(frames).merge(common.to_frame(index=False))


def _is_supported(training: TrainingDays, hits: Bools) -> Bools:
    """Tell which columns of ``hits`` are true often enough for every underlying.

    ``hits`` has a row for each training day, one underlying after another.
    """
    by_underlying = np.split(hits, np.cumsum([len(days) for days in training])[:-1])
    return np.asarray(np.all([rows.mean(axis=0) >= SUPPORT for rows in by_underlying], axis=0))


def _choose_maturities(training: TrainingDays) -> Floats:
    """Return the days to expiry that are quoted day after day, or else some that are spanned."""
    quoted = [day.quoted_expiries for days in training for day in days]
    maturities, counts = np.unique(np.concatenate(quoted), return_counts=True)
    frequent = maturities[counts >= SUPPORT * len(quoted)]
    is_quoted = np.array([np.isin(frequent, expiries) for expiries in quoted])
    constant = frequent[_is_supported(training, is_quoted)]
    typical_count = np.median([len(expiries) for expiries in quoted])
    if 2 * len(constant) >= typical_count and len(quoted) > 1:
        return np.asarray(constant)

    shortest = np.array([expiries[0] for expiries in quoted])[:, None]
    longest = np.array([expiries[-1] for expiries in quoted])[:, None]

    def spanned(days: Floats) -> Floats:
        is_within = (days * EXPIRY_REACH >= shortest) & (days <= longest)
        return days[_is_supported(training, is_within)]

    standard = spanned(_STANDARD_DAYS)
    if len(standard) >= _MIN_EXPIRIES:
        return standard
    possible = spanned(np.arange(1.0, min(longest.max(), _LONGEST_DAYS) + 1))
    if not len(possible):
        raise InputError(
            f"No time to expiry lies among the listed expiries on {SUPPORT:.0%} of the training "
            "days. Give more expiries a day, or choose some with dataset.lattice_days."
        )
    return np.unique(np.geomspace(possible[0], possible[-1], _MIN_EXPIRIES).round())


def _delta_choices(days: Sequence[RepairedDay], settings: PrepareSettings) -> list[Floats]:
    """Return the sets of call deltas to try, from the widest and finest to the narrowest."""
    if settings.lattice_deltas:
        return [np.unique(settings.lattice_deltas)]
    choices = [0.5 + step * np.arange(-3, 4) for step in _DELTA_STEPS]
    typical_strikes = np.median([np.median(day.strike_counts) for day in days])
    if typical_strikes >= 2 * len(_FINE_DELTAS):
        choices.insert(0, _FINE_DELTAS)
    return choices


def _moneyness_at(day: RepairedDay, tau: Floats, deltas: Floats) -> Floats:
    """Return the (N,) ln(K / F) at which the day's surface has these call deltas."""
    surface = day.surface()
    m = np.zeros(len(tau))
    for _ in range(_DELTA_ITERATIONS):
        total_vol = surface.volatility(tau, m)[:, 0] * np.sqrt(tau)
        m = moneyness_from_delta(deltas, total_vol)
    return m


def _resampled_points(training: TrainingDays, settings: PrepareSettings) -> pd.DataFrame:
    """Return each day's ``days, point, m`` at constant maturities and deltas.

    The deltas are the first of ``_delta_choices`` whose median strikes the quotes span, or the
    last if none is spanned.
    """
    days = [day for underlying_days in training for day in underlying_days]
    if settings.lattice_days:
        maturities = np.unique(settings.lattice_days)
    else:
        maturities = _choose_maturities(training)

    for deltas in _delta_choices(days, settings):
        check_lattice(len(maturities) * len(deltas))
        node_days = np.repeat(maturities, len(deltas))
        node_deltas = np.tile(deltas, len(maturities))
        tau = node_days / DAYS_PER_YEAR
        m = np.array([_moneyness_at(day, tau, node_deltas) for day in days])
        median_m = np.median(m, axis=0)
        is_beyond = [day.nodes().beyond_strikes(tau, median_m, _STRIKE_REACH) for day in days]
        if _is_supported(training, ~np.array(is_beyond)).all():
            break
    return pd.DataFrame(
        {
            "days": np.tile(node_days, len(days)),
            "point": np.tile(-node_deltas.round(6), len(days)),
            "m": m.ravel(),
        }
    )
