import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.experiments.configs import CONFIGS, changed
from torch_tvw import InputError
from torch_tvw.experiments.config import read_experiment

SMALL = """\
kind: regression
lam: 1e-2
steps: 1e3
nodes: 4
cases:
  no: {topology: star}
methods:
  1.0: {step: 2 / (lam * (t + 1)), average: time_weighted}
"""


def read(tmp_path, content):
    path = tmp_path / "mine.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_experiment(path)


@pytest.mark.parametrize(
    ("name", "nodes", "trials", "lam", "constants"),
    [
        ("regression", 20, 200, 0.01, [0.05, 0.1, 0.2]),
        ("covertype", 20, 250, "1/T", [0.02, 0.05, 0.1]),
        ("quantum", 50, 100, "1/T", [0.01, 0.02, 0.05]),
    ],
)
def test_the_shipped_configs_hold_the_papers_numbers(name, nodes, trials, lam, constants):
    experiment = read_experiment(CONFIGS / f"{name}.yaml", None if lam == 0.01 else "rows.csv")
    assert {case.nodes for case in experiment.cases} == {nodes}
    assert (experiment.trials, experiment.lam) == (trials, lam)
    assert [each.step for each in experiment.methods if each.name.startswith("CSS")] == constants


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_names_stay_text_and_numbers_are_read_as_people_write_them(tmp_path, encoding):
    experiment = read(tmp_path, SMALL.replace("\n", "\r\n").replace(": ", ":\xa0").encode(encoding))
    assert (experiment.lam, experiment.steps) == (0.01, tuple(range(20, 1001, 20)))
    assert (experiment.cases[0].name, experiment.methods[0].name) == ("no", "1.0")
    assert experiment.methods[0].step == "2/(lam*(t+1))"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nodes:", "node:", "line 4: the config has no key 'node'. Did you mean nodes"),
        ("nodes: 4", "lengths: 4", "line 4: the config has no key 'lengths'"),
        ("nodes: 4", "", "case 'no' needs `nodes`"),
        ("nodes: 4", "nodes: 4\nnodes: 5", "line 5: 'nodes' stands twice"),
        ("nodes: 4", "nodes: 4.5", "line 4: nodes must be a whole number"),
        ("nodes: 4", "nodes: [4]", "line 4: nodes takes a plain value"),
        ("nodes: 4", "nodes: 1e9", "line 4: nodes must be a whole number from 1 to"),
        ("nodes: 4", "version: 2", "line 4: this config is of a later version"),
        ("1e3", "2.000", "line 3: steps must be a whole number .* without separators"),
        ("1e-2", "0,01", "line 2: lam must be 1/T or a number"),
        ("1e-2", ".nan", "line 2: lam must be"),
        ("lam: 1e-2", "", "needs a value for `lam`"),
        ("regression", "other", "line 1: kind must be one of regression, classification, rates"),
        ("star}", "stars}", "line 6: 'stars' is no file in .* nor one of ring"),
        ("star}", "star, radius: 0}", "line 6: radius must be auto or none or a number"),
        ("{topology: star}", "star", "line 6: `no` must hold one `key: value` a line"),
        ("  no: {topology: star}\n", "", "needs a value for `cases`"),
        ("no:", '"a\\nb":', "line 6: a name must be 1 to 60 visible characters"),
        ("2 / (lam * (t + 1))", "100", "line 8: a step of 100 .* Keep it below 1/λ = 100"),
        ("step: 2 / (lam * (t + 1)),", "", "line 8: `1.0` needs a value for `step`"),
        ("nodes: 4", "data: {snr_db: [10, -15]}", r"line 4: snr_db must be \[lowest, highest\]"),
        ("nodes: 4", "\tnodes: 4", "not valid YAML.* line 4.* not tabs"),
        (SMALL, "", "is empty"),
        (SMALL, "[" * 600, "not valid YAML"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"mine.yaml.*{message}"):
        read(tmp_path, SMALL.replace(old, new))


def test_a_legacy_code_page_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 1: .* Save it as UTF-8"):
        read(tmp_path, f"title: Größe\n{SMALL}".encode("cp1252"))


@pytest.mark.parametrize(
    ("base", "changes", "message"),
    [
        ("rates", {"radius": 0.5}, "needs a radius of 1 or more"),
        ("rates", {"lam": "1/T"}, "lam must be a number"),
        ("covertype", {}, "Pass --data FILE"),
        ("covertype", {"lengths": [100, 100]}, "lengths must rise"),
        ("covertype", {"data": {"file": "a", "decimal": "x"}}, r"line \d+: decimal must be"),
    ],
)
def test_each_kind_has_its_own_checks(tmp_path, base, changes, message):
    with pytest.raises(InputError, match=message):
        read_experiment(changed(tmp_path, base, **changes))


def test_paths_start_from_the_configs_folder(tmp_path):
    (tmp_path / "kite.txt").write_text("0 1\n1 2\n0 2\n2 3\n")
    cases, data = {"kite": {"topology": "kite.txt"}}, {"file": "rows.csv"}
    experiment = read_experiment(changed(tmp_path, "covertype", nodes=None, cases=cases, data=data))
    assert experiment.cases[0].topology.neighbors(2) == [0, 1, 3]
    assert experiment.data.path == str(tmp_path / "rows.csv")


def test_quantum_reads_the_original_layout_and_a_plain_table_alike(tmp_path):
    random = np.random.default_rng(0)
    X, y = random.normal(size=(60, 78)).round(3), random.integers(2, size=60)
    X[::3, 19], X[::4, 28] = 999, 9999
    original, table = tmp_path / "phy_train.dat", tmp_path / "quantum.csv"
    lines = (f"{i + 1}\t{y[i]}\t{' '.join(f'{x:g}' for x in X[i])} \n" for i in range(60))
    original.write_text("".join(lines))
    header = ",".join([*(f"x{j}" for j in range(1, 79)), "label"])
    np.savetxt(table, np.column_stack([X, y]), "%g", ",", header=header, comments="")
    first, second = (
        read_experiment(CONFIGS / "quantum.yaml", str(path)).data.load(0.1).rows
        for path in (original, table)
    )
    assert_array_equal(first.features, second.features)
    assert_array_equal([first.targets, second.targets], [y, y])
    known = X[:, 19] != 999
    assert first.features.shape == (60, 78)
    assert first.features[known, 19] == pytest.approx(X[known, 19] / abs(X[known, 19]).max())
