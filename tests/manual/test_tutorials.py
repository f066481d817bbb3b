"""The tutorials' own commands and cells run, and print what is shown, apart from the numbers."""

import json
import re
import runpy
import shlex
import sys

import pytest

from scripts import run_notebook
from tests.app.helpers import ROOT, Cli

TUTORIALS = ROOT / "docs" / "tutorials"
STEP = re.compile(r"```sh\n(.*?)```(?:(?:(?!```).)*```text\n(.*?)```)?", re.DOTALL)
PROGRAMS = {"scripts/run": ["run"], "nsde-risk": [], ".venv/bin/nsde-risk": []}
SMOKE = ("budget=smoke", "dynamics.width=16", "dynamics.index_width=8")
SMALLER = {
    "ablation": (*SMOKE, "dataset.end=2019-02-28", "dataset.underlyings=[SYN1]"),
    "book": SMOKE,
}


def shape(text):
    """The lines of some output, without its numbers, its padding and its verdicts of yes or no."""
    # This clause is printed only if its share is not 0%.
    text = re.sub(r", \S+% of it from moves that no surface explains", "", text)
    text = re.sub(r"-?\d[\d,.]*|\b(yes|no)\b", "#", re.sub("─+", "─", text))
    return [" ".join(line.split()) for line in text.splitlines() if line.strip()]


def missing(shown, printed):
    """The first line that is shown and was not printed, in order. ``...`` marks an omission."""
    rest = iter(shape(printed))
    return next((line for line in shape(shown) if line != "..." and line not in rest), None)


def execute(line, cli, smaller, monkeypatch):
    program, *words = shlex.split(line, comments=True)
    if program == "source":
        return ""
    if program == "python":
        monkeypatch.setattr(sys, "argv", words)
        runpy.run_path(words[0], run_name="__main__")
        return ""
    words = PROGRAMS[program] + words
    if words[0] == "ui":  # it serves until it is stopped
        words.append("--help")
    elif words[0] == "run" and "--help" not in words:
        keys = {word.partition("=")[0] for word in smaller}
        words = [*(word for word in words if word.partition("=")[0] not in keys), *smaller]
    result = cli(*words).check()
    return result.err + result.out


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(page.stem for page in TUTORIALS.glob("*.md")))
def test_a_tutorial_works_as_written(name, tmp_path, monkeypatch):
    (tmp_path / "outputs").mkdir()
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    page = (TUTORIALS / f"{name}.md").read_text("utf-8")
    steps = STEP.findall(page)
    assert sum(bool(shown) for _, shown in steps) == page.count("```text")
    for commands, shown in steps:
        lines = commands.replace("\\\n", " ").splitlines()
        printed = "".join(execute(x, Cli(tmp_path), SMALLER[name], monkeypatch) for x in lines)
        assert missing(shown, printed) is None, printed
    for file in re.findall(r"`(outputs/[\w/.]+)`", page):
        assert (tmp_path / file).exists()


def outline(notebook):
    """For each cell, the shape of each text and the kind of each picture."""
    return [
        [
            shape(re.sub(r"[][]", " ", "".join(text))) if text else sorted(output["data"])
            for output in cell.get("outputs", [])
            for text in [output.get("text") or output["data"].get("text/plain")]
        ]
        for cell in notebook["cells"]
    ]


@pytest.mark.slow
def test_the_notebook_runs_and_its_stored_outputs_have_the_same_shape():
    text = (ROOT / "examples" / "sde.ipynb").read_text("utf-8")
    stored = json.loads(text)
    for large, small in (("2010-01-01", "2018-01-01"), (r"epochs\": 60", r"epochs\": 3")):
        assert large in text
        text = text.replace(large, small)
    fresh = json.loads(text)
    run_notebook.run(fresh)
    assert outline(fresh) == outline(stored)


def test_stale_output_is_noticed():
    printed = "engine  ratio\n──────\nnsde    0.93\nfhs_iv  1.00\n"
    assert missing("engine ratio\n...\nfhs_iv -1,234.5", printed) is None
    assert missing("engine loss", printed) == "engine loss"
    assert missing("fhs_iv 1\nnsde 1", printed) == "nsde #"
