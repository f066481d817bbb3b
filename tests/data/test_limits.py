import gzip

import openpyxl
import pytest

from nsde_risk.errors import InputError
from nsde_risk.io import limits
from nsde_risk.io.tables import limits as table_limits
from tests.data.made_up_quotes import read, surface, write


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(table_limits.MAX_FILE_BYTES + 1)  # sparse, so it takes no space
    with pytest.raises(InputError, match="limit of 4 GiB"):
        read(tmp_path / "huge.csv")


def test_the_size_limit_holds_after_decompression(tmp_path, monkeypatch):
    monkeypatch.setattr(table_limits, "MAX_FILE_BYTES", 20_000)
    assert len(read(write(tmp_path, gzip.compress(surface().to_csv().encode()))).surfaces) == 12
    long = surface().assign(remark=[f"{n}" * 5000 for n in range(12)])
    long.to_csv(tmp_path / "long.csv.gz")
    long.to_excel(tmp_path / "long.xlsx")
    long.to_parquet(tmp_path / "long.parquet", compression="zstd")
    for suffix in ("csv.gz", "xlsx", "parquet"):
        with pytest.raises(InputError, match="once decompressed"):
            read(tmp_path / f"long.{suffix}")


def test_the_row_limit_holds_for_each_table_and_for_all(tmp_path, monkeypatch):
    monkeypatch.setattr(table_limits, "MAX_ROWS", 11)
    halves = [write(tmp_path, surface()[n : n + 6].to_csv(), f"{n}.csv") for n in (0, 6)]
    for source in (surface(), halves, write(tmp_path, surface().to_csv())):
        with pytest.raises(InputError, match="12 rows, above the limit of 11"):
            read(source)


def test_a_stray_cell_in_the_far_corner_of_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = "date"
    book.active["XFD1048576"] = "x"
    book.save(tmp_path / "corner.xlsx")
    with pytest.raises(InputError, match="stray cells"):
        read(tmp_path / "corner.xlsx")


def test_lattice_and_scenarios():
    limits.check_lattice(limits.MAX_NODES)
    limits.check_scenarios(limits.MAX_SCENARIOS)
    with pytest.raises(InputError, match="2,001 nodes"):
        limits.check_lattice(limits.MAX_NODES + 1)
    with pytest.raises(InputError, match="Lower paths"):
        limits.check_scenarios(limits.MAX_SCENARIOS + 1, "paths")
