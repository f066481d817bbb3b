"""The risk of a book as tables and as text."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from nsde_risk.io.books.previous import Figures
from nsde_risk.io.books.reader import contract_names
from nsde_risk.risk.books.schedule import schedule_lines

POSITION_KEYS = ("file", "row", "portfolio", "underlying", "type", "expiry", "strike", "quantity")
"""The columns that say which position a row of a table is about."""
PNL_PARTS = ("time", "spot", "volatility", "curves", "fx", "unexplained")
CASH_GREEKS = ("cash_delta", "cash_gamma", "vega", "theta")
BASEL_DAYS = 250
"""The latest forecasts, on which the Basel zone is judged."""

_SHOWN = 20


@dataclass(frozen=True)
class Forecast:
    """What was forecast, and how. Dates are ISO text, and ``horizon`` is in trading days.

    Attributes:
        book: the book's name.
        rescaled: whether the engine scales past moves to today's market.
    """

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
    book: str = "Book"
    rescaled: bool = True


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


@dataclass(frozen=True, eq=False)
class Pnl:
    """What an earlier day's positions have made by today.

    Attributes:
        breach: whether they lost more than that day's VaR. It is None if there was no VaR, or if
            its horizon is not the time that has passed.
        parts: ``PNL_PARTS`` by full revaluation. They add up to ``total``.
        greeks: what that day's theta, delta, gamma and vega make of the same moves.
        positions: all this for each of the earlier positions.
    """

    total: float
    breach: bool | None
    parts: Mapping[str, float]
    greeks: Mapping[str, float]
    positions: pd.DataFrame

    @property
    def verdict(self) -> str:
        """The breach in words."""
        if self.breach is None:
            return "not comparable with that day's VaR"
        return "a breach of that day's VaR" if self.breach else "within that day's VaR"


@dataclass(frozen=True)
class VarChange:
    """Today's VaR less an earlier day's, and ``parts`` that add up to it."""

    total: float
    parts: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Record:
    """Earlier days' VaR against the P&L that followed.

    Attributes:
        forecasts: a row for each of those days.
        tested: how many count for the Basel zone: the latest 250 whose P&L covers their horizon,
            at the level and horizon of the last.
        breaches, expected: among those.
        zone: ``green``, ``yellow`` or ``red``; None until a forecast has been tested.
    """

    forecasts: pd.DataFrame
    tested: int
    breaches: int
    expected: float
    zone: str | None

    @property
    def text(self) -> str:
        if self.zone is None:
            return "No VaR has been tested yet"
        breaches = f"{self.breaches:,} breach{'' if self.breaches == 1 else 'es'}"
        forecasts = f"{self.tested:,} forecast{'' if self.tested == 1 else 's'}"
        text = f"{breaches} in {forecasts}, {self.expected:.2g} expected: Basel zone {self.zone}"
        return text if self.tested >= BASEL_DAYS else f"{text}, provisional until {BASEL_DAYS}"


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
        doubted: for each warning about some positions, their places in ``positions``.
        no_var: what a VaR would need, if the history is too short for one. ``var`` and ``es`` are
            then None, and the tables lack all that comes from scenarios.
        stress_positions: each position's part in the stress results.
        schedule: the events and closures within the horizon.
        proxies: for each underlying with filled days, whose moves it took and how.
        stressed, shocks, what_if, hedge, limits: None unless they were asked for.
        previous, pnl, var_change, record: the earlier day's headline, and what has happened since.
    """

    forecast: Forecast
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
    stressed: Stressed | None = None
    shocks: pd.DataFrame | None = None
    what_if: pd.DataFrame | None = None
    hedge: Hedge | None = None
    limits: pd.DataFrame | None = None
    previous: Figures | None = None
    pnl: Pnl | None = None
    var_change: VarChange | None = None
    record: Record | None = None

    @property
    def value(self) -> float:
        return self._total("value")

    @property
    def var(self) -> float | None:
        return None if self.no_var else self._total("var")

    @property
    def es(self) -> float | None:
        return None if self.no_var else self._total("es")

    @property
    def greeks(self) -> dict[str, float]:
        """The whole book's, in money."""
        return {greek: self._total(greek) for greek in CASH_GREEKS}

    @property
    def limits_broken(self) -> int:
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
    def summary(self) -> dict[str, Any]:
        """The content of ``risk.json``."""
        return {
            **{key: getattr(self, key) for key in ("value", "var", "es", "var_error", "es_error")},
            **asdict(self.forecast),
            "scenarios": len(self.scenarios),
            "independent_scenarios": self.independent_scenarios,
            "greeks": self.greeks,
            "positions": len(self.positions),
            "positions_settled": int(self.positions["settles"].sum()),
            "positions_outside_lattice": int((self.positions["outside_lattice"] != "").sum()),
            "mark_sources": self.positions["mark_source"].value_counts().to_dict(),
            **({"no_var": self.no_var} if self.no_var else self._of_scenarios()),
            **self._answers(),
            **self._changes(),
            "underlyings": self.underlyings.set_index("underlying").to_dict("index"),
            "schedule": self._schedule_rows(),
            "flags": self.flags,
            "quality": self._findings(),
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        table = _as_text(
            self.portfolios.drop(columns="es_unexplained", errors="ignore"), "portfolios"
        )
        texts = [f"{self.title}\n{self._headline()}", table]
        return "\n\n".join([*texts, *self._morning_texts(), *self._answer_texts()])

    def _headline(self) -> str:
        if self.no_var:
            worst = self.stress.loc[self.stress["pnl"].idxmin()]
            return (
                f"value {amount(self.value)}, no VaR yet, worst P&L on the stress grid "
                f"{amount(worst['pnl'])}"
            )
        share = self._of_scenarios()["es_unexplained_share"]
        apart = f", {share:.0%} of it from moves that no surface explains"
        return (
            f"value {amount(self.value)}, VaR {self._with_error('var')}, "
            f"ES {self._with_error('es')}{apart if round(share, 2) else ''}"
        )

    def _of_scenarios(self) -> dict[str, Any]:
        unexplained = self._total("es_unexplained")
        return {
            "positions_outside_history": int((self.positions["outside_history"] != "").sum()),
            "es_unexplained": unexplained,
            "es_unexplained_share": unexplained / self.es if self.es else 0.0,
            "drivers": dict(self.drivers.itertuples(index=False)),
        }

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
        if self.limits is not None:
            answers["limits_broken"] = self.limits_broken
            answers["limits_unchecked"] = self.limits_unchecked
        if len(self.proxies):
            main = self.proxies.sort_values("moves").drop_duplicates("underlying", keep="last")
            answers["proxies"] = dict(sorted(main[["underlying", "proxy"]].itertuples(index=False)))
        return answers

    def _schedule_rows(self) -> list[dict[str, Any]]:
        if self.schedule.empty:
            return []
        rows = self.schedule.assign(date=self.schedule["date"].dt.strftime("%F")).astype(object)
        return list(rows.where(rows.notna(), None).to_dict("records"))

    def _changes(self) -> dict[str, Any]:
        """The part of ``risk.json`` that comes from ``previous``. Tables have their own files."""
        changes = {}
        for name in "previous", "pnl", "var_change", "record":
            part = getattr(self, name)
            if part is not None:
                fields = vars(part).items()
                changes[name] = {k: v for k, v in fields if not isinstance(v, pd.DataFrame)}
        return changes

    def _morning_texts(self) -> Iterator[str]:
        if self.schedule_lines:
            yield "\n".join(self.schedule_lines)
        lines = []
        if self.pnl is not None and self.previous is not None:
            lines += [
                f"P&L since {self.previous.date}: {amount(self.pnl.total)}, {self.pnl.verdict}",
                f"  {_parts_text(self.pnl.parts)}",
            ]
        if self.var_change is not None:
            lines += [
                f"Change in VaR: {amount(self.var_change.total)}",
                f"  {_parts_text(self.var_change.parts)}",
            ]
        if self.record is not None:
            lines.append(self.record.text)
        if lines:
            yield "\n".join(lines)
        if self.limits is not None:
            text = f"Limits broken: {self.limits_broken:,} of {len(self.limits):,}"
            if self.limits_unchecked:
                text += f", and {self.limits_unchecked:,} not checked"
            broken = self.limits[self.limits["broken"].fillna(False)]
            columns = ["measure", "portfolio", "underlying", "limit", "value"]
            yield f"{text}\n{_as_text(broken[columns])}" if len(broken) else text

    def _answer_texts(self) -> Iterator[str]:
        if stressed := self.stressed:
            yield (
                f"On the moves of {stressed.start} to {stressed.end}: "
                f"VaR {amount(stressed.var)}, ES {amount(stressed.es)}"
            )
        if self.shocks is not None:
            yield _as_text(self.shocks[["name", "pnl"]])
        if self.what_if is not None:
            yield _as_text(self.what_if)
        if hedge := self.hedge:
            trades = hedge.trades.assign(trade=contract_names(hedge.trades)).query("quantity != 0")
            yield (
                f"Hedged at a cost of {amount(hedge.cost)}: VaR {amount(hedge.var)}, ES "
                f"{amount(hedge.es)}, and on days held out {amount(hedge.es_held_out)}"
            )
            yield (
                _as_text(trades[["trade", "quantity", "cost"]]) if len(trades) else "No trade pays."
            )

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
        if self.no_var:
            return f"Value and Greeks {when}{label}"
        return f"{made.horizon}-day {100 * made.level:g}% risk {when}, {made.engine}{label}"


def _as_text(table: pd.DataFrame, rows: str = "") -> str:
    """The first rows of a table, and how many more of these ``rows`` there are."""
    text = table.head(_SHOWN).to_string(index=False, float_format=amount)
    hidden = len(table) - _SHOWN
    return f"{text}\nand {hidden:,} more {rows}".rstrip() if hidden > 0 else str(text)


def _parts_text(parts: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {amount(part)}" for name, part in parts.items())


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 2) + 0.0:.2f}"
