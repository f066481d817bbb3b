"""Prepare a folder of chains in a process of its own, and print the seconds and the peak memory.

Its arguments are a small file on which to load the kernels, the folder, and the cache's folder.
"""

import json
import logging
import re
import resource
import sys
import time
from pathlib import Path

from nsde_risk.app.cache import StageCache
from nsde_risk.app.cli import tune_process
from nsde_risk.app.config.dataset import JobDataset
from nsde_risk.market.prepare.period import BacktestPeriod
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.parallel import usable_cores


def prepare(source: str, cache: str) -> int:
    """Prepare the chains as a run does, and return the number of days."""
    dataset = JobDataset(BacktestPeriod(), PrepareSettings(), source=[source], hold_out=False)
    market, _ = dataset.load(StageCache(Path(cache)), usable_cores())
    return sum(map(len, market.histories.values()))


def _peak_bytes() -> int:
    """Return the peak resident memory of this process, plus that of its largest finished child."""
    status = Path("/proc/self/status").read_text()
    process_kib = int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
    child_kib = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return 1024 * (process_kib + child_kib)


def main(warm_up_file: str, source: str, cache: str) -> None:
    """Load the kernels on ``warm_up_file``, time ``source``, and print the figures as JSON."""
    logging.disable(logging.WARNING)
    tune_process()
    # A new cache makes sure that the warm-up does the work, and so loads the kernels.
    prepare(warm_up_file, f"{cache}/unused {time.time_ns()}")
    start = time.perf_counter()
    days = prepare(source, cache)
    seconds = time.perf_counter() - start
    print(json.dumps({"days": days, "seconds": seconds, "peak": _peak_bytes()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
