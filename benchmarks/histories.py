"""Give every history in a folder to the product with its default keys, and check the results.

    python -m benchmarks.histories DATA OUT

A history is a CSV file in the product's own layout. One that is long enough to train on gets
``run``. A shorter one gets ``var`` on a short straddle, with the model of a longer one. A job
whose folder is in OUT already is only read. The exit status is 1 if any result is not sensible.
"""

import argparse
import json
import math
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from nsde_risk.market.history import MIN_TRAINING_DAYS

ENGINE = "nsde_adaptive"
LONG_ENOUGH = math.ceil(MIN_TRAINING_DAYS / 0.8)
"""By default a run holds out a fifth of the days."""
MOST_BREACHES, MOST_PINBALL = 0.03, 1.25
"""A year of correlated portfolios is a small sample, so these only catch what is broken."""
VAR_OVER_PREMIUM = (0.02, 1.5)
"""The range for a day's VaR of a short straddle of about two months."""
STRADDLE_DAYS = 60


def histories(folder: Path) -> Iterator[tuple[Path, pd.DataFrame]]:
    for file in sorted(folder.glob("*.csv*")):
        rows = pd.read_csv(file)
        if {"date", "underlying", "spot"} <= set(rows):
            yield file, rows.assign(date=pd.to_datetime(rows.date))


def command(result: Path, *words: str) -> dict:
    """The JSON file that a command writes. Its output is kept beside its folder."""
    if not result.exists():
        with result.parent.with_suffix(".log").open("w") as log:
            program = [sys.executable, "-m", "nsde_risk.app", *words]
            subprocess.run(program, stdout=log, stderr=log, check=False)
    return json.loads(result.read_text()) if result.exists() else {}


def run(file: Path, rows: pd.DataFrame, folder: Path) -> Iterator[dict]:
    """The default engine's 1-day 99% VaR, for each underlying and each set of portfolios."""
    places = f"home={folder.parent}", f"hydra.run.dir={folder}"
    data = "dataset=files", f"dataset.paths=['{file}']"
    metrics = command(folder / "metrics.json", "run", *data, *places)
    for name in rows.underlying.unique():
        for portfolios in ["backtest", "listed"] if "expiry" in rows else ["backtest"]:
            key = f"{portfolios}/{name}/{ENGINE}/h1/var99"
            breaches = 1 - metrics.get(f"{key}/coverage_mean", math.nan)
            ratio = metrics.get(f"{key}/pinball_ratio", math.nan)
            is_sensible = breaches <= MOST_BREACHES and ratio <= MOST_PINBALL
            figures = {"breaches %": 100 * breaches, "pinball ratio": ratio}
            yield {"underlying": name, "job": portfolios, **figures, "sensible": is_sensible}


def straddles(rows: pd.DataFrame) -> pd.DataFrame:
    """For each underlying, a short call and put near the money on its last day."""
    today, books = rows[rows.date == rows.date.max()], []
    for name, quotes in today.groupby("underlying"):
        expiry, strike = quotes.date.max() + pd.Timedelta(days=STRADDLE_DAYS), quotes.spot.median()
        if "expiry" in quotes:
            distance = (pd.to_datetime(quotes.expiry) - expiry).abs()
            listed = quotes[distance == distance.min()]
            nearest = listed.loc[(listed.strike - strike).abs().idxmin()]
            expiry, strike = nearest.expiry, nearest.strike
        terms = {"portfolio": name, "underlying": name, "expiry": expiry, "strike": strike}
        books.append(pd.DataFrame({"type": ["call", "put"], "quantity": -1} | terms))
    return pd.concat(books).assign(multiplier=1)


def var(file: Path, rows: pd.DataFrame, folder: Path, model: Path) -> Iterator[dict]:
    book = folder.with_suffix(".csv")
    straddles(rows).to_csv(book, index=False)
    inputs = f"model={model}", f"market={file}", f"book={book}"
    has_result = bool(command(folder / "risk.json", "var", *inputs, f"out={folder}"))
    for name in rows.underlying.unique():
        share = math.nan
        if has_result:
            risk = pd.read_csv(folder / "portfolios.csv").set_index("portfolio").loc[name]
            share = risk["var"] / -risk["value"]
        is_sensible = VAR_OVER_PREMIUM[0] < share < VAR_OVER_PREMIUM[1]
        yield {"underlying": name, "job": "var", "VaR / premium": share, "sensible": is_sensible}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    out = arguments.out.resolve()
    out.mkdir(parents=True, exist_ok=True)

    results, trained, short = [], [], []
    for file, rows in histories(arguments.data.resolve()):
        folder = out / file.name.split(".")[0]
        if rows.date.nunique() < LONG_ENOUGH:
            short.append((file, rows, folder))
            continue
        print(f"run {file.name}", flush=True)
        results += [{"file": folder.name} | row for row in run(file, rows, folder)]
        trained.append((rows.date.max(), folder))
    if not trained:
        raise SystemExit(f"{arguments.data} has no history of {LONG_ENOUGH} days to train on.")
    oldest_model = min(trained)[1]  # so that it has seen none of the short histories' days
    for file, rows, folder in short:
        print(f"var {file.name}", flush=True)
        results += [{"file": folder.name} | row for row in var(file, rows, folder, oldest_model)]

    table = pd.DataFrame(results)
    print(table.round(2).astype(object).fillna("").to_markdown(index=False))
    raise SystemExit(not table.sensible.all())


if __name__ == "__main__":
    main()
