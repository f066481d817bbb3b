"""What all figures share: the look, a fixed layout, and rendering without pyplot."""

import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, cycle
from typing import Any, TypeAlias

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from nsde_risk.numerics.arrays import Floats
from nsde_risk.report.pages import FigureFormat

INK = "#222222"
GREY = "#999999"
ACCENT = "#882255"
MODEL = "#0072B2"
"""The colour of the neural SDE, as an engine and as the source of simulations."""
ROUND_STEPS = (1, 2, 5, 10)
"""Ticks lie apart by one of these times a power of ten."""
LineStyle: TypeAlias = dict[str, Any]
"""Keyword arguments of a matplotlib line."""

# Okabe and Ito's colours, then Tol's; both sets are made for colour-blind readers.
_ENGINE_LOOKS = {
    "nsde": (MODEL, "o"),
    "nsde_filtered": ("#661100", "H"),
    "nsde_adaptive": ("#D55E00", "D"),
    "nsde_stable": ("#CC79A7", "P"),
    "fhs_iv": ("#009E73", "s"),
    "fhs_scaled": ("#117733", "*"),
    "fhs_heston": ("#E69F00", "^"),
    "hs_iv": ("#56B4E9", "v"),
    "oracle": ("#000000", "X"),
}
_SPARE_LOOKS = (
    ("#332288", "<"),
    ("#999933", ">"),
    (ACCENT, "h"),
    ("#44AA99", "p"),
    ("#AA4499", "d"),
)
"""The colours and markers of the user's own engines."""
_UNDERLYING_COLOURS = ("#332288", "#999933", ACCENT, "#44AA99", GREY, "#AA4499")

# The layout, in inches. A fixed one draws several times faster than one that measures its labels.
_WIDTH = 11.0
_RIGHT_MARGIN = 0.1
_HEADER = 0.62
_TITLE_FROM_TOP = 0.12
_LEGEND_FROM_TOP = 0.33
_ABOVE_PANEL = 0.3
_BELOW_PANEL = 0.52
_RIGHT_OF_PANEL = 0.2
_X_TICK_ROOM = 0.45
_Y_TICK_ROOM = 0.28
_DATE_TICK_ROOM = 0.6

_DPI = 110
_HISTOGRAM_BINS = 40
MAX_SHOWN_FACTORS = 4
"""Figures of pairs of factors, and of residuals, show no more primary factors than this."""
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_STYLE = {
    "text.parse_math": False,  # a dollar sign in a user's name is just a dollar sign
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": "#ececec",
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "lines.linewidth": 1.2,
    "lines.markersize": 5,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse matplotlib's usual Type 3 fonts
    "svg.hashsalt": "nsde-risk",  # or the ids in a file would be random
}
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
}
"""Without dates, equal figures give equal files."""


@dataclass(frozen=True)
class Chart:
    """A figure that is not drawn yet. ``name`` is the stem of its file."""

    name: str
    title: str
    caption: str
    draw: Callable[[], Figure]


def render(chart: Chart, synthetic: bool, kind: FigureFormat = "png") -> bytes:
    """Return the chart as a file that can stand alone, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes; the page has it right.
        warnings.filterwarnings("ignore", message=r"Glyph \d+|Matplotlib currently does not")
        figure = chart.draw()
        top = 1 - _TITLE_FROM_TOP / figure.get_figheight()
        figure.text(0.015, top, shorten(chart.title, 90), va="top", size=11.5, weight="bold")
        if synthetic:
            figure.text(0.985, top, "synthetic data", va="top", ha="right", color=ACCENT, size=10)
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=_DPI, metadata=_METADATA[kind])
    return buffer.getvalue()


def panels(
    count: int, columns: int = 3, height: float | Sequence[float] = 2.4, left: float = 0.75
) -> tuple[Figure, list[Axes]]:
    """Return a figure of ``count`` panels, and their axes row by row.

    Args:
        height: inches, of every row or of each.
        left: inches for the labels to the left of each panel.
    """
    columns = min(columns, count)
    heights = np.broadcast_to(height, math.ceil(count / columns))
    bottoms_from_top = _HEADER + np.cumsum(heights + _ABOVE_PANEL + _BELOW_PANEL) - _BELOW_PANEL
    figure_height = bottoms_from_top[-1] + _BELOW_PANEL
    column_width = (_WIDTH - _RIGHT_MARGIN) / columns
    width = column_width - left - _RIGHT_OF_PANEL
    figure = Figure(figsize=(_WIDTH, figure_height))
    for index in range(count):
        row, column = divmod(index, columns)
        x = (column * column_width + left) / _WIDTH
        y = 1 - bottoms_from_top[row] / figure_height
        ax = figure.add_axes((x, y, width / _WIDTH, heights[row] / figure_height))
        ax.xaxis.set_major_locator(_round_ticks(width / _X_TICK_ROOM))
        ax.yaxis.set_major_locator(_round_ticks(heights[row] / _Y_TICK_ROOM))
    return figure, figure.axes


def _round_ticks(fitting: float) -> MaxNLocator:
    """Return a locator with as many intervals as fit, but from three to eight."""
    return MaxNLocator(int(np.clip(fitting, 3, 8)), steps=ROUND_STEPS)


def balanced_columns(count: int) -> int:
    """Return three columns, or four if that keeps a fourth panel from standing alone."""
    return 4 if count == 4 else 3


def legend(figure: Figure, entries: dict[str, LineStyle] | None = None) -> None:
    """Add a legend under the title: of line styles by label, or else of the panels' own lines."""
    if entries:
        handles = {label: Line2D([], [], **style) for label, style in entries.items()}
    else:
        handles = _labelled_lines(figure)
    box = figure.legend(
        list(handles.values()),
        [f" {shorten(label)}" for label in handles],  # the space lets a name begin with "_"
        loc="upper left",
        bbox_to_anchor=(0.01, 1 - _LEGEND_FROM_TOP / figure.get_figheight()),
        borderaxespad=0,
        ncols=min(max(len(handles), 1), 8),
        handletextpad=0.2,
        columnspacing=1.4,
    )
    for handle in box.get_lines():
        handle.set(alpha=1, linewidth=1.8, markersize=max(handle.get_markersize(), 6))


