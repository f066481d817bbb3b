"""Saved models: every format gives its numbers again, and damage is refused."""

import hashlib
import json
import shutil
import subprocess
import sys
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import safetensors.numpy

from nsde_risk import InputError, load_model, save_model, synthetic_market, value_at_risk
from nsde_risk.app.config.own_engines import with_engine
from nsde_risk.engines.protocols import Training
from nsde_risk.engines.registry import engine_names
from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.market import day_chain
from nsde_risk.market.prepare.histories import project_market
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.store.format_2_chains import Format2PackedChain
from nsde_risk.store.model import ARRAYS, MANIFEST
from tests import frozen_model, small_model
from tests.store import freeze

pytestmark = pytest.mark.slow

EXPECTED = json.loads((frozen_model.FOLDER / "expected.json").read_text())


@pytest.fixture
def folder(tmp_path):
    """Return a copy of the frozen model of format 1, which a test may damage."""
    return shutil.copytree(frozen_model.FOLDER, tmp_path / "model")


def rewrite(folder, change):
    """Edit a model, and give it the checksums that the format's description asks for."""
    manifest = json.loads((folder / MANIFEST).read_text())
    arrays = safetensors.numpy.load_file(folder / ARRAYS)
    change(manifest, arrays)
    safetensors.numpy.save_file(arrays, folder / ARRAYS)
    manifest["arrays_sha256"] = hashlib.sha256((folder / ARRAYS).read_bytes()).hexdigest()
    manifest.pop("manifest_sha256", None)
    text = json.dumps(manifest, sort_keys=True, separators=(",", ":"))
    manifest["manifest_sha256"] = hashlib.sha256(text.encode()).hexdigest()
    (folder / MANIFEST).write_text(json.dumps(manifest))


def assert_same(a, b):
    """Compare field by field, so that a new field which the format forgets shows up here."""
    if is_dataclass(a):
        for field in fields(a):
            if field.name != "refuted":  # found again whenever the model is used
                assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, dict):
        assert list(a) == list(b)
        assert_same(tuple(a.values()), tuple(b.values()))
    elif isinstance(a, tuple) or getattr(a, "dtype", None) == np.dtype(object):
        for first, second in zip(a, b, strict=True):
            assert_same(first, second)
    else:
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: f"{case['engine']}-{case['horizon']}")
def test_the_frozen_model_gives_its_numbers(case):
    """Never remake these files to make this pass: users' saved models would change too."""
    risk = value_at_risk(
        frozen_model.FOLDER,
        frozen_model.BOOK,
        engine=case["engine"],
        horizon=case["horizon"],
        marks="lattice",
    )
    for measure in ("value", "var", "es"):
        assert getattr(risk, measure) == pytest.approx(case[measure], rel=1e-5)


@pytest.mark.parametrize("shape", [{}, {"kinds": small_model.THREE, "joint": True}])
def test_a_reloaded_model_is_the_same_and_gives_the_same_scenarios(tmp_path, shape):
    saved = small_model.saved(
        small_model.trained(**shape).learned,
        read_settings=ReadSettings(columns={"iv": "Sigma"}, day_first=True),
        prepare_settings=PrepareSettings(lattice_days=(30, 91)),
        scenarios=300,
        seed=7,
        train_days=400,
    )
    save_model(saved, tmp_path)
    loaded = load_model(tmp_path)
    assert_same(saved, replace(loaded, engines={}))

    def prices(source, name):
        engine = source.engine(name)
        history = source.histories["SYN2"]
        engine.fit(Training(source.training(history), source.model, source.scenarios, source.seed))
        return engine.scenarios(history, [3])[3].calls(np.array([0.1, 0.6]), np.array([0.02, -0.1]))

    for name in ("nsde", "nsde_adaptive", "nsde_stable"):
        np.testing.assert_array_equal(prices(saved, name), prices(loaded, name))


def test_every_argument_of_every_engine_is_stored(tmp_path):
    save_model(replace(frozen_model.saved(), engines={"fhs_iv": {"decay": 0.9}}), tmp_path)
    engines = json.loads((tmp_path / MANIFEST).read_text())["engines"]
    assert list(engines) == engine_names()
    assert engines["fhs_iv"] == {"filtered": True, "window": 1000, "decay": 0.9}
    assert engines["hs_iv"]["filtered"] is False
    assert load_model(tmp_path).engine("fhs_iv").decay == 0.9


