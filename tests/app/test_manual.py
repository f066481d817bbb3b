"""The commands in the README and the guides are checked as written, and run at smoke size."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

from nsde_risk.app.cli.run import check
from nsde_risk.market.synthetic import synthetic_surfaces
from nsde_risk.pricing import black
from tests.app.helpers import BOOK, MARKET, ROOT, TINY, TINY_MARKET, TINY_MODEL

pytestmark = pytest.mark.slow

# The tutorials bring their own files, and tests/manual runs them in order.
PAGES = [
    ROOT / "README.md",
    *(page for page in sorted((ROOT / "docs").rglob("*.md")) if page.parent.name != "tutorials"),
]
BLOCK = re.compile(r"(?:<!-- ([a-z ]+) -->\n)?```(?:sh|bash|shell)\n(.*?)```", re.DOTALL)
PROGRAMS = {"scripts/run": ["run"], "nsde-risk": [], ".venv/bin/nsde-risk": []}
# Where and how large: the smoke run brings its own.
REPLACED = re.compile(
    r"(budget|home|threads|hydra\.\S+|tracking\.\S+|cache\.dir|report\.\w+|dynamics\.epochs"
    r"|backtest\.scenarios|dataset\.(test_start|test_end|start|end))=|dataset=synthetic|-m$"
)


def commands(page):
    """Yield each command of a page as its words, and whether to run it or only to check it."""
    for mark, block in BLOCK.findall(page.read_text(encoding="utf-8")):
        for line in block.replace("\\\n", " ").splitlines():
            program = line.split()[0] if line.split() else None
            if program in PROGRAMS and mark != "not run":
                words = PROGRAMS[program] + shlex.split(line, comments=True)[1:]
                elsewhere = "hydra/launcher" in line or words[0] == "ui"
                runs = not (mark == "check only" or elsewhere)
                yield pytest.param(words, runs, id=f"{page.name}: {' '.join(words)[:60]}")


def at_smoke_size(words):
    """The first job of a ``run`` line, on the tiny market."""
    own = [re.sub(r"=([^][{},]+),.*", r"=\1", word) for word in words if not REPLACED.match(word)]
    data = ["dataset.test_start=2019-01-01"] if "dataset=files" in own else TINY_MARKET
    return (*data, *TINY_MODEL, *own)


def listed_chains(surfaces):
    """Calls and puts priced from the surfaces, without carry."""
    total_vol = surfaces.iv * np.sqrt(surfaces.days / 365)
    m = total_vol**2 / 2 - total_vol * ndtri(surfaces.delta)
    calls = surfaces[["date", "underlying", "spot"]].assign(
        expiry=pd.to_datetime(surfaces.date) + pd.to_timedelta(surfaces.days, "D"),
        strike=surfaces.spot * np.exp(m),
        type="call",
        price=surfaces.spot * black.call_price(m.to_numpy(), total_vol.to_numpy()),
    )
    return pd.concat(
        [calls, calls.assign(type="put", price=calls.price - calls.spot + calls.strike)]
    )


@pytest.fixture(scope="module")
def desk(cli, tmp_path_factory):
    """A folder with the files that the manual's commands name."""
    folder = tmp_path_factory.mktemp("desk")
    surfaces = synthetic_surfaces(MARKET)
    surfaces.to_csv(folder / "surfaces.csv", index=False)
    listed_chains(surfaces).to_csv(folder / "chains.csv", index=False)
    BOOK.to_csv(folder / "book.csv", index=False)
    (folder / "outputs").mkdir()
    (folder / "outputs" / "latest").symlink_to(cli.run(*TINY).check().folder)
    return folder


@pytest.fixture(scope="module")
def done():
    """The smoke jobs that have run, since several commands come down to the same one."""
    return set()


@pytest.mark.parametrize(("words", "runs"), [case for page in PAGES for case in commands(page)])
def test_a_command_in_the_manual_works(cli, desk, done, monkeypatch, words, runs):
    monkeypatch.chdir(desk)
    command, *rest = words
    if command != "run" or {"--help", "--cfg"} & set(rest):
        cli(*words if runs else (command, "--help")).check()
        return
    assert check(rest)
    smoke = at_smoke_size(rest)
    if runs and smoke not in done:
        assert cli.run(*smoke).check().metrics
        done.add(smoke)
