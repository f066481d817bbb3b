"""The list of keys is what the code gives."""

import re

import pytest

from nsde_risk.app.cli.run import check
from nsde_risk.engines.settings import DynamicsSettings
from scripts import list_keys

pytestmark = pytest.mark.slow


def test_the_page_is_current():
    assert list_keys.PAGE.read_text("utf-8") == list_keys.page(), "run python scripts/list_keys.py"


def test_a_key_without_a_description_is_refused(monkeypatch):
    docstring = re.sub(r" +sparsity: .*\n", "", DynamicsSettings.__doc__)
    monkeypatch.setattr(DynamicsSettings, "__doc__", docstring)
    with pytest.raises(LookupError, match=r"dynamics\.sparsity"):
        list_keys.page()


@pytest.mark.parametrize("section", ["All data", "Model", "Adaptive model", "Backtest", "Engines"])
def test_the_defaults_can_be_typed_as_shown_and_change_nothing(section):
    text = list_keys.PAGE.read_text("utf-8").split(f"## {section}\n")[1].split("\n## ")[0]
    heads = "".join(re.findall(r"^- (`.*?`): ", text, re.MULTILINE))
    words = re.findall(r"`([\w.]+=[^`]+)`", heads)
    assert words
    assert check(words)[0].parameters == check([])[0].parameters
