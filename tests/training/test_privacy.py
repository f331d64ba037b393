"""Nothing about one row leaves a private shard, in a good run or in an error.

Two real ranks record all that they give to gloo and to the start-up store. Rank 1 has the marked
cells: words with `MARK` in them, and the `NUMBERS`.
"""

import gzip
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.distributed as dist

from tests.cli.runs import tvw
from tests.data.files import csv_text
from torch_tvw import InputError, PeerLostError, polish

MARK = "qzmark"
ROWS = 60
NUMBERS = np.random.default_rng(0).uniform(1000, 9000, ROWS + 1).round(4).tolist()
ODD = NUMBERS[-1]  # For the cell that a bad file adds.
HEADER = ["record", "remark", "city", "dose", "sick"]
COUNTS = "--target sick --loss poisson"


def table(word, numbers):
    cities, labels = ["Basel", "Bern"], [0, 1, 1]
    return [
        [f"{word}{n}x", f"seen by {word}{n}", cities[n % 2], numbers[n], labels[n % 3]]
        for n in range(ROWS)
    ]


def libsvm(numbers):
    return "".join(f"{n % 2} 1:{numbers[n]} {2 + n % 3}:1\n" for n in range(ROWS))


PLAIN_NUMBERS = [1000 + 97 * n for n in range(ROWS)]
PLAIN, MARKED = table("plain", PLAIN_NUMBERS), table(MARK, NUMBERS)


def with_row(*cells, header=HEADER):
    return csv_text([*MARKED[:30], cells, *MARKED[30:]], header)


def with_cell(**cells):
    return with_row(*(dict(zip(HEADER, MARKED[0], strict=True)) | cells).values())


def record():
    """Return a list that collects all bytes which this process sends from now on."""
    sent = []
    send, set_key = dist.ProcessGroupGloo.send, dist.PrefixStore.set

    def recording_send(group, tensors, *where):
        sent.extend(tensor.numpy().tobytes() for tensor in tensors)
        return send(group, tensors, *where)

    def recording_set(store, key, value):
        sent.extend(part.encode() if isinstance(part, str) else part for part in (key, value))
        return set_key(store, key, value)

    dist.ProcessGroupGloo.send, dist.PrefixStore.set = recording_send, recording_set
    return sent


def marks_in(content):
    """Return the marks that stand in these bytes, as text or as floats."""
    found = [MARK] if MARK.encode() in content.lower() else []
    for number in NUMBERS:
        single = np.float32(number)
        floats = [single, np.float64(single), np.float64(number)]
        spellings = [f"{number:.4f}"[:7].encode(), *(each.tobytes() for each in floats)]
        found += [number] if any(spelling in content for spelling in spellings) else []
    return found


def train(rank, folder, words):
    sent = record()
    data, out = folder / "site-{node}", folder / f"out-{rank}"
    epochs = [] if {"poisson", "gamma", "0"} & {*words} else ["--epochs", 2]  # These don't gossip.
    result = tvw("train", data, "--nodes", 2, *epochs, "--out", out, *words)
    return SimpleNamespace(status=result.status, said=result.out + result.err, sent=b"".join(sent))


def run_sites(ranks, folder, marked, words=""):
    """Train on a plain and a `marked` file, or folder of files. Assert that no mark leaves."""
    sparse = isinstance(marked, str) and marked.startswith("0 1:")
    files = {"site-0": libsvm(PLAIN_NUMBERS) if sparse else csv_text(PLAIN, HEADER)}
    files |= marked if isinstance(marked, dict) else {"site-1": marked}
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    peer, home = ranks.run(2, train, folder, words.split(), init=False)
    assert b"--epochs" in home.sent  # So the store is recorded.
    assert not marks_in(home.sent)
    assert not marks_in(peer.said.encode())
    for file in filter(lambda path: path.is_file(), folder.glob("out-0/**/*")):
        assert not marks_in(file.read_bytes()), file
    return peer, home


GOOD = {
    "table": (csv_text(MARKED, HEADER), ""),
    "text": (csv_text(MARKED, HEADER), "--text remark --tol none"),
    "folds": (csv_text(MARKED, HEADER), "--lam auto --holdout 0.2 --class-weight balanced"),
    "regression": (csv_text(MARKED, HEADER), "--target dose --loss squared"),
    "weights": (csv_text(MARKED, HEADER), "--weight dose --penalize-bias no --holdout 0.2"),
    "amounts": (csv_text(MARKED, HEADER), "--target dose --loss gamma --lam auto"),
    "plain fit": (with_cell(city="", dose=ODD), "--loss logistic --lam 0"),
    "plain fit with weights": (with_cell(dose=0), f"{COUNTS} --weight dose --loss squared --lam 0"),
    "exposures": (csv_text(MARKED, HEADER), f"{COUNTS} --exposure dose"),
    "libsvm": (libsvm(NUMBERS), ""),
    "plugin": (csv_text(MARKED, HEADER), "--engine lightning"),
    "stray category": (with_cell(city=f"{MARK} street"), ""),
    "title": (f"Patients of {MARK}\n\n" + csv_text(MARKED, HEADER), ""),
    "partition": (
        {
            "site-0": csv_text([["a", *row] for row in PLAIN], ["ward", *HEADER]),
            f"site-1/ward={MARK}/part.csv": with_cell(sick=""),
        },
        "--ignore ward",
    ),
}


