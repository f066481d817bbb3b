"""An engine whose process is killed, as for lack of memory, if its window is odd."""

import os
import signal
from dataclasses import dataclass

from nsde_risk.engines.baselines.historical import HistoricalIv


@dataclass(frozen=True)
class Fatal(HistoricalIv):
    def fit(self, training):
        if self.window % 2:
            os.kill(os.getpid(), signal.SIGKILL)
