"""One long simulated path against the training data."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.stats import ks_2samp, wasserstein_distance

from nsde_risk.backtest.simulator.shape import LEVEL, surface_shape
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.nsde.paths import simulate_paths
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.pricing.vix import vix_index
from nsde_risk.report.diagnostics.sample_statistics import (
    autocorrelation,
    correlation,
    factor_names,
)

_CLUSTER_LAGS = 100
"""The most lags at which clustering is measured. No lag exceeds a quarter of a sample."""
_ENERGY_POINTS = 2000
"""The energy distance compares all pairs of points, so longer samples are thinned."""


@dataclass(frozen=True, eq=False)
class MarketSample:
    """T observed or simulated days of a market, on a lattice of N nodes.

    Attributes:
        factors: (T, d + q) primary and secondary factors, or more rows where several underlyings
            are pooled.
        vols: (T, N) implied volatilities.
        vix: (T,) in percent; None if no expiry has two strikes.
        changes: (T - 1,) changes of ln(spot).
        is_move: (T - 1,) which changes are daily moves.
    """

    factors: Floats
    vols: Floats
    vix: Floats | None
    changes: Floats
    is_move: Bools

    @classmethod
    def of(
        cls, lattice: Lattice, factors: Floats, prices: Floats, spot: Floats, is_move: Bools
    ) -> Self:
        """Build a sample from its (T, N) normalised call prices and (T,) spot."""
        vols = Surfaces.from_prices(lattice, prices.T).vols.T
        has_two_strikes = len(lattice) > len(lattice.slices)
        vix = vix_index(lattice, prices) if has_two_strikes else None
        return cls(factors, vols, vix, np.diff(np.log(spot)), is_move)

    @property
    def returns(self) -> Floats:
        """The log returns of the daily moves."""
        return self.changes[self.is_move]


@dataclass(frozen=True, eq=False)
class RealismCheck:
    """How a path that starts on the last training day resembles one underlying's past.

    Attributes:
        marginals: a row for each series, with its mean and spread in both samples, and distances.
        dependence: a row for each correlation, with its value in both samples.
        clustering: ``lag, observed, simulated``: the autocorrelation of absolute returns.
        matches: telling observed days, and the simulated day nearest each in the primary factors.
        scores: distances that concern several series, and the simulation's flags.
    """

    observed: MarketSample
    simulated: MarketSample
    marginals: pd.DataFrame
    dependence: pd.DataFrame
    clustering: pd.DataFrame
    matches: pd.DataFrame
    scores: dict[str, float]


def check_realism(
    model: MarketModel,
    training: Mapping[str, SurfaceHistory],
    underlying: str,
    steps: int,
    seed: int,
) -> RealismCheck:
    """Simulate one path of ``steps`` days, and compare it with the underlying's training days.

    All underlyings share the factor dynamics, so their observed factors are pooled.
    """
    history = training[underlying]
    lattice = model.factors.lattice
    pooled_factors = model.factors.encode(np.vstack([past.prices for past in training.values()]))
    observed = MarketSample.of(
        lattice, pooled_factors, history.prices, history.spot, history.is_move
    )
    # Day zero is an observed day, which would flatter the comparison.
    # No anchor either: this is a check of the model's own long-run law.
    path = simulate_paths(model, history, steps, 1, seed, anchor=False)
    simulated = MarketSample.of(
        lattice,
        factors=path.factors[0, 1:],
        prices=path.prices[0, 1:],
        spot=path.spot[0, 1:],
        is_move=np.ones(steps - 1, bool),
    )

    marginals = _marginals(model, observed, simulated)
    dependence = _dependence(observed, simulated)
    clustering = _clustering(observed, simulated)
    matches = _nearest_days(model, history, simulated)
    node_distances = list(map(wasserstein_distance, observed.vols.T, simulated.vols.T))
    primary = slice(model.factors.primary)
    scores = {
        "surface_wasserstein": float(np.mean(node_distances)),
        "nearest_surface_rmse": float(matches["rmse"].mean()),
        "clustering_rmse": _rms((clustering["observed"] - clustering["simulated"]).to_numpy()),
        "factors_energy": energy_distance(
            observed.factors[:, primary], simulated.factors[:, primary]
        ),
        "zero_volatility": float((simulated.vols == 0).any(axis=1).mean()),
        **path.flags,
    }
    if observed.vix is not None:
        scores["vix_return_energy"] = energy_distance(
            vix_and_returns(observed), vix_and_returns(simulated)
        )
    return RealismCheck(observed, simulated, marginals, dependence, clustering, matches, scores)


def compare_samples(observed: Floats, simulated: Floats) -> dict[str, float]:
    """Return the samples' moments, and two distances between their laws.

    Wasserstein's is in observed standard deviations. Kolmogorov-Smirnov's has no p-value, since
    days are not independent.
    """
    spread = observed.std()
    return {
        "observed_mean": observed.mean(),
        "simulated_mean": simulated.mean(),
        "observed_std": spread,
        "simulated_std": simulated.std(),
        "wasserstein": wasserstein_distance(observed, simulated) / spread if spread > 0 else np.nan,
        "ks": ks_2samp(observed, simulated, method="asymp").statistic,
    }


def energy_distance(observed: Floats, simulated: Floats) -> float:
    """Return ``sqrt(2 E|X - Y| - E|X - X'| - E|Y - Y'|)``.

    X and X' are observed rows and Y and Y' simulated ones, with each column in its observed
    standard deviations.
    """
    spread = np.where(np.ptp(observed, axis=0) > 0, observed.std(axis=0), 1.0)
    x = _thinned(observed) / spread
    y = _thinned(simulated) / spread
    squared = 2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean()
    return float(np.sqrt(max(squared, 0)))


def vix_and_returns(sample: MarketSample) -> Floats:
    """Return the VIX at the end of each daily move and the move's log return, as (moves, 2)."""
    assert sample.vix is not None
    return np.column_stack([sample.vix[1:][sample.is_move], sample.returns])


