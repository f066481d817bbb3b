from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.arbitrage.highs import repair_with_highs
from nsde_risk.engines.nsde.factors.polytope import Polytope
from tests.frozen_model import saved


def after_another_solve(work):
    """HiGHS keeps a thread count for each calling thread, so a new one starts afresh."""

    def both():
        theirs = highspy.Highs()
        theirs.setOptionValue("output_flag", False)
        theirs.setOptionValue("threads", 2)
        theirs.addVars(1, np.zeros(1), np.ones(1))
        assert theirs.run() == highspy.HighsStatus.kOk
        try:
            return work()
        finally:
            highspy.Highs.resetGlobalScheduler(True)

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(both).result()


def test_the_polytope_is_found_after_a_solve_with_another_thread_count():
    rows, slack = np.vstack([np.eye(2), -np.eye(2)]), np.array([1.0, 1.0, 3.0, 3.0])
    square = after_another_solve(lambda: Polytope.around_origin(rows, slack))
    assert square.centre == pytest.approx([1, 1])


def test_repair_works_after_a_solve_with_another_thread_count():
    history = saved().histories["SYN1"]
    constraints, prices = lattice_constraints(history.lattice), history.prices[-1].copy()
    prices[2] += 0.02
    repaired = after_another_solve(lambda: repair_with_highs(constraints, prices))
    assert constraints.violated(np.column_stack([prices, repaired])).tolist() == [True, False]
