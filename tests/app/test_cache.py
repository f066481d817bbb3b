import logging
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nsde_risk
from nsde_risk.app import cache as cache_module
from nsde_risk.app import fingerprint as digests
from nsde_risk.app.cache import StageCache
from nsde_risk.app.fingerprint import code_version, fingerprint


@dataclass(frozen=True)
class Point:
    x: object


class Counter:
    def __init__(self):
        self.calls = 0

    def __call__(self):
        self.calls += 1
        return np.arange(1000.0)


def test_different_values_have_different_fingerprints():
    values = [
        *(1, 1.0, True, "1", None, "None", (1,), ((1,),), {"1": 1}, Point(1), Point(2), Point),
        *(("ab", "c"), ("a", "bc"), range(2), range(3)),
        *(np.zeros(4), np.zeros((2, 2)), np.zeros(4, np.int64), np.array(["a"], dtype=object)),
        *(pd.DataFrame({"a": [1]}), pd.DataFrame({"b": [1]}), pd.DataFrame({"a": [2]})),
    ]
    assert len({fingerprint(value) for value in values}) == len(values)


def test_a_fingerprint_follows_content_and_not_memory_layout():
    array = np.arange(6.0).reshape(2, 3)
    assert fingerprint(Point(array)) == fingerprint(Point(np.asfortranarray(array)))
    with pytest.raises(TypeError, match="cannot hold"):
        fingerprint(object())


def test_editing_a_layer_changes_its_version_and_later_ones_only(tmp_path, monkeypatch):
    package = tmp_path / "package"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(nsde_risk.__file__).parent, package, ignore=ignore)
    monkeypatch.setattr(nsde_risk, "__file__", str(package / "__init__.py"))
    layers = ("market", "learning", "engines", "backtest")
    before = [code_version.__wrapped__(layer) for layer in layers]
    with (package / "engines" / "settings.py").open("a") as file:
        file.write("# edited\n")
    after = [code_version.__wrapped__(layer) for layer in layers]
    assert [a == b for a, b in zip(after, before, strict=True)] == [True, True, False, False]


def test_a_result_is_built_once_for_each_name_key_and_code_version(tmp_path, monkeypatch):
    cache = StageCache(tmp_path)
    build = Counter()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: cache("market", 1, build), range(8)))
    assert build.calls == 1 and all((result == np.arange(1000.0)).all() for result in results)
    cache("market", 2, build)
    cache("factors", 1, build)
    monkeypatch.setattr(cache_module, "code_version", lambda *_: "newer")
    cache("market", 1, build)
    assert build.calls == 4


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:500] + b"x" + b[501:]]
)
@pytest.mark.parametrize("pattern", ["*.entry", "*.npy"])
def test_a_damaged_entry_or_attachment_is_rebuilt(tmp_path, caplog, damage, pattern):
    cache = StageCache(tmp_path)
    counter = Counter()

    def build():
        cache.attachments("stage", 1).mkdir()
        np.save(cache.attachments("stage", 1) / "part.npy", np.ones(100))
        return counter()

    cache("stage", 1, build)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert cache("stage", 1, build)[-1] == cache("stage", 1, build)[-1] == 999
    assert counter.calls == 2 and "damaged" in caplog.text


def test_a_result_that_cannot_be_stored_is_still_returned(tmp_path, monkeypatch, caplog):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(cache_module.os, "fsync", full)
    assert StageCache(tmp_path)("stage", 1, lambda: 7) == 7
    assert "No space left" in caplog.text
    assert {file.suffix for file in tmp_path.rglob("*.*")} <= {".lock"}


def test_a_cached_stage_repeats_its_warnings(tmp_path, caplog):
    for _ in range(2):
        StageCache(tmp_path)("stage", 1, lambda: logging.getLogger("nsde_risk.x").warning("0%"))
    assert caplog.messages == ["0%", "0%"]


def test_the_key_has_the_version_of_the_exchanges_calendars(monkeypatch):
    before = digests.code_version.__wrapped__("market")
    real = digests.version
    monkeypatch.setattr(
        digests, "version", lambda name: "0" if name == "exchange-calendars" else real(name)
    )
    assert digests.code_version.__wrapped__("market") != before