def _thinned(rows: Floats) -> Floats:
    return rows[:: math.ceil(len(rows) / _ENERGY_POINTS)]


def _marginals(model: MarketModel, observed: MarketSample, simulated: MarketSample) -> pd.DataFrame:
    simulated_series = dict(_named_series(model, simulated))
    return pd.DataFrame(
        {"series": name, **compare_samples(values, simulated_series[name])}
        for name, values in _named_series(model, observed)
    )


def _named_series(model: MarketModel, sample: MarketSample) -> Iterator[tuple[str, Floats]]:
    """Yield each series whose law is compared: returns, VIX, the surface's shape and factors."""
    yield "return", sample.returns
    if sample.vix is not None:
        yield "vix", sample.vix
        yield "vix_change", np.diff(sample.vix)[sample.is_move]
    yield from _shape(model.factors.lattice, sample.vols).items()
    yield from zip(factor_names(model.factors), sample.factors.T, strict=True)


def _shape(lattice: Lattice, vols: Floats) -> dict[str, Floats]:
    """Return the level, skew and term slope, under the names of these checks' metrics."""
    shape = surface_shape(lattice, vols)
    return {"atm_volatility": shape.pop(LEVEL), **shape}


def _dependence(observed: MarketSample, simulated: MarketSample) -> pd.DataFrame:
    columns = {"observed": _correlations(observed), "simulated": _correlations(simulated)}
    return pd.DataFrame(columns).rename_axis("correlation").reset_index()


def _correlations(sample: MarketSample) -> dict[str, float]:
    """Return the correlations that show clustering, leverage and the persistence of the VIX."""
    sizes = np.abs(sample.returns)
    correlations = {"abs_return_lag1": correlation(sizes[:-1], sizes[1:])}
    if sample.vix is not None:
        vix_before = sample.vix[:-1][sample.is_move]
        vix_after = sample.vix[1:][sample.is_move]
        correlations["return_vix_change"] = correlation(sample.returns, vix_after - vix_before)
        correlations["abs_return_vix"] = correlation(sizes, vix_before)
        correlations["vix_lag1"] = correlation(vix_before, vix_after)
    return correlations


def _clustering(observed: MarketSample, simulated: MarketSample) -> pd.DataFrame:
    """Return the autocorrelation of absolute returns in both samples, by lag."""
    lags = min(_CLUSTER_LAGS, len(observed.returns) // 4, len(simulated.returns) // 4)
    return pd.DataFrame(
        {
            "lag": np.arange(1, lags + 1),
            "observed": autocorrelation(np.abs(observed.returns), lags),
            "simulated": autocorrelation(np.abs(simulated.returns), lags),
        }
    )


def _nearest_days(
    model: MarketModel, history: SurfaceHistory, simulated: MarketSample
) -> pd.DataFrame:
    """Pair a few telling observed days with the simulated days nearest in the primary factors."""
    shape = _shape(history.lattice, history.vols)
    by_volatility = np.argsort(shape["atm_volatility"])
    day_by_case = {
        "lowest volatility": by_volatility[0],
        "median volatility": by_volatility[len(by_volatility) // 2],
        "highest volatility": by_volatility[-1],
    }
    if "skew" in shape:
        day_by_case["steepest skew"] = shape["skew"].argmax()
    observed_days = list(day_by_case.values())
    primary = slice(model.factors.primary)
    points = model.factors.encode(history.prices[observed_days])[:, primary]
    simulated_days = cdist(points, simulated.factors[:, primary]).argmin(axis=1)
    vol_errors = history.vols[observed_days] - simulated.vols[simulated_days]
    return pd.DataFrame(
        {
            "case": list(day_by_case),
            "date": history.dates[observed_days],
            "observed_day": observed_days,
            "simulated_day": simulated_days,
            "rmse": [_rms(errors) for errors in vol_errors],
        }
    )


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
