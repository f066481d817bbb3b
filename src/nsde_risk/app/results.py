"""A job's metrics and tables under their public names, sent to MLflow as each stage ends."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.app.config.dataset import JobDataset
from nsde_risk.app.console import Reporter, render
from nsde_risk.app.folder import write_metrics
from nsde_risk.app.tracking.run import TrackedRun
from nsde_risk.app.tracking.store import DATA_TAG, WINDOW_TAG
from nsde_risk.backtest.summary import safe_names
from nsde_risk.data.market import Market
from nsde_risk.dynamics.model import Trained
from nsde_risk.study.backtesting import Backtest
from nsde_risk.study.pipeline import Observer
from nsde_risk.tables.writing import write_table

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
        self._heading = f"{'Synthetic data. ' if dataset.synthetic else ''}Test window: {window}."
        self._run.set_tags({DATA_TAG: dataset.fingerprint, WINDOW_TAG: window})
        tables = {"quality": market.quality, "arbitrage": market.arbitrage}
        self.add({}, tables | {"lattice": market.moneyness})

    def add_factors(self, by_secondary: pd.DataFrame) -> None:
        rows = {"factors": by_secondary.iloc[0], "factors/full": by_secondary.iloc[-1]}
        metrics = {f"{at}/{name}": row[name] for at, row in rows.items() for name in _FACTOR_SCORES}
        self.add(metrics, {"factors": by_secondary.reset_index()})

    def add_training(self, trained: Trained) -> None:
        safe = safe_names(trained.summary.index)
        curves = [
            (f"loss/{safe[model]}/{part}", loss, epoch)
            for part in ("train", "val")
            for model, epoch, loss in trained.losses[["model", "epoch", part]].to_numpy().tolist()
        ]
        self._run.log_metrics(curves)
        # As in MLflow, a curve's single value is its last.
        self._metrics.update({name: loss for name, loss, _ in curves})
        metrics = {}
        for model, row in trained.summary.iterrows():
            name = safe[str(model)]
            metrics[f"sparsity/{name}"] = row["sparsity"]
            metrics[f"loss/{name}/best_val"] = row["val"]
            metrics[f"loss/{name}/constant_val"] = row["constant_val"]
        self.add(metrics, {"losses": trained.losses, "training": trained.summary.reset_index()})

    def add_backtest(self, backtest: Backtest) -> None:
        safe = safe_names(forecasts.underlying for forecasts in backtest.forecasts)
        shown = {
            f"{name}_{safe[underlying]}_{engine}": table
            for (underlying, engine), tables in backtest.engine_tables.items()
            for name, table in tables.items()
        }
        self.add(backtest.evaluation.metrics, backtest.evaluation.tables | shown)

    def write(self, folder: Path) -> None:
        """Write ``metrics.json``, and the tables that have not been written yet."""
        for name in self._tables.keys() - self._written:
            write_table(self._tables[name], folder / "tables" / f"{name}.csv")
        self._written = set(self._tables)
        write_metrics(self._metrics, folder)

    def verdict(self) -> str:
        """The factor metrics and the backtest table, for the terminal."""
        scores = (
            f"{name.upper()} {self._metrics[f'factors/{name}']:.2%}" for name in _FACTOR_SCORES
        )
        text = f"{self._heading} Primary factors: {', '.join(scores)}.\n"
        if (table := self._tables.get("verdict")) is None:
            return text
        table = table.sort_values(
            ["underlying", "horizon", "level"], ascending=[True, True, False], kind="stable"
        )
        cells = {
            heading: ["" if pd.isna(value) else style.format(value) for value in table[column]]
            for column, (heading, style) in _VERDICT.items()
            if column in table
        }
        legend = "Percentages are shares of portfolios, in tests that allow for overlap."
        if "pinball_ratio" in table:
            legend += "\nA pinball ratio below 1 beats fhs_iv."
        return f"{text}\n{render(pd.DataFrame(cells))}{legend}\n"
