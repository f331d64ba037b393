"""`tvw train` with default options on the slow network, against L-BFGS over all-reduce."""

import sys
from pathlib import Path

import numpy as np

from benchmarks import covertype
from benchmarks.network import HOSTS, delay_links, on_hosts, run_if_possible
from benchmarks.timing import Times, report
from tests.hosts import Hosts

LAPS = 2  # The network, which sets these times, hardly varies.


def main(folder: Path, scratch: Path) -> None:
    """Race to a gap of 1e-3 on Covertype, for two losses and two splits."""
    X, y = covertype.load(folder)
    np.savez(data := scratch / "rows.npz", X=X, y=y)
    train = [
        "train",
        data,
        "--scale",
        "none",
        "--out",
        scratch / "out",
        "--overwrite",
        "--json",
        "--quiet",
    ]
    with Hosts(HOSTS) as hosts:
        on_hosts(hosts, "torch_tvw", *train)  # Compiles.
        delay_links(hosts, scratch)
        for loss in ("logistic", "hinge"):
            for split in ("shuffle", "by-label"):
                print(f"--loss {loss} --split {split}")
                times: Times = {}
                for _ in range(LAPS):
                    run = on_hosts(hosts, "torch_tvw", *train, "--loss", loss, "--split", split)
                    assert run["converged"]
                    name = (
                        f"tvw train: {run['rounds']} rounds, {run['polish_iterations']} iterations"
                    )
                    laps = on_hosts(hosts, "benchmarks.all_reduce", data, split, loss)
                    for contestant, seconds in {name: run["training_seconds"], **laps}.items():
                        times.setdefault(contestant, []).append(seconds)
                report(times, name)


if __name__ == "__main__":
    run_if_possible(main, Path(sys.argv[1]))
