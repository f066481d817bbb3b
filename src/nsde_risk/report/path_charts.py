"""Figures of a long simulated path beside the training data."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from nsde_risk.factors.model import FactorModel
from nsde_risk.report import drawing
from nsde_risk.report.diagnostics import Diagnostics
from nsde_risk.report.drawing import GREY, INK, MODEL, Chart, xi
from nsde_risk.report.factor_charts import draw_region, vertices
from nsde_risk.report.realism import RealismCheck, vix_and_returns
from nsde_risk.report.study import Study

_LEGEND = {"training data": {"color": GREY}, "simulated": {"color": MODEL}}
_MOST_SECONDARY = 15


def charts(study: Study, diagnostics: Diagnostics) -> Iterator[Chart]:
    factors = study.factors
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
            f"Real and nearest simulated surfaces: {name}",
            "For each real day, the simulated day that is nearest in the primary factors. "
            f"{check.scores['repaired']:.1%} of simulated surfaces needed repair.",
            partial(_surfaces, check, factors),
        )
        if check.real.vix is not None:
            yield Chart(
                f"simulated_vix_{safe}",
                f"VIX-like index and returns: {name}",
                "Cboe's method on the lattice. Its strikes are few, so the level is below that of "
                "a published index, alike for data and simulation.",
                partial(_vix, check),
            )
        yield Chart(
            f"simulated_clustering_{safe}",
            f"Volatility clustering: {name}",
            "Large returns follow large returns while this autocorrelation stays positive.",
            partial(_clustering, check),
        )


def _primary(check: RealismCheck, factors: FactorModel) -> Figure:
    d, pairs = factors.primary, drawing.factor_pairs(factors.primary)
    real, simulated = check.real.factors[:, :d], check.simulated.factors[:, :d]
    figure, axes = drawing.panels(max(len(pairs), 1) + d, height=2.7)
    corners = vertices(factors.polytope)
    for ax, pair in zip(axes, pairs, strict=False):
        drawing.dots(ax, *simulated[:, pair].T, MODEL)
        drawing.dots(ax, *real[:, pair].T, GREY)
        draw_region(ax, corners, pair, np.vstack([real, simulated]))
        ax.set_title("Joint law, and the no-arbitrage boundary")
    if not pairs:
        drawing.histogram(axes[0], real[:, 0], simulated[:, 0])
        axes[0].set(xlabel=xi(0), ylabel="density")
    for i, ax in enumerate(axes[-d:]):
        ax.axhspan(*np.quantile(real[:, i], [0.01, 0.99]), color=GREY, alpha=0.3, linewidth=0)
        ax.plot(simulated[:, i], color=MODEL, lw=0.5)
        ax.set(title="Path, and the middle 98% of the data", xlabel="simulated day", ylabel=xi(i))
    drawing.legend(figure, _LEGEND)
    return figure


def _secondary(check: RealismCheck, factors: FactorModel) -> Figure:
    figure, axes = drawing.panels(min(factors.secondary, _MOST_SECONDARY), 5, 0.95, left=0.3)
    for i, ax in enumerate(axes, start=factors.primary):
        drawing.histogram(ax, check.real.factors[:, i], check.simulated.factors[:, i])
        ax.set_xlabel(f"secondary factor {i - factors.primary + 1}")
    drawing.legend(figure, _LEGEND)
    return figure


def _surfaces(check: RealismCheck, factors: FactorModel) -> Figure:
    figure, axes = drawing.panels(len(check.matches), 4, 2.6, left=0.6)
    lattice, count = factors.lattice, len(factors.lattice.slices)
    shown = [lattice.slices[e] for e in sorted({0, count // 2, count - 1})]
    entries = {"real": {"color": INK, "marker": "."}, "simulated": {"color": INK, "ls": "--"}}
    for ax, match in zip(axes, check.matches.itertuples(), strict=True):
        real, simulated = check.real.vols[match.real_day], check.simulated.vols[match.simulated_day]
        for nodes, colour in zip(shown, drawing.expiry_colours(len(shown)), strict=True):
            ax.plot(lattice.m[nodes], 100 * real[nodes], ".-", ms=3.5, color=colour)
            ax.plot(lattice.m[nodes], 100 * simulated[nodes], "--", color=colour)
            entries[f"{lattice.days[nodes.start]:g} days"] = {"color": colour}
        ax.set(title=f"{match.date:%Y-%m-%d}, {match.case}", xlabel="log-moneyness ln(K / F)")
    axes[0].set_ylabel("implied volatility (%)")
    drawing.legend(figure, entries)
    return figure


def _vix(check: RealismCheck) -> Figure:
    figure, (joint, *paths) = drawing.panels(6, height=2.1)
    real, simulated = (vix_and_returns(s) * [1, 100] for s in (check.real, check.simulated))
    index, change = "index (%)", "daily log return (%)"
    drawing.dots(joint, *simulated.T, MODEL)
    drawing.dots(joint, *real.T, GREY)
    joint.set(title="Joint law", xlabel=index, ylabel=change)
    marginal = paths.pop(2)
    drawing.histogram(marginal, real[:, 0], simulated[:, 0])
    marginal.set(title="Law of the index", xlabel=index, ylabel="density")
    for column, unit in enumerate([index, change]):
        first, second = paths[2 * column : 2 * column + 2]
        second.sharey(first)
        first.plot(real[:, column], color=GREY, lw=0.5)
        first.set(title="Training data", xlabel="trading day", ylabel=unit)
        second.plot(simulated[:, column], color=MODEL, lw=0.5)
        second.set(title="Simulated", xlabel="simulated day", ylabel=unit)
    drawing.legend(figure, _LEGEND)
    return figure


def _clustering(check: RealismCheck) -> Figure:
    figure, (memory, tails) = drawing.panels(2, height=2.1)
    table = check.clustering
    memory.plot(table["lag"], table["real"], color=GREY)
    memory.plot(table["lag"], table["simulated"], color=MODEL)
    memory.axhline(0, color=INK, lw=0.6)
    memory.set(title="Absolute returns", xlabel="lag (trading days)", ylabel="autocorrelation")
    for sample, colour in (check.real, GREY), (check.simulated, MODEL):
        size = 100 * np.sort(np.abs(sample.returns))[::-1]
        tails.plot(size, 100 * np.arange(1, len(size) + 1) / len(size), color=colour)
    tails.set(title="Tails", xlabel="absolute daily log return (%)", ylabel="% of days above")
    drawing.log_axis(tails)
    drawing.legend(figure, _LEGEND)
    return figure
