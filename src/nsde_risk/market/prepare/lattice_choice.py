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
_MIN_EXPIRIES = 3
_DELTA_STEPS = (0.1, 0.08, 0.06, 0.05, 0.04, 0.03)
_QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}

Training = Sequence[Sequence[RepairedDay]]
"""The training days of each underlying that has some."""


def choose_lattice(training: Training, settings: PrepareSettings) -> tuple[Lattice, pd.DataFrame]:
    """The lattice of median moneynesses, and each node's quantiles of moneyness."""
    samples = None
    if not settings.lattice_days and not settings.lattice_deltas:
        samples = _quoted_points(training)
    if samples is None:
        samples = _resampled_points(training, settings)
    table = samples.groupby(["days", "point"]).m.quantile(list(_QUANTILES.values())).unstack()
    table = table.set_axis(list(_QUANTILES), axis=1).reset_index()
    table = table.sort_values(["days", "q50"]).drop_duplicates(["days", "q50"], ignore_index=True)
    check_lattice(len(table))
    labels = tuple(f"{-100 * p:.6g}d" if p < 0 else f"{100 * p:.6g}%" for p in table.pop("point"))
    table.insert(1, "label", labels)
    return Lattice(np.array(table.days, float), np.array(table.q50, float), labels), table


def _quoted_points(training: Training) -> pd.DataFrame | None:
    """Each day's ``days, point, m`` at the points all underlyings quote; None if too few do."""
    frames, shares = [], []
    for days in training:
        quoted = [day.points for day in days if day.points is not None]
        if not quoted:
            return None
        frame = pd.DataFrame(np.hstack(quoted).T, columns=["days", "point", "m"])
        frames.append(frame)
        shares.append(frame.groupby(["days", "point"]).size() / len(days))
    share = pd.concat(shares, axis=1)
    common = share.index[(share >= SUPPORT).all(axis=1)]
    usual = min(np.median([day.quotes for day in days]) for days in training)
    if 2 * len(common) < usual:
        return None
    return pd.concat(frames).merge(common.to_frame(index=False))


def _supported(training: Training, hits: Bools) -> Bools:
    """Which columns of ``hits``, one row a training day, hold often enough for each underlying."""
    parts = np.split(hits, np.cumsum([len(days) for days in training])[:-1])
    return np.asarray(np.all([part.mean(axis=0) >= SUPPORT for part in parts], axis=0))


def _expiries(training: Training) -> Floats:
    """The expiries that are quoted day after day, or else the standard ones that are spanned."""
    quoted = [day.expiries for days in training for day in days]
    values, counts = np.unique(np.concatenate(quoted), return_counts=True)
    values = values[counts >= SUPPORT * len(quoted)]
    fixed = values[_supported(training, np.array([np.isin(values, day) for day in quoted]))]
    if 2 * len(fixed) >= np.median([len(day) for day in quoted]) and len(quoted) > 1:
        return np.asarray(fixed)

    first, last = np.array([day[[0, -1]] for day in quoted]).T[:, :, None]

    def spanned(days: Floats) -> Floats:
        return days[_supported(training, (days * EXPIRY_REACH >= first) & (days <= last))]

    standard = spanned(_STANDARD_DAYS)
    if len(standard) >= _MIN_EXPIRIES:
        return standard
    possible = spanned(np.arange(1.0, min(last.max(), 3650) + 1))
    if not len(possible):
        raise InputError(
            f"No time to expiry lies among the listed expiries on {SUPPORT:.0%} of the training "
            "days. Give more expiries a day, or choose some with dataset.lattice_days."
        )
    return np.unique(np.geomspace(possible[0], possible[-1], _MIN_EXPIRIES).round())


def _moneyness_at(day: RepairedDay, tau: Floats, deltas: Floats) -> Floats:
    m, surface = np.zeros(len(tau)), day.surface()
    for _ in range(8):
        m = moneyness_from_delta(deltas, surface.volatility(tau, m)[:, 0] * np.sqrt(tau))
    return m


def _resampled_points(training: Training, settings: PrepareSettings) -> pd.DataFrame:
    """Each day's ``days, point, m`` at constant maturities and deltas.

    The deltas are the widest set, symmetric about 50, whose median strikes the quotes span:
    thirteen of them if there are strikes enough, and otherwise seven.
    """
    days = [day for days in training for day in days]
    expiries = np.unique(settings.lattice_days) if settings.lattice_days else _expiries(training)
    choices = [0.5 + step * np.arange(-3, 4) for step in _DELTA_STEPS]
    strikes = np.median([np.median(day.smiles[1]) for day in days])
    if strikes >= 26:
        choices.insert(0, np.linspace(0.2, 0.8, 13))
    if settings.lattice_deltas:
        choices = [np.unique(settings.lattice_deltas)]

    for choice in choices:
        check_lattice(len(expiries) * len(choice))
        maturity, deltas = np.repeat(expiries, len(choice)), np.tile(choice, len(expiries))
        tau = maturity / DAYS_PER_YEAR
        m = np.array([_moneyness_at(day, tau, deltas) for day in days])
        median = np.median(m, axis=0)
        beyond = [day.nodes().beyond_strikes(tau, median, _STRIKE_REACH) for day in days]
        if _supported(training, ~np.array(beyond)).all():
            break
    columns = {"days": maturity, "point": -deltas.round(6)}
    return pd.DataFrame({name: np.tile(v, len(days)) for name, v in columns.items()}).assign(
        m=m.ravel()
    )