def test_risk_from_a_saved_model_loads_no_heavy_library():
    code = (
        "import sys, nsde_risk\n"
        "assert 'numpy' not in sys.modules\n"
        "nsde_risk.value_at_risk(*sys.argv[1:], engine='nsde')\n"
        "print(*{'torch', 'hydra', 'mlflow', 'matplotlib', 'statsmodels'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, frozen_model.FOLDER, frozen_model.BOOK]
    assert subprocess.run(command, capture_output=True, check=True).stdout.strip() == b""


def test_a_run_folder_will_do_and_a_missing_file_is_named(folder):
    assert load_model(folder.parent).model.underlyings == ("SYN1", "SYN2")
    for name in (ARRAYS, MANIFEST):
        (folder / name).unlink()
        with pytest.raises(InputError, match=f"{name} is missing"):
            load_model(folder)


def test_a_newer_format_is_refused(folder):
    (folder / MANIFEST).write_text('{"format_version": 4}')
    with pytest.raises(InputError, match=r"format_version 4.*newer.*Upgrade"):
        load_model(folder)


def test_other_line_ends_and_indentation_are_not_damage(folder):
    text = json.dumps(json.loads((folder / MANIFEST).read_text()), indent=8)
    (folder / MANIFEST).write_bytes(text.replace("\n", "\r\n").encode())
    assert_same(load_model(folder), frozen_model.saved())


@pytest.mark.parametrize("name", [MANIFEST, ARRAYS])
def test_truncated_files_are_refused(folder, name):
    data = (folder / name).read_bytes()
    for size in [0, len(data) - 2, *np.random.default_rng(0).integers(len(data) - 2, size=30)]:
        (folder / name).write_bytes(data[:size])
        with pytest.raises(InputError, match="truncated or damaged"):
            load_model(folder)


@pytest.mark.parametrize("name", [MANIFEST, ARRAYS])
def test_a_flipped_bit_is_refused_or_changes_nothing(folder, name):
    data = (folder / name).read_bytes()
    rng = np.random.default_rng(1)
    refused = 0
    for _ in range(200):
        damaged = bytearray(data)
        damaged[rng.integers(len(data))] ^= 1 << rng.integers(8)
        (folder / name).write_bytes(damaged)
        try:
            loaded = load_model(folder)
        except InputError:
            refused += 1
        else:
            assert_same(loaded, frozen_model.saved())
    assert refused > 190


def test_parts_that_do_not_fit_are_refused_despite_good_checksums(folder):
    rng = np.random.default_rng(2)
    spoilers = [lambda a: a[..., :-1].copy(), lambda a: a[None], lambda a: a * np.nan]
    for key, array in safetensors.numpy.load_file(folder / ARRAYS).items():
        spoiled = spoilers[rng.integers(3) if array.size else 1](array)
        shutil.copytree(frozen_model.FOLDER, folder, dirs_exist_ok=True)
        rewrite(folder, lambda _, arrays: arrays.update({key: spoiled}))  # noqa: B023
        with pytest.raises(InputError, match="damaged"):
            load_model(folder)


@pytest.mark.parametrize("value", [None, -1, "x", [], [[1]], {"a": 1}])
def test_any_entry_of_the_wrong_kind_gives_a_result_or_our_error(folder, value):
    keys = list(json.loads((folder / MANIFEST).read_text()))[:-2]
    refused = 0
    for key in keys:
        shutil.copytree(frozen_model.FOLDER, folder, dirs_exist_ok=True)
        rewrite(folder, lambda manifest, _: manifest.update({key: value}))  # noqa: B023
        try:
            load_model(folder)
        except InputError:
            refused += 1
    assert refused >= len(keys) - 3


def test_a_class_named_in_the_file_is_never_imported(folder):
    named = {"nsde": {"_target_": "this.Engine"}, "mine": {"_target_": "this.Engine"}}
    rewrite(folder, lambda manifest, _: manifest["engines"].update(named))
    with pytest.raises(InputError, match="_target_ cannot be changed"):
        load_model(folder).engine("nsde")
    with pytest.raises(InputError, match="engine must be one of"):
        load_model(folder).engine("mine")
    assert "this" not in sys.modules


def test_a_full_disk_leaves_the_earlier_model_whole(folder, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    before = sorted(folder.iterdir())
    monkeypatch.setattr(Path, "write_text", full)
    with pytest.raises(InputError, match="No space left"):
        save_model(replace(frozen_model.saved(), seed=5), folder)
    assert sorted(folder.iterdir()) == before
    assert_same(load_model(folder), frozen_model.saved())


def test_another_programs_manifest_is_not_replaced(tmp_path):
    (tmp_path / MANIFEST).write_text("{}")
    with pytest.raises(InputError, match="not part of a model"):
        save_model(frozen_model.saved(), tmp_path)


FORMAT_2 = frozen_model.FOLDER.with_name("frozen_2")


@pytest.mark.parametrize("case", json.loads((FORMAT_2 / "expected.json").read_text()), ids=str)
def test_the_frozen_model_of_format_2_gives_its_numbers(case):
    risk = value_at_risk(
        FORMAT_2, FORMAT_2 / "book.csv", engine=case["engine"], horizon=case["horizon"]
    )
    assert set(risk.positions.mark_source) == {"quote", "smile", "forward"}
    for measure in ("value", "var", "es"):
        assert getattr(risk, measure) == pytest.approx(case[measure], rel=1e-5)


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("chains.expiry", lambda values: values + 50),
        ("chains.index", lambda values: values + np.array([10**6, 0, 0])),
        ("chains.price", lambda values: values[:-1]),
        ("chains.carry", lambda values: values * np.nan),
        ("sessions", lambda values: 0 * values),
    ],
)
def test_quotes_that_do_not_fit_are_refused(tmp_path, key, change):
    folder = shutil.copytree(FORMAT_2, tmp_path / "model")
    key = f"histories.0.{key}"
    rewrite(folder, lambda _, arrays: arrays.update({key: change(arrays[key])}))
    with pytest.raises(InputError, match=f"damaged: {key}"):
        load_model(folder)


