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
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from nsde_risk.market.history import MIN_TRAINING_DAYS

ENGINE = "nsde_adaptive"
TRAINING_SHARE = 0.8
"""By default a run holds out a fifth of the days."""
LONG_ENOUGH = math.ceil(MIN_TRAINING_DAYS / TRAINING_SHARE)

# A year of correlated portfolios is a small sample, so these only catch what is broken.
MAX_BREACH_RATE = 0.03
MAX_PINBALL_RATIO = 1.25

# The range for a day's VaR of a short straddle of about two months, over its premium.
MIN_VAR_OVER_PREMIUM = 0.02
MAX_VAR_OVER_PREMIUM = 1.5
STRADDLE_DAYS = 60


def read_histories(folder: Path) -> Iterator[tuple[Path, pd.DataFrame]]:
    """Yield each CSV file in a folder that has the columns of a history, with its rows."""
    for file in sorted(folder.glob("*.csv*")):
        rows = pd.read_csv(file)
        if {"date", "underlying", "spot"} <= set(rows):
            yield file, rows.assign(date=pd.to_datetime(rows.date))


def command_result(result_file: Path, arguments: Sequence[str]) -> dict:
    """Return the JSON that a command of the product writes, or nothing if it writes none.

    The command is run only if ``result_file`` is missing. Its log is kept beside its folder.
    """
    if not result_file.exists():
        with result_file.parent.with_suffix(".log").open("w") as log:
            command = [sys.executable, "-m", "nsde_risk.app", *arguments]
            subprocess.run(command, stdout=log, stderr=log, check=False)
    return json.loads(result_file.read_text()) if result_file.exists() else {}


def check_backtest(file: Path, rows: pd.DataFrame, folder: Path) -> Iterator[dict]:
    """Judge the default engine's 1-day 99% VaR, for each underlying and each set of portfolios."""
    arguments = [
        "run",
        "dataset=files",
        f"dataset.paths=['{file}']",
        f"home={folder.parent}",
        f"hydra.run.dir={folder}",
    ]
    metrics = command_result(folder / "metrics.json", arguments)
    jobs = ["backtest", "listed"] if "expiry" in rows else ["backtest"]
    for underlying in rows.underlying.unique():
        for job in jobs:
            key = f"{job}/{underlying}/{ENGINE}/h1/var99"
            breach_rate = 1 - metrics.get(f"{key}/coverage_mean", math.nan)
            pinball_ratio = metrics.get(f"{key}/pinball_ratio", math.nan)
            yield {
                "underlying": underlying,
                "job": job,
                "breaches %": 100 * breach_rate,
                "pinball ratio": pinball_ratio,
                "sensible": breach_rate <= MAX_BREACH_RATE and pinball_ratio <= MAX_PINBALL_RATIO,
            }


def short_straddles(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a book with a short call and put near the money on each underlying of the last day."""
    last_day = rows[rows.date == rows.date.max()]
    books = []
    for name, quotes in last_day.groupby("underlying"):
        expiry = quotes.date.max() + pd.Timedelta(days=STRADDLE_DAYS)
        strike = quotes.spot.median()
        if "expiry" in quotes:
            distance = (pd.to_datetime(quotes.expiry) - expiry).abs()
            listed = quotes[distance == distance.min()]
            nearest = listed.loc[(listed.strike - strike).abs().idxmin()]
            expiry = nearest.expiry
            strike = nearest.strike
        terms = {"portfolio": name, "underlying": name, "expiry": expiry, "strike": strike}
        books.append(pd.DataFrame({"type": ["call", "put"], "quantity": -1} | terms))
    return pd.concat(books).assign(multiplier=1)


def check_var(file: Path, rows: pd.DataFrame, folder: Path, model: Path) -> Iterator[dict]:
    """Judge the VaR of a short straddle on each underlying, as a share of its premium."""
    book = folder.with_suffix(".csv")
    short_straddles(rows).to_csv(book, index=False)
    arguments = ["var", f"model={model}", f"market={file}", f"book={book}", f"out={folder}"]
    result = command_result(folder / "risk.json", arguments)
    for underlying in rows.underlying.unique():
        var_over_premium = math.nan
        if result:
            portfolios = pd.read_csv(folder / "portfolios.csv").set_index("portfolio")
            straddle = portfolios.loc[underlying]
            var_over_premium = straddle["var"] / -straddle["value"]
        yield {
            "underlying": underlying,
            "job": "var",
            "VaR / premium": var_over_premium,
            "sensible": MIN_VAR_OVER_PREMIUM < var_over_premium < MAX_VAR_OVER_PREMIUM,
        }


def main() -> None:
    """Check the long histories and then the short ones, and print a table of the results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    out = arguments.out.resolve()
    out.mkdir(parents=True, exist_ok=True)

    results = []
    models = []
    short_histories = []
    for file, rows in read_histories(arguments.data.resolve()):
        folder = out / file.name.split(".")[0]
        if rows.date.nunique() < LONG_ENOUGH:
            short_histories.append((file, rows, folder))
            continue
        print(f"run {file.name}", flush=True)
        results += [{"file": folder.name} | row for row in check_backtest(file, rows, folder)]
        models.append((rows.date.max(), folder))
    if not models:
        raise SystemExit(f"{arguments.data} has no history of {LONG_ENOUGH} days to train on.")

    _, oldest_model = min(models)  # so that it has seen none of the short histories' days
    for file, rows, folder in short_histories:
        print(f"var {file.name}", flush=True)
        checks = check_var(file, rows, folder, oldest_model)
        results += [{"file": folder.name} | row for row in checks]

    table = pd.DataFrame(results)
    print(table.round(2).astype(object).fillna("").to_markdown(index=False))
    raise SystemExit(0 if table.sensible.all() else 1)


if __name__ == "__main__":
    main()
