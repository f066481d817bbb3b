"""A set of files replaces an earlier one whole, or not at all."""

import errno
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import nsde_risk as nr
from nsde_risk.app.folder import METRICS, held_run_folder
from nsde_risk.errors import InputError
from nsde_risk.io.tables import staging
from nsde_risk.report import book_files
from tests import frozen_model

NAMES = ("a", "b", "c", "last")


def write(folder, text, names=NAMES):
    with staging.staged(folder, "last", remove=NAMES) as scratch:
        for name in names:
            (scratch / name).write_text(text)


def content(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def fail_at(monkeypatch, step, error):
    """Make the move of this number fail."""
    real = Path.replace
    moves = []

    def replace(source, target):
        moves.append(source)
        if len(moves) == step:
            raise error
        return real(source, target)

    monkeypatch.setattr(Path, "replace", replace)


def test_writers_at_the_same_time_leave_one_whole_set(tmp_path, monkeypatch):
    real = Path.replace
    # A pause after each move lets every other writer cut in.
    monkeypatch.setattr(Path, "replace", lambda *paths: (real(*paths), time.sleep(0.001)))
    sets = {"one": NAMES, "two": ("b", "last"), "three": ("c", "a", "last")}
    with ThreadPoolExecutor(3) as pool:
        for _ in range(16):
            list(pool.map(lambda text: write(tmp_path, text, sets[text]), sets))
            winner = (tmp_path / "last").read_text()
            assert content(tmp_path) == dict.fromkeys(sets[winner], winner.encode())


@pytest.mark.parametrize("step", range(1, 7))
def test_a_write_that_fails_at_any_move_changes_nothing(tmp_path, monkeypatch, step):
    write(tmp_path, "old", ("a", "b", "last"))
    (tmp_path / "mine").write_text("kept")
    before = content(tmp_path)
    fail_at(monkeypatch, step, OSError(errno.ENOSPC, "No space left on device"))
    with pytest.raises(InputError, match="No space left"):
        write(tmp_path, "new", ("b", "c", "last"))
    assert content(tmp_path) == before


def test_what_a_killed_writer_set_aside_is_put_back(tmp_path, monkeypatch):
    write(tmp_path, "old")
    before = content(tmp_path)
    with monkeypatch.context() as killed:
        fail_at(killed, 6, KeyboardInterrupt())
        killed.setattr(staging, "_put_back", lambda *_: None)
        killed.setattr(staging, "_delete", lambda _: None)
        with pytest.raises(KeyboardInterrupt):
            write(tmp_path, "new")
    assert not (tmp_path / "last").exists()
    staging.recover(tmp_path, "last")
    assert content(tmp_path) == before


@pytest.mark.parametrize("step", range(1, 7))
def test_a_run_that_fails_to_publish_leaves_the_earlier_run(tmp_path, monkeypatch, step):
    def publish(text):
        with held_run_folder(tmp_path, text) as folder, folder.publishing() as scratch:
            (scratch / "tables").mkdir()
            (scratch / "tables" / f"{text}.csv").write_text(text)
            (scratch / METRICS).write_text(text)

    publish("old")
    before = content(tmp_path)
    fail_at(monkeypatch, step, OSError(errno.EIO, "Input/output error"))
    with pytest.raises(OSError, match="Input/output"):
        publish("new")
    assert content(tmp_path) == before


@pytest.mark.slow
def test_a_books_result_that_cannot_be_written_leaves_the_earlier_one(tmp_path, monkeypatch):
    def risk(**keys):
        return nr.value_at_risk(frozen_model.saved(), frozen_model.BOOK, engine="hs_iv", **keys)

    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    risk(level=0.95, what_if=frozen_model.BOOK).write(tmp_path)
    before = content(tmp_path)
    assert "what_if_risk.csv" in before
    monkeypatch.setattr(book_files, "write_book_page", full_disk)
    with pytest.raises(InputError, match="No space left"):
        risk(level=0.9).write(tmp_path)
    assert content(tmp_path) == before
