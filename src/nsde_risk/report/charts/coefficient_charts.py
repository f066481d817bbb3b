"""The figure of the learnt coefficients: the drift as arrows, and the diffusion as rings."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.market.history import STEP
from nsde_risk.numerics.arrays import Floats
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import MODEL, xi
from nsde_risk.report.charts.factor_charts import draw_region, vertices
from nsde_risk.report.inputs import ReportInputs

_GRID_CELLS = 14
"""Coefficients are shown at one training day in each occupied cell of a grid this wide."""
_MAX_PAIRED_FACTORS = 3
_ARROW_CELLS = 1.5
"""Arrows are scaled so that nine in ten are shorter than about this many cells."""
_RING_CELLS = 0.6
"""Rings are shrunk until three in four have a radius below about this many cells."""
_RING_POINTS = 65


class _DailyCoefficients(NamedTuple):
    """The (T, d) primary factors of T days, with a day's (T, d) drift and (T, d, d) covariance."""

    points: Floats
    drift: Floats
    covariance: Floats


def draw_coefficients(study: ReportInputs, model: MarketModel) -> Figure:
    """Draw the drift and the diffusion for each pair of factors, or as curves for a single one."""
    coefficients = _training_coefficients(study, model)
    pairs = drawing.factor_pairs(min(model.factors.primary, _MAX_PAIRED_FACTORS))
    if not pairs:
        return _draw_single_factor(coefficients)

    points, drift, covariance = coefficients
    corners = vertices(model.factors.polytope)
    figure, axes = drawing.panels(2 * len(pairs), height=3.8 if len(pairs) == 1 else 2.6)
    for number, pair in enumerate(pairs):
        drift_ax = axes[number]
        diffusion_ax = axes[len(pairs) + number]
        projected = points[:, pair]
        cell_size = np.ptp(projected, axis=0) / _GRID_CELLS
        _, days = np.unique(projected // cell_size, axis=0, return_index=True)
        for ax in drift_ax, diffusion_ax:
            drawing.dots(ax, projected[:, 0], projected[:, 1], "#bbbbbb", "training days")
            draw_region(ax, corners, pair, view=points)
        _draw_arrows(drift_ax, projected[days], drift[days][:, pair], cell_size)
        _draw_rings(diffusion_ax, model.boundary, points[days], covariance[days], pair, cell_size)
    drawing.legend(figure)
    return figure


def _training_coefficients(study: ReportInputs, model: MarketModel) -> _DailyCoefficients:
    """Return the coefficients on the days that train, which are those inside the polytope."""
    point_parts = []
    drift_parts = []
    diffusion_parts = []
    for history in study.training.values():
        conditions = model.conditions(history)
        factors = conditions.day.factors
        drift, diffusion = model.coefficients(model.underlyings[0], factors, conditions)
        point_parts.append(factors)
        drift_parts.append(drift)
        diffusion_parts.append(diffusion)
    points = np.vstack(point_parts)
    is_inside = model.factors.polytope.distances(points).min(axis=1) > 0
    # The first coordinate is the index, which is not drawn.
    drift = np.concatenate(drift_parts)[is_inside, 1:]
    diffusion = np.concatenate(diffusion_parts)[is_inside, 1:]
    return _DailyCoefficients(points[is_inside], drift * STEP, diffusion @ diffusion.mT * STEP)


def _draw_single_factor(coefficients: _DailyCoefficients) -> Figure:
    """Draw a day's mean and standard deviation as curves over the one factor's value."""
    figure, (drift_ax, diffusion_ax) = drawing.panels(2)
    order = np.argsort(coefficients.points[:, 0])
    factor = coefficients.points[order, 0]
    drift_ax.plot(factor, coefficients.drift[order, 0], color=MODEL)
    drift_ax.set(title="Drift", xlabel=xi(0), ylabel="mean change in a day")
    diffusion_ax.plot(factor, np.sqrt(coefficients.covariance[order, 0, 0]), color=MODEL)
    diffusion_ax.set(title="Diffusion", xlabel=xi(0), ylabel="standard deviation in a day")
    return figure


def _draw_arrows(ax: Axes, points: Floats, drift: Floats, cell_size: Floats) -> None:
    """Draw a day's (T, 2) drift at (T, 2) points, magnified by a round number."""
    long_arrow = np.quantile(np.linalg.norm(drift / cell_size, axis=1), 0.9)
    magnification = _one_digit(_ARROW_CELLS / max(long_arrow, 1e-6))
    arrows = magnification * drift
    ax.quiver(
        points[:, 0],
        points[:, 1],
        arrows[:, 0],
        arrows[:, 1],
        angles="xy",
        scale_units="xy",
        scale=1,
        color=MODEL,
        width=0.004,
        zorder=3,
    )
    ax.set_title(f"Daily drift, times {magnification:g}")


def _draw_rings(
    ax: Axes,
    boundary: Boundary,
    points: Floats,
    covariance: Floats,
    pair: tuple[int, int],
    cell_size: Floats,
) -> None:
    """Draw around (T, d) points the steps whose ``pair`` of factors trace a day's ellipse.

    A step that leaves the polytope is turned back, as a simulated one is.
    """
    pair_covariance = covariance[:, pair][:, :, pair]
    radii = np.sqrt(np.diagonal(pair_covariance, axis1=1, axis2=2)) / cell_size
    large_radius = np.quantile(radii.max(axis=1), 0.75)
    deviations = min(_one_digit(_RING_CELLS / large_radius), 1.0)

    angles = np.linspace(0, 2 * np.pi, _RING_POINTS)
    circle = np.array([np.cos(angles), np.sin(angles)])
    variances, directions = np.linalg.eigh(pair_covariance)
    whitening = directions / np.sqrt(np.maximum(variances, 1e-30))[:, None]
    # (T, ring points, d). Any other factor takes its expected step, given these two.
    steps = deviations * (covariance[:, :, pair] @ whitening @ circle).mT
    starts = np.repeat(points, _RING_POINTS, axis=0)
    ends = starts + steps.reshape(starts.shape)
    boundary.confine(starts, ends)
    rings = list(ends.reshape(steps.shape)[:, :, pair])
    ax.add_collection(LineCollection(rings, color=MODEL, linewidth=0.8, zorder=3), autolim=False)
    ax.set_title(f"Daily diffusion, at {deviations:g} deviation")


def _one_digit(number: float) -> float:
    """Round to one significant digit."""
    return float(f"{number:.1g}")
