"""`tvw train` hands what the user says of a table to the reader, and keeps it in its config."""

import json

from tests.cli.runs import tvw
from tests.data.files import csv_text, write

ROWS = [[10115 + row % 3, 100_000 + 10_000 * (row % 12)] for row in range(48)]


def test_amounts_stop_the_default_loss_but_not_a_given_or_stored_one(tmp_path):
    data, out = write(tmp_path, csv_text(ROWS, ["zip", "price"])), tmp_path / "run"
    words = ["--epochs", 1, "--json", "--quiet", "--overwrite", "--out", out]
    stopped = tvw("train", data, *words)
    assert stopped.status == 2
    assert "--loss squared" in stopped.err
    for given in (
        [data, "--loss", "hinge", "--categorical", "zip"],
        ["--config", out / "config.yaml"],
    ):
        summary = json.loads(tvw("train", *given, *words).out)
        assert (len(summary["classes"]), summary["features"]) == (12, 3)
