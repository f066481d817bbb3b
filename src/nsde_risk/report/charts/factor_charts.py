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
from nsde_risk.report.inputs import Study

_TEST = "#999933"
_METRICS = {
    "magnitude": ("Magnitude of the last factor", f"% of the range of {xi(0)}"),
    "mape": ("MAPE", "% of price"),
    "pda": ("PDA", "% of no-arbitrage drift"),
    "psas": ("PSAS", "% of days with arbitrage"),
}


def charts(study: Study) -> Iterator[Chart]:
    factors = study.factors
    if factors is None:
        return
    yield Chart(
        "price_bases",
        "Price basis functions",
        "The mean surface and the basis vector of each primary factor, a line for each expiry. "
        "Prices are divided by vega, so a basis vector is roughly a change of implied volatility.",
        partial(_bases, factors),
    )
    count = len(factors.polytope.offsets)
    faces = f"Prices from the primary factors are arbitrage-free within {count} faces."
    if factors.primary > 2:
        faces += " A projection is wider than any slice, so a day within it can lie outside."
    yield Chart(
        "polytope",
        "Primary factors and their no-arbitrage region",
        faces,
        partial(_region, study, factors),
    )
    yield Chart(
        "secondary_factors",
        "Reconstruction by number of secondary factors",
        "On the training days: price error (MAPE), dynamic arbitrage (PDA) and static arbitrage "
        "(PSAS).",
        partial(_metrics, study),
    )


def vertices(polytope: Polytope) -> Floats:
    """(V, d) the corners of the region."""
    if len(polytope.centre) == 1:
        return np.asarray(polytope.offsets[:, None] / polytope.normals)
    halfspaces = np.column_stack([-polytope.normals, polytope.offsets])
    return np.asarray(HalfspaceIntersection(halfspaces, polytope.centre).intersections)


def draw_region(ax: Axes, corners: Floats, pair: tuple[int, int], view: Floats | None) -> None:
    """The region projected on two factors; if ``view`` is given, only around those points."""
    flat = corners[:, pair]
    outline = flat[ConvexHull(flat).vertices]
    ax.fill(*outline.T, color="#44AA99", alpha=0.1, linewidth=0)
    ax.plot(
        *np.vstack([outline, outline[0]]).T, "--", color=ACCENT, lw=1, label="no-arbitrage boundary"
    )
    ax.set(xlabel=xi(pair[0]), ylabel=xi(pair[1]))
    if view is not None:
        pad = 0.15 * np.ptp(view[:, pair], axis=0)
        low, high = view[:, pair].min(axis=0) - pad, view[:, pair].max(axis=0) + pad
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def _bases(factors: FactorModel) -> Figure:
    lattice = factors.lattice
    count = factors.primary + 1
    figure, axes = drawing.panels(count, 4 if count == 4 else 3)
    colours, every = drawing.expiry_colours(len(lattice.slices)), len(lattice.slices) // 8 + 1
    rows = [factors.mean, *factors.basis[: factors.primary]]
    for i, (ax, row, kind) in enumerate(zip(axes, rows, ["mean", *factors.kinds], strict=True)):
        for e, nodes in enumerate(lattice.slices):
            named = (len(colours) - 1 - e) % every == 0 or e == 0
            label = f"{lattice.days[nodes.start]:g} days" if named else None
            ax.plot(lattice.m[nodes], row[nodes], ".-", color=colours[e], ms=3, lw=1, label=label)
        ax.set(title=f"{drawing.symbol('G', i)}: {kind}", xlabel="log-moneyness ln(K / F)")
        ax.set_ylabel("price / vega per unit of factor" if i else "price / vega")
    drawing.legend(figure)
    return figure


def _region(study: Study, factors: FactorModel) -> Figure:
    histories = study.market.histories.values()
    dates = np.concatenate([history.dates for history in histories])
    points = factors.encode(np.vstack([h.prices for h in histories]))[:, : factors.primary]
    outside, tested = factors.polytope.distances(points).min(axis=1) < 0, dates >= study.test_start
    corners, pairs = vertices(factors.polytope), drawing.factor_pairs(factors.primary)

    def days(ax: Axes, x: np.ndarray, y: Floats) -> None:
        drawing.dots(ax, x[~tested], y[~tested], INK, "before the test window")
        drawing.dots(ax, x[tested], y[tested], _TEST, "test window")
        label = f"outside: {outside.sum()} of {len(outside):,} days"
        ax.plot(x[outside], y[outside], "x", color=ACCENT, ms=4, label=label)

    if not pairs:
        figure, (ax,) = drawing.panels(1, height=3)
        days(ax, dates, points[:, 0])
        for bound in corners[:, 0]:
            ax.axhline(bound, ls="--", color=ACCENT, lw=1, label="no-arbitrage boundary")
        ax.set_ylabel(xi(0))
        drawing.date_axis(ax)
    else:
        wide = (np.ptp(corners, axis=0) > 2 * np.ptp(points, axis=0)).any()
        views = [(pair, view) for view in ([points, None] if wide else [None]) for pair in pairs]
        figure, axes = drawing.panels(len(views), 3, 3.6 if len(pairs) == 1 else 2.4)
        for ax, (pair, view) in zip(axes, views, strict=True):
            days(ax, *points[:, pair].T)
            draw_region(ax, corners, pair, view)
            ax.set_title("The whole region" if view is None else "Around the data")
    drawing.legend(figure)
    return figure


def _metrics(study: Study) -> Figure:
    figure, axes = drawing.panels(len(_METRICS), 4, 2.0)
    table = study.factor_metrics
    for ax, (column, (title, unit)) in zip(axes, _METRICS.items(), strict=True):
        ax.plot(table.index, 100 * table[column], "o-", color=INK, ms=3.5, clip_on=False)
        ax.set(title=title, xlabel="secondary factors", ylabel=unit, ylim=(0, None))
        ax.set_xticks(table.index[:: len(table) // 7 + 1])
    return figure
