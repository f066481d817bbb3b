"""The histogram of a book's P&L. It imports little, so that a worker can draw it without delay."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS = 80
_BAR_COLOUR = "#7f9db9"
_TAIL_COLOUR = "#c0392b"


@dataclass(frozen=True)
class PnlChart:
    """Each scenario's P&L, and the losses that are marked: VaR and then ES, by their labels."""

    title: str
    pnl: Sequence[float]
    losses: Mapping[str, float]

    def figure(self) -> "Figure":
        """Draw the histogram on a logarithmic scale, with the losses beyond VaR in red."""
        import numpy as np
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 4.2), layout="constrained")
        axes = figure.subplots()
        pnl = np.array(self.pnl)
        # A book without risk still needs bins of some width.
        margin = max(0.01 * np.ptp(pnl), 1e-6 * np.abs(pnl).max(), 0.01)
        edges = np.linspace(pnl.min() - margin, pnl.max() + margin, _BINS + 1)
        var = next(iter(self.losses.values()))
        for sample, colour in (pnl, _BAR_COLOUR), (pnl[pnl < -var], _TAIL_COLOUR):
            counts, _ = np.histogram(sample, edges)
            axes.stairs(counts, edges, fill=True, color=colour, linewidth=0)
        for (label, loss), style in zip(self.losses.items(), ("--", ":"), strict=True):
            axes.axvline(-loss, color="black", linestyle=style, label=label)
        axes.set(yscale="log", xlabel="P&L", ylabel="scenarios", ylim=(0.7, None))
        # The title names a currency, and matplotlib takes text between dollar signs for a formula.
        axes.set_title(self.title, parse_math=False)
        axes.xaxis.set_major_formatter("{x:,.10g}")
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_minor_formatter("")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="best")
        return figure

    def png(self, _: object = None) -> bytes:
        """Return the figure as a PNG file. The unused argument makes this a job for ``Workers``."""
        buffer = io.BytesIO()
        self.figure().savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()
