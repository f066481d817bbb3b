"""A job's metrics and tables under their public names, sent to MLflow as each stage ends."""

import math
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.app.config.dataset import JobDataset
from nsde_risk.app.console import Reporter, render
from nsde_risk.app.folder import write_metrics
from nsde_risk.app.tracking.headline import OBJECTIVE, headline_metrics, headline_names
from nsde_risk.app.tracking.run import TrackedRun
from nsde_risk.app.tracking.store import DATA_TAG, WINDOW_TAG
from nsde_risk.backtest.forecasts import LISTED
from nsde_risk.backtest.summary import safe_names
from nsde_risk.engines.nsde.model import index_network
from nsde_risk.io.tables.writing import write_table
from nsde_risk.learning.context import TrainingRecord
from nsde_risk.learning.fitting import Epoch
from nsde_risk.market.market import Market
from nsde_risk.study.backtesting import Backtest
from nsde_risk.study.pipeline import Observer
from nsde_risk.study.plan import Plan

_SECONDS_BETWEEN_LOSSES = 3
_FACTOR_SCORES = ("mape", "pda", "psas")
# Columns of the verdict table that fit a terminal: heading and format.
_VERDICT = {
    "underlying": ("underlying", "{}"),
    "engine": ("engine", "{}"),
    "horizon": ("horizon", "{}d"),
    "level": ("level", "{:g}"),
    "coverage_mean": ("coverage", "{:.4f}"),
    "overlap_fail_upper": ("too many\nbreaches", "{:.1%}"),
    "basel_green": ("Basel\ngreen", "{:.1%}"),
    "pinball_ratio": ("pinball\nratio", "{:.3f}"),
    "pinball_ratio_hedged": ("\nhedged", "{:.3f}"),
    "trough_to_peak": ("trough\nto peak", "{:.2f}"),
}


