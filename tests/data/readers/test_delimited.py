"""A text table reads the same however it was saved, or is refused with the cause."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.data.files import csv_text, load
from torch_tvw import InputError
from torch_tvw.data.readers import streams

CLEAN = (
    "size,city,price,sold\n3,Zürich,1250.5,yes\n-4,Lyon,0.25,no\n5,Lyon,-7.5,yes\n6,Zürich,12,no\n"
)
BODY = CLEAN.split("\n", 1)[1]
FEATURES = [[3, 0, 1, 1250.5], [-4, 1, 0, 0.25], [5, 1, 0, -7.5], [6, 0, 1, 12]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "no header": BODY,
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "byte-order mark and no header": BODY.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "separate accents": CLEAN.replace("ü", unicodedata.normalize("NFD", "ü"), 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with blanks": "  " + CLEAN.replace(",", " \t  ").replace("\n", " \n "),
    "padded": CLEAN.replace(",", " , "),
    "quoted after a space": CLEAN.replace(",Lyon", ', "Lyon"'),
    "decimal commas": EUROPEAN,
    "decimal commas and no header": EUROPEAN.split("\n", 1)[1],
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands spaces": EUROPEAN.replace("1250", "1\N{NO-BREAK SPACE}250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "accountants' negatives": CLEAN.replace("-7.5", "(7.5)").replace("-4", "4-"),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "title": "Sales, first quarter\n\n" + CLEAN,
    "title as wide as the table": "From,2023-01-01,to,2024-01-01\n\n" + CLEAN,
    "names like values": "10m,place,2024-01,sold\n" + BODY,
    "title and no header": "Sales\n" + BODY,
    "title padded by a spreadsheet": "Sales,,,\nYear,2024,,\n,,,\n" + CLEAN,
    "group names above the header": "flat,,deal,\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("no\n", "no\n\n  \n,,,\n"),
    "rows of bare delimiters": CLEAN + ",,,\n",
    "final delimiter": CLEAN.replace("\n", ",\n"),
    "final delimiter and no header": BODY.replace("\n", ",\n"),
    "final delimiter on rows alone": CLEAN.replace("s\n", "s,\n").replace("o\n", "o,\n"),
    "final delimiter on the header alone": CLEAN.replace("sold", "sold,"),
    "header as NumPy's comment": "# " + CLEAN.replace(",", " "),
    "header of pandas' numbers": "0,1,2,3\n" + BODY,
    "letter case": CLEAN.replace("Lyon", "LYON", 1).replace("no", "No", 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_rows(tmp_path, form):
    _, data = load(tmp_path, FORMS[form])
    assert_array_equal(data.features, FEATURES)
    assert_array_equal(data.targets, [1, 0, 1, 0])


REFUSALS = {
    "empty": ("\n \n", "is empty"),
    "header alone": ("size,price,sold\n", "no rows"),
    "short row": (CLEAN + "7,Lyon\n" + BODY, "line 6: .* this row has 2"),
    "short first row": ("1,2\n" + "1,2,0\n3,4,1\n" * 3, "line 1: .* this row has 2"),
    "long row": (CLEAN + "7,Lyon,1,5,no\n" + BODY, "line 6: .* this row has 5"),
    "stray word": (CLEAN + "\n7,Lyon,12 EUR,no\n", 'line 7: column "price" holds "12 EUR"'),
    "stray word in the first row": (BODY.replace("3", "three", 1) + BODY, "--header"),
    "infinity": (CLEAN.replace("0.25", "inf"), 'line 3: column "price" holds inf'),
    "two decimal marks": (EUROPEAN + "7;Lyon;2.5;no\n", "line 6.*--decimal"),
    "comma of either meaning": ("a;y\n1,250;0\n2,500;1\n", "line 2.*--decimal"),
    "point of either meaning": ("a;y\n1.250;0\n750;1\n", "--decimal"),
    "points that may all mark thousands": ("a;y\n1.250;0\n2.750;1\n", "--decimal"),
    "unclosed quote": (CLEAN.replace("Lyon", '"Lyon', 1) + BODY, "line 3: a quote opens"),
    "quote that swallows a row": (CLEAN.replace("Lyon", '"Lyon'), "line 3: a quote opens"),
    "two stray quotes": (
        CLEAN.replace("-4,Lyon", '-4,"Lyon').replace("6,Zürich", '6,Zürich"') + BODY,
        "line 3: a quote opens here and closes on line 5",
    ),
    "totals": (CLEAN + "10,Total,1255.25,no\n", "line 6: this is a row of totals"),
    "totals without a word": ("a,b,y\n" + "1,2,0\n3,4,1\n" * 5 + "20,30,5\n", "line 12: .*totals"),
    "decimal commas between commas": ("a,b,y\n1,5,2,5,0\n2,5,3,5,1\n", "line 1: .*does not fit"),
    "one decimal comma between commas": ("a,y\n2,5,0\n1,5,1\n", "line 1: .*does not fit"),
    "header with another delimiter": ("a;b;y\n1,2,0\n3,4,1\n", "line 1: .*does not fit"),
    "commas or spaces": ("1,5 up\n2,5 down\n", "--delimiter"),
    "late point of either meaning": ("a;y\n" + "1;0\n" * 300 + "1.500;1\n", "--decimal"),
    "units below the header": (CLEAN.replace("sold\n", "sold\nm2,name,EUR,no\n"), "line 2"),
    "dashes below the header": (CLEAN.replace("sold\n", "sold\n-,,-,\n"), "line 2: .*dashes"),
    "header repeated": (CLEAN + CLEAN, "line 6"),
    "code page": (CLEAN.replace("Zürich", "Москва").encode("cp1251"), "line 2.*--encoding"),
    "two encodings": (CLEAN.encode() + BODY.encode("cp1252"), "line 6.*--encoding"),
    "cut short": (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short"),
    "binary": (bytes(range(256)) * 4, "not a data file"),
    "html": ('<table border="1">\n<tr><td>1</td></tr>\n</table>\n', "markup"),
    "json": ('[{"a": 1, "y": 0},\n{"a": 2, "y": 1}]', "JSON"),
}


@pytest.mark.parametrize("fault", REFUSALS)
def test_a_broken_or_ambiguous_table_is_refused_with_the_cause(tmp_path, fault):
    content, message = REFUSALS[fault]
    with pytest.raises(InputError, match=message):
        load(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "options", "first"),
    [
        ("a;y\n1,250;0\n2,500;1\n", {"decimal": ","}, 1.25),
        ("a;y\n1,250;0\n2,500;1\n", {"decimal": "."}, 1250),
        ("a;y\n1.250;0\n750;1\n", {"decimal": ","}, 1250),
        ("7,1\n8,0\n9,1\n", {"header": True}, 8),
        ("0,1,2,3,4\n8,0,0,0,0\n", {"header": False}, 0),
        ("a:y\n5:0\n6:1\n", {"delimiter": ":"}, 5),
        ("цена,y\n5,0\n6,1\n".encode("cp1251"), {"encoding": "cp1251"}, 5),
    ],
)
def test_an_option_settles_what_the_file_does_not(tmp_path, content, options, first):
    assert load(tmp_path, content, **options)[1].features[0, 0] == first


def test_a_first_row_with_gaps_is_data_and_not_a_title(tmp_path):
    _, data = load(tmp_path, "1,,,,0\n" + "1,2,3,4,0\n5,6,7,8,1\n" * 3)
    assert data.sizes == (7,)


def test_a_header_is_found_in_a_table_of_words(tmp_path):
    body = "red,round,apple\nyellow,long,banana\n" * 3
    assert load(tmp_path, "colour,shape,fruit\n" + body, target="fruit")[1].sizes == (6,)
    assert load(tmp_path, body)[1].sizes == (6,)


def test_row_names_as_r_writes_them_are_left_out(tmp_path):
    text = '"a" "y"\n' + "".join(f'"{row + 1}" {row % 7} {row % 2}\n' for row in range(30))
    assert_array_equal(load(tmp_path, text, target="y")[1].features.T, [np.arange(30) % 7])


def test_types_and_lines_are_right_far_into_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 4096)
    rows = [[row % 9, '"two\nlines"' if row % 2 else "one", row % 2] for row in range(6000)]
    rows[4000][0], rows[5000][0], rows[5999][0] = 0.1, 2**40, "N/A"
    _, data = load(tmp_path, csv_text(rows, ["a", "b", "y"]).replace("\n", "\r\n"))
    assert_array_equal(data.features[:-1, 0], np.float32([row[0] for row in rows[:-1]]))
    assert_array_equal(data.features[:, 2], data.targets)
    rows[5500][0] = "oops"
    with pytest.raises(InputError, match=f"line {2 + 5500 + 5500 // 2}: .*oops"):
        load(tmp_path, csv_text(rows, ["a", "b", "y"]))


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**16),
    rows=st.integers(12, 60),
    kinds=st.lists(st.sampled_from(["whole", "real", "gappy", "word"]), max_size=5),
    delimiter=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    grouped=st.booleans(),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    header=st.booleans(),
    title=st.sampled_from(["", "Monthly figures\n\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress, bz2.compress]),
)
def test_a_random_table_in_a_random_form_reads_back(
    tmp_path_factory, seed, rows, kinds, delimiter, decimal, grouped, quoting,
    header, title, ending, encoding, pack
):  # fmt: skip
    random = np.random.default_rng(seed)
    marks = str.maketrans(".,", ",.") if decimal == "," else {}
    words = np.array(["a, b; c", "café", 'say "hi"'])
    columns, expected = [], []
    for kind in ["real", *kinds]:
        if kind == "word":
            codes = random.permutation(rows) % 3
            columns.append(words[codes])
            expected.extend(np.eye(3)[codes].T)
            continue
        digits = 0 if kind == "whole" else 2
        values = random.normal(0, 3000, rows).round(digits)
        cells = [f"{value:{',' * grouped}.{digits}f}".translate(marks) for value in values]
        if kind == "gappy":
            gap = random.integers(rows)
            cells[gap], values[gap] = (
                random.choice(["NA", "?", "n/a"]),
                np.delete(values, gap).mean(),
            )
        columns.append(cells)
        expected.append(values)
    labels = random.permutation(rows) % 2
    columns.append(np.array(["no", "yes"])[labels])
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    writer.writerows([[f"column {index}" for index in range(len(columns))]] * header)
    writer.writerows(zip(*columns, strict=True))
    content = pack((title * header + text.getvalue()).encode(encoding))

    _, data = load(tmp_path_factory.getbasetemp(), content)
    assert_allclose(data.features, np.transpose(expected), rtol=1e-6, atol=1e-9)
    assert_array_equal(data.targets, labels)
