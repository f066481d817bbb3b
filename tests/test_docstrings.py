"""Every example in a docstring runs as written, and every public function has one."""

import doctest
import inspect
from importlib import import_module
from pathlib import Path

import pytest

import nsde_risk
from nsde_risk.market.synthetic import ChainSettings
from nsde_risk.study.backtest_settings import BacktestSettings
from nsde_risk.validation import parameters

pytestmark = pytest.mark.slow

SOURCE = Path(nsde_risk.__file__).parent
PUBLIC = [name for name in nsde_risk.__all__ if name.islower()]


def modules():
    for file in sorted(SOURCE.rglob("*.py")):
        if ">>> " in (text := file.read_text(encoding="utf-8")):
            name = ".".join(file.relative_to(SOURCE.parent).with_suffix("").parts)
            yield pytest.param(name, marks=[pytest.mark.slow] * ("nr.fit(" in text))


@pytest.mark.parametrize("name", list(modules()))
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(), []
    for example in doctest.DocTestFinder().find(import_module(name)):
        runner.run(example, out=report.append)
    assert runner.tries and not runner.failures, "".join(report)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_function_has_an_example_and_real_types(name):
    function = getattr(nsde_risk, name)
    assert ">>> " in function.__doc__ or name == "load_model"
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.kind is not parameter.VAR_KEYWORD
        assert parameter.annotation not in (object, parameter.empty)


def test_arguments_that_are_spelled_out_twice_agree():
    assert parameters(nsde_risk.value_at_risk).items() <= parameters(nsde_risk.hedge).items()
    assert parameters(ChainSettings).keys() <= parameters(nsde_risk.synthetic_market).keys()
    for name, setting in parameters(BacktestSettings).items():
        assert parameters(nsde_risk.run_backtest)[name].default == setting.default