class Results(Observer):
    def __init__(self, run: TrackedRun, reporter: Reporter, dataset: JobDataset) -> None:
        self._run, self._reporter, self._dataset = run, reporter, dataset
        self._metrics: dict[str, float] = {}
        self._tables: dict[str, pd.DataFrame] = {}
        self._written: set[str] = set()
        self._heading = ""
        self._data_tags: dict[str, str] = {}
        self._networks: dict[str, str] = {}
        self._headline: dict[str, tuple[str, str]] = {}
        self._epochs: list[Epoch] = []
        self._sent: set[tuple[str, int]] = set()
        self._last_sent = -math.inf

    def stage(self, title: str) -> AbstractContextManager[object]:
        return self._reporter.stage(title)

    def add(self, metrics: Mapping[str, float], tables: Mapping[str, pd.DataFrame]) -> None:
        self._metrics.update(metrics)
        self._tables.update(tables)
        self._run.log_metrics((name, float(value), 0) for name, value in metrics.items())

    def add_market(self, market: Market, test_start: np.datetime64) -> None:
        dataset = self._dataset
        dates = np.concatenate([history.dates for history in market.histories.values()])
        tested = dates[dates >= test_start]
        window = f"{tested.min()} to {tested.max()}" if len(tested) else "empty"
        label = "Synthetic data. " if dataset.synthetic else ""
        self._heading = f"{label}{'Validation' if dataset.search else 'Test'} window: {window}."
        self._networks = safe_names(map(index_network, market.histories))
        data_name, digest, source = dataset.described(list(market.histories))
        self._run.log_dataset(data_name, digest, source)
        tags = {DATA_TAG: dataset.fingerprint, WINDOW_TAG: window}
        self._run.set_tags(tags)
        self._data_tags = {"data": data_name, **tags}
        tables = {"quality": market.quality, "arbitrage": market.arbitrage}
        self.add({}, tables | {"lattice": market.moneyness})

    def add_plan(self, plan: Plan) -> None:
        self._headline = headline_names(plan)
        self._run.reserve_metrics([*[OBJECTIVE] * bool(self._dataset.search), *self._headline])

    def add_factors(self, by_secondary: pd.DataFrame) -> None:
        rows = {"factors": by_secondary.iloc[0], "factors/full": by_secondary.iloc[-1]}
        metrics = {f"{at}/{name}": row[name] for at, row in rows.items() for name in _FACTOR_SCORES}
        self.add(metrics, {"factors": by_secondary.reset_index()})

    def add_metrics(self, metrics: Mapping[str, float]) -> None:
        self.add(metrics, {})

    def add_epoch(self, epoch: Epoch) -> None:
        """Losses go out every few seconds, since a request can take longer than an epoch."""
        self._epochs.append(epoch)
        if time.monotonic() - self._last_sent >= _SECONDS_BETWEEN_LOSSES:
            self._send_losses([(e.network, e.number, e.train, e.val) for e in self._epochs])
            self._epochs.clear()
            self._last_sent = time.monotonic()

    def _send_losses(self, rows: Sequence[tuple[str, int, float, float]]) -> None:
        points = [
            (f"loss/{self._metric_name(network)}/{part}", loss, epoch)
            for network, epoch, *losses in rows
            for part, loss in zip(("train", "val"), losses, strict=True)
        ]
        self._run.log_metrics(point for point in points if point[::2] not in self._sent)
        self._sent.update(point[::2] for point in points)
        # As in MLflow, a curve's single value is its last.
        self._metrics.update({name: loss for name, loss, _ in points})

    def add_training(self, records: Mapping[str, TrainingRecord]) -> None:
        for record in records.values():
            self._send_losses(record.losses[["model", "epoch", "train", "val"]].to_numpy().tolist())
            metrics = {self._metric_name(name): value for name, value in record.metrics.items()}
            for network, row in record.summary.iterrows():
                name = self._metric_name(str(network))
                metrics[f"sparsity/{name}"] = row["sparsity"]
                metrics[f"loss/{name}/best_val"] = row["val"]
                metrics[f"loss/{name}/constant_val"] = row["constant_val"]
            self.add(metrics, record.tables)
        losses = [record.losses for record in records.values() if len(record.losses)]
        if losses:
            self.add({}, {"losses": pd.concat(losses, ignore_index=True)})
        summaries = [record.summary for record in records.values() if len(record.summary)]
        if summaries:
            self.add({}, {"training": pd.concat(summaries).reset_index()})

    def _metric_name(self, name: str) -> str:
        """A learner's name for a network or a number, in the characters that MLflow holds."""
        return self._networks.get(name) or re.sub(r"[^\w ./-]+", "_", name)

    def add_backtest(self, backtest: Backtest) -> None:
        safe = safe_names(forecasts.underlying for forecasts in backtest.forecasts)
        shown = {
            f"{name}_{safe[underlying]}_{engine}": table
            for (underlying, engine), tables in backtest.engine_tables.items()
            for name, table in tables.items()
        }
        self.add(
            headline_metrics(self._headline, backtest) | backtest.metrics,
            backtest.tables | shown,
        )

    def write(self, folder: Path) -> None:
        """Write ``metrics.json``, and the tables that have not been written yet."""
        for name in self._tables.keys() - self._written:
            write_table(self._tables[name], folder / "tables" / f"{name}.csv")
        self._written = set(self._tables)
        write_metrics(self._metrics, folder)

    def version_tags(self) -> dict[str, str]:
        """What a registered model says of its data and its headline scores."""
        scores = {name: self._metrics[name] for name in self._headline}
        shown = {name: f"{score:.6g}" for name, score in scores.items() if math.isfinite(score)}
        return self._data_tags | shown

    def _factor_scores(self, prefix: str) -> str:
        scores = {name.upper(): self._metrics[f"{prefix}/{name}"] for name in _FACTOR_SCORES}
        return ", ".join(f"{name} {score:.2%}" for name, score in scores.items())

    def verdict(self) -> str:
        """The factor metrics and the backtest table, for the terminal."""
        text = self._heading
        if "factors" in self._tables:
            text += f" Primary factors: {self._factor_scores('factors')} in training."
        if "factors/test/outside" in self._metrics:
            outside = self._metrics["factors/test/outside"]
            text += f"\nOn the test days: {self._factor_scores('factors/test')}, and "
            text += f"{outside:.0%} are outside the polytope."
        text += "\n"
        if "verdict" not in self._tables:
            return text
        legend = "Percentages are shares of portfolios, in tests that allow for overlap."
        if "pinball_ratio" in self._tables["verdict"]:
            legend += "\nA pinball ratio below 1 beats fhs_iv."
        tables = _rendered(self._tables["verdict"])
        if (listed := self._tables.get(f"{LISTED}_verdict")) is not None:
            tables = f"Listed contracts\n{_rendered(listed)}\nStandard portfolios\n{tables}"
        return f"{text}\n{tables}{legend}\n"


def _rendered(table: pd.DataFrame) -> str:
    table = table.sort_values(
        ["underlying", "horizon", "level"], ascending=[True, True, False], kind="stable"
    )
    cells = {
        heading: ["" if pd.isna(value) else style.format(value) for value in table[column]]
        for column, (heading, style) in _VERDICT.items()
        if column in table
    }
    return render(pd.DataFrame(cells))
