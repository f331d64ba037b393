"""Workbooks, ARFF, archives and folders of parts give what the same rows give as CSV."""

import datetime
import gzip
import io
import pickle
import tarfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.data.files import csv_text, load, write, zipped
from torch_tvw import InputError
from torch_tvw.data.loading import load_training
from torch_tvw.data.options import ReadOptions, Recipe
from torch_tvw.data.readers import limits

HEADER = ["size", "city", "sold"]
ROWS = [[1.125, "Le Mans", "no"], [0, "Oslo", "yes"], [-3, "Le Mans", "yes"], [4, "Oslo", "no"]]
FEATURES = [[1.125, 1, 0], [0, 0, 1], [-3, 1, 0], [4, 0, 1]]
CSV = csv_text(ROWS, HEADER)
ARFF = """% Sales, by city
@RELATION sales
@attribute size real  % in m2
@attribute 'city' { 'Le Mans', Oslo }
@attribute sold{no,yes}

@data
"""
PARTS = {
    "_SUCCESS": "",
    ".part-2.csv.crc": "crc",
    "part-0.csv": csv_text([], HEADER),
    "part-1.csv": "",
    "part-2.csv": csv_text(ROWS[:3], HEADER),
    "part-10.csv": gzip.compress(csv_text([ROWS[3][::-1]], HEADER[::-1]).encode()),
}
CLUTTER = {"__MACOSX/._a.csv": "\0\5", "README.txt": "Hello", "notes.txt": "a b", "a.names": "x"}


def tarred(files, mode="w:gz"):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode=mode) as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(f"./{name}")
            member.size = len(data := data.encode() if isinstance(data, str) else data)
            archive.addfile(member, io.BytesIO(data))
    return content.getvalue()


