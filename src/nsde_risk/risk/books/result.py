"""The risk of a book as tables and as text."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from nsde_risk.io.books.reader import contract_names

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
    train_end: str | None
    synthetic: bool
    marks: str
    calendar: str
    currency: str


@dataclass(frozen=True, eq=False)
class Stressed:
    """The risk over a past period, from ``start`` to ``end``, and its table of scenarios."""

    start: str
    end: str
    var: float
    es: float
    scenarios: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Hedge:
    """Trades, as a book with the ``price`` and ``cost`` of each, and the risk that they leave.

    Attributes:
        es_held_out: the ES when each scenario is hedged as other days would have it.
        cost: of all the trades. It is not part of VaR or ES.
    """

    trades: pd.DataFrame
    var: float
    es: float
    es_held_out: float
    cost: float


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
            ``vol_move_*``, the change of the 30-day at-the-money volatility; by foreign
            currency ``fx_move_*``; and the ``date`` of the first move that it replays.
        worst: the worst distinct scenarios.
        stress: ``spot_move, vol_move, pnl``, for the same instant move of every underlying.
        drivers: ES in parts, by what moves.
        vega: by underlying, expiry and strike.
        quality: what cleaning found in the market that was given, and bad days in the history.
        flags: the engine's flags by underlying, such as the share of scenarios repaired.
        stressed, shocks, what_if, hedge: None unless they were asked for.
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
    drivers: pd.DataFrame
    vega: pd.DataFrame
    quality: pd.DataFrame
    flags: Mapping[str, Mapping[str, float]]
    warnings: tuple[str, ...]
    stressed: Stressed | None = None
    shocks: pd.DataFrame | None = None
    what_if: pd.DataFrame | None = None
    hedge: Hedge | None = None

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
            "drivers": dict(self.drivers.itertuples(index=False)),
            **self._answers(),
            "underlyings": self.underlyings.set_index("underlying").to_dict("index"),
            "flags": self.flags,
            "quality": self._findings(),
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        shown = self.portfolios.head(_SHOWN).drop(columns="es_unexplained")
        share = self.summary["es_unexplained_share"]
        apart = (
            f", {share:.0%} of it from moves that no surface explains" if round(share, 2) else ""
        )
        table = shown.to_string(index=False, float_format=amount)
        hidden = len(self.portfolios) - _SHOWN
        return (
            f"{self.title}\n"
            f"value {amount(self.value)}, VaR {self._with_error('var')}, "
            f"ES {self._with_error('es')}{apart}\n\n{table}"
            + (f"\nand {hidden:,} more portfolios" if hidden > 0 else "")
            + "".join(f"\n\n{text}" for text in self._answer_texts())
        )

    def _answers(self) -> dict[str, Any]:
        """The part of ``risk.json`` that is there only if it was asked for."""
        answers: dict[str, Any] = {}
        if stressed := self.stressed:
            answers |= {"stressed_var": stressed.var, "stressed_es": stressed.es}
            answers |= {"stress_period": [stressed.start, stressed.end]}
            answers |= {"stressed_scenarios": len(stressed.scenarios)}
        if self.shocks is not None:
            answers["shocks"] = dict(self.shocks[["name", "pnl"]].itertuples(index=False))
        if self.what_if is not None:
            answers["what_if"] = self.what_if.drop(columns="proposal").iloc[0].to_dict()
        if hedge := self.hedge:
            answers["hedge"] = {k: getattr(hedge, k) for k in ("var", "es", "es_held_out", "cost")}
        return answers

    def _answer_texts(self) -> Iterator[str]:
        def shown(table: pd.DataFrame) -> str:
            more = f"\nand {len(table) - _SHOWN:,} more" * (len(table) > _SHOWN)
            return f"{table.head(_SHOWN).to_string(index=False, float_format=amount)}{more}"

        if stressed := self.stressed:
            yield (
                f"On the moves of {stressed.start} to {stressed.end}: "
                f"VaR {amount(stressed.var)}, ES {amount(stressed.es)}"
            )
        if self.shocks is not None:
            yield shown(self.shocks[["name", "pnl"]])
        if self.what_if is not None:
            yield shown(self.what_if)
        if hedge := self.hedge:
            trades = hedge.trades.assign(trade=contract_names(hedge.trades)).query("quantity != 0")
            yield (
                f"Hedged at a cost of {amount(hedge.cost)}: VaR {amount(hedge.var)}, ES "
                f"{amount(hedge.es)}, and on days held out {amount(hedge.es_held_out)}"
            )
            yield shown(trades[["trade", "quantity", "cost"]]) if len(trades) else "No trade pays."

    def _findings(self) -> list[dict[str, Any]]:
        """The quality table by kind of finding, with the date and the detail of the latest."""
        quality = self.quality.assign(date=pd.to_datetime(self.quality["date"]).dt.strftime("%F"))
        kinds = quality.fillna({"date": ""}).groupby(
            ["underlying", "check", "action"], as_index=False
        )
        latest = {"last_date": ("date", "last"), "detail": ("detail", "last")}
        return list(kinds.agg(count=("count", "sum"), **latest).to_dict("records"))

    def _total(self, column: str) -> float:
        return float(self.portfolios[column].iloc[0])

    def _with_error(self, measure: str) -> str:
        return f"{amount(self._total(measure))} ± {amount(getattr(self, f'{measure}_error'))}"

    @property
    def title(self) -> str:
        made = self.forecast
        label = " (synthetic market)" if made.synthetic else ""
        when = f"on {made.date}" + (f" in {made.currency}" if made.currency else "")
        return f"{made.horizon}-day {100 * made.level:g}% risk {when}, {made.engine}{label}"


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 2) + 0.0:.2f}"
