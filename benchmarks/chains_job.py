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


def main(first: str, source: str, cache: str) -> None:
    logging.disable(logging.WARNING)
    tune_process()
    prepare(first, f"{cache}/unused {time.time_ns()}")
    start = time.perf_counter()
    days = prepare(source, cache)
    seconds = time.perf_counter() - start
    own = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    peak = 1024 * (own + resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
    print(json.dumps({"days": days, "seconds": seconds, "peak": peak}))


if __name__ == "__main__":
    main(*sys.argv[1:])
