"""Kill runs at seeded random moments, and check what they leave. `make soak` runs it.

Each run is struck and resumed until it finishes, and must end on the unbroken run's model.
"""

import argparse
import json
import random
import signal
import statistics
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
import yaml

from tests.cli.runs import children, is_alive, make_rows, model_bytes, started, summary, write_csv
from torch_tvw import load_model
from torch_tvw._support.payloads import Payload

# A checkpoint every few rounds or iterations, so that many blows fall in the middle of a write.
COMMON = "--processes 3 --nodes 5 --gossip-every 50 --checkpoint-every 2 --quiet"
# Runs take turns. The second kind is nearly all polish, as its gap can't be proven.
STAGES = {"gossip": "--epochs 900", "polish": "--epochs 4 --tol 1e-30 --max-iter 600"}
BLOWS = [
    *[("rank", signal.SIGKILL)] * 4,
    *[("all", signal.SIGKILL), ("parent", signal.SIGKILL)] * 2,
    ("all", signal.SIGINT),
    ("parent", signal.SIGTERM),
]
HANG_SECONDS = 30
FAULTS = ("hangs", "orphans", "damaged files", "tracebacks", "wrong statuses", "models that differ")


def damaged_files(out):
    readers = {
        "checkpoints/step-*": lambda path: Payload.from_bytes(path.read_bytes()),
        "model.safetensors": load_model,
        "summary.json": lambda path: json.loads(path.read_text()),
        "config.yaml": lambda path: yaml.safe_load(path.read_text())["seed"],
    }
    count = 0
    for pattern, read in readers.items():
        for path in out.glob(pattern):
            try:
                read(path)
            except Exception:
                count += 1
    return count


def strike_once(words, out, chance, seconds, counts, delays):
    """Start or resume the run, and strike it. Return whether it finished first."""
    target, blow = chance.choice(BLOWS)
    with started(*words, out, "--resume") as process:
        deadline = time.monotonic() + 120
        while process.poll() is None and len(ranks := children(process)) < 3:
            assert time.monotonic() < deadline, "the ranks never started"
            time.sleep(0.01)
        with suppress(subprocess.TimeoutExpired):
            process.wait(chance.uniform(0, seconds))
        struck = process.poll() is None
        if struck:
            victims = {
                "rank": [chance.choice(ranks)],
                "parent": [process],
                "all": [process, *ranks],
            }
            for victim in victims[target]:
                with suppress(psutil.NoSuchProcess):
                    victim.send_signal(blow)
            counts["kills"] += 1
            counts[f"{blow.name} to {target}"] += 1
        began = time.monotonic()
        try:
            _, errors = process.communicate(timeout=HANG_SECONDS)
        except subprocess.TimeoutExpired:
            counts["hangs"] += 1
            return False
    if struck:
        delays.append(time.monotonic() - began)
        time.sleep(0.2)  # The pipes close a moment before the processes are gone.
        counts["orphans"] += sum(map(is_alive, ranks))
        counts["in mid-write"] += any(out.rglob("*.part"))
    expected = {0, 1, -blow, 128 + blow} if struck else {0}
    if process.returncode not in expected or "Traceback" in errors:
        counts["tracebacks" if "Traceback" in errors else "wrong statuses"] += 1
        print(f"{blow.name} to {target}: status {process.returncode}\n{errors}")
    counts["damaged files"] += damaged_files(out)
    return process.returncode == 0


def soak(kills, seed, folder):
    chance, counts, delays = random.Random(seed), Counter(), []
    data, commands = write_csv(folder / "rows.csv", *make_rows(classes=3)), {}
    for stage, options in STAGES.items():
        commands[stage] = words = ["train", data, *COMMON.split(), *options.split(), "--out"]
        for name in (f"warm-{stage}", stage):
            with started(*words, folder / name) as process:
                assert process.wait(300) == 0, process.stderr.read()
    while counts["kills"] < kills and not any(counts[fault] for fault in FAULTS):
        stage, out = list(STAGES)[counts["runs"] % 2], folder / str(counts["runs"])
        words, seconds = commands[stage], summary(folder / stage)["training_seconds"]
        before = counts["kills"]
        for _ in range(100):
            if strike_once(words, out, chance, 0.6 * seconds + 0.5, counts, delays):
                break
        counts["runs"] += 1
        counts["models that differ"] += model_bytes(out) != model_bytes(folder / stage)
        counts[f"kills in runs of {stage}"] += counts["kills"] - before
        print(f"{counts['kills']} kills in {counts['runs']} runs", flush=True)
    print(dict(counts), *(f"{counts[fault]} {fault}" for fault in FAULTS), sep="\n")
    print(f"From blow to end: median {statistics.median(delays):.2f} s, most {max(delays):.2f} s")
    return any(counts[fault] for fault in FAULTS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        raise SystemExit(soak(args.kills, args.seed, Path(scratch)))
