"""Figures of the data: the lattice, price histories and static arbitrage."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from nsde_risk.backtest.simulator.shape import at_the_money
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import GREY, INK, Chart
from nsde_risk.report.inputs import Study

_STEPS = {"quotes": "as quoted", "lattice": "after interpolation to the lattice"}


def charts(study: Study) -> Iterator[Chart]:
    yield Chart(
        "prices",
        "Price histories",
        "Each underlying and its shortest call nearest the money. The test window is shaded.",
        partial(_prices, study),
    )
    yield Chart(
        "lattice",
        "The lattice",
        "Every surface is moved to these nodes, the median moneynesses of the training days.",
        partial(_lattice, study),
    )
    yield Chart(
        "moneyness",
        "Moneyness of the quoted points",
        "Median, quartiles and 5% to 95% range on the training days. The longer a box, the "
        "further its quotes are interpolated to reach the lattice.",
        partial(_moneyness, study),
    )
    for step, when in _STEPS.items():
        if study.market.arbitrage["step"].eq(step).any():
            yield Chart(
                f"arbitrage_{step}",
                f"Static arbitrage {when}",
                "The number of constraints; and on days with arbitrage, the share violated and "
                "the l1 size of the repair.",
                partial(_arbitrage, study, step),
            )


def _prices(study: Study) -> Figure:
    figure, (left, right) = drawing.panels(2)
    lattice, histories = study.market.lattice, study.market.histories
    node = at_the_money(lattice)
    for name, colour in drawing.underlying_colours(histories).items():
        history = histories[name]
        left.plot(history.dates, history.spot, color=colour, lw=0.8, label=name)
        right.plot(history.dates, 100 * history.prices[:, node], color=colour, lw=0.6)
    left.set(title="Underlying", ylabel="spot (index points)")
    title = f"{lattice.days[node]:g}-day call, {lattice.labels[node]}"
    right.set(title=title, ylabel="price (% of discounted forward)")
    for ax in left, right:
        drawing.date_axis(ax, study.test_start)
    drawing.legend(figure)
    return figure


def _lattice(study: Study) -> Figure:
    figure, (ax,) = drawing.panels(1, height=2.6)
    lattice = study.market.lattice
    ax.plot(lattice.m, lattice.days, "o", color=INK, ms=3.5, label=f"{len(lattice)} nodes")
    ax.set(xlabel="log-moneyness ln(K / F)", ylabel="calendar days to expiry")
    drawing.log_axis(ax)
    drawing.legend(figure)
    return figure


def _moneyness(study: Study) -> Figure:
    figure, (ax,) = drawing.panels(1, height=2.8)
    table, lattice = study.market.moneyness, study.market.lattice
    expiry = np.searchsorted(np.unique(lattice.days), lattice.days)
    x, colours = np.arange(len(lattice)) + 2 * expiry, drawing.expiry_colours(expiry[-1] + 1)
    colours = [colours[e] for e in expiry]
    ax.vlines(x, table["q05"], table["q95"], colors=colours, lw=0.7)
    ax.vlines(x, table["q25"], table["q75"], colors=colours, lw=min(500 / (x[-1] + 1), 9))
    ax.plot(x, table["q50"], "o", ms=3, mfc="white", mec=INK, mew=0.6, label="median")
    shown = lattice.slices[:: len(lattice.slices) // 20 + 1]
    ax.set_xticks([x[n].mean() for n in shown], [f"{lattice.days[n.start]:g}" for n in shown])
    ax.set(xlabel="calendar days to expiry, then rising strike", ylabel="log-moneyness ln(K / F)")
    ax.grid(False, axis="x")
    drawing.legend(figure)
    return figure


def _arbitrage(study: Study, step: str) -> Figure:
    figure, (count, share, cost) = drawing.panels(3, height=2.1)
    table = study.market.arbitrage[study.market.arbitrage["step"] == step]
    low, high = table["constraints"].min(), table["constraints"].max()
    edges = np.linspace(low - 5.5, high + 5.5, min(int(high - low) + 12, 40))
    for name, colour in drawing.underlying_colours(study.market.histories).items():
        rows = table[table["underlying"] == name]
        count.stairs(np.histogram(rows["constraints"], edges)[0], edges, color=colour, lw=1.2)
        hit = rows["violated"] > 0
        violated = 100 * rows["violated"] / rows["constraints"].clip(lower=1)
        label = f"{drawing.short(name, 12)}: {hit.mean():.1%} of days"
        drawing.dots(share, rows["date"][hit], violated[hit], colour, label)
        drawing.dots(cost, rows["date"][hit], 1e4 * rows["cost"][hit], colour)
    count.set(title="Constraints", xlabel="number per day", ylabel="days")
    share.set(title="Violations", ylabel="% of constraints")
    cost.set(title="Repair", ylabel="basis points of forward")
    for ax in share, cost:
        ax.plot(table["date"].agg(["min", "max"]), [0, 0], color=GREY, lw=0.8)
        ax.set_ylim(0, None if table["violated"].any() else 1)
        drawing.date_axis(ax, study.test_start)
    drawing.legend(figure)
    return figure
