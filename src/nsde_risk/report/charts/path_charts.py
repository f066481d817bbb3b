"""Figures of a long simulated path beside the training data."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import ACCENT, GREY, INK, MODEL, Chart, xi
from nsde_risk.report.charts.factor_charts import draw_region, vertices
from nsde_risk.report.diagnostics.collect import Diagnostics
from nsde_risk.report.diagnostics.long_path import RealismCheck, vix_and_returns
from nsde_risk.report.inputs import Study

_COLOURS = {"training data": GREY, "simulated": MODEL}
_LEGEND = {name: {"color": colour} for name, colour in _COLOURS.items()}
_VIX, _RETURN = "VIX-like index (%)", "daily log return (%)"
_MOST_SECONDARY = 15


def charts(study: Study, diagnostics: Diagnostics) -> Iterator[Chart]:
    factors = study.factors
    if factors is None:
        return
    for name, check in diagnostics.realism.items():
        safe, steps = study.safe[name], len(check.simulated.factors)
        yield Chart(
            f"simulated_factors_{safe}",
            f"Simulated primary factors: {name}",
            f"One path of {steps:,} days from the last training day, against the factors of all "
            f"underlyings. {check.scores['reflected']:.2%} of steps were turned back at a face.",
            partial(_primary, check, factors),
        )
        if factors.secondary:
            yield Chart(
                f"simulated_secondary_{safe}",
                f"Simulated secondary factors: {name}",
                "Densities of the AR(1) paths and of the data. Each factor is scaled to a "
                "training range of 0.1.",
                partial(_secondary, check, factors),
            )
        yield Chart(
            f"simulated_surfaces_{safe}",
            f"Observed and nearest simulated surfaces: {name}",
            "For each observed day, the simulated day that is nearest in the primary factors. "
            f"{check.scores['repaired']:.1%} of simulated surfaces needed repair.",
            partial(_surfaces, check, factors),
        )
        if check.observed.vix is not None:
            yield Chart(
                f"simulated_vix_{safe}",
                f"VIX-like index and returns: {name}",
                "Cboe's method on the lattice, whose strikes span a narrow range. The level is "
                "therefore below a published index's, most of all in a crisis.",
                partial(_vix, check),
            )
        yield Chart(
            f"simulated_clustering_{safe}",
            f"Volatility clustering, tails and level: {name}",
            "Large returns follow large returns while this autocorrelation stays positive.",
            partial(_clustering, check),
        )


def _primary(check: RealismCheck, factors: FactorModel) -> Figure:
    d, pairs = factors.primary, drawing.factor_pairs(factors.primary)
    observed, simulated = check.observed.factors[:, :d], check.simulated.factors[:, :d]
    clouds = [
        (name, x, pair)
        for name, x in zip(_COLOURS, (observed, simulated), strict=True)
        for pair in pairs
    ]
    figure, axes = drawing.panels(max(len(clouds), 1) + d, 2 if d < 3 else 3, 2.2)
    corners = vertices(factors.polytope)
    for ax, (name, points, pair) in zip(axes, clouds, strict=False):
        drawing.dots(ax, points[:, pair[0]], points[:, pair[1]], _COLOURS[name])
        draw_region(ax, corners, pair, np.vstack([observed, simulated]))
        ax.set_title(name.capitalize())
    if not pairs:
        drawing.histogram(axes[0], observed[:, 0], simulated[:, 0])
        axes[0].set(xlabel=xi(0), ylabel="density")
    for i, ax in enumerate(axes[-d:]):
        ax.axhspan(*np.quantile(observed[:, i], [0.01, 0.99]), color=GREY, alpha=0.3, linewidth=0)
        ax.plot(simulated[:, i], color=MODEL, lw=0.5)
        ax.set(title="Path, and the middle 98% of the data", xlabel="simulated day", ylabel=xi(i))
    boundary = {"no-arbitrage boundary": {"color": ACCENT, "ls": "--"}} if pairs else {}
    drawing.legend(figure, _LEGEND | boundary)
    return figure


def _secondary(check: RealismCheck, factors: FactorModel) -> Figure:
    figure, axes = drawing.panels(min(factors.secondary, _MOST_SECONDARY), 5, 0.95, left=0.3)
    for i, ax in enumerate(axes, start=factors.primary):
        drawing.histogram(ax, check.observed.factors[:, i], check.simulated.factors[:, i])
        ax.set_xlabel(f"secondary factor {i - factors.primary + 1}")
    drawing.legend(figure, _LEGEND)
    return figure


def _surfaces(check: RealismCheck, factors: FactorModel) -> Figure:
    figure, axes = drawing.panels(len(check.matches), 4, 2.6, left=0.6)
    lattice, count = factors.lattice, len(factors.lattice.slices)
    shown = [lattice.slices[e] for e in sorted({0, count // 2, count - 1})]
    entries = {"observed": {"color": INK, "marker": "."}, "simulated": {"color": INK, "ls": "--"}}
    for ax, match in zip(axes, check.matches.itertuples(), strict=True):
        observed, simulated = (
            check.observed.vols[match.observed_day],
            check.simulated.vols[match.simulated_day],
        )
        for nodes, colour in zip(shown, drawing.expiry_colours(len(shown)), strict=True):
            ax.plot(lattice.m[nodes], 100 * observed[nodes], ".-", ms=3.5, color=colour)
            ax.plot(lattice.m[nodes], 100 * simulated[nodes], "--", color=colour)
            entries[f"{lattice.days[nodes.start]:g} days"] = {"color": colour}
        ax.set(title=f"{match.date:%Y-%m-%d}, {match.case}", xlabel="log-moneyness ln(K / F)")
    axes[0].set_ylabel("implied volatility (%)")
    drawing.legend(figure, entries)
    return figure


def _vix(check: RealismCheck) -> Figure:
    figure, axes = drawing.panels(6, height=2.1)
    rows = axes[:3], axes[3:]
    for above, below in zip(*rows, strict=True):
        below.sharey(above)
    axes[3].sharex(axes[0])
    samples = zip(rows, (check.observed, check.simulated), _COLOURS.items(), strict=True)
    for (joint, level, moves), sample, (name, colour) in samples:
        vix, returns = (vix_and_returns(sample) * [1, 100]).T
        drawing.dots(joint, vix, returns, colour)
        joint.set(title=name.capitalize(), xlabel=_VIX, ylabel=_RETURN)
        for ax, values, unit in (level, vix, _VIX), (moves, returns, _RETURN):
            ax.plot(values, color=colour, lw=0.5)
            ax.set(xlabel="trading day", ylabel=unit)
    drawing.legend(figure, _LEGEND)
    return figure


def _clustering(check: RealismCheck) -> Figure:
    figure, (memory, tails, *level) = drawing.panels(
        2 + (check.observed.vix is not None), height=2.1
    )
    if check.observed.vix is not None and check.simulated.vix is not None:
        drawing.histogram(level[0], check.observed.vix, check.simulated.vix)
        level[0].set(title="Level", xlabel=_VIX, ylabel="density")
    table = check.clustering
    memory.plot(table["lag"], table["observed"], color=GREY)
    memory.plot(table["lag"], table["simulated"], color=MODEL)
    memory.axhline(0, color=INK, lw=0.6)
    memory.set(title="Absolute returns", xlabel="lag (trading days)", ylabel="autocorrelation")
    for sample, colour in (check.observed, GREY), (check.simulated, MODEL):
        size = 100 * np.sort(np.abs(sample.returns))[::-1]
        tails.plot(size, 100 * np.arange(1, len(size) + 1) / len(size), color=colour)
    tails.set(title="Tails", xlabel="absolute daily log return (%)", ylabel="% of days above")
    drawing.log_axis(tails)
    drawing.legend(figure, _LEGEND)
    return figure
