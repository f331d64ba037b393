"""The user can say what a column is, and text, codes and vectors become the right features."""

import io
import zlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from scipy import sparse
from sklearn.preprocessing import OneHotEncoder, maxabs_scale, normalize, scale

from tests.data.files import csv_text, dense, load, load_apart, write
from torch_tvw import InputError, load_model
from torch_tvw.data.loading import load_labelled, load_training
from torch_tvw.data.options import ReadOptions, Recipe
from torch_tvw.data.readers import streams
from torch_tvw.linear.model import model_from_scaled
from torch_tvw.linear.model_file import save_model

ROWS = range(40)
LABELS = [row % 2 for row in ROWS]


def as_parquet(**columns):
    content = io.BytesIO()
    parquet.write_table(pa.table(columns), content)
    return content.getvalue()


def spark(row):
    """A sparse vector as Spark stores it."""
    (indices,) = row.nonzero()
    return {
        "type": 0,
        "size": len(row),
        "indices": indices.tolist(),
        "values": row[indices].tolist(),
    }


def test_many_categories_equal_scikit_learns_one_hot_and_stay_sparse(tmp_path):
    codes = np.random.default_rng(0).integers(0, 2000, (1500, 2)) + np.array([10**17, 10**4])
    text = csv_text([[*row, row[0] % 2] for row in codes.tolist()], "aby")
    _, data = load(tmp_path, text, scale="auto", categorical=("a", "2"))
    assert (data.features != OneHotEncoder().fit_transform(codes)).nnz == 0


def test_numeric_keeps_what_would_be_left_out_or_one_hot(tmp_path):
    text = csv_text([[row, f"0{row % 3}", f"{row % 2} kg", row % 2] for row in ROWS], "abcy")
    _, data = load(tmp_path, text.replace("a,", "dose,"), numeric=("dose", "b", "c"))
    assert_array_equal(data.features, [[row, row % 3, row % 2] for row in ROWS])


def test_text_is_hashed_words_of_unit_length_beside_standardized_numbers(tmp_path):
    text = 'note,x,y\n"Good, GOOD café!",0,1\nNA,2,0\n好 film,0,0\n2024,2,1\n'
    encoding, data = load(tmp_path, text, scale="auto", text=("note",))
    expected = np.zeros((4, 2**18 + 1))
    for row, words in enumerate([["good", "café"], [], ["好", "film"], ["2024"]]):
        expected[row, [zlib.crc32(word.encode()) % 2**18 for word in words]] = 1
    expected = normalize(expected)
    expected[:, -1] = [-1, 1, -1, 1]
    assert encoding.sparse
    assert data.features.has_sorted_indices
    assert_allclose(dense(data), expected, rtol=1e-6)


def test_free_text_is_used_only_when_nothing_else_is_left(tmp_path):
    text = csv_text([[f"u{r}", f"call {r} now", r % 3, r % 2] for r in ROWS], "usxy")
    assert load(tmp_path, text)[0].width == 1
    assert 'hashed words: "s"' in load(tmp_path, text, ignore=("x",))[0].notes[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"text": ("y",)}, "--text names the label column"),
        ({"numeric": ("z",)}, 'no column "z" for --numeric'),
        (
            {"categorical": ("a",), "ignore": ("1",)},
            '--ignore and --categorical both name column "a"',
        ),
        ({"numeric": ("a",)}, 'row 1: column "a" holds "red"'),
        ({"categorical": ("v",)}, 'column "v" holds vectors'),
        ({"target": "v"}, 'column "v" holds vectors'),
        ({"numeric": ("v",)}, 'row 1: column "v" must hold a vector of 2'),
    ],
)
def test_options_that_do_not_fit_the_table_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, as_parquet(a=["red", "red"], v=[[1], [1, 2]], y=[0, 1]), **options)


def test_a_leading_zero_far_into_a_file_makes_codes(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 4096)
    rows = [["00501" if row == 4000 else 10115, row % 2] for row in range(5000)]
    encoding, data = load(tmp_path, csv_text(rows, ["zip", "y"]))
    assert encoding.schema.feature_names() == ["zip=10115", "zip=00501"]
    assert data.features[:, 1].nonzero()[0].tolist() == [4000]


def test_codes_that_differ_in_a_final_zero_stay_apart(tmp_path):
    rows = [[["1.1", "1.10", "2", "2.0"][row % 4], row % 2] for row in range(40)]
    encoding, _ = load(tmp_path, csv_text(rows, ["code", "y"]), categorical=("code",))
    assert sorted(encoding.schema.feature_names()) == ["code=1.1", "code=1.10", "code=2"]


