import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.reader import read_rows
from nsde_risk.io.tables.sources import read_tables
from nsde_risk.io.tables.writing import write_table
from tests.data.made_up_quotes import chain, read, surface, values, write


def as_csv(frame, **options):
    return frame.to_csv(index=False, **options)


def after_line(text, number, extra):
    lines = text.splitlines()
    return "\n".join([*lines[:number], extra, *lines[number:]]) + "\n"


def grouped(frame):
    swap = str.maketrans(",.", ".,")
    texts = {
        c: frame[c].map(lambda x: f"{x:,}".translate(swap)) for c in frame.select_dtypes("number")
    }
    return as_csv(frame.assign(**texts), sep=";")


SPELLINGS = {
    "tabs": lambda f: as_csv(f, sep="\t"),
    "pipes": lambda f: as_csv(f, sep="|"),
    "decimal comma": lambda f: as_csv(f, sep=";", decimal=","),
    "quoted decimal comma": lambda f: as_csv(f, decimal=","),
    "thousands points": grouped,
    "thousands commas": lambda f: as_csv(f.assign(spot=f.spot.map("${:,}".format))),
    "gzip under any name": lambda f: gzip.compress(as_csv(f).encode()),
    "byte-order mark": lambda f: as_csv(f).encode("utf-8-sig"),
    "utf-16": lambda f: as_csv(f, sep="\t").encode("utf-16"),
    "unmarked utf-16": lambda f: as_csv(f).encode("utf-16-be"),
    "western title": lambda f: f"Société Générale\n{as_csv(f)}".encode("cp1252"),
    "chinese title": lambda f: f"期权行情数据\n{as_csv(f)}".encode("gbk"),
    "old mac line ends": lambda f: as_csv(f, lineterminator="\r"),
    "doubled line ends": lambda f: as_csv(f, lineterminator="\r\r\n"),
    "upper case": lambda f: as_csv(f).upper(),
    "lower case": lambda f: as_csv(f).lower(),
    "title": lambda f: f'Export; "daily, by date\n\nsep=,\n{as_csv(f)}',
    "blank rows": lambda f: after_line(as_csv(f), 3, "\n,,,\n   ") + ",,,,,,\n",
    "comment": lambda f: after_line(as_csv(f), 3, "# checked, twice"),
    "footer": lambda f: as_csv(f) + "\nSource: the exchange\n\n",
    "totals": lambda f: as_csv(f) + "Total,,54196.5" + "," * (f.shape[1] - 3),
    "joined files": lambda f: as_csv(f[:5]) + as_csv(f[5:]),
    "padded and quoted": lambda f: as_csv(f, quoting=1).replace(",", ", "),
    "trailing separators": lambda f: as_csv(f).replace("\n", ",\n").replace(",\n", "\n", 3),
    "remarks over two lines": lambda f: as_csv(f.assign(remark='said "so",\nthen')),
    "index column": lambda f: f.to_csv(),
}


@pytest.mark.parametrize("make", [surface, chain])
@pytest.mark.parametrize("name", SPELLINGS)
def test_a_file_spelt_another_way_gives_the_clean_result(tmp_path, name, make):
    quotes = read(write(tmp_path, SPELLINGS[name](make())))
    pd.testing.assert_frame_equal(values(quotes), values(read(make())))


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "tsv.gz", "parquet"])
def test_a_written_table_reads_back(tmp_path, suffix):
    frame = surface().assign(iv=np.random.default_rng(0).uniform(0.1, 0.3, 12))
    write_table(frame, tmp_path / "new" / f"out.{suffix}")
    assert [path.name for path in (tmp_path / "new").iterdir()] == [f"out.{suffix}"]
    again = values(read(tmp_path / "new"))
    pd.testing.assert_frame_equal(again, values(read(frame)), check_exact=True)


def test_a_workbook_with_notes_and_two_sheets_of_quotes(tmp_path):
    frame = chain().astype({"date": "datetime64[s]"})
    path = tmp_path / "quotes.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["made up"]}).to_excel(book, sheet_name="Notes", index=False)
        frame[:6].to_excel(book, sheet_name="Tue", index=False, startrow=2, startcol=1)
        frame[6:].to_excel(book, sheet_name="Wed", index=False)
    quotes = read(path)
    pd.testing.assert_frame_equal(values(quotes), values(read(chain())))
    assert quotes.chains.loc[0, ["file", "row"]].tolist() == [f"{path}[Tue]", 4]
    assert quotes.quality.detail.str.contains("'Notes'").any()
    assert len(read(path, sheet="wed").chains) == 6
    with pytest.raises(InputError, match="no sheet 'Thu'"):
        read(path, sheet="Thu")


