import csv
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.cli.runs import tvw
from tests.experiments.configs import CONFIGS, changed

TVW = {"step": "2/(lam*(t+1))", "average": "time-weighted"}
CONSTANT = {"step": 0.05, "average": "last"}


def rows(folder):
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def test_a_run_writes_its_files_repeats_from_them_and_is_kept(tmp_path):
    out = tmp_path / "out"
    config = changed(tmp_path, "regression", steps=100, points=4, cases={"ring": {}})
    first = tvw("experiment", config, "--trials", 3, "--out", out)
    assert (first.status, "100%" in first.err) == (0, True)
    table = rows(out)
    assert list(table[0]) == ["case", "method", "step", "metric", "mean", "variance"]
    assert len(table) == 8 * 2 * 4
    msd = {
        int(row["step"]): float(row["mean"])
        for row in table
        if (row["method"], row["metric"]) == ("UW", "msd")
    }
    events = EventAccumulator(str(out / "tensorboard" / "UW")).Reload().Scalars("ring/msd")
    assert list(msd) == [25, 50, 75, 100]
    assert {point.step: point.value for point in events} == pytest.approx(msd)
    shown, page = f"{10 * np.log10(msd[100]):.2f} ±", Page(out)
    assert re.search(f"UW +{shown}", first.out)
    assert any(text.startswith(shown) for text in page.texts)
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 2
    assert (out / "figures" / "case-ring.pdf").read_bytes().startswith(b"%PDF")

    (out / "figures" / "mine.png").write_text("mine")
    before = files(out)
    refused = tvw("experiment", config, "--out", out)
    assert (refused.status, "--overwrite" in refused.err) == (2, True)
    assert tvw("experiment", config, "--trials", 0, "--out", out, "--overwrite").status == 2
    assert files(out) == before

    again = tvw("experiment", out / "experiment.yaml", "--out", out, "--overwrite", "--quiet")
    after = files(out)
    assert (again.status, again.out, again.err) == (0, "", "")
    assert len(after) == len(before)
    for name in ("results.csv", "experiment.yaml", "figures/mine.png"):
        assert after[name] == before[name]


def test_names_stay_text_and_an_overflow_is_a_result(tmp_path):
    out, case = tmp_path / "out", r"../<script>$\frac$"
    names = ["=1+1", "a;=b", r"_$\bad$ 数", "../up", "../UP"]
    methods = dict.fromkeys(names, CONSTANT) | {"<b>": TVW}
    config = changed(
        tmp_path, "regression", title="</title><script>", trials=2, lam=1e-4, radius="none",
        points=2, cases={case: {}}, methods=methods,
    )  # fmt: skip
    result = tvw("experiment", config, "--out", out)
    assert (result.status, "overflowed" in result.out) == (0, True)
    assert {path.name for path in tmp_path.iterdir()} == {"regression.yaml", "out"}
    assert len(list((out / "tensorboard").iterdir())) == 6
    page, table = Page(out), rows(out)
    assert not page.tags & {"script", "b"}
    assert {case, "</title><script>", *methods} <= set(page.texts)
    assert {row["method"] for row in table} == {"'=1+1", *names[1:], "<b>"}
    assert '"a;=b"' in (out / "results.csv").read_text(encoding="utf-8")
    assert {row["mean"] for row in table if row["method"] == "<b>"} == {"inf"}


def test_a_classification_runs_on_any_number_of_classes(tmp_path):
    config = changed(
        tmp_path, "covertype", lengths=[20, 400], nodes=4, loss="logistic", bias=True,
        data={"scale": "standard"}, cases={"ring": {}}, methods={"slow": CONSTANT | {"step": 0.01}},
    )  # fmt: skip
    out = tmp_path / "out"
    assert (
        tvw("experiment", config, "--data", "sample:wine", "--trials", 1, "--out", out).status == 0
    )
    short, long = rows(out)
    assert (short["metric"], short["step"], long["step"]) == ("loss", "20", "400")
    assert np.log(3) > float(short["mean"]) > 2 * float(long["mean"])


def test_the_rates_stand_beside_their_bounds(tmp_path):
    cases = {"complete": {}, "ring": {}, "small": {"topology": "ring", "nodes": 4}}
    config = changed(tmp_path, "rates", trials=2, nodes=6, steps=100, points=3, cases=cases)
    result = tvw("experiment", config, "--out", tmp_path / "out")
    assert result.status == 0
    assert all(name in result.out for name in ("Theorem 1", "Theorem 2", "Lemma 2", "slope"))
    bounded = {row["metric"] for row in rows(tmp_path / "out") if row["method"] == "bound"}
    assert bounded == {"excess", "optimum_msd", "deviation"}
    assert {"figures/against-nodes.png", "figures/against-sigma.pdf"} < set(files(tmp_path / "out"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.yaml"], "absent.yaml: No such file"),
        (["quantum.yaml"], "Pass --data FILE"),
        (["quantum.yaml", "--data", "absent.dat"], "absent.dat"),
        (["regression.yaml", "--data", "sample:wine"], "Leave out --data"),
        (["regression.yaml", "--trials", "many"], "--trials must be a whole number"),
    ],
)
def test_bad_input_is_named_and_leaves_no_folder(tmp_path, words, message):
    result = tvw("experiment", CONFIGS / words[0], *words[1:], "--out", tmp_path / "out")
    assert (result.status, message in result.err) == (2, True)
    assert not (tmp_path / "out").exists()
