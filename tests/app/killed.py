"""``python -m tests.app.killed STAGE run ...``: the command line, sent SIGKILL in that stage."""

import os
import signal
import sys

from nsde_risk.app import cli
from nsde_risk.app.console import ProgressReporter
from nsde_risk.market.prepare import period

# Late enough in the second network for a checkpoint, and for pruning to have begun.
STEPS = {"training": ("network index_SYN1", 4), "backtest": ("SYN1 fhs_iv", 10)}


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    stage = sys.argv.pop(1)
    if stage == "preparation":
        period.prepare_market = die
    else:
        ProgressReporter.progress = lambda _, task, done, total: (
            (task, done) == STEPS[stage] and die()
        )
    cli.main()
