"""Figures of the factors: price bases, the arbitrage-free region and the reconstruction."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull, HalfspaceIntersection

from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.factors.polytope import Polytope
from nsde_risk.numerics.arrays import Floats
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import ACCENT, INK, Chart, xi
from nsde_risk.report.inputs import ReportInputs

_TEST_COLOUR = "#999933"
_BOUNDARY_LABEL = "no-arbitrage boundary"
_METRIC_TITLES_AND_UNITS = {
    "magnitude": ("Magnitude of the last factor", f"% of the range of {xi(0)}"),
    "mape": ("MAPE", "% of price"),
    "pda": ("PDA", "% of no-arbitrage drift"),
    "psas": ("PSAS", "% of days with arbitrage"),
}


def charts(study: ReportInputs) -> Iterator[Chart]:
    """Yield the figures of the factors, if the study decoded any."""
    factors = study.factors
    if factors is None:
        return
    yield Chart(
        "price_bases",
        "Price basis functions",
        "The mean surface and the basis vector of each primary factor, a line for each expiry. "
        "Prices are divided by vega, so a basis vector is roughly a change of implied volatility.",
        partial(_draw_bases, factors),
    )
    faces = len(factors.polytope.offsets)
    caption = f"Prices from the primary factors are arbitrage-free within {faces} faces."
    if factors.primary > 2:
        caption += " A projection is wider than any slice, so a day within it can lie outside."
    yield Chart(
        "polytope",
        "Primary factors and their no-arbitrage region",
        caption,
        partial(_draw_days_in_region, study, factors),
    )
    yield Chart(
        "secondary_factors",
        "Reconstruction by number of secondary factors",
        "On the training days: price error (MAPE), dynamic arbitrage (PDA) and static arbitrage "
        "(PSAS).",
        partial(_draw_metrics, study),
    )


def vertices(polytope: Polytope) -> Floats:
    """Return the V corners of the region of d factors, with shape (V, d)."""
    if len(polytope.centre) == 1:
        return np.asarray(polytope.offsets[:, None] / polytope.normals)
    halfspaces = np.column_stack([-polytope.normals, polytope.offsets])
    return np.asarray(HalfspaceIntersection(halfspaces, polytope.centre).intersections)


def draw_region(ax: Axes, corners: Floats, pair: tuple[int, int], view: Floats | None) -> None:
    """Draw the region with these (V, d) corners, projected on a pair of factors.

    If ``view`` has (T, d) points, the axes show only the part around them.
    """
    projected = corners[:, pair]
    outline = projected[ConvexHull(projected).vertices]
    closed = np.vstack([outline, outline[0]])
    ax.fill(outline[:, 0], outline[:, 1], color="#44AA99", alpha=0.1, linewidth=0)
    ax.plot(closed[:, 0], closed[:, 1], "--", color=ACCENT, lw=1, label=_BOUNDARY_LABEL)
    ax.set(xlabel=xi(pair[0]), ylabel=xi(pair[1]))
    if view is not None:
        points = view[:, pair]
        padding = 0.15 * np.ptp(points, axis=0)
        low = points.min(axis=0) - padding
        high = points.max(axis=0) + padding
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def _draw_bases(factors: FactorModel) -> Figure:
    """Draw the mean surface and then each primary basis vector, with a line for each expiry."""
    lattice = factors.lattice
    vectors = [factors.mean, *factors.basis[: factors.primary]]
    kinds = ["mean", *factors.kinds]
    figure, axes = drawing.panels(len(vectors), columns=drawing.balanced_columns(len(vectors)))
    expiries = len(lattice.slices)
    colours = drawing.expiry_colours(expiries)
    # The legend has the first expiry, and others at even steps back from the last.
    labelled = {0, *range(expiries - 1, -1, -drawing.label_step(expiries, most=8))}
    for number, (ax, vector, kind) in enumerate(zip(axes, vectors, kinds, strict=True)):
        for expiry, nodes in enumerate(lattice.slices):
            label = f"{lattice.days[nodes.start]:g} days" if expiry in labelled else None
            colour = colours[expiry]
            ax.plot(lattice.m[nodes], vector[nodes], ".-", color=colour, ms=3, lw=1, label=label)
        ax.set(title=f"{drawing.symbol('G', number)}: {kind}", xlabel="log-moneyness ln(K / F)")
        ax.set_ylabel("price / vega" if number == 0 else "price / vega per unit of factor")
    drawing.legend(figure)
    return figure


def _draw_days_in_region(study: ReportInputs, factors: FactorModel) -> Figure:
    """Draw every day's primary factors in the region: by pairs, or a single one through time."""
    histories = study.market.histories.values()
    dates = np.concatenate([history.dates for history in histories])
    prices = np.vstack([history.prices for history in histories])
    points = factors.encode(prices)[:, : factors.primary]
    is_outside = factors.polytope.distances(points).min(axis=1) < 0
    is_test = dates >= study.test_start
    corners = vertices(factors.polytope)
    pairs = drawing.factor_pairs(factors.primary)

    def draw_days(ax: Axes, x: np.ndarray, y: Floats) -> None:
        drawing.dots(ax, x[~is_test], y[~is_test], INK, "before the test window")
        drawing.dots(ax, x[is_test], y[is_test], _TEST_COLOUR, "test window")
        label = f"outside: {is_outside.sum()} of {len(is_outside):,} days"
        ax.plot(x[is_outside], y[is_outside], "x", color=ACCENT, ms=4, label=label)

    if not pairs:
        figure, (ax,) = drawing.panels(1, height=3)
        draw_days(ax, dates, points[:, 0])
        for bound in corners[:, 0]:
            ax.axhline(bound, ls="--", color=ACCENT, lw=1, label=_BOUNDARY_LABEL)
        ax.set_ylabel(xi(0))
        drawing.date_axis(ax)
    else:
        needs_close_up = (np.ptp(corners, axis=0) > 2 * np.ptp(points, axis=0)).any()
        views = [points, None] if needs_close_up else [None]
        panels = [(view, pair) for view in views for pair in pairs]
        figure, axes = drawing.panels(len(panels), height=3.6 if len(pairs) == 1 else 2.4)
        for ax, (view, pair) in zip(axes, panels, strict=True):
            draw_days(ax, points[:, pair[0]], points[:, pair[1]])
            draw_region(ax, corners, pair, view)
            ax.set_title("The whole region" if view is None else "Around the data")
    drawing.legend(figure)
    return figure


def _draw_metrics(study: ReportInputs) -> Figure:
    figure, axes = drawing.panels(len(_METRIC_TITLES_AND_UNITS), columns=4, height=2.0)
    table = study.factor_metrics
    for ax, (column, (title, unit)) in zip(axes, _METRIC_TITLES_AND_UNITS.items(), strict=True):
        ax.plot(table.index, 100 * table[column], "o-", color=INK, ms=3.5, clip_on=False)
        ax.set(title=title, xlabel="secondary factors", ylabel=unit, ylim=(0, None))
        ax.set_xticks(table.index[:: drawing.label_step(len(table), most=7)])
    return figure
