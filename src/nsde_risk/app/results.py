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
from nsde_risk.app.console import ProgressReporter, render_table
from nsde_risk.app.folder import write_metrics
from nsde_risk.app.tracking.headline import (
    OBJECTIVE,
    HeadlineMetric,
    headline_metrics,
    headline_names,
)
from nsde_risk.app.tracking.run import TrackedRun
from nsde_risk.app.tracking.store import DATA_TAG, WINDOW_TAG
from nsde_risk.backtest.forecasts import LISTED
from nsde_risk.backtest.summary import safe_names
from nsde_risk.engines.nsde.model import index_network
from nsde_risk.io.tables.writing import write_table
from nsde_risk.learning.context import TrainingRecord
from nsde_risk.learning.fitting import Epoch
from nsde_risk.market.market import Market
from nsde_risk.study.backtest_results import Backtest
from nsde_risk.study.pipeline import Observer
from nsde_risk.study.plan import Plan

_SECONDS_BETWEEN_LOSSES = 3
"""Losses go to MLflow in batches, since a request can take longer than an epoch."""
_FACTOR_SCORES = ("mape", "pda", "psas")
# Columns of the verdict table that fit a terminal: heading and format.
_VERDICT_COLUMNS = {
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


class ResultCollector(Observer):
    """The observer of a job's study, which collects the metrics and tables of each stage.

    Metrics go to MLflow as they arrive. Tables wait until ``write`` puts them in the run folder.
    """

    def __init__(self, run: TrackedRun, reporter: ProgressReporter, dataset: JobDataset) -> None:
        self._run = run
        self._reporter = reporter
        self._dataset = dataset
        self._metrics: dict[str, float] = {}
        self._tables: dict[str, pd.DataFrame] = {}
        self._written_tables: set[str] = set()
        self._heading = ""
        self._data_tags: dict[str, str] = {}
        self._safe_network_names: dict[str, str] = {}
        self._headline: dict[str, HeadlineMetric] = {}
        self._unsent_epochs: list[Epoch] = []
        self._sent_losses: set[tuple[str, int]] = set()  # each a metric's name and an epoch
        self._time_of_last_losses = -math.inf

    def stage(self, title: str) -> AbstractContextManager[object]:
        """Show the stage on the terminal."""
        return self._reporter.stage(title)

    def add_metrics(self, metrics: Mapping[str, float]) -> None:
        """Keep metrics for ``metrics.json``, and send them to MLflow."""
        self._metrics.update(metrics)
        self._run.log_metrics((name, float(value), 0) for name, value in metrics.items())

    def add_tables(self, tables: Mapping[str, pd.DataFrame]) -> None:
        """Keep tables, each by the name of its CSV file in ``tables/``."""
        self._tables.update(tables)

    def add_market(self, market: Market, test_start: np.datetime64) -> None:
        """Tag the run with its data and its test window, and keep the tables of the cleaning."""
        dataset = self._dataset
        dates = np.concatenate([history.dates for history in market.histories.values()])
        test_dates = dates[dates >= test_start]
        window = f"{test_dates.min()} to {test_dates.max()}" if len(test_dates) else "empty"
        label = "Synthetic data. " if dataset.synthetic else ""
        self._heading = f"{label}{'Validation' if dataset.search else 'Test'} window: {window}."
        self._safe_network_names = safe_names(map(index_network, market.histories))

        data_name = dataset.display_name(list(market.histories))
        self._run.log_dataset(data_name, dataset.fingerprint, dataset.location)
        tags = {DATA_TAG: dataset.fingerprint, WINDOW_TAG: window}
        self._run.set_tags(tags)
        self._data_tags = {"data": data_name, **tags}
        self.add_tables(
            {"quality": market.quality, "arbitrage": market.arbitrage, "lattice": market.moneyness}
        )

    def add_plan(self, plan: Plan) -> None:
        """Choose the headline metrics, and reserve the top of the run's page for them."""
        self._headline = headline_names(plan)
        objective = [OBJECTIVE] if self._dataset.search else []
        self._run.reserve_metrics([*objective, *self._headline])

    def add_factors(self, by_secondary: pd.DataFrame) -> None:
        """Add the factors' scores, from a table with a row for each count of secondary factors."""
        rows = {"factors": by_secondary.iloc[0], "factors/full": by_secondary.iloc[-1]}
        self.add_metrics(
            {
                f"{prefix}/{name}": row[name]
                for prefix, row in rows.items()
                for name in _FACTOR_SCORES
            }
        )
        self.add_tables({"factors": by_secondary.reset_index()})

    def add_epoch(self, epoch: Epoch) -> None:
        """Keep an epoch's losses, and every few seconds send those that wait to MLflow."""
        self._unsent_epochs.append(epoch)
        if time.monotonic() - self._time_of_last_losses < _SECONDS_BETWEEN_LOSSES:
            return
        rows = [(each.network, each.number, each.train, each.val) for each in self._unsent_epochs]
        self._send_losses(rows)
        self._unsent_epochs.clear()
        self._time_of_last_losses = time.monotonic()

    def _send_losses(self, rows: Sequence[tuple[str, int, float, float]]) -> None:
        """Send the points of loss curves that MLflow does not have yet.

        Args:
            rows: each a network's name, an epoch, its training loss and its validation loss.
        """
        points = []
        for network, epoch, train_loss, val_loss in rows:
            for part, loss in (("train", train_loss), ("val", val_loss)):
                name = f"loss/{self._metric_name(network)}/{part}"
                self._metrics[name] = loss  # as in MLflow, a curve's single value is its last
                if (name, epoch) not in self._sent_losses:
                    points.append((name, loss, epoch))
        self._run.log_metrics(points)
        self._sent_losses.update((name, epoch) for name, _, epoch in points)

    def add_training(self, records: Mapping[str, TrainingRecord]) -> None:
        """Add each learner's loss curves, metrics and tables, even if it came from the cache."""
        for record in records.values():
            self._send_losses(record.losses[["model", "epoch", "train", "val"]].to_numpy().tolist())
            metrics = {self._metric_name(name): value for name, value in record.metrics.items()}
            for network, row in record.summary.iterrows():
                name = self._metric_name(str(network))
                metrics[f"sparsity/{name}"] = row["sparsity"]
                metrics[f"loss/{name}/best_val"] = row["val"]
                metrics[f"loss/{name}/constant_val"] = row["constant_val"]
            self.add_metrics(metrics)
            self.add_tables(record.tables)
        losses = [record.losses for record in records.values() if len(record.losses)]
        if losses:
            self.add_tables({"losses": pd.concat(losses, ignore_index=True)})
        summaries = [record.summary for record in records.values() if len(record.summary)]
        if summaries:
            self.add_tables({"training": pd.concat(summaries).reset_index()})

    def _metric_name(self, name: str) -> str:
        """Return a learner's name for a network or a number in characters that MLflow holds."""
        return self._safe_network_names.get(name) or re.sub(r"[^\w ./-]+", "_", name)

    def add_backtest(self, backtest: Backtest) -> None:
        """Add the backtest's metrics, the headline first, its tables and those of each engine."""
        self.add_metrics(headline_metrics(self._headline, backtest) | backtest.metrics)
        self.add_tables(backtest.tables)
        safe_underlyings = safe_names(forecasts.underlying for forecasts in backtest.forecasts)
        for (underlying, engine), tables in backtest.engine_tables.items():
            for name, table in tables.items():
                self._tables[f"{name}_{safe_underlyings[underlying]}_{engine}"] = table

    def write(self, folder: Path) -> None:
        """Write ``metrics.json``, and the tables that have not been written yet."""
        for name in self._tables.keys() - self._written_tables:
            write_table(self._tables[name], folder / "tables" / f"{name}.csv")
        self._written_tables = set(self._tables)
        write_metrics(self._metrics, folder)

    def version_tags(self) -> dict[str, str]:
        """Return the tags in which a registered model gives its data and its headline scores."""
        tags = dict(self._data_tags)
        for name in self._headline:
            score = self._metrics[name]
            if math.isfinite(score):
                tags[name] = f"{score:.6g}"
        return tags

    def _factor_scores(self, prefix: str) -> str:
        scores = {name.upper(): self._metrics[f"{prefix}/{name}"] for name in _FACTOR_SCORES}
        return ", ".join(f"{name} {score:.2%}" for name, score in scores.items())

    def verdict(self) -> str:
        """Return the factors' scores and the backtest's table, as text for the terminal."""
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
        tables = _render_verdict(self._tables["verdict"])
        listed = self._tables.get(f"{LISTED}_verdict")
        if listed is not None:
            tables = f"Listed contracts\n{_render_verdict(listed)}\nStandard portfolios\n{tables}"
        return f"{text}\n{tables}{legend}\n"


def _render_verdict(table: pd.DataFrame) -> str:
    """Return a verdict table as text, by underlying, rising horizon and falling level."""
    table = table.sort_values(
        ["underlying", "horizon", "level"], ascending=[True, True, False], kind="stable"
    )
    cells = {}
    for column, (heading, style) in _VERDICT_COLUMNS.items():
        if column in table:
            cells[heading] = ["" if pd.isna(cell) else style.format(cell) for cell in table[column]]
    return render_table(pd.DataFrame(cells))
