"""Numba's cache on disk, tried on a package of three files in a process of its own."""

import os
import shutil
import subprocess
import sys

import pytest

from nsde_risk.numerics import arrays

pytestmark = pytest.mark.slow

USER = """
from toy.numerics.arrays import kernel
from toy.inner import (
    helper,
)

@kernel
def value():
    return helper.scaled(1.0)

print(value(), sum(value.stats.cache_hits.values()))
"""
HELPER = """
from toy.numerics.arrays import inline
from toy.inner.constants import SCALE

@inline
def scaled(x):
    return SCALE * x
"""


@pytest.fixture
def toy(tmp_path):
    folder = tmp_path / "toy"
    (folder / "inner").mkdir(parents=True)
    (folder / "numerics").mkdir()
    shutil.copy(arrays.__file__, folder / "numerics")
    (folder / "user.py").write_text(USER)
    (folder / "inner" / "helper.py").write_text(HELPER)
    (folder / "inner" / "constants.py").write_text("SCALE = 2.0\n")
    return folder


def run(toy, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-B", "-c", "import toy.user"]
    done = subprocess.run(command, cwd=toy.parent, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_a_kernel_is_cached_until_a_file_that_it_draws_on_changes(toy):
    assert [run(toy).stdout.split() for _ in range(2)] == [["2.0", "0"], ["2.0", "1"]]
    (toy / "inner" / "constants.py").write_text("SCALE = 3.0\n")
    assert run(toy).stdout.split() == ["3.0", "0"]


def test_kernels_work_with_no_folder_for_their_cache(toy):
    # A file in a folder's place stops root too, which permissions would not.
    blocked = toy / "__pycache__"
    blocked.touch()
    done = run(toy, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert done.stdout.split() == ["2.0", "0"] and "NUMBA_CACHE_DIR" in done.stderr
