"""The ``nsde-risk`` command. It imports a command's libraries only once that command is chosen."""

import gc
import importlib
import os
import sys
from collections.abc import Sequence
from functools import partial
from importlib.resources import files
from typing import NoReturn

from nsde_risk.app.messages import describe_error
from nsde_risk.errors import InputError, NsdeRiskError
from nsde_risk.parallel import usable_cores
from nsde_risk.worker_process import collect_garbage_rarely
from nsde_risk.workers import Workers, import_modules, shared_workers

INTERRUPTED = 130
"""The exit status after Ctrl-C, which by the shell's convention is 128 plus SIGINT's number."""

_USAGE = """\
usage: nsde-risk COMMAND [key=value ...]

Risk of option books with arbitrage-free neural-SDE market models.

commands:
  run       prepare, decode, train, backtest and report; one MLflow run a job
  rerun     repeat a run from its record, and say what has changed since
  compare   one table across runs
  ui        MLflow's UI on the runs
  var       the risk of your book, from a saved model
  hedge     the trades that minimise its expected shortfall
  simulate  arbitrage-free market paths, from a saved model
  repair    find and repair static arbitrage in quotes
  inspect   how a file of quotes or positions is understood

`nsde-risk COMMAND --help` lists a command's keys.
"""

# Each command's module in this package. Its function, and its file in help/, have its name.
_COMMANDS = {
    "run": "run",
    "rerun": "rerun",
    "compare": "compare",
    "ui": "ui",
    "var": "api_commands",
    "hedge": "api_commands",
    "simulate": "api_commands",
    "repair": "api_commands",
    "inspect": "inspect",
}


def chart_workers() -> Workers:
    """Return the worker that draws charts. With one core, the pool is empty.

    On a second core it loads matplotlib while this process loads all else.
    """
    return shared_workers(min(usable_cores() - 1, 1))


def dispatch(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_USAGE, end="")
        return 0
    name, *rest = arguments
    if name == "--version":
        from importlib.metadata import version

        print("nsde-risk", version("nsde-risk"))
        return 0
    try:
        if name not in _COMMANDS:
            raise InputError(f"{name!r} is not a command; choose from {', '.join(_COMMANDS)}.")
        if "-h" in rest or "--help" in rest:
            print((files(__name__) / "help" / f"{name}.txt").read_text(encoding="utf-8"), end="")
            return 0
        if name in ("var", "hedge"):
            chart_modules = ["matplotlib.figure", "matplotlib.backends.backend_agg"]
            chart_workers().warm_up([partial(import_modules, chart_modules)])
        module = importlib.import_module(f"{__name__}.{_COMMANDS[name]}")
        command = getattr(module, name)
        return int(command(rest) or 0)
    except (NsdeRiskError, OSError) as error:
        print(f"error: {describe_error(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED


def tune_process() -> None:
    """Set up the whole process in ways that suit a command, but that a library must not."""
    # Jobs bring their own threads. BLAS reads this as it loads, and then starts no idle pool.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    collect_garbage_rarely()


def main() -> NoReturn:
    """Run the command line of this process, and exit with its status."""
    tune_process()
    status = dispatch(sys.argv[1:])
    if status == INTERRUPTED:
        # A normal exit would wait for worker threads that are deep in a compiled kernel.
        sys.stdout.flush()
        os._exit(status)
    gc.freeze()  # or Python would search every object for cycles on its way out
    sys.exit(status)
