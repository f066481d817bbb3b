"""The result of measuring a book: its figures and its tables, with their summaries."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from nsde_risk.io.books.previous import RiskFigures
from nsde_risk.risk.books import formats, result_text
from nsde_risk.risk.books.result_parts import (
    BreachRecord,
    ForecastDetails,
    Hedge,
    PnlAttribution,
    StressedRisk,
    VarChange,
)
from nsde_risk.risk.books.schedule import schedule_lines

POSITION_KEYS = ("file", "row", "portfolio", "underlying", "type", "expiry", "strike", "quantity")
"""The columns that say which position a row of a table is about."""
CASH_GREEKS = ("cash_delta", "cash_gamma", "vega", "theta")
"""The Greeks that are amounts of money, and so add up across underlyings."""


@dataclass(frozen=True, eq=False, repr=False)
class BookRisk:
    """The value and the risk of a book on one day.

    Amounts are in ``forecast.currency``. A loss is a positive VaR or ES, and a negative P&L.

    Attributes:
        var_error, es_error: standard errors, from drawing scenarios and from the finite history
            behind them. They leave out any error of the model.
        independent_scenarios: how many independent draws the scenarios are worth, at least.
        positions: the book, with each position's marks, Greeks, flags and ``es_contribution``, of
            which ``es_unexplained`` comes from moves of quotes that no surface explains.
        portfolios: the total and then each portfolio, with its stand-alone ``var`` and ``es``.
        underlyings: the same by underlying.
        scenarios: ``pnl`` in each, and by underlying ``pnl_*``, ``spot_move_*`` and
            ``vol_move_*``, the change of the 30-day at-the-money volatility; by foreign
            currency ``fx_move_*``; and the ``date`` of the first move that it replays.
        worst: the worst distinct scenarios.
        stress: ``spot_move, vol_move, pnl``, for the same instant move of every underlying.
        drivers: ES in parts, by what moves.
        vega: by underlying, expiry and strike.
        quality: what cleaning found in the market that was given, and bad days in the history.
        flags: the engine's flags by underlying, such as the share of scenarios repaired.
        doubted: for each warning about some positions, their places in ``positions``.
        no_var: what a VaR would need, if the history is too short for one. ``var`` and ``es`` are
            then None, and the tables lack all that comes from scenarios.
        stress_positions: each position's part in the stress results.
        schedule: the events and closures within the horizon.
        proxies: for each underlying with filled days, whose moves it took and how.
        stressed, shocks, what_if, hedge, limits: None unless they were asked for.
        previous, pnl, var_change, record: the earlier day's headline, and what has happened since.
    """

    forecast: ForecastDetails
    positions: pd.DataFrame
    portfolios: pd.DataFrame
    underlyings: pd.DataFrame
    stress: pd.DataFrame
    vega: pd.DataFrame
    quality: pd.DataFrame
    var_error: float | None = None
    es_error: float | None = None
    independent_scenarios: float = 0.0
    scenarios: pd.DataFrame = field(default_factory=pd.DataFrame)
    worst: pd.DataFrame = field(default_factory=pd.DataFrame)
    drivers: pd.DataFrame = field(default_factory=pd.DataFrame)
    flags: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    doubted: Mapping[str, Sequence[int]] = field(default_factory=dict)
    no_var: str = ""
    stress_positions: pd.DataFrame = field(default_factory=pd.DataFrame)
    schedule: pd.DataFrame = field(default_factory=pd.DataFrame)
    proxies: pd.DataFrame = field(default_factory=pd.DataFrame)
    stressed: StressedRisk | None = None
    shocks: pd.DataFrame | None = None
    what_if: pd.DataFrame | None = None
    hedge: Hedge | None = None
    limits: pd.DataFrame | None = None
    previous: RiskFigures | None = None
    pnl: PnlAttribution | None = None
    var_change: VarChange | None = None
    record: BreachRecord | None = None

    @property
    def value(self) -> float:
        """What the whole book is worth."""
        return self._total("value")

    @property
    def var(self) -> float | None:
        """The whole book's Value-at-Risk, or None if the history is too short for one."""
        return None if self.no_var else self._total("var")

    @property
    def es(self) -> float | None:
        """The whole book's expected shortfall, or None if the history is too short for one."""
        return None if self.no_var else self._total("es")

    @property
    def greeks(self) -> dict[str, float]:
        """The whole book's Greeks, in money."""
        return {greek: self._total(greek) for greek in CASH_GREEKS}

    @property
    def limits_broken(self) -> int:
        """How many limits the book exceeds."""
        return 0 if self.limits is None else int(self.limits["broken"].sum())

    @property
    def limits_unchecked(self) -> int:
        """How many limits are on a VaR or an ES that the history is too short for."""
        return 0 if self.limits is None else int(self.limits["broken"].isna().sum())

    @property
    def schedule_lines(self) -> list[str]:
        """The schedule in words."""
        return schedule_lines(self.schedule, len(self.underlyings)) if len(self.schedule) else []

    @property
    def title(self) -> str:
        """A line that says what was measured, on which day and by which engine."""
        forecast = self.forecast
        label = " (synthetic market)" if forecast.synthetic else ""
        when = f"on {forecast.date}"
        if forecast.currency:
            when += f" in {forecast.currency}"
        if self.no_var:
            return f"Value and Greeks {when}{label}"
        measure = f"{forecast.horizon}-day {100 * forecast.level:g}% risk"
        return f"{measure} {when}, {forecast.engine}{label}"

    @property
    def summary(self) -> dict[str, Any]:
        """The content of ``risk.json``."""
        return {
            "value": self.value,
            "var": self.var,
            "es": self.es,
            "var_error": self.var_error,
            "es_error": self.es_error,
            **asdict(self.forecast),
            "scenarios": len(self.scenarios),
            "independent_scenarios": self.independent_scenarios,
            "greeks": self.greeks,
            "positions": len(self.positions),
            "positions_settled": int(self.positions["settles"].sum()),
            "positions_outside_lattice": int((self.positions["outside_lattice"] != "").sum()),
            "mark_sources": self.positions["mark_source"].value_counts().to_dict(),
            **self._scenario_summary(),
            **self._requested_summary(),
            **self._change_summary(),
            "underlyings": self.underlyings.set_index("underlying").to_dict("index"),
            "schedule": formats.schedule_records(self.schedule),
            "flags": self.flags,
            "quality": formats.finding_records(self.quality),
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        portfolios = self.portfolios.drop(columns="es_unexplained", errors="ignore")
        paragraphs = [
            f"{self.title}\n{self._headline()}",
            formats.table_text(portfolios, "portfolios"),
            "\n".join(self.schedule_lines),
            result_text.change_text(self.previous, self.pnl, self.var_change, self.record),
            result_text.limits_text(self.limits),
            result_text.stressed_text(self.stressed),
            "" if self.shocks is None else formats.table_text(self.shocks[["name", "pnl"]]),
            "" if self.what_if is None else formats.table_text(self.what_if),
            result_text.hedge_text(self.hedge),
        ]
        return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)

    def _total(self, column: str) -> float:
        return float(self.portfolios[column].iloc[0])

    def _scenario_summary(self) -> dict[str, Any]:
        """Return the part of ``risk.json`` that needs scenarios, or else why there are none."""
        if self.no_var:
            return {"no_var": self.no_var}
        unexplained = self._total("es_unexplained")
        return {
            "positions_outside_history": int((self.positions["outside_history"] != "").sum()),
            "es_unexplained": unexplained,
            "es_unexplained_share": unexplained / self.es if self.es else 0.0,
            "drivers": dict(self.drivers.itertuples(index=False)),
        }

    def _requested_summary(self) -> dict[str, Any]:
        """Return the part of ``risk.json`` that is there only if it was asked for, or needed."""
        summary: dict[str, Any] = {}
        if self.stressed is not None:
            summary["stressed_var"] = self.stressed.var
            summary["stressed_es"] = self.stressed.es
            summary["stress_period"] = [self.stressed.start, self.stressed.end]
            summary["stressed_scenarios"] = len(self.stressed.scenarios)
        if self.shocks is not None:
            summary["shocks"] = dict(self.shocks[["name", "pnl"]].itertuples(index=False))
        if self.what_if is not None:
            summary["what_if"] = self.what_if.drop(columns="proposal").iloc[0].to_dict()
        if self.hedge is not None:
            summary["hedge"] = _without_tables(self.hedge)
        if self.limits is not None:
            summary["limits_broken"] = self.limits_broken
            summary["limits_unchecked"] = self.limits_unchecked
        if len(self.proxies):
            summary["proxies"] = formats.main_proxies(self.proxies)
        return summary

    def _change_summary(self) -> dict[str, Any]:
        """Return the part of ``risk.json`` that compares today with an earlier day."""
        parts = {
            "previous": self.previous,
            "pnl": self.pnl,
            "var_change": self.var_change,
            "record": self.record,
        }
        return {name: _without_tables(part) for name, part in parts.items() if part is not None}

    def _headline(self) -> str:
        """Write the value with VaR and ES or, if there are none, with the worst stress result."""
        value = formats.amount(self.value)
        if self.no_var:
            worst = formats.amount(self.stress["pnl"].min())
            return f"value {value}, no VaR yet, worst P&L on the stress grid {worst}"
        text = f"value {value}, VaR {self._with_error('var')}, ES {self._with_error('es')}"
        share = self._scenario_summary()["es_unexplained_share"]
        if round(share, 2):
            text += f", {share:.0%} of it from moves that no surface explains"
        return text

    def _with_error(self, measure: str) -> str:
        error = getattr(self, f"{measure}_error")
        return f"{formats.amount(self._total(measure))} ± {formats.amount(error)}"


def _without_tables(part: object) -> dict[str, Any]:
    """Return a dataclass's fields by name, apart from its tables, which have their own files."""
    fields = vars(part).items()
    return {name: value for name, value in fields if not isinstance(value, pd.DataFrame)}
