"""Private shards agree on the encoding of their pooled rows, and share no row."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.data.files import csv_text, dense, load, load_apart, write
from torch_tvw import InputError
from torch_tvw.data.loading import load_training
from torch_tvw.data.options import ReadOptions, Recipe

HEADER = ["customer_id", "name", "income", "city", "visited", "secret", "label"]


def person(number, city, label):
    income = round(np.random.default_rng(number).normal(50_000, 9_000), 3)
    return [770_000 + number**2, f"Name{number}x", income, city, "2031-05-17", "hush", label]


# One shard is a hundredth of another, has one class, and has a category of its own.
SHARDS = [
    [person(n, ["Oslo", "Rome", ""][n % 3], ["no", "yes"][n % 2]) for n in range(300)],
    [person(n, "Lima", "yes") for n in range(300, 303)],
    [person(n, "ROME", "maybe") for n in range(303, 340)],
]
RECIPE = Recipe(target="label", ignore=("secret",))


@pytest.fixture
def paths(tmp_path):
    texts = [csv_text(rows, HEADER) for rows in SHARDS[:2]]
    texts.append(csv_text([row[::-1] for row in SHARDS[2]], [n.upper() for n in HEADER[::-1]], ";"))
    return [write(tmp_path, text, f"shard{node}") for node, text in enumerate(texts)]


def test_shards_get_the_encoding_of_their_pooled_rows(tmp_path, paths):
    encoding, data = load_training(paths, ReadOptions(), RECIPE)
    text = csv_text([row for rows in SHARDS for row in rows], HEADER)
    pooled, expected = load(tmp_path, text, scale="auto", ignore=("secret",))
    assert (encoding.classes, encoding.notes) == (("maybe", "no", "yes"), pooled.notes)
    assert (data.sizes, encoding.width) == ((300, 3, 37), 5)
    assert_allclose(data.features, expected.features, rtol=1e-6)
    assert_array_equal(data.targets, expected.targets)


@pytest.mark.parametrize("cuts", [[1], [2], [1, 2]])
def test_any_number_of_processes_gives_the_same_bits(paths, cuts):
    encoding, data = load_training(paths, ReadOptions(), RECIPE)
    results, _ = load_apart([group.tolist() for group in np.split(np.array(paths), cuts)], RECIPE)
    assert all(theirs.to_json() == encoding.to_json() for theirs, _ in results)
    assert_array_equal(np.vstack([part.features for _, part in results]), data.features)


def test_no_identifier_name_date_or_number_of_a_row_is_sent(paths):
    _, sent = load_apart([[path] for path in paths], RECIPE)
    assert "lima" in sent
    for row in (row for rows in SHARDS for row in rows):
        for column in (0, 1, 2, 4, 5):
            assert str(row[column]).lower() not in sent.lower()


def test_a_continuous_target_is_refused_before_any_value_is_sent(paths):
    sent = []
    with pytest.raises(InputError, match="continuous"):
        load_training(paths, ReadOptions(), Recipe(target="income"), lambda x: sent.append(x) or x)
    assert str(SHARDS[1][0][2]) not in json.dumps(sent)


def test_sparse_shards_share_one_index_base_and_width(tmp_path):
    texts = ["1 1:2\n1 2:4\n", "0 0:6\n", "0 3:-8\n"]
    groups = [[write(tmp_path, text, str(node))] for node, text in enumerate(texts)]
    results, _ = load_apart(groups, Recipe(scale="maxabs"))
    expected = [[0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, -1]]
    assert_array_equal(np.vstack([dense(data) for _, data in results]), expected)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("a,c,y\n1,2,0\n", 'Node 1 has other column names.*second is "a", "c", "y"'),
        ("1,2,0\n", "Node 1 has 3 columns without names, but node 0 has 3 columns with names"),
        ("0 1:2\n", "Node 1 has sparse rows"),
        ("a,b,y\n1,2,0\n1,two,1\n", 'second, line 3: column "b" holds "two"'),
    ],
)
def test_shards_that_disagree_are_refused_by_name(tmp_path, second, message):
    paths = [write(tmp_path, "a,b,y\n1,2,0\n3,4,1\n"), write(tmp_path, second, "second")]
    with pytest.raises(InputError, match=message):
        load_training(paths, ReadOptions(), Recipe())


GOOD = [[row % 7 / 2, ["Bern", "Basel"][row % 2], ["no", "yes"][row % 3 > 0]] for row in range(60)]
NAMES = ["dose", "city", "sick"]


def two_sites(folder, second, recipe=None, **options):
    """Load a good file beside a second one."""
    paths = [[write(folder, csv_text(GOOD, NAMES), "0")], [write(folder, second, "second")]]
    outcomes, sent = load_apart(paths, recipe or Recipe(), **options)
    return *outcomes, sent.lower()


def test_a_row_that_is_taken_for_a_header_gives_away_a_few_bits_of_its_hash(tmp_path):
    bits = []
    for case in range(100):
        text = csv_text([[f"case {case}", "Chur", "maybe"], *GOOD[:3]])
        first, second, sent = two_sites(tmp_path, text, header=True)
        assert "other column names" in str(first)
        assert "Chur" not in str(first)
        assert "Chur" in str(second)
        hashes = sent.replace('["3 columns with names"]', "")
        assert set(hashes) <= set('["01]')
        bits.append(sum(map(str.isdigit, hashes)) / 2)
    assert np.mean(bits) < 3  # 2.3 is expected.


def test_a_category_that_no_shard_has_twice_stays_at_home_unless_it_is_asked_for(tmp_path):
    text = csv_text([[1, "ward seven", "no"], [1, "BERN", "no"], *GOOD[1::2]], NAMES)
    _, (encoding, data), sent = two_sites(tmp_path, text)
    assert "ward seven" not in sent
    assert encoding.schema.feature_names() == ["dose", "city=basel", "city=bern"]
    assert_array_equal(data.features[:3, 1:], [[0, 0], [0, 1], [1, 0]])
    assert 'left out values that no shard has twice: "city"' in encoding.notes[-1]
    for recipe in (Recipe(categorical=("city",)), Recipe(column_rules=2)):
        assert "city=ward seven" in two_sites(tmp_path, text, recipe)[0][0].schema.feature_names()


@pytest.mark.parametrize("label", ["see ward seven", "4471", "0.125"])
def test_a_label_that_no_shard_has_twice_is_refused_at_home(tmp_path, label):
    text = csv_text([*GOOD, [1, "Bern", label]], NAMES)
    first, second, sent = two_sites(tmp_path, text)
    assert label not in sent + str(first)
    assert f'second, line 62: no shard has the label "{label}" twice' in str(second)
    assert label in two_sites(tmp_path, text, Recipe(column_rules=2))[0][0].classes


def test_a_shard_may_have_one_row_of_a_known_or_a_numbered_class(tmp_path):
    (encoding, _), _, _ = two_sites(tmp_path, csv_text([GOOD[0], [1, "Bern", 2]], NAMES))
    assert encoding.classes == ("2", "no", "yes")


def test_the_unit_of_one_stray_cell_is_not_sent(tmp_path):
    _, second, sent = two_sites(tmp_path, csv_text([*GOOD, ["12 Seeweg", "Bern", "no"]], NAMES))
    assert "seeweg" not in sent
    assert 'line 62: column "dose" holds "12 Seeweg"' in str(second)


def test_a_shard_of_one_row_takes_the_unit_of_the_others(tmp_path):
    rows = [[f"{row / 2} kg", row % 2] for row in range(61)]
    texts = [csv_text(part, ["mass", "y"]) for part in (rows[:60], rows[60:])]
    paths = [write(tmp_path, text, str(node)) for node, text in enumerate(texts)]
    _, data = load_training(paths, ReadOptions(), Recipe(scale="none"))
    assert_array_equal(data.features[:, 0], np.arange(61) / 2)


def test_the_length_of_one_rows_list_is_not_sent(tmp_path):
    visits = [[1.0] * (4471 if row == 5 else 1) for row in range(60)]
    frame = pd.DataFrame(GOOD, columns=NAMES).assign(visits=visits)
    paths = [[write(tmp_path, frame.to_parquet(), str(node))] for node in range(2)]
    ((encoding, _), _), sent = load_apart(paths, recipe := Recipe("sick"))
    assert "4471" not in sent
    assert any("unequal length" in note for note in encoding.notes)
    (error, _), _ = load_apart(paths, replace(recipe, numeric=("visits",)))
    assert "column 4 holds lists of unequal length" in str(error)


def test_notes_are_sent_without_their_paths_and_lines(tmp_path):
    (folder := tmp_path / "second" / "ward=seven").mkdir(parents=True)
    write(folder, csv_text([*GOOD * 9, [1, "Bern", ""], ["", "", ""]], NAMES), "part.csv")
    first = write(tmp_path, csv_text([["one", *row] for row in GOOD], ["ward", *NAMES]))
    outcomes, sent = load_apart([[first], [str(folder.parent)]], Recipe(ignore=("ward",)))
    assert not [word for word in ("seven", "second", "542", "543") if word in sent]
    assert outcomes[0][0].notes[-3:] == (
        "node 1: read 1 part",
        "node 1: skipped a line or more, where all cells are empty",
        "node 1: skipped 1 of 541 rows, which have no label",
    )