def test_the_kind_of_options_is_kept(tmp_path):
    saved = load_model(FORMAT_2)
    style = OptionStyle(american=True, on_futures=True)
    history = saved.histories["SYN1"].styled(style)
    save_model(replace(saved, histories={"SYN1": history}), tmp_path)
    loaded = load_model(tmp_path).histories["SYN1"]
    assert loaded.style == loaded.market(-1).style == style
    np.testing.assert_array_equal(loaded.rolls, history.rolls)


@pytest.mark.parametrize("pack_from", [1, 10**6])
def test_chains_are_saved_as_they_are(tmp_path, monkeypatch, pack_from):
    plain = save_with_chains(tmp_path, monkeypatch, pack_from)
    loaded = load_model(tmp_path).histories["SYN1"]
    assert isinstance(loaded.markets[-1], day_chain.PackedChain) == (pack_from == 1)
    for day in range(len(plain)):
        np.testing.assert_equal(vars(loaded.market(day)), vars(plain.market(day)))


def test_packed_chains_are_checked_when_opened(tmp_path, monkeypatch):
    save_with_chains(tmp_path, monkeypatch, pack_from=1)
    key = "histories.0.packed_quotes.size"
    rewrite(tmp_path, lambda _, arrays: arrays.update({key: arrays[key] + 1}))
    with pytest.raises(InputError, match="quotes are damaged"):
        load_model(tmp_path).histories["SYN1"].market(-1)


def save_with_chains(folder, monkeypatch, pack_from):
    """Save a model with chains, packed from this many quotes up, and return the plain history."""
    saved = frozen_model.saved()
    quotes = synthetic_market(chains=True, start="2017-07-03", end="2017-07-10", faults=0.1)
    plain = project_market(read_quotes(quotes), saved.histories["SYN1"].lattice).histories["SYN1"]
    monkeypatch.setattr(day_chain, "_PACK_FROM", pack_from)
    history = replace(plain, markets=np.array([day.packed() for day in plain.markets], object))
    save_model(replace(saved, histories={**saved.histories, "SYN1": history}), folder)
    return plain


