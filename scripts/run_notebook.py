"""Run a notebook without Jupyter, and store its outputs: ``python scripts/run_notebook.py FILE``.

Cells must be plain Python. What they print, their last expression and their figures are kept.
"""

import ast
import base64
import io
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt


def run(notebook: dict[str, Any]) -> None:
    """Replace each code cell's outputs, in place."""
    plt.switch_backend("agg")
    namespace: dict[str, Any] = {}
    code_cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    for count, cell in enumerate(code_cells, start=1):
        cell["execution_count"] = count
        cell["outputs"] = _run_cell("".join(cell["source"]), namespace, count)


def _run_cell(source: str, namespace: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """Run the notebook's code cell number ``count``, and return its outputs in Jupyter's format."""
    printed, value = _execute(source, namespace, filename=f"<cell {count}>")
    outputs: list[dict[str, Any]] = []
    if printed:
        lines = printed.splitlines(keepends=True)
        outputs.append({"output_type": "stream", "name": "stdout", "text": lines})
    if value is not None:
        result = {"data": {"text/plain": repr(value).splitlines(keepends=True)}, "metadata": {}}
        outputs.append({"output_type": "execute_result", "execution_count": count, **result})
    return outputs + _collect_figures()


def _execute(source: str, namespace: dict[str, Any], filename: str) -> tuple[str, object]:
    """Run code, and return what it prints and the value of its closing expression, or None."""
    statements = ast.parse(source)
    if statements.body and isinstance(statements.body[-1], ast.Expr):
        closing = statements.body.pop().value
    else:
        closing = ast.Constant(None)
    expression = ast.fix_missing_locations(ast.Expression(closing))
    printed = io.StringIO()
    with redirect_stdout(printed):
        exec(compile(statements, filename, "exec"), namespace)
        value = eval(compile(expression, filename, "eval"), namespace)
    return printed.getvalue(), value


def _collect_figures() -> list[dict[str, Any]]:
    """Return an output with a PNG picture for each open figure, and close the figures."""
    outputs = []
    for number in plt.get_fignums():
        picture = io.BytesIO()
        plt.figure(number).savefig(picture, format="png", dpi=80, bbox_inches="tight")
        data = {"image/png": base64.b64encode(picture.getvalue()).decode()}
        outputs.append({"output_type": "display_data", "data": data, "metadata": {}})
    plt.close("all")
    return outputs


if __name__ == "__main__":
    file = Path(sys.argv[1])
    notebook = json.loads(file.read_text("utf-8"))
    run(notebook)
    file.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", "utf-8")