def test_lists_folders_patterns_and_frames_agree(tmp_path):
    first = surface()[:6]
    second = surface()[6:]
    paths = [write(tmp_path, as_csv(first), "a.csv"), write(tmp_path, as_csv(second), "b.txt")]
    write(tmp_path, "Made up.", "README.txt")
    write(tmp_path, "lock", "~$a.xlsx")
    indexed = second.astype({"date": "datetime64[s]", "underlying": "category"}).set_index("date")
    for source in (paths, tmp_path, [tmp_path, paths[0]], tmp_path / "?.*", [paths[0], indexed]):
        pd.testing.assert_frame_equal(values(read(source)), values(read(surface())))


def test_rows_are_numbered_as_a_spreadsheet_shows_them(tmp_path):
    text = "Title\n\n" + after_line(as_csv(surface()), 2, "\n# note")
    assert read(write(tmp_path, text)).surfaces.row.tolist()[:3] == [4, 7, 8]
    with pytest.raises(InputError, match=r"quotes\.csv, row 7, column 'iv': 'oops' is not a num"):
        read(write(tmp_path, text.replace("0.21333", "oops", 1)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("date,spot,days,delta,iv\n", "no rows of data"),
        ("date,spot,iv,IV \n2024-01-02,1,2,3\n", "two columns named"),
        (as_csv(surface())[:-20], "row 13: 5 cells, but the header has 7"),
        (as_csv(surface()).replace("4522.5", "4522,5", 1), "row 8: 8 cells"),
        (as_csv(surface().assign(x="ok")).replace("ok", '"ok', 1), "row 2: a quotation mark"),
        (gzip.compress(as_csv(surface()).encode())[:-9], "incomplete gzip"),
        (b"PAR1 and no more", "incomplete Parquet"),
        (b"PK\x03\x04 and no more", "not a readable workbook"),
        (bytes(range(256)), "not a table"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, content))


def test_absent_sources_are_refused(tmp_path):
    for source, message in [
        (tmp_path / "gone.csv", "no such file"),
        (tmp_path, "holds no tables"),
        ([], "No file"),
        ("", "empty path"),
        (None, "not NoneType"),
    ]:
        with pytest.raises(InputError, match=message):
            read(source)


def test_a_name_in_an_unknown_code_page_asks_for_the_encoding(tmp_path):
    path = write(tmp_path, as_csv(surface().assign(underlying="上证50")).encode("gbk"))
    with pytest.raises(InputError, match=r"row 2, column 'underlying'.*dataset\.encoding"):
        read(path)
    assert set(read(path, encoding="gbk").surfaces.underlying) == {"上证50"}


def test_text_that_looks_like_a_formula_stays_text_and_reads_back(tmp_path):
    names = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", "'=kept", "\t=1", "a\r=1", "-1.5", "plain"]
    path = tmp_path / "out.csv"
    write_table(pd.DataFrame({"name": names, "pnl": -1.5, "=head": 1}), path)
    raw = pd.read_csv(path)
    assert raw.name.tolist() == [f"'{name}" for name in names[:6]] + names[6:]
    assert raw.columns[2] == "'=head"
    assert (raw.pnl == -1.5).all()
    (table,) = read_tables(path, ["name", "pnl"], all_columns=True)
    assert list(table.labels("name", spell=str)) == names
    assert table.as_written().name.tolist() == names
    assert table.header[2] == "=head"


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = write(tmp_path, "old")

    def fill_the_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("nsde_risk.io.tables.writing._cells", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        write_table(surface(), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"
    with pytest.raises(InputError, match=r"ends in \.csv"):
        write_table(surface(), tmp_path / "out.docx")


def test_the_users_rows_line_up_with_the_quotes(tmp_path):
    frame = chain().assign(Desk=[f"00{n}" for n in range(12)])
    path = write(tmp_path, "Title\n" + after_line(as_csv(frame), 4, ""))
    quotes = read(path).chains
    rows = read_rows(path)
    assert list(rows.columns) == list(frame.columns)
    aligned = rows.loc[pd.MultiIndex.from_frame(quotes[["file", "row"]])]
    assert aligned.Desk.tolist() == frame.Desk.tolist()


def test_reading_loads_no_compiler():
    code = "import sys, nsde_risk.io.quotes.reader; "
    code += "sys.exit(bool({'numba', 'scipy'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
