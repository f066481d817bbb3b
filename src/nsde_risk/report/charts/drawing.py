"""What all figures share: the look, a fixed layout, and rendering without pyplot."""

import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, cycle
from typing import Any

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

INK, GREY, ACCENT = "#222222", "#999999", "#882255"
MODEL = "#0072B2"
"""The neural SDE, as an engine and as the source of simulations."""

# Okabe and Ito's colours, then Tol's; both sets are made for colour-blind readers.
_ENGINES = {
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
_SPARE = (("#332288", "<"), ("#999933", ">"), (ACCENT, "h"), ("#44AA99", "p"), ("#AA4499", "d"))

_WIDTH, _DPI = 11.0, 110
_HEADER, _ABOVE, _BELOW, _RIGHT = 0.62, 0.3, 0.52, 0.2
"""Inches. A fixed layout draws several times faster than one that measures its labels."""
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
    """The chart as a file that can stand alone, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes; the page has it right.
        warnings.filterwarnings("ignore", message=r"Glyph \d+|Matplotlib currently does not")
        figure, buffer = chart.draw(), io.BytesIO()
        top = 1 - 0.12 / figure.get_figheight()
        figure.text(0.015, top, short(chart.title, 90), va="top", size=11.5, weight="bold")
        if synthetic:
            figure.text(0.985, top, "synthetic data", va="top", ha="right", color=ACCENT, size=10)
        figure.savefig(buffer, format=kind, dpi=_DPI, metadata=_METADATA[kind])
    return buffer.getvalue()


def panels(
    count: int, columns: int = 3, height: float | Sequence[float] = 2.4, left: float = 0.75
) -> tuple[Figure, list[Axes]]:
    """A figure of ``count`` panels, row by row.

    Args:
        height: inches, of every row or of each.
        left: inches for the labels to the left of each panel.
    """
    columns = min(columns, count)
    heights = np.broadcast_to(height, -(-count // columns))
    bottoms = _HEADER + np.cumsum(heights + _ABOVE + _BELOW) - _BELOW
    tall, cell = bottoms[-1] + _BELOW, (_WIDTH - 0.1) / columns
    figure, wide = Figure(figsize=(_WIDTH, tall)), cell - left - _RIGHT
    for index in range(count):
        row, column = divmod(index, columns)
        x, y = (column * cell + left) / _WIDTH, 1 - bottoms[row] / tall
        ax = figure.add_axes((x, y, wide / _WIDTH, heights[row] / tall))
        for axis, ticks in (ax.xaxis, wide / 0.45), (ax.yaxis, heights[row] / 0.28):
            axis.set_major_locator(MaxNLocator(int(np.clip(ticks, 3, 8)), steps=[1, 2, 5, 10]))
    return figure, figure.axes


def legend(figure: Figure, entries: dict[str, dict[str, Any]] | None = None) -> None:
    """One row under the title: line styles by label, or else the labelled lines of the panels."""
    handles = {label: Line2D([], [], **style) for label, style in (entries or {}).items()}
    for line in () if entries else (line for ax in figure.axes for line in ax.lines):
        if not (label := str(line.get_label())).startswith("_child"):
            handles.setdefault(label, line)
    drawn = figure.legend(
        list(handles.values()),
        [f" {short(label)}" for label in handles],
        loc="upper left",
        bbox_to_anchor=(0.01, 1 - 0.33 / figure.get_figheight()),
        borderaxespad=0,
        ncols=min(max(len(handles), 1), 8),
        handletextpad=0.2,
        columnspacing=1.4,
    )
    for handle in drawn.get_lines():
        handle.set(alpha=1, linewidth=1.8, markersize=max(handle.get_markersize(), 6))


def engine_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A colour and a marker for each engine; built-in ones have the same in every report."""
    names = list(dict.fromkeys(names))
    looks = _ENGINES | dict(zip(sorted(set(names) - set(_ENGINES)), cycle(_SPARE)))
    return {name: {"color": looks[name][0], "marker": looks[name][1]} for name in names}


def underlying_colours(names: Iterable[str]) -> dict[str, str]:
    return dict(zip(names, cycle(["#332288", "#999933", ACCENT, "#44AA99", GREY, "#AA4499"])))


def expiry_colours(count: int) -> list[str]:
    """From the shortest expiry to the longest."""
    return [to_hex(matplotlib.colormaps["viridis"](at)) for at in np.linspace(0, 0.85, count)]


def dots(ax: Axes, x: Any, y: Any, colour: str, label: str | None = None) -> None:
    """A cloud of points, fainter the more there are."""
    alpha, size = float(np.clip(25 / np.sqrt(len(x) + 1), 0.25, 0.9)), 2 if len(x) > 200 else 3
    ax.plot(x, y, "o", ms=size, mew=0, color=colour, alpha=alpha, label=label)


def histogram(ax: Axes, observed: Floats, simulated: Floats) -> None:
    """Two densities on common bins."""
    edges = np.histogram_bin_edges(np.concatenate([observed, simulated]), 40)
    first, second = (np.histogram(x, edges, density=True)[0] for x in (observed, simulated))
    ax.stairs(first, edges, fill=True, color="#c8c8c8")
    ax.stairs(second, edges, color=MODEL, linewidth=1.3)
    ax.set_yticks([])


def date_axis(ax: Axes, test_start: np.datetime64 | None = None) -> None:
    """Label the x axis with dates, and shade the test window if it is in view."""
    wide = ax.get_position().width * _WIDTH
    locator = AutoDateLocator(minticks=2, maxticks=max(int(wide / 0.6), 6))
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.margins(x=0.01)
    if test_start is not None:
        start, (first, last) = ax.xaxis.convert_units(test_start), ax.get_xlim()
        if start < last:
            ax.axvspan(max(start, first), last, color=INK, alpha=0.07, linewidth=0)
            ax.set_xlim(first, last)


def log_axis(ax: Axes) -> None:
    """A logarithmic y axis with plain labels, since the usual ones need mathtext. Call it last."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    ticks = np.outer(decades, [1, 2, 5] if high / low < 300 else [1]).ravel()
    if high / low < 8:
        ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    ax.set_yticks(ticks[:: len(ticks) // 8 + 1])
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
    ax.minorticks_off()


def factor_pairs(count: int) -> list[tuple[int, int]]:
    """The pairs of primary factors to show: all of them, up to four factors."""
    return list(combinations(range(min(count, 4)), 2))


def symbol(letter: str, number: int) -> str:
    return letter + str(number).translate(_SUBSCRIPTS)


def xi(index: int) -> str:
    """The name of a primary factor, counted from zero."""
    return symbol("ξ", index + 1)


def short(text: str, length: int = 36) -> str:
    """One printable line that fits a label."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    return line if len(line) <= length else f"{line[: length - 1]}…"