def workbook(**sheets):
    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def folder_of(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        write(root, content, name)
    return str(root)


FORMS = {
    "xlsx": workbook(Sales=[HEADER, *ROWS], Other=[["x"]]),
    "xlsx, margins": workbook(S=[[], ["", "Sales"], [], *([None, *r] for r in [HEADER, *ROWS])]),
    "arff": ARFF + csv_text(ROWS),
    "quoted arff": ARFF + csv_text(ROWS, delimiter=" , ").replace("Le Mans", "'Le Mans'") + "% end",
    "arff with tabs": ARFF + csv_text(ROWS, delimiter="\t").replace("Le Mans", '"Le Mans"'),
    "sparse arff": ARFF + "{0 1.125}\n{1 Oslo,2 yes}\n{0 -3, 1 'Le Mans', 2 yes}\n4,Oslo,no\n",
    "zip": zipped({"export/a.csv": CSV, **CLUTTER}),
    "zip of a workbook": zipped({"a.xlsx": workbook(S=[HEADER, *ROWS])}),
    "zip of parts": zipped(PARTS),
    "tar": tarred({"a": CSV, "LICENSE": "None"}, "w"),
    "tar.gz of parquet": tarred({"a.parquet": pd.DataFrame(ROWS, columns=HEADER).to_parquet()}),
    "tar.xz of parts": tarred(PARTS, "w:xz"),
    "parts with one header": zipped({"x1": csv_text(ROWS[:3], HEADER), "x2": csv_text(ROWS[3:])}),
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_every_container_gives_the_same_rows(tmp_path, form):
    _, data = load(tmp_path, FORMS[form], target="sold")
    assert_array_equal(data.features, FEATURES)
    assert_array_equal(data.targets, [0, 1, 1, 0])


@pytest.mark.parametrize("pattern", ["", "/*", "/part-*.csv"])
def test_a_folder_or_a_pattern_is_one_table(tmp_path, pattern):
    path = folder_of(tmp_path, PARTS) + pattern
    encoding, data = load_training([path], ReadOptions(), Recipe(scale="none"))
    assert_array_equal(data.features, FEATURES)
    assert "read 3 parts" in encoding.notes[-1]


@pytest.mark.parametrize("partition", ["city", "sold"])
def test_columns_in_the_names_of_folders_are_read(tmp_path, partition):
    pd.DataFrame(ROWS, columns=HEADER).to_parquet(tmp_path, partition_cols=[partition])
    encoding, data = load_training([tmp_path], ReadOptions(), Recipe("sold", scale="none"))
    rows = pd.DataFrame(data.features, columns=encoding.schema.feature_names()).assign(
        y=data.targets
    )
    assert rows.sort_values("size")[["city=le mans", "y"]].to_numpy().tolist() == [
        [1, 1], [0, 1], [1, 0], [0, 0]
    ]  # fmt: skip


def test_a_sheet_is_chosen_by_name_and_keeps_its_dates_and_zeros(tmp_path):
    book, content = openpyxl.Workbook(), io.BytesIO()
    sheet = book.create_sheet("Data")
    sheet.append(["zip", "day", "y"])
    for row in range(8):
        sheet.append([[501, 10115][row % 2], datetime.date(2024, 1, 1 + row // 4), row % 2])
        sheet.cell(row + 2, 1).number_format = "00000"
    book.save(content)
    names = load(tmp_path, content.getvalue(), sheet="data")[0].schema.feature_names()
    assert names == ["zip=10115", "zip=00501", "day=2024-01-01", "day=2024-01-02"]
    with pytest.raises(InputError, match=r'no sheet "x"\. Give --sheet one of "Sheet", "Data"'):
        load(tmp_path, content.getvalue(), sheet="x")


def test_arff_keeps_its_declared_types(tmp_path):
    header = "@relation r\n@attribute a {1,2,3}\n@attribute b integer\n@attribute y {0,1}\n@data\n"
    _, data = load(tmp_path, header + "1,07,0\n3,?,1\n2,09,1\n")
    assert_array_equal(data.features, np.c_[np.eye(3)[[0, 2, 1]], [7, 8, 9]])


REFUSALS = {
    "two tables": (zipped({"train.csv": CSV, "test.csv": CSV}), '"test.csv", "train.csv". Unpack'),
    "no table": (zipped({"a.json": "{}"}), 'no data file that tvw reads, only "a.json"'),
    "other columns": (zipped({"1.csv": CSV, "2.csv": "a,b,c\n1,2,3\n"}), "2.csv has other columns"),
    "bad cell in a part": (zipped({"1.csv": CSV, "2.csv": CSV + "1,Oslo\n"}), "2.csv, line 6"),
    "nested archive": (zipped({"a.zip": zipped({"a.csv": CSV})}), "archive in an archive"),
    "zip cut short": (zipped({"a.csv": CSV})[:-9], "cannot be read as"),
    "tar cut short": (tarred({"a.csv": CSV * 20}, "w")[:700], "cannot be unpacked"),
    "broken workbook": (zipped({"xl/workbook.xml": "<workbook/>"}), "not a whole workbook"),
    "cover sheet": (workbook(Cover=[["Hello"], ["World"]], Data=ROWS), "--sheet chooses among"),
    "arff without data": (ARFF.replace("@data", ""), "no line @data"),
    "relational arff": (ARFF.replace("real", "relational"), "line 3: .* not an @attribute"),
    "short arff row": (ARFF + "1,Oslo,no\n% note\n2,'Le Mans'\n", "line 10: .* this row has 2"),
    "arff index": (ARFF + "{3 1}\n", "line 8: .* index from 0 to 2"),
    "arff weight": (ARFF + "{0 1}, {2}\n", "line 8: .*Weights"),
    "ods": (zipped({"META-INF/manifest.xml": "<a/>"}), "OpenDocument"),
    "xls": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"\.xls"),
    "pickle": (pickle.dumps(ROWS), "Python pickle, which tvw does not read"),
    "feather": (b"ARROW1\0\0", "Feather"),
    "zstd": (b"\x28\xb5\x2f\xfd\0", "Zstandard"),
}  # fmt: skip


@pytest.mark.parametrize("fault", REFUSALS)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, fault):
    content, message = REFUSALS[fault]
    with pytest.raises(InputError, match=message):
        load(tmp_path, content)


LONG = "a,y\n" + "1,0\n2,1\n" * 5000
BOMBS = {
    "zip": zipped({"a.csv": LONG * 3}),
    "tar": tarred({"a.csv": LONG * 3}),
    "packed parts": zipped({f"{part}.csv.gz": gzip.compress(LONG.encode()) for part in range(3)}),
    "workbook": zipped({"xl/workbook.xml": LONG * 3}),
    "far corners of a sheet": workbook(S=[[None] * 1000 + [1], *[[1]] * 200]),
}


@pytest.mark.parametrize("bomb", BOMBS)
def test_the_limit_on_unpacked_size_holds_for_all_files_together(tmp_path, monkeypatch, bomb):
    monkeypatch.setattr(limits, "FREE_BYTES", 100_000)
    monkeypatch.setattr(limits, "MAX_EXPANSION", 2)
    with pytest.raises(InputError, match="unpacks to more than"):
        load(tmp_path, BOMBS[bomb])
