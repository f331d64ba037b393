"""The released ways to spell an option, on the command line and in a file."""

import pytest

from tests.cli.runs import launch, make_rows, tvw, write_csv
from torch_tvw.cli import COMMANDS, command_parser


def given(*words):
    args = command_parser("train").parse([str(word) for word in words])
    return {name: value for name, value in vars(args).items() if value is not None}


@pytest.fixture
def config(tmp_path):
    def write(text):
        (tmp_path / "config.yaml").write_text(text)
        return str(tmp_path / "config.yaml")

    return write


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--nodes 010 --seed=0x10 --epochs 1_000", {"nodes": 10, "seed": 16, "epochs": 1000}),
        ("--l1 1e-3 --holdout .5 --timeout 1:30", {"l1": 0.001, "holdout": 0.5, "timeout": 90}),
        ("rows.csv --header", {"data": "rows.csv", "header": True}),
        ("--header NO rows.csv", {"data": "rows.csv", "header": False}),
        ("--header=on --paper", {"header": True, "paper": True}),
        ("--positive -1 --target no", {"positive": "-1", "target": "no"}),
        ("--ignore a --ignore null 1.0 -- x", {"ignore": ["a", "null", "1.0"], "data": "x"}),
    ],
)
def test_a_command_line_is_understood(words, expected):
    assert given(*words.split()) == expected


def test_a_file_gives_what_the_command_line_lacks(config):
    path = config(
        "data: rows.csv\n--gossip-every: 3\nmax_iter: '7'\nl1: 1.0e-05\npositive: no\n"
        "target: 'null'\nheader: false\npaper: Yes\nignore: [a, 1.0]\ntext: b\nmissing: [x]\n"
        "numeric: []\ntest:\nradius: ~\nnodes: 2\n"
    )
    assert given("--config", path, "--nodes", 5, "--missing", "y") == {
        "config": path, "data": "rows.csv", "gossip_every": 3, "max_iter": 7, "l1": 1e-5,
        "positive": "no", "target": "null", "header": False, "paper": True, "ignore": ["a", "1.0"],
        "text": ["b"], "missing": ["y"], "nodes": 5,
    }  # fmt: skip


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--nodes 1e3", "--nodes must be a whole number, not 1e3."),
        ("--nodes yes", "--nodes must be a whole number, not yes."),
        ("--nodes=", "--nodes must be a whole number, not empty."),
        ("--l1 [1", "--l1 must be a number, not [1."),
        ("--l1 nan", "--l1 must be a finite number"),
        ("--header 1", "--header must be yes or no, not 1."),
        ("--node 3", "unrecognized arguments: --node 3. `tvw train --help` lists the options."),
        ("--nodes", "--nodes: expected one argument"),
    ],
)
def test_a_wrong_option_is_named(words, message):
    result = tvw("train", "rows.csv", *words.split())
    assert result.status == 2
    assert message in result.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nodes: many", ": --nodes must be a whole number, not many."),
        ("paper: 1", ": --paper must be yes or no, not 1."),
        ("config: other.yaml", ": 'config' is not an option"),
        ("[a]: 1", ": '?' is not an option"),
        ("target: [a]", ": target takes a plain value"),
        ("ignore: [[a]]", ": ignore takes a plain value"),
        ("- nodes", " must hold one `option: value` a line"),
    ],
)
def test_a_wrong_file_is_named(config, text, message):
    result = tvw("train", "rows.csv", "--config", config(text))
    assert result.status == 2
    assert f"config.yaml{message}" in result.err


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command):
    result = tvw(command, "--help")
    assert result.status == 0
    assert result.out.startswith(f"usage: tvw {command}")


def imported_by(*words):
    result = launch(*words, python=("-X", "importtime", "-m", "torch_tvw"))
    assert result.status == 0
    return {line.rpartition("|")[2].strip() for line in result.err.splitlines()}


def test_help_and_predictions_import_nothing_slow(tmp_path):
    slow = {"torch", "numba", "sklearn", "pandas"}
    assert imported_by("train", "--help") & {*slow, "numpy", "argparse"} == {"argparse"}
    data = write_csv(tmp_path / "rows.csv", *make_rows(40))
    assert tvw("train", data, "--out", tmp_path / "run").status == 0
    assert imported_by("predict", tmp_path / "run", data) & {*slow, "numpy"} == {"numpy"}
