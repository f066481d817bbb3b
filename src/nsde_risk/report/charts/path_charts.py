"""Figures of a long simulated path beside the training data."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import ACCENT, GREY, INK, MODEL, Chart, xi
from nsde_risk.report.charts.factor_charts import draw_region, vertices
from nsde_risk.report.diagnostics.collect import Diagnostics
from nsde_risk.report.diagnostics.long_path import MarketSample, RealismCheck, vix_and_returns
from nsde_risk.report.inputs import ReportInputs

_COLOURS = {"training data": GREY, "simulated": MODEL}
_LEGEND = {name: {"color": colour} for name, colour in _COLOURS.items()}
_VIX_LABEL = "VIX-like index (%)"
_RETURN_LABEL = "daily log return (%)"
_MAX_SHOWN_SECONDARY = 15


def charts(study: ReportInputs, diagnostics: Diagnostics) -> Iterator[Chart]:
    """Yield the figures of each underlying for which the diagnostics simulated a path."""
    factors = study.factors
    if factors is None:
        return
    for name, check in diagnostics.realism.items():
        file_name = study.file_names[name]
        steps = len(check.simulated.factors)
        yield Chart(
            f"simulated_factors_{file_name}",
            f"Simulated primary factors: {name}",
            f"One path of {steps:,} days from the last training day, against the factors of all "
            f"underlyings. {check.scores['reflected']:.2%} of steps were turned back at a face.",
            partial(_draw_primary, check, factors),
        )
        if factors.secondary:
            yield Chart(
                f"simulated_secondary_{file_name}",
                f"Simulated secondary factors: {name}",
                "Densities of the AR(1) paths and of the data. Each factor is scaled to a "
                "training range of 0.1.",
                partial(_draw_secondary, check, factors),
            )
        yield Chart(
            f"simulated_surfaces_{file_name}",
            f"Observed and nearest simulated surfaces: {name}",
            "For each observed day, the simulated day that is nearest in the primary factors. "
            f"{check.scores['repaired']:.1%} of simulated surfaces needed repair.",
            partial(_draw_surfaces, check, factors),
        )
        if check.observed.vix is not None:
            yield Chart(
                f"simulated_vix_{file_name}",
                f"VIX-like index and returns: {name}",
                "Cboe's method on the lattice, whose strikes span a narrow range. The level is "
                "therefore below a published index's, most of all in a crisis.",
                partial(_draw_vix, check),
            )
        yield Chart(
            f"simulated_clustering_{file_name}",
            f"Volatility clustering, tails and level: {name}",
            "Large returns follow large returns while this autocorrelation stays positive.",
            partial(_draw_clustering, check),
        )


def _draw_primary(check: RealismCheck, factors: FactorModel) -> Figure:
    """Draw both samples' pairs of primary factors, and then each factor's simulated path.

    A single factor has no pairs, and gets a histogram in their place.
    """
    count = factors.primary
    observed = check.observed.factors[:, :count]
    simulated = check.simulated.factors[:, :count]
    samples = {"training data": observed, "simulated": simulated}
    pairs = drawing.factor_pairs(count)
    clouds = list(product(samples, pairs))
    columns = 2 if count < 3 else 3
    figure, axes = drawing.panels(max(len(clouds), 1) + count, columns, height=2.2)
    corners = vertices(factors.polytope)
    for ax, (name, pair) in zip(axes, clouds, strict=False):
        points = samples[name]
        drawing.dots(ax, points[:, pair[0]], points[:, pair[1]], _COLOURS[name])
        draw_region(ax, corners, pair, view=np.vstack([observed, simulated]))
        ax.set_title(name.capitalize())
    if not pairs:
        drawing.histogram(axes[0], observed[:, 0], simulated[:, 0])
        axes[0].set(xlabel=xi(0), ylabel="density")
    for factor, ax in enumerate(axes[-count:]):
        low, high = np.quantile(observed[:, factor], [0.01, 0.99])
        ax.axhspan(low, high, color=GREY, alpha=0.3, linewidth=0)
        ax.plot(simulated[:, factor], color=MODEL, lw=0.5)
        ax.set(title="Path, and the middle 98% of the data")
        ax.set(xlabel="simulated day", ylabel=xi(factor))
    boundary = {"no-arbitrage boundary": {"color": ACCENT, "ls": "--"}} if pairs else {}
    drawing.legend(figure, _LEGEND | boundary)
    return figure


def _draw_secondary(check: RealismCheck, factors: FactorModel) -> Figure:
    count = min(factors.secondary, _MAX_SHOWN_SECONDARY)
    figure, axes = drawing.panels(count, columns=5, height=0.95, left=0.3)
    for number, ax in enumerate(axes):
        column = factors.primary + number
        drawing.histogram(ax, check.observed.factors[:, column], check.simulated.factors[:, column])
        ax.set_xlabel(f"secondary factor {number + 1}")
    drawing.legend(figure, _LEGEND)
    return figure


def _draw_surfaces(check: RealismCheck, factors: FactorModel) -> Figure:
    """Draw the smiles of the first, middle and last expiry, for each pair of matched days."""
    figure, axes = drawing.panels(len(check.matches), columns=4, height=2.6, left=0.6)
    lattice = factors.lattice
    expiries = len(lattice.slices)
    smiles = [lattice.slices[expiry] for expiry in sorted({0, expiries // 2, expiries - 1})]
    entries = {"observed": {"color": INK, "marker": "."}, "simulated": {"color": INK, "ls": "--"}}
    for ax, match in zip(axes, check.matches.itertuples(), strict=True):
        observed = check.observed.vols[match.observed_day]
        simulated = check.simulated.vols[match.simulated_day]
        for nodes, colour in zip(smiles, drawing.expiry_colours(len(smiles)), strict=True):
            ax.plot(lattice.m[nodes], 100 * observed[nodes], ".-", ms=3.5, color=colour)
            ax.plot(lattice.m[nodes], 100 * simulated[nodes], "--", color=colour)
            entries[f"{lattice.days[nodes.start]:g} days"] = {"color": colour}
        ax.set(title=f"{match.date:%Y-%m-%d}, {match.case}", xlabel="log-moneyness ln(K / F)")
    axes[0].set_ylabel("implied volatility (%)")
    drawing.legend(figure, entries)
    return figure


def _draw_vix(check: RealismCheck) -> Figure:
    """Draw the training data above the simulation, on the same scales."""
    figure, axes = drawing.panels(6, height=2.1)
    upper_row = axes[:3]
    lower_row = axes[3:]
    for above, below in zip(upper_row, lower_row, strict=True):
        below.sharey(above)
    lower_row[0].sharex(upper_row[0])
    _draw_vix_row(upper_row, check.observed, "training data")
    _draw_vix_row(lower_row, check.simulated, "simulated")
    drawing.legend(figure, _LEGEND)
    return figure


def _draw_vix_row(axes: list[Axes], sample: MarketSample, name: str) -> None:
    """Draw one sample's returns against its VIX, and then each of them through time."""
    joint_ax, vix_ax, return_ax = axes
    colour = _COLOURS[name]
    vix, returns = vix_and_returns(sample).T
    drawing.dots(joint_ax, vix, 100 * returns, colour)
    joint_ax.set(title=name.capitalize(), xlabel=_VIX_LABEL, ylabel=_RETURN_LABEL)
    vix_ax.plot(vix, color=colour, lw=0.5)
    vix_ax.set(xlabel="trading day", ylabel=_VIX_LABEL)
    return_ax.plot(100 * returns, color=colour, lw=0.5)
    return_ax.set(xlabel="trading day", ylabel=_RETURN_LABEL)


