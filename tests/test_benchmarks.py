"""The benchmarks take too long to run here, but must follow the source when it moves."""

import pkgutil
from importlib import import_module

import pytest

import benchmarks

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", [each.name for each in pkgutil.iter_modules(benchmarks.__path__)])
def test_a_benchmark_finds_what_it_imports(name):
    assert import_module(f"benchmarks.{name}").__doc__
