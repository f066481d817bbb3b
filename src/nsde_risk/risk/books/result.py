"""The risk of a book as tables, as text and as a folder of files."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.tables.staging import staged
from nsde_risk.tables.writing import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY, CHART = "risk.json", "pnl.png"
TABLES = ("positions", "portfolios", "underlyings", "scenarios", "worst", "stress", "quality")

_SHOWN = 20


@dataclass(frozen=True)
class Forecast:
    """What was forecast, and how. Dates are ISO text, and ``horizon`` is in trading days."""

    date: str
    horizon: int
    horizon_date: str
    level: float
    engine: str
    seed: int
    train_end: str
    synthetic: bool
    marks: str
    calendar: str
    currency: str


@dataclass(frozen=True, eq=False, repr=False)
class BookRisk:
    """Amounts are in ``forecast.currency``. A loss is a positive VaR or ES, and a negative P&L.

    Attributes:
        var_error, es_error: standard errors, from drawing scenarios and from the finite history
            behind them. They leave out any error of the model.
        positions: the book, with each position's marks, Greeks, flags and ``es_contribution``, of
            which ``es_unexplained`` comes from moves of quotes that no surface explains.
        portfolios: the total and then each portfolio, with its stand-alone ``var`` and ``es``.
        underlyings: the same by underlying.
        scenarios: ``pnl`` in each, and by underlying ``pnl_*``, ``spot_move_*`` and
            ``vol_move_*``, the change of the 30-day at-the-money volatility.
        worst: the worst distinct scenarios.
        stress: ``spot_move, vol_move, pnl``, for the same instant move of every underlying.
        quality: what cleaning found in the market that was given, and bad days in the history.
        flags: the engine's flags by underlying, such as the share of scenarios repaired.
    """

    forecast: Forecast
    var_error: float
    es_error: float
    independent_scenarios: float
    positions: pd.DataFrame
    portfolios: pd.DataFrame
    underlyings: pd.DataFrame
    scenarios: pd.DataFrame
    worst: pd.DataFrame
    stress: pd.DataFrame
    quality: pd.DataFrame
    flags: Mapping[str, Mapping[str, float]]
    warnings: tuple[str, ...]

    @property
    def value(self) -> float:
        return self._total("value")

    @property
    def var(self) -> float:
        return self._total("var")

    @property
    def es(self) -> float:
        return self._total("es")

    @property
    def summary(self) -> dict[str, Any]:
        """The content of ``risk.json``."""
        return {
            **{key: getattr(self, key) for key in ("value", "var", "es", "var_error", "es_error")},
            **asdict(self.forecast),
            "scenarios": len(self.scenarios),
            "independent_scenarios": self.independent_scenarios,
            "greeks": {k: self._total(k) for k in ("cash_delta", "cash_gamma", "vega", "theta")},
            "positions": len(self.positions),
            "positions_settled": int(self.positions["settles"].sum()),
            "positions_outside_lattice": int((self.positions["outside_lattice"] != "").sum()),
            "positions_outside_history": int((self.positions["outside_history"] != "").sum()),
            "mark_sources": self.positions["mark_source"].value_counts().to_dict(),
            "es_unexplained": self._total("es_unexplained"),
            "es_unexplained_share": self._total("es_unexplained") / self.es if self.es else 0.0,
            "underlyings": self.underlyings.set_index("underlying").to_dict("index"),
            "flags": self.flags,
            "quality": self._findings(),
            "warnings": list(self.warnings),
        }

    def write(self, folder: str | Path) -> None:
        """Write each table as CSV, the chart, and last of all ``risk.json``."""
        folder = Path(folder).expanduser()
        self._check_inputs_survive(folder)
        with staged(folder, last=SUMMARY) as scratch:
            for name in TABLES:
                write_table(getattr(self, name), scratch / f"{name}.csv")
            self.chart().savefig(scratch / CHART, dpi=130)
            text = json.dumps(self.summary, indent=2, allow_nan=False)
            (scratch / SUMMARY).write_text(text + "\n", encoding="utf-8")

    def chart(self) -> "Figure":
        """A histogram of scenario P&L, with VaR and ES marked."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 4.2), layout="constrained")
        axes, pnl = figure.subplots(), self.scenarios["pnl"].to_numpy()
        # A book without risk still needs bins of some width.
        margin = max(0.01 * np.ptp(pnl), 1e-6 * np.abs(pnl).max(), 0.01)
        edges = np.linspace(pnl.min() - margin, pnl.max() + margin, 81)
        beyond = pnl < -self.var
        colours = ["#c0392b", "#7f9db9"]
        axes.hist(
            [pnl[beyond], pnl[~beyond]], edges.tolist(), stacked=True, color=colours, log=True
        )
        for name, style in ("VaR", "--"), ("ES", ":"):
            label = f"{name} {self._with_error(name.lower())}"
            axes.axvline(-self._total(name.lower()), color="black", linestyle=style, label=label)
        axes.set(xlabel="P&L", ylabel="scenarios", title=self._title(), ylim=(0.7, None))
        axes.xaxis.set_major_formatter("{x:,.10g}")
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="best")
        return figure

    def __repr__(self) -> str:
        shown = self.portfolios.head(_SHOWN).drop(columns="es_unexplained")
        share = self.summary["es_unexplained_share"]
        apart = (
            f", {share:.0%} of it from moves that no surface explains" if round(share, 2) else ""
        )
        table = shown.to_string(index=False, float_format=_amount)
        hidden = len(self.portfolios) - _SHOWN
        return (
            f"{self._title()}\n"
            f"value {_amount(self.value)}, VaR {self._with_error('var')}, "
            f"ES {self._with_error('es')}{apart}\n\n{table}"
            + (f"\nand {hidden:,} more portfolios" if hidden > 0 else "")
        )

    def _findings(self) -> list[dict[str, Any]]:
        """The quality table by kind of finding, with the date and the detail of the latest."""
        quality = self.quality.assign(date=pd.to_datetime(self.quality["date"]).dt.strftime("%F"))
        kinds = quality.fillna({"date": ""}).groupby(
            ["underlying", "check", "action"], as_index=False
        )
        latest = {"last_date": ("date", "last"), "detail": ("detail", "last")}
        return list(kinds.agg(count=("count", "sum"), **latest).to_dict("records"))

    def _check_inputs_survive(self, folder: Path) -> None:
        targets = {(folder / f"{name}.csv").resolve() for name in TABLES}
        for file in self.positions["file"].unique():
            if Path(file).resolve() in targets:
                raise InputError(f"Writing to {folder} would replace {file}. Use another folder.")

    def _total(self, column: str) -> float:
        return float(self.portfolios[column].iloc[0])

    def _with_error(self, measure: str) -> str:
        return f"{_amount(self._total(measure))} ± {_amount(getattr(self, f'{measure}_error'))}"

    def _title(self) -> str:
        made = self.forecast
        label = " (synthetic market)" if made.synthetic else ""
        when = f"on {made.date}" + (f" in {made.currency}" if made.currency else "")
        return f"{made.horizon}-day {100 * made.level:g}% risk {when}, {made.engine}{label}"


def _amount(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 1000 else f"{round(amount, 2) + 0.0:.2f}"
