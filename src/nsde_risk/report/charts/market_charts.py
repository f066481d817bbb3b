"""Figures of the data: the lattice, price histories and static arbitrage."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from nsde_risk.backtest.simulator.shape import at_the_money
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import GREY, INK, Chart
from nsde_risk.report.inputs import ReportInputs

_ARBITRAGE_STEPS = {"quotes": "as quoted", "lattice": "after interpolation to the lattice"}


def charts(study: ReportInputs) -> Iterator[Chart]:
    """Yield the figures of the market, with one of arbitrage for each step that checked for it."""
    yield Chart(
        "prices",
        "Price histories",
        "Each underlying and its shortest call nearest the money. The test window is shaded.",
        partial(_draw_prices, study),
    )
    yield Chart(
        "lattice",
        "The lattice",
        "Every surface is moved to these nodes, the median moneynesses of the training days.",
        partial(_draw_lattice, study),
    )
    yield Chart(
        "moneyness",
        "Moneyness of the quoted points",
        "Median, quartiles and 5% to 95% range on the training days. The longer a box, the "
        "further its quotes are interpolated to reach the lattice.",
        partial(_draw_moneyness, study),
    )
    for step, when in _ARBITRAGE_STEPS.items():
        if study.market.arbitrage["step"].eq(step).any():
            yield Chart(
                f"arbitrage_{step}",
                f"Static arbitrage {when}",
                "The number of constraints; and on days with arbitrage, the share violated and "
                "the l1 size of the repair.",
                partial(_draw_arbitrage, study, step),
            )


def _draw_prices(study: ReportInputs) -> Figure:
    """Draw each underlying's spot, and the price of its shortest call nearest the money."""
    figure, (spot_ax, call_ax) = drawing.panels(2)
    lattice = study.market.lattice
    node = at_the_money(lattice)
    for name, colour in drawing.underlying_colours(study.market.histories).items():
        history = study.market.histories[name]
        spot_ax.plot(history.dates, history.spot, color=colour, lw=0.8, label=name)
        call_ax.plot(history.dates, 100 * history.prices[:, node], color=colour, lw=0.6)
    spot_ax.set(title="Underlying", ylabel="spot (index points)")
    title = f"{lattice.days[node]:g}-day call, {lattice.labels[node]}"
    call_ax.set(title=title, ylabel="price (% of discounted forward)")
    for ax in spot_ax, call_ax:
        drawing.date_axis(ax, study.test_start)
    drawing.legend(figure)
    return figure


def _draw_lattice(study: ReportInputs) -> Figure:
    figure, (ax,) = drawing.panels(1, height=2.6)
    lattice = study.market.lattice
    ax.plot(lattice.m, lattice.days, "o", color=INK, ms=3.5, label=f"{len(lattice)} nodes")
    ax.set(xlabel="log-moneyness ln(K / F)", ylabel="calendar days to expiry")
    drawing.log_axis(ax)
    drawing.legend(figure)
    return figure


def _draw_moneyness(study: ReportInputs) -> Figure:
    """Draw a box for each node, of the moneynesses at which it was quoted."""
    figure, (ax,) = drawing.panels(1, height=2.8)
    quantiles = study.market.moneyness
    lattice = study.market.lattice
    node_expiries = np.searchsorted(np.unique(lattice.days), lattice.days)
    x = np.arange(len(lattice)) + 2 * node_expiries  # with a space between expiries
    palette = drawing.expiry_colours(node_expiries[-1] + 1)
    colours = [palette[expiry] for expiry in node_expiries]
    box_width = min(500 / (x[-1] + 1), 9)
    ax.vlines(x, quantiles["q05"], quantiles["q95"], colors=colours, lw=0.7)
    ax.vlines(x, quantiles["q25"], quantiles["q75"], colors=colours, lw=box_width)
    ax.plot(x, quantiles["q50"], "o", ms=3, mfc="white", mec=INK, mew=0.6, label="median")
    labelled = lattice.slices[:: drawing.label_step(len(lattice.slices), most=20)]
    labels = [f"{lattice.days[nodes.start]:g}" for nodes in labelled]
    ax.set_xticks([x[nodes].mean() for nodes in labelled], labels)
    ax.set(xlabel="calendar days to expiry, then rising strike", ylabel="log-moneyness ln(K / F)")
    ax.grid(False, axis="x")
    drawing.legend(figure)
    return figure


def _draw_arbitrage(study: ReportInputs, step: str) -> Figure:
    """Draw the days' numbers of constraints, their violations, and the size of their repair."""
    figure, (count_ax, share_ax, cost_ax) = drawing.panels(3, height=2.1)
    table = study.market.arbitrage[study.market.arbitrage["step"] == step]
    fewest = table["constraints"].min()
    most = table["constraints"].max()
    # A bin for each count and five more on either side, unless that makes too many.
    edges = np.linspace(fewest - 5.5, most + 5.5, min(int(most - fewest) + 12, 40))
    for name, colour in drawing.underlying_colours(study.market.histories).items():
        days = table[table["underlying"] == name]
        counts, _ = np.histogram(days["constraints"], edges)
        count_ax.stairs(counts, edges, color=colour, lw=1.2)
        has_arbitrage = days["violated"] > 0
        label = f"{drawing.shorten(name, 12)}: {has_arbitrage.mean():.1%} of days"
        repaired = days[has_arbitrage]
        percent_violated = 100 * repaired["violated"] / repaired["constraints"].clip(lower=1)
        drawing.dots(share_ax, repaired["date"], percent_violated, colour, label)
        drawing.dots(cost_ax, repaired["date"], 1e4 * repaired["cost"], colour)
    count_ax.set(title="Constraints", xlabel="number per day", ylabel="days")
    share_ax.set(title="Violations", ylabel="% of constraints")
    cost_ax.set(title="Repair", ylabel="basis points of forward")
    for ax in share_ax, cost_ax:
        ax.plot(table["date"].agg(["min", "max"]), [0, 0], color=GREY, lw=0.8)
        ax.set_ylim(0, None if table["violated"].any() else 1)
        drawing.date_axis(ax, study.test_start)
    drawing.legend(figure)
    return figure