def _labelled_lines(figure: Figure) -> dict[str, Line2D]:
    """Return the first line with each label. matplotlib labels the other lines ``_child<n>``."""
    lines: dict[str, Line2D] = {}
    for ax in figure.axes:
        for line in ax.lines:
            label = str(line.get_label())
            if not label.startswith("_child"):
                lines.setdefault(label, line)
    return lines


def engine_styles(names: Iterable[str]) -> dict[str, LineStyle]:
    """Give each engine a colour and a marker. Built-in ones have the same in every report."""
    names = list(names)
    users_engines = sorted(set(names) - set(_ENGINE_LOOKS))
    looks = _ENGINE_LOOKS | dict(zip(users_engines, cycle(_SPARE_LOOKS)))
    styles = {}
    for name in names:
        colour, marker = looks[name]
        styles[name] = {"color": colour, "marker": marker}
    return styles


def underlying_colours(names: Iterable[str]) -> dict[str, str]:
    """Give each underlying a colour, repeating them if there are many."""
    return dict(zip(names, cycle(_UNDERLYING_COLOURS)))


def expiry_colours(count: int) -> list[str]:
    """Return a colour for each expiry, from dark for the shortest to light for the longest."""
    return [to_hex(matplotlib.colormaps["viridis"](at)) for at in np.linspace(0, 0.85, count)]


def dots(ax: Axes, x: Any, y: Any, colour: str, label: str | None = None) -> None:
    """Draw a cloud of points, fainter and smaller the more there are."""
    alpha = float(np.clip(25 / np.sqrt(len(x) + 1), 0.25, 0.9))
    size = 2 if len(x) > 200 else 3
    ax.plot(x, y, "o", ms=size, mew=0, color=colour, alpha=alpha, label=label)


def histogram(ax: Axes, observed: Floats, simulated: Floats) -> None:
    """Draw the observed density filled and the simulated one as a line, on common bins."""
    edges = np.histogram_bin_edges(np.concatenate([observed, simulated]), _HISTOGRAM_BINS)
    observed_density, _ = np.histogram(observed, edges, density=True)
    simulated_density, _ = np.histogram(simulated, edges, density=True)
    ax.stairs(observed_density, edges, fill=True, color="#c8c8c8")
    ax.stairs(simulated_density, edges, color=MODEL, linewidth=1.3)
    ax.set_yticks([])


def date_axis(ax: Axes, test_start: np.datetime64 | None = None) -> None:
    """Label the x axis with dates, and shade the test window if it is in view."""
    width = ax.get_position().width * _WIDTH
    locator = AutoDateLocator(minticks=2, maxticks=max(int(width / _DATE_TICK_ROOM), 6))
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.margins(x=0.01)
    if test_start is not None:
        start = ax.xaxis.convert_units(test_start)
        first, last = ax.get_xlim()
        if start < last:
            ax.axvspan(max(start, first), last, color=INK, alpha=0.07, linewidth=0)
            ax.set_xlim(first, last)


def log_axis(ax: Axes) -> None:
    """Make the y axis logarithmic, with plain labels, since the usual ones need mathtext.

    Call it after all is drawn, since the ticks are fixed from the axis's limits.
    """
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    # The wider the range, the fewer ticks in each decade.
    if high / low < 8:
        ticks = np.asarray(MaxNLocator(5, steps=ROUND_STEPS).tick_values(low, high))
    else:
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        multiples = [1, 2, 5] if high / low < 300 else [1]
        ticks = np.outer(decades, multiples).ravel()
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    ax.set_yticks(ticks[:: label_step(len(ticks), most=8)])
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
    ax.minorticks_off()


def label_step(count: int, most: int) -> int:
    """Return a step through ``count`` items that labels no more than ``most`` of them."""
    return count // most + 1


def factor_pairs(count: int) -> list[tuple[int, int]]:
    """Return the pairs to show of ``count`` primary factors. One factor alone has none."""
    return list(combinations(range(min(count, MAX_SHOWN_FACTORS)), 2))


def symbol(letter: str, number: int) -> str:
    """Return a letter with a number as its subscript, without mathtext."""
    return letter + str(number).translate(_SUBSCRIPTS)


def xi(index: int) -> str:
    """Return the name of a primary factor, whose ``index`` counts from zero."""
    return symbol("ξ", index + 1)


def shorten(text: str, length: int = 36) -> str:
    """Return the text as one printable line of at most ``length`` characters."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    return line if len(line) <= length else f"{line[: length - 1]}…"
