"""One long simulated path against the training data."""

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
_ENERGY_POINTS = 2000
"""The energy distance compares all pairs of points, so longer samples are thinned."""


@dataclass(frozen=True, eq=False)
class Sample:
    """T observed or simulated days.

    Attributes:
        factors: (T, d + q), or more rows where several underlyings are pooled.
        vols: (T, N) implied volatilities.
        vix: (T,) in percent; None if no expiry has two strikes.
        changes: (T - 1,) of ln S.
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
        vols = Surfaces.from_prices(lattice, prices.T).vols.T
        vix = vix_index(lattice, prices) if len(lattice) > len(lattice.slices) else None
        return cls(factors, vols, vix, np.diff(np.log(spot)), is_move)

    @property
    def returns(self) -> Floats:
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

    observed: Sample
    simulated: Sample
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
    """Simulate and compare. All underlyings share the factor dynamics, so factors are pooled."""
    history, lattice = training[underlying], model.factors.lattice
    pooled = model.factors.encode(np.vstack([each.prices for each in training.values()]))
    observed = Sample.of(lattice, pooled, history.prices, history.spot, history.is_move)
    # Day zero is an observed day, which would flatter the comparison.
    # No anchor either: this is a check of the model's own long-run law.
    path = simulate_paths(model, history, steps, 1, seed, anchor=False)
    moves = np.ones(steps - 1, bool)
    simulated = Sample.of(lattice, path.factors[0, 1:], path.prices[0, 1:], path.spot[0, 1:], moves)

    ours, theirs = dict(_series(model, observed)), dict(_series(model, simulated))
    marginals = pd.DataFrame({"series": name} | compare(ours[name], theirs[name]) for name in ours)
    dependence = pd.DataFrame(
        {"observed": dict(_dependence(observed)), "simulated": dict(_dependence(simulated))}
    )
    lags = min(_CLUSTER_LAGS, len(observed.returns) // 4, len(simulated.returns) // 4)
    clustering = pd.DataFrame(
        {
            "lag": np.arange(1, lags + 1),
            "observed": autocorrelation(np.abs(observed.returns), lags),
            "simulated": autocorrelation(np.abs(simulated.returns), lags),
        }
    )
    matches = _matches(model, history, simulated)
    nodes = map(wasserstein_distance, observed.vols.T, simulated.vols.T)
    scores = {
        "surface_wasserstein": float(np.mean(list(nodes))),
        "nearest_surface_rmse": float(matches["rmse"].mean()),
        "clustering_rmse": _rms((clustering["observed"] - clustering["simulated"]).to_numpy()),
        "factors_energy": energy_distance(
            *(sample.factors[:, : model.factors.primary] for sample in (observed, simulated))
        ),
        "zero_volatility": float((simulated.vols == 0).any(axis=1).mean()),
        **path.flags,
    }
    if observed.vix is not None:
        scores["vix_return_energy"] = energy_distance(*map(vix_and_returns, (observed, simulated)))
    dependence = dependence.rename_axis("correlation").reset_index()
    return RealismCheck(observed, simulated, marginals, dependence, clustering, matches, scores)


def compare(observed: Floats, simulated: Floats) -> dict[str, float]:
    """Moments, and two distances between the samples' laws.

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
    """``sqrt(2 E|X - Y| - E|X - X'| - E|Y - Y'|)`` of rows, in observed standard deviations."""
    spread = np.where(np.ptp(observed, axis=0) > 0, observed.std(axis=0), 1.0)
    x, y = (rows[:: -(-len(rows) // _ENERGY_POINTS)] / spread for rows in (observed, simulated))
    return float(np.sqrt(max(2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean(), 0)))


def vix_and_returns(sample: Sample) -> Floats:
    """(moves, 2) the VIX at the end of each daily move, and the move's log return."""
    assert sample.vix is not None
    return np.column_stack([sample.vix[1:][sample.is_move], sample.returns])


def _series(model: MarketModel, sample: Sample) -> Iterator[tuple[str, Floats]]:
    lattice, vols = model.factors.lattice, sample.vols
    yield "return", sample.returns
    if sample.vix is not None:
        yield "vix", sample.vix
        yield "vix_change", np.diff(sample.vix)[sample.is_move]
    yield from _shape(lattice, vols).items()
    yield from zip(factor_names(model.factors), sample.factors.T, strict=True)


def _shape(lattice: Lattice, vols: Floats) -> dict[str, Floats]:
    """The level, skew and term slope, under the names that these checks were released with."""
    shape = surface_shape(lattice, vols)
    return {"atm_volatility": shape.pop(LEVEL), **shape}


def _dependence(sample: Sample) -> Iterator[tuple[str, float]]:
    size = np.abs(sample.returns)
    yield "abs_return_lag1", correlation(size[:-1], size[1:])
    if sample.vix is not None:
        before, after = sample.vix[:-1][sample.is_move], sample.vix[1:][sample.is_move]
        yield "return_vix_change", correlation(sample.returns, after - before)
        yield "abs_return_vix", correlation(size, before)
        yield "vix_lag1", correlation(before, after)


def _matches(model: MarketModel, history: SurfaceHistory, simulated: Sample) -> pd.DataFrame:
    shape, d = _shape(history.lattice, history.vols), model.factors.primary
    order = np.argsort(shape["atm_volatility"])
    days = {"lowest volatility": order[0], "median volatility": order[len(order) // 2]}
    days["highest volatility"] = order[-1]
    if "skew" in shape:
        days["steepest skew"] = shape["skew"].argmax()
    picked = list(days.values())
    points = model.factors.encode(history.prices[picked])[:, :d]
    nearest = cdist(points, simulated.factors[:, :d]).argmin(axis=1)
    return pd.DataFrame(
        {
            "case": list(days),
            "date": history.dates[picked],
            "observed_day": picked,
            "simulated_day": nearest,
            "rmse": [_rms(row) for row in history.vols[picked] - simulated.vols[nearest]],
        }
    )


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
