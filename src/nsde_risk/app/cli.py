"""The ``nsde-risk`` command. It imports a command's libraries only once that command is chosen."""

import importlib
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from nsde_risk.errors import InputError, NsdeRiskError

INTERRUPTED = 130

_USAGE = """\
usage: nsde-risk COMMAND [key=value ...]

Risk of option books with arbitrage-free neural-SDE market models.

commands:
  run       prepare, decode, train, backtest and report; one MLflow run a job
  compare   one table across runs
  ui        MLflow's UI on the runs
  var       the risk of your book, from a saved model
  simulate  arbitrage-free market paths, from a saved model
  repair    find and repair static arbitrage in quotes

`nsde-risk COMMAND --help` lists a command's keys.
"""

# Each command's module under nsde_risk.app, and its help. The function has the command's name.
_COMMANDS = {
    "run": (
        "launch",
        """\
usage: nsde-risk run [-m] [--config-dir DIR] [--config-name NAME] [--cfg job] [key=value ...]

  -m, --multirun     sweep over comma-separated values, as in -m seed=0,1,2
  --config-dir DIR   also look for configs in DIR
  --cfg job          print every key with its value, and stop

groups (the first option is the default):
  dataset=     synthetic, synthetic_small, files
  factors=     primary2, primary3, statistical, dynamic, statistical_dynamic,
               dynamic_statistical, dynamic_static
  secondary=   ou13, ou5, none
  dynamics=    independent, joint
  horizons=    d1_d5, d1, all
  budget=      default, smoke, paper
  experiment=  nsde2, nsde3, nsde_joint, paper (none by default)

common keys: seed, engines, backtest.underlyings, backtest.levels, backtest.scenarios,
  backtest.book, backtest.refit_every, report.enabled, tracking.uri, cache.dir

examples:
  nsde-risk run dataset=synthetic_small budget=smoke
  nsde-risk run dataset=files 'dataset.paths=[surfaces.csv]' dataset.test_start=2019-01-01
  nsde-risk run -m experiment=nsde3,nsde_joint seed=0,1,2 hydra/launcher=parallel
""",
    ),
    "compare": (
        "compare",
        """\
usage: nsde-risk compare [key=value ...]

One table of finished runs, by the parameters that differ, with mean and spread over seeds.

  runs=[ID,FOLDER]      only these run ids, run folders or sweep folders
  last=N                only the N latest runs
  metrics=[PATTERN]     such as 'metrics=[factors/*,backtest/*/h5/var99/coverage_mean]'
  format=               text, csv, markdown or latex; by default after the suffix of out
  out=FILE              write the table to a file
  tracking.uri=, tracking.experiment=, home=    where the runs are
""",
    ),
    "ui": (
        "ui",
        """\
usage: nsde-risk ui [port=5000] [tracking.uri=URI] [home=DIR]

Serve MLflow's UI on 127.0.0.1 until Ctrl-C.
""",
    ),
    "var": (
        "commands",
        """\
usage: nsde-risk var model=M book=FILE out=DIR [market=FILE] [key=value ...]

Value, Greeks, VaR and ES of a book. Writes risk.json and its tables to DIR.

  model=       a run folder or an MLflow run id
  book=        positions; `example` is a made-up book on the synthetic market
  market=      the latest quotes; by default the history saved with the model
  date=        the day of the forecast; by default the market's last
  horizon=     trading days (1)
  level=       confidence level (0.99)
  engine=      nsde_adaptive, nsde, fhs_iv, ...
  scenarios=, seed=    by default those of the run
  dataset.*=   how to read the market, as for `run`
  day_first=, decimal=, encoding=, sheet=    how to read the book, where it is ambiguous
""",
    ),
    "simulate": (
        "commands",
        """\
usage: nsde-risk simulate model=M days=N paths=N out=FILE [underlyings=[NAME]] [seed=N]

Arbitrage-free market paths from the model's last day, in the layout that `run` reads.
M is a run folder or an MLflow run id. market=, date= and dataset.*= are as for `var`.
""",
    ),
    "repair": (
        "commands",
        """\
usage: nsde-risk repair input=FILE out=FILE [use_spreads=false] [dataset.*=...]

Find static arbitrage, and write the input with a repaired_price column.
""",
    ),
}


def dispatch(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_USAGE, end="")
        return 0
    name, *rest = arguments
    if name == "--version":
        print("nsde-risk", version("nsde-risk"))
        return 0
    try:
        if name not in _COMMANDS:
            raise InputError(f"{name!r} is not a command; choose from {', '.join(_COMMANDS)}.")
        module, usage = _COMMANDS[name]
        if "-h" in rest or "--help" in rest:
            print(usage, end="")
            return 0
        return int(getattr(importlib.import_module(f"nsde_risk.app.{module}"), name)(rest) or 0)
    except (NsdeRiskError, OSError) as error:
        print(f"error: {describe(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED


def describe(error: BaseException) -> str:
    """An error as a sentence for the terminal."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error)


def main() -> NoReturn:
    # Jobs bring their own threads. BLAS reads this as it loads, and then starts no idle pool.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    status = dispatch(sys.argv[1:])
    if status == INTERRUPTED:
        # A normal exit would wait for worker threads that are deep in a compiled kernel.
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)