def test_chains_of_format_2_keep_their_numbers_when_packed_and_saved_again(tmp_path):
    saved = load_model(FORMAT_2)
    book = FORMAT_2 / "book.csv"
    history = saved.histories["SYN1"]
    last = history.markets[-1]
    columns = [last.strike, last.price, last.expiry.astype("<i4"), last.is_call, last.firm]
    data = pa.compress(b"".join(column.tobytes() for column in columns), "zstd", asbytes=True)
    markets = history.markets.copy()
    markets[-1] = Format2PackedChain(
        last.spot, last.days, last.carry, last.rate, len(last.firm), data
    )
    save_model(replace(saved, histories={"SYN1": replace(history, markets=markets)}), tmp_path)
    before, after = (value_at_risk(folder, book) for folder in (FORMAT_2, tmp_path))
    assert (after.value, after.var) == (before.value, before.var)
    assert any("without their bids and asks" in text for text in after.warnings)


@pytest.mark.parametrize("case", json.loads((freeze.FOLDER / "expected.json").read_text()), ids=str)
def test_the_frozen_model_of_format_3_gives_its_numbers(case):
    found = freeze.risk(freeze.FOLDER, case)
    assert found == pytest.approx({measure: case[measure] for measure in found}, rel=1e-5)


@pytest.mark.parametrize("old", [frozen_model.FOLDER, FORMAT_2], ids=lambda folder: folder.name)
def test_an_old_model_that_is_saved_again_gives_the_same_numbers(tmp_path, old):
    save_model(load_model(old), tmp_path)
    manifest = json.loads((tmp_path / MANIFEST).read_text())
    assert manifest["format_version"] == 3 and list(manifest["learned"]) == [
        "nsde",
        "nsde_adaptive",
    ]
    for engine in "nsde", "nsde_adaptive":
        before, after = (
            value_at_risk(folder, old / "book.csv", engine=engine, horizon=3).summary
            for folder in (old, tmp_path)
        )
        assert before == after


def test_a_section_whose_arrays_do_not_fit_is_refused(tmp_path):
    arrays = safetensors.numpy.load_file(freeze.FOLDER / ARRAYS)
    keys = [key for key, array in arrays.items() if key.startswith("learned.") and array.size]
    assert len(keys) > 40
    for number, key in enumerate(keys):
        spoiled = arrays[key] * np.nan if number % 2 else arrays[key][None, None]
        shutil.copytree(freeze.FOLDER, tmp_path, dirs_exist_ok=True)
        rewrite(tmp_path, lambda _, arrays: arrays.update({key: spoiled}))  # noqa: B023
        with pytest.raises(InputError, match="damaged"):
            load_model(tmp_path)


@pytest.mark.parametrize("value", [None, -1, "x", [[1]]])
@pytest.mark.parametrize("key", ["learned", "own_engines", "engines", "trained_on", "train_end"])
def test_a_new_entry_of_the_wrong_kind_is_refused(tmp_path, key, value):
    shutil.copytree(freeze.FOLDER, tmp_path, dirs_exist_ok=True)
    rewrite(tmp_path, lambda manifest, _: manifest.update({key: value}))
    with pytest.raises(InputError, match="damaged"):
        load_model(tmp_path)


@pytest.mark.parametrize("target", ["this.Normal", "own_module.argparse.Namespace"])
def test_a_models_target_reaches_no_class_beyond_the_folder_that_is_supplied(tmp_path, target):
    model = shutil.copytree(freeze.FOLDER, tmp_path / "model")
    rewrite(model, lambda manifest, _: manifest["own_engines"]["normal"].update(_target_=target))
    (tmp_path / "own_module.py").write_text("import argparse")
    saved = load_model(model)
    with pytest.raises(InputError, match="holds no code"):
        saved.engine("normal")
    with pytest.raises(InputError, match="neither that class"):
        with_engine(saved, "normal", [tmp_path])
    assert "this" not in sys.modules
