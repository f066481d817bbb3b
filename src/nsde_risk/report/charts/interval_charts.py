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

# Room for the rows' names, in characters and then in inches.
_NAME_LENGTH = 68
_LINE_LENGTH = 34
_NAME_MARGIN = 0.35
_CHARACTER_WIDTH = 0.075


class IntervalPanel(NamedTuple):
    """One panel of estimates.

    Attributes:
        label: that of the x axis.
        reference: where a vertical line is drawn.
        estimates: by name, the estimate and then the two ends of its interval, which may be NaN.
    """

    title: str
    label: str
    reference: float
    estimates: pd.DataFrame


def draw_intervals(panels: Sequence[IntervalPanel], could_be_best: Sequence[bool]) -> Figure:
    """Draw panels side by side on the same rows, with those that could be best in colour."""
    names = [
        textwrap.fill(drawing.shorten(str(name), _NAME_LENGTH), _LINE_LENGTH)
        for name in panels[0].estimates.index
    ]
    longest_line = max(len(line) for name in names for line in name.splitlines())
    figure, axes = drawing.panels(len(panels), columns=len(panels), height=0.2 + 0.32 * len(names))
    # Only the first panel has the names, so all are placed again, in shares of the figure's width.
    left = (_NAME_MARGIN + _CHARACTER_WIDTH * longest_line) / figure.get_figwidth()
    width = (1 - left) / len(panels)
    for number, (ax, panel) in enumerate(zip(axes, panels, strict=True)):
        box = ax.get_position()
        ax.set_position((left + number * width, box.y0, width - 0.035, box.height))
        ax.axvline(panel.reference, color=INK, lw=0.8)
        for row, (value, low, high) in enumerate(panel.estimates.to_numpy(float)):
            colour = MODEL if could_be_best[row] else GREY
            ax.plot([low, high], [row, row], color=colour, lw=2.2, solid_capstyle="butt")
            ax.plot(value, row, "o", color=colour, ms=7)
        ax.set_yticks(np.arange(len(names)), names if number == 0 else [""] * len(names), size=9)
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=drawing.ROUND_STEPS))
        ax.set(title=panel.title, xlabel=panel.label, ylim=(len(names) - 0.5, -0.5))
    if any(could_be_best):
        drawing.legend(figure, {"could be the best": {"color": MODEL, "marker": "o"}})
    return figure
