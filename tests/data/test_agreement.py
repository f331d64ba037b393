"""Private shards agree on the encoding of their pooled rows, and share no row."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.data.files import csv_text, dense, load, write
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


def load_apart(groups, recipe):
    """Load each group of paths in a thread of its own, and return all that they sent, too."""
    barrier = threading.Barrier(len(groups), timeout=30)
    slots, sent = [""] * len(groups), []

    def run(rank):
        def share(items):
            slots[rank] = json.dumps(items)
            sent.append(slots[rank])
            barrier.wait()
            everything = [item for slot in slots for item in json.loads(slot)]
            barrier.wait()
            return everything

        return load_training(groups[rank], ReadOptions(), recipe, share)

    with ThreadPoolExecutor(len(groups)) as pool:
        return list(pool.map(run, range(len(groups)))), "".join(sent)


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
        ("a,c,y\n1,2,0\n", r'other columns \("a", "c", "y"\)'),
        ("1,2,0\n", "3 without names"),
        ("0 1:2\n", "one is a table and one is sparse"),
        ("a,b,y\n1,2,0\n1,two,1\n", 'second, line 3: column "b" holds "two"'),
    ],
)
def test_shards_that_disagree_are_refused_by_name(tmp_path, second, message):
    paths = [write(tmp_path, "a,b,y\n1,2,0\n3,4,1\n"), write(tmp_path, second, "second")]
    with pytest.raises(InputError, match=message):
        load_training(paths, ReadOptions(), Recipe())