@pytest.mark.parametrize(("marked", "words"), GOOD.values(), ids=GOOD)
def test_a_whole_run_sends_no_cell(ranks, tmp_path, marked, words):
    peer, home = run_sites(ranks, tmp_path, marked, words)
    assert (peer.status, home.status) == (0, 0), home.said
    assert b"sparse rows" in home.sent or b"basel" in home.sent  # So gloo is recorded.


def test_a_resumed_run_sends_no_cell(ranks, tmp_path):
    for words in ("--tol none", "--tol 1e-3 --resume"):
        peer, home = run_sites(ranks, tmp_path, with_cell(city=f"{MARK} street"), words)
        assert (peer.status, home.status) == (0, 0), home.said


BAD = {
    "word among numbers": (with_cell(dose=f"{MARK} said so"), "", MARK),
    "unit among numbers": (with_cell(dose=f"12 {MARK}"), "", MARK),
    "huge number": (with_cell(dose=f"{ODD}e200"), "", "too large"),
    "ragged row": (with_row(MARK, ODD), "", "this row has 2"),
    "open quote": (with_cell(remark=f'"{MARK}'), "", "not closed"),
    "word as a label": (with_cell(sick=MARK), "", MARK),
    "number as a label": (with_cell(sick=ODD), "", str(ODD)),
    "word as a target": (with_cell(dose=MARK), "--target dose --loss squared", MARK),
    "negative weight": (with_cell(dose=-ODD), "--weight dose", 'line 32: column "dose" holds -'),
    "word as a weight": (with_cell(dose=MARK), "--weight dose", MARK),
    "negative count": (with_cell(dose=-ODD), "--target dose --loss poisson", "line 32: column"),
    "amount of 0": (with_cell(dose=0), "--target dose --loss gamma", "line 32: column"),
    "exposure of 0": (with_cell(dose=0), f"{COUNTS} --exposure dose", "line 32: column"),
    "unclear header": (csv_text([[MARK, ODD], *[[1, 2]] * 9]), "", MARK),
    "bad encoding": (with_cell(city=f"{MARK} Москва").encode("cp1251"), "", "not UTF-8"),
    "cut short": (gzip.compress(with_cell().encode())[:-20], "", "cut short"),
    "libsvm pair": (f"{libsvm(NUMBERS)}1 1:{ODD} {MARK}\n", "", MARK),
    "libsvm label": (f"{libsvm(NUMBERS)}{MARK} 1:{ODD}\n", "", MARK),
    "arff": (f"@relation a\n@attribute a real\n{MARK},{ODD}\n", "", MARK),
}


@pytest.mark.parametrize(("marked", "words", "cause"), BAD.values(), ids=BAD)
def test_a_bad_file_is_explained_at_home_and_peers_hear_only_who_failed(
    ranks, tmp_path, marked, words, cause
):
    peer, home = run_sites(ranks, tmp_path, marked, words)
    assert home.status == 2
    assert cause in home.said
    assert peer.status != 0
    assert "Rank 1 failed" in peer.said
    assert b"Rank 1 failed" in home.sent
    assert not [word for word in (cause, "site-1", "line ") if word in peer.said]


@pytest.mark.parametrize("words", ["", "--header yes"])
def test_a_first_row_is_not_sent_as_a_header(ranks, tmp_path, words):
    first = [f"case {MARK}", f"{MARK} again", "Chur", ODD if words else "unknown", "maybe"]
    peer, home = run_sites(ranks, tmp_path, csv_text([first, *MARKED]), words)
    assert (peer.status, home.status) == (2, 2)
    assert "Node 1 has other column names than node 0" in peer.said
    assert MARK in home.said
    assert b"remark" not in peer.sent


def polish_with_a_bad_target(rank, target):
    sent = record()
    X, y = torch.tensor(NUMBERS[:ROWS])[:, None], [0, 1, 2] * (ROWS // 3)
    if rank == 1:
        y[7] = target
    try:
        polish(torch.nn.Linear(1, 3), X, y, loss="logistic", lam=0.1)
    except (InputError, PeerLostError) as error:
        return error, b"".join(sent)


@pytest.mark.parametrize("target", [ODD, 447_191, MARK])
def test_a_scripts_polish_does_not_pass_on_a_bad_target(ranks, target):
    (heard, _), (raised, sent) = ranks.run(2, polish_with_a_bad_target, target)
    assert (type(heard), type(raised)) == (PeerLostError, InputError)
    for content in (sent, str(heard).encode()):
        assert not marks_in(content)
        assert str(raised).encode()[:30] not in content
        assert str(target).encode() not in content
    assert b"Rank 1 failed" in sent
