"""Estimates with their intervals, a row each: the picture of a verdict."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import GREY, INK, MODEL


class Estimates(NamedTuple):
    """One panel. ``values`` has the estimate, then its two ends, which may be NaN."""

    title: str
    label: str
    line: float
    values: pd.DataFrame


def intervals(panels: Sequence[Estimates], marked: Sequence[bool], meaning: str) -> Figure:
    """Panels side by side on the same rows. ``marked`` rows stand out, as ``meaning`` says."""
    names = [textwrap.fill(drawing.short(str(name), 68), 34) for name in panels[0].values.index]
    longest = max(len(line) for name in names for line in name.splitlines())
    figure, axes = drawing.panels(len(panels), len(panels), 0.2 + 0.32 * len(names))
    left, rows = (0.35 + 0.075 * longest) / figure.get_figwidth(), np.arange(len(names))
    width = (1 - left) / len(panels)
    for number, (ax, panel) in enumerate(zip(axes, panels, strict=True)):
        box = ax.get_position()
        ax.set_position((left + number * width, box.y0, width - 0.035, box.height))
        ax.axvline(panel.line, color=INK, lw=0.8)
        for row, (value, low, high) in enumerate(panel.values.to_numpy(float)):
            colour = MODEL if marked[row] else GREY
            ax.plot([low, high], [row, row], color=colour, lw=2.2, solid_capstyle="butt")
            ax.plot(value, row, "o", color=colour, ms=7)
        ax.set_yticks(rows, names if number == 0 else [""] * len(names), size=9)
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.set(title=panel.title, xlabel=panel.label, ylim=(len(names) - 0.5, -0.5))
    if any(marked):
        drawing.legend(figure, {meaning: {"color": MODEL, "marker": "o"}})
    return figure
