"""A table means the same to a model, whichever way it was saved."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.cli.models import model_file
from tests.cli.runs import tvw
from torch_tvw import load_model

PAIRS = {
    "float32": np.float32([0.1, 0.7]),
    "zone": pd.to_datetime(["2024-01-01", "2024-07-01"]).tz_localize("Europe/Paris"),
    "fraction": pd.to_datetime(["2024-01-01 10:00:00.25", "2024-01-01 10:00:00.5"]),
    "time of day": [datetime.time(0), datetime.time(13, 30)],
}


@pytest.mark.parametrize("kind", PAIRS)
def test_categories_are_the_same_in_csv_parquet_and_a_frame(tmp_path, kind):
    frame = pd.DataFrame({"k": PAIRS[kind], "y": ["no", "yes"]})
    frame.to_parquet(parquet := tmp_path / "rows.parquet")
    text = frame.to_csv(index=False)
    model = load_model(model_file(tmp_path, text, [[-1, 2, 0]], "hinge", categorical=("k",)))
    for data in (frame, str(parquet)):
        assert_allclose(model.decision_function(data), [-1, 2])


def test_kept_floats_gain_and_lose_no_digits(tmp_path):
    model = model_file(tmp_path, "x,y\n0.5,no\n1.5,yes\n", [[1, 0]], "hinge")
    frame = pd.DataFrame({"x": np.float32([0.1, 0.7]), "wide": [0.1 + 0.2, 1000000.125]})
    frame.to_parquet(parquet := tmp_path / "rows.parquet")
    lines = tvw("predict", model, str(parquet), "--keep", "x", "wide").out.splitlines()
    assert lines[1:] == ["0.1,0.30000000000000004,yes", "0.7,1000000.125,yes"]
