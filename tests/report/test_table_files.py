import shutil
import subprocess

import pandas as pd
import pytest

from nsde_risk.report.cells import tabulate
from nsde_risk.report.latex import latex_tables
from nsde_risk.report.plain_text import text_tables

AWKWARD = ["[a]_b & 5% #1", r"*$x^2$ \input{y} ~<|>", "Nestlé 沪深"]


def awkward_tables():
    names = pd.DataFrame({"name": AWKWARD, "a long heading_1": [-1.5, 0.25, 1e-5]})
    long = pd.DataFrame({f"column_{number}": range(100_000, 100_050) for number in range(14)})
    return [tabulate(names, AWKWARD[1], "A note."), tabulate(long, "Long and wide", "A note.")]


def test_text_is_escaped_and_a_long_table_goes_on_in_another_float():
    text = latex_tables(awkward_tables(), "paper_S&P 500", synthetic=True)
    assert r"{[}a{]}\_b \& 5\% \#1 & $-$1.500 \\" in text and "Nestlé (U+6CAA)(U+6DF1)" in text
    assert text.count("Synthetic data.") == 3 and text.count("A note.") == 1
    assert r"\label{tab:paper-S-P-500-3}" in text and "Long and wide, continued" in text


def test_plain_text_folds_a_wide_table_and_loses_no_cell():
    numbers = {f"nsde_number{n}": [1000.5 + n, 2000.5 + n] for n in range(12)}
    table = tabulate(pd.DataFrame({"statistic": ["first", "second"], **numbers}), "Wide", "Note.")
    lines = text_tables("A run " * 30, [table]).splitlines()
    assert max(map(len, lines)) <= 68
    first_row = [cell for line in lines if line.startswith("first") for cell in line.split()[1:]]
    assert first_row == table.rows[0][1:]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("packages", ["booktabs,graphicx", "booktabs"])
def test_the_tables_compile_and_with_graphicx_fit_the_page(tmp_path, packages):
    tables = latex_tables(awkward_tables(), "t", synthetic=False)
    start = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{tables}\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Float too large" not in done.stdout
    assert ("Overfull" in done.stdout) == ("graphicx" not in packages)
