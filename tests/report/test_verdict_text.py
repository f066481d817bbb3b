import numpy as np
import pandas as pd
import pytest

from nsde_risk.report.cells import MAX_ROWS, tabulate
from nsde_risk.report.verdict_text import does_it_hold, read_verdict

COLUMNS = "engine horizon overlap_fail_upper pinball_ratio pinball_ratio_low pinball_ratio_high"


def reading(*rows, without=(), **extra):
    table = pd.DataFrame(rows, columns=COLUMNS.split()).drop(columns=list(without))
    return read_verdict(table.assign(level=0.99, days=1000, coverage_mean=0.988, **extra))


@pytest.mark.parametrize(
    ("low", "high", "ending"),
    [
        (0.8, 0.99, ": better."),
        (0.8, 1.01, ": no clear difference."),
        (1.01, 1.2, ": worse."),
        (np.nan, np.nan, "too short for an interval."),
    ],
)
def test_only_the_interval_makes_an_engine_better_or_worse(low, high, ending):
    remarks = reading(("nsde", 1, 0.0, 0.9, low, high), ("fhs_iv", 1, 0.0, 1, 1, 1))
    assert "about 10.0 times" in remarks[0]
    assert "1.20% of days" in remarks[1] and remarks[1].endswith(ending)
    assert "pinball" not in remarks[2]


def test_only_the_interval_says_that_risk_is_understated():
    rows = [(name, 1, share, 1, 1, 1) for name, share in (("a", 0.37), ("b", 0.15), ("c", 0.01))]
    _, clear, unlucky, fine = reading(*rows, coverage_mean_high=[0.989, 0.995, 0.995])
    assert "37.0%" in clear and "understates" in clear and "1.10%" in clear
    assert "That is many" in unlucky and "understates" not in unlucky
    assert "That is many" not in fine and "understates" not in fine


@pytest.mark.parametrize(
    ("low", "high", "share", "finding"),
    [
        (0.98, 0.995, 0.02, "holds"),
        (0.992, 0.999, 0.0, "holds, and is cautious"),
        (0.98, 0.995, 0.3, "is in doubt: many portfolios breach it too often"),
        (0.97, 0.985, 0.3, "does not hold: it understates risk"),
        (np.nan, np.nan, 0.0, "cannot be judged on so few forecasts"),
    ],
)
def test_whether_a_var_holds_follows_the_interval_of_its_coverage(low, high, share, finding):
    row = {"engine": "a", "level": 0.99, "days": 1000, "coverage_mean": (low + high) / 2}
    row |= {"coverage_mean_low": low, "coverage_mean_high": high, "overlap_fail_upper": share}
    assert does_it_hold(pd.Series(row)).finding == f"The VaR of a {finding}"


def test_the_oracle_wins_nothing():
    ratios = {"oracle": (0.5, 0.5), "nsde": (0.9, 1.1), "fhs_iv": (1, 1)}
    rows = [(e, h, 0.0, r[i], 0.4, 1.2) for e, r in ratios.items() for i, h in enumerate((1, 5))]
    *_, wins, confidence_set = reading(*rows, mcs_pvalue=[np.nan, np.nan, 1, 0.2, 0.01, 1])
    assert "nsde in 1" in wins and "fhs_iv in 1" in wins and "oracle" not in wins
    assert confidence_set.endswith("is: nsde.")


def test_without_the_baseline_nothing_is_ranked():
    rows = ("nsde", 1, 0.0, 1, 1, 1), ("hs_iv", 1, 0.0, 1, 1, 1)
    assert "fhs_iv is not among" in reading(*rows, without=COLUMNS.split()[3:])[-1]


def test_a_paper_table_is_formatted_by_row():
    labels = ["Coverage ratio mean", "Kupiec PF (one-sided)", "Pinball ratio", "Duration"]
    frame = pd.DataFrame({"statistic": labels, "nsde 99%": [0.98871, 0.0692, 0.9, np.nan]})
    assert [row[1] for row in tabulate(frame, "").rows] == ["0.9887", "6.9%", "0.900", ""]


def test_a_long_table_says_that_it_is_cut():
    table = tabulate(pd.DataFrame({"count": range(MAX_ROWS + 1)}), "")
    assert len(table.rows) == MAX_ROWS and f"of {MAX_ROWS + 1} rows" in table.note