def _draw_clustering(check: RealismCheck) -> Figure:
    """Draw the autocorrelation and the tail of absolute returns, and the law of any VIX."""
    figure, axes = drawing.panels(2 if check.observed.vix is None else 3, height=2.1)
    memory_ax, tail_ax = axes[:2]
    table = check.clustering
    memory_ax.plot(table["lag"], table["observed"], color=GREY)
    memory_ax.plot(table["lag"], table["simulated"], color=MODEL)
    memory_ax.axhline(0, color=INK, lw=0.6)
    memory_ax.set(title="Absolute returns", xlabel="lag (trading days)", ylabel="autocorrelation")

    for sample, colour in (check.observed, GREY), (check.simulated, MODEL):
        largest_first = 100 * np.sort(np.abs(sample.returns))[::-1]
        percent_above = 100 * np.arange(1, len(largest_first) + 1) / len(largest_first)
        tail_ax.plot(largest_first, percent_above, color=colour)
    tail_ax.set(title="Tails", xlabel="absolute daily log return (%)", ylabel="% of days above")
    drawing.log_axis(tail_ax)

    if check.observed.vix is not None and check.simulated.vix is not None:
        drawing.histogram(axes[2], check.observed.vix, check.simulated.vix)
        axes[2].set(title="Level", xlabel=_VIX_LABEL, ylabel="density")
    drawing.legend(figure, _LEGEND)
    return figure