def test_declared_strings_and_categories_are_not_numbers(tmp_path):
    frame = pd.DataFrame({"s": ["1", "2.5"] * 20, "c": pd.Categorical(ROWS), "y": LABELS})
    for data in (frame, write(tmp_path, frame.to_parquet())):
        encoding, _ = load_training([data], ReadOptions(), Recipe())
        assert encoding.schema.feature_names()[:3] == ["s=1", "s=2.5", "c=0"]
        assert encoding.width == 42


@pytest.mark.parametrize(
    ("density", "name", "scaled"),
    [(1, "auto", scale), (0.002, "auto", normalize), (0.002, "standard", scale),
     (0.002, "maxabs", maxabs_scale), (0.002, "none", np.array)],
)  # fmt: skip
def test_a_vector_gives_one_feature_an_entry(tmp_path, density, name, scaled):
    X = sparse.random_array(
        (40, 3 if density == 1 else 1500), density=density, random_state=0
    ).toarray()
    vectors = X.tolist() if density == 1 else list(map(spark, X))
    encoding, data = load(tmp_path, as_parquet(v=vectors, y=LABELS), scale=name)
    assert encoding.sparse == (density < 1 and name != "standard")
    assert_allclose(dense(data), scaled(X), atol=1e-6)


def test_sparks_dense_sparse_and_missing_vectors_mix(tmp_path):
    full = {"type": 1, "size": None, "indices": None, "values": [2.0, 6.0]}
    vectors = [full, None, spark(np.array([0, 2.0])), full]
    _, data = load(tmp_path, as_parquet(v=vectors, y=[0, 1, 1, None]))
    assert_array_equal(data.features, [[2, 6], [1, 4], [0, 2]])
    with pytest.raises(InputError, match="index outside its size"):
        load(tmp_path, as_parquet(v=[spark(np.ones(3)) | {"size": 2}], y=[0]))


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "zip": ["10115", "60311"] * 15 + ["00501"] * 10,
            "shop": random.integers(1, 4, 40),
            "note": [f"secret{row} words" for row in ROWS],
            "month": pd.to_datetime(["2024-01-01", "2024-02-01"] * 20),
            "dense": list(random.normal(size=(40, 2))),
            "wide": [spark(np.eye(1, 2000, row)[0] * 3) for row in ROWS],
            "y": [*LABELS[:-1], None],
        }
    )


RECIPE = Recipe("y", categorical=("shop",), text=("note",))


def test_private_shards_agree_on_every_kind_and_send_no_word(tmp_path, frame):
    pooled, expected = load_training([frame], ReadOptions(), RECIPE)
    shards = [frame[:25].astype({"zip": int}), frame[25:].iloc[:, ::-1]]
    paths = [[write(tmp_path, each.to_parquet(), str(node))] for node, each in enumerate(shards)]
    results, sent = load_apart(paths, RECIPE)
    assert results[0][0].to_json() == results[1][0].to_json()
    assert results[0][0].schema.feature_names() == pooled.schema.feature_names()
    assert abs(sparse.vstack([d.features for _, d in results]) - expected.features).max() < 1e-6
    assert "secret" not in sent


def test_a_saved_model_scores_files_and_frames_as_training_saw_them(tmp_path, frame):
    path = write(tmp_path, frame.to_parquet())
    encoding, data = load_training([path], ReadOptions(), RECIPE)
    weights = np.random.default_rng(1).normal(size=(1, encoding.width + 1))
    save_model(tmp_path / "model.safetensors", model_from_scaled(encoding, "hinge", weights))
    expected = data.features @ weights[0, :-1] + weights[0, -1]
    assert (load_labelled(path, ReadOptions(), encoding).features != data.features).nnz == 0
    for given in (path, frame, frame.astype({"zip": int, "month": str, "shop": float})):
        assert_allclose(load_model(tmp_path).decision_function(given)[:-1], expected, atol=1e-5)
    with pytest.raises(InputError, match='row 1: column "dense" must hold a vector of 2'):
        load_model(tmp_path).predict(frame.assign(dense=1.5))


def test_the_first_column_rules_give_the_first_releases_columns_and_rows(tmp_path):
    rows = [[min(r, 38) ** 2, f"0{r % 2}", f"2024-0{r % 2 + 1}", f"n {r}", r % 2] for r in ROWS]
    rows[4][3], rows[9][3] = '"so', '24"'
    text = csv_text(rows, ["id", "zip", "month", "note", "y"], "\t")
    joined = [*ROWS[:5], *ROWS[10:]]
    _, old = load(tmp_path, text, column_rules=1)
    assert_array_equal(old.features, [[min(row, 38) ** 2, row % 2] for row in joined])
    assert_array_equal(load(tmp_path, text)[1].features, [[1, 0, 1, 0], [0, 1, 0, 1]] * 20)
    typed = as_parquet(s=["1", "2.5"], v=[[1, 2], [3, 4]], y=[0, 1])
    assert_array_equal(load(tmp_path, typed, column_rules=1)[1].features, [[1], [2.5]])
