"""Covertype to a gap of 1e-2 on 4 hosts, each 10 ms from the switch, and a model of more hosts.

It needs root, and Debian's iproute2, vde-switch and vde-wirefilter, as not every kernel has netem.
"""

import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import covertype
from benchmarks.timing import Times, report
from tests.cli.runs import job_variables, started, summary, tvw, wait_until
from tests.hosts import Hosts
from torch_tvw import Topology
from torch_tvw.experiments.graphs import rounds_to_mix

HOSTS, DELAY_MS, GAP, LAPS = 4, 10, 1e-2, 3


def delay_links(hosts: Hosts, scratch: Path) -> None:
    """Put a wire that delays both directions between each host and the switch."""

    def start(*words: object) -> None:
        command = ["ip", "netns", "exec", hosts.switch, *map(str, words)]
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
        hosts.callback(process.wait, 10)
        hosts.callback(process.kill)

    for i in range(HOSTS):
        hosts.at_switch(f"link add name near{i} up type bridge")
        hosts.at_switch(f"link set port{i} master near{i}")
        for tap, bridge in ((f"a{i}", f"near{i}"), (f"b{i}", "bridge0")):
            hosts.at_switch(f"tuntap add {tap} mode tap")
            hosts.at_switch(f"link set {tap} up master {bridge}")
        hub = scratch / f"hub{i}"
        start("vde_switch", "--hub", "--tap", f"a{i}", "--sock", hub)
        wait_until((hub / "ctl").exists)
        start("wirefilter", "-v", f"{hub}:tap://b{i}", "-d", DELAY_MS)


def on_hosts(hosts: Hosts, module: str, *words: object) -> Any:
    """Run a module as one job on all hosts, and return the JSON that it prints."""
    with ExitStack() as stack:
        ranks = [
            stack.enter_context(
                started(*words, python=("-m", module), prefix=hosts.prefix(host), env=env)
            )
            for host, env in enumerate(
                each | {"GLOO_SOCKET_IFNAME": "eth0"}
                for each in job_variables(HOSTS, hosts.addresses[0])
            )
        ]
        outputs = [rank.communicate(timeout=1200) for rank in ranks]
    assert not any(rank.returncode for rank in ranks), outputs
    return json.loads("".join(out for out, _ in outputs))


def fewest_rounds(train: list[object], rows: int, out: Path) -> list[object]:
    """Return the command with the fewest rounds in one epoch that bring every node to the gap."""
    for rounds in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512):
        words = [*train, "--epochs", 1, "--gossip-every", rows // HOSTS // rounds]
        assert tvw(*words).status == 0
        if summary(out)["worst_node"]["objective"] / covertype.OPTIMA["hinge"] - 1 <= GAP:
            return words
    raise SystemExit("No count of rounds reached the gap.")


def print_model(hop: float, reduce_hop: float) -> None:
    """Print what one exchange and a tenfold drop in disagreement would cost, from latency alone."""
    print(
        f"A model, from {hop * 1e3:.0f} ms a round and {reduce_hop * 1e3:.0f} ms an all-reduce hop"
    )
    for n in (4, 64, 1024):
        cells = {"ring all-reduce": 2 * (n - 1) * reduce_hop}
        cells["tree all-reduce"] = 2 * math.log2(n) * reduce_hop
        for name in ("ring", "exponential", "one_peer"):
            rounds = rounds_to_mix(getattr(Topology, name)(n), 10)
            cells[f"{rounds:,} rounds on the {name} graph"] = rounds * hop
        print(f"  {n:,} machines: " + "; ".join(f"{k} {v:.3g} s" for k, v in cells.items()))


def main(folder: Path, scratch: Path) -> None:
    """Search on a fast network, then slow it down and race."""
    X, y = covertype.load(folder)
    np.savez(data := scratch / "rows.npz", X=X, y=y)
    out = scratch / "out"
    train = ["train", data, "--scale", "none", "--out", out, "--overwrite", "--json", "--quiet"]
    with Hosts(HOSTS) as hosts:
        splits = ("shuffle", "by-label")
        plans = {split: on_hosts(hosts, "benchmarks.batched", data, split) for split in splits}
        on_hosts(hosts, "torch_tvw", *train)  # Compiles.
        delay_links(hosts, scratch)
        for split in splits:
            print(f"--split {split}: {plans[split]}")
            ours = fewest_rounds([*train, "--split", split], len(X), out)
            times: Times = {}
            for _ in range(LAPS):
                run = on_hosts(hosts, "torch_tvw", *ours)
                name = f"compiled engine, {run['rounds']} rounds"
                laps = on_hosts(hosts, "benchmarks.batched", data, split, json.dumps(plans[split]))
                for contestant, seconds in {name: run["training_seconds"], **laps}.items():
                    times.setdefault(contestant, []).append(seconds)
            report(times, name)
            report({each: times[each] for each in ("plugin", "DDP") if each in times}, "plugin")

        run = on_hosts(hosts, "torch_tvw", *train, "--tol", "none")
        all_reduce = on_hosts(hosts, "benchmarks.bare_all_reduce")
    print(f"With --tol none: {run['rounds']:,} rounds in {run['training_seconds']:.1f} s")
    print_model(run["training_seconds"] / run["rounds"], all_reduce / (2 * (HOSTS - 1)))


def run_if_possible(benchmark: Callable[[Path, Path], None], folder: Path) -> None:
    """Run a benchmark of the data `folder` and a scratch one, if this machine can delay links."""
    if os.geteuid() or not all(map(shutil.which, ("ip", "vde_switch", "wirefilter"))):
        print(f"Skipped. {__doc__.splitlines()[-1]}")
        return
    with tempfile.TemporaryDirectory() as scratch:
        benchmark(folder, Path(scratch))


if __name__ == "__main__":
    run_if_possible(main, Path(sys.argv[1]))
