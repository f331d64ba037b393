"""Under torchrun's elastic mode, a job loses a host, goes on, and gets a new one. It needs root.

With a shared disk it must end on the unbroken run's model, and without one, on a proven optimum.
"""

import os
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tests.cli import runs
from tests.exact import Exact
from tests.hosts import Hosts

TORCHRUN = "-m torch.distributed.run --nnodes 2:3 --max-restarts 10 --rdzv-backend c10d --rdzv-id a"
PATIENCE = "last_call_timeout=3,keep_alive_interval=2"
# Or the agents that have met before never tell a newcomer where their store is (torch 2.14).
VARIABLES = {"TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1"}
TRAIN = "--nodes 6 --scale none --lam 0.001 --tol 1e-7 --checkpoint-every 1 --timeout 15 --resume"
# The shared disk's job changes its size in gossip, and the other in the polish.
EPOCHS = {"shared": 200, "own": 1}

# `tvw`, but slow until the file `hurry` is there, so that no machine finishes before the faults.
WORKER = """
import os, sys, time
from torch_tvw.cli import main
from torch_tvw.training.checkpoints import Checkpointing

write = Checkpointing.write
Checkpointing.write = lambda *args: (write(*args), time.sleep(0 if os.path.exists("hurry") else 1))
sys.exit(main(sys.argv[1:]))
"""


def wait_for_progress(outs, size):
    """Wait until `size` ranks have written two new sets of checkpoints. Return the position."""
    sets = set()

    def has_progressed():
        names = {path.name for out in outs for path in out.glob("checkpoints/step-*")}
        places = {int(name.split("-")[1]) for name in names}
        whole = [f"step-{max(places, default=0)}-rank-{rank}.safetensors" for rank in range(size)]
        sets.update(places if names == set(whole) else ())
        return len(sets) > 2

    runs.wait_until(has_progressed)
    return max(sets)


def lose_and_replace_a_host(folder, words, outs):
    """Hosts 0 to 2 begin. Host 2 is cut off and dies, and host 3 takes its place."""
    with Hosts(4) as hosts, ExitStack() as stack:

        def start(host, stack):
            torchrun = [*TORCHRUN.split(), "--rdzv-endpoint", hosts.addresses[0]]
            torchrun += ["--local-addr", hosts.addresses[host]]
            torchrun += ["--rdzv-conf", f"is_host={int(host == 0)},{PATIENCE}"]
            command = [*torchrun, "worker.py", *words, "--quiet", "--out", outs[host]]
            logged = ["sh", "-c", f'exec "$@" >host-{host}.log 2>&1', "sh"]
            where = {"prefix": [*logged, *hosts.prefix(host)], "cwd": folder, "env": VARIABLES}
            return stack.enter_context(runs.started(*command, python=(), **where))

        def report(event, among):
            began = time.monotonic()
            place = wait_for_progress([outs[host] for host in among], len(among))
            print(f"{event}: checkpoint {place} after {time.monotonic() - began:.0f} s", flush=True)

        agents = [start(0, stack), start(1, stack)]
        with ExitStack() as doomed:
            start(2, doomed)
            report("Three hosts", [0, 1, 2])
            hosts.cut_off(2)
        report("One is lost", [0, 1])
        agents.append(start(3, stack))
        report("A new one joins", [0, 1, 3])
        (folder / "hurry").touch()
        for agent in agents:
            assert agent.wait(runs.LIMIT) == 0


def soak(folder, disk):
    X, y = runs.make_rows(classes=3)
    words = ["train", runs.write_csv(folder / "rows.csv", X, y), "--epochs", EPOCHS[disk]]
    words += TRAIN.split()
    assert runs.tvw(*words, "--out", folder / "whole").status == 0
    (folder / "worker.py").write_text(WORKER)
    outs = [folder / ("out" if disk == "shared" else f"out-{host}") for host in range(4)]
    lose_and_replace_a_host(folder, words, outs)
    for out in (outs[0], outs[1], outs[3]):
        facts = runs.summary(out)
        assert (facts["processes"], facts["rejoined"]) == (3, disk == "own")
        assert Exact(X, y, "hinge", 0.001).gap(runs.coefficients(out)) <= facts["gap"] <= 1e-7
        same = folder / "whole" if disk == "shared" else outs[0]
        assert runs.model_bytes(out) == runs.model_bytes(same)
    counts = [runs.summary(each)["polish_iterations"] for each in (outs[0], folder / "whole")]
    print(f"Proven in {counts[0]} iterations, against {counts[1]} without a fault")


if __name__ == "__main__":
    if os.geteuid():
        print("Skipped the elastic job, as only root can make network namespaces.")
        sys.exit()
    for disk in sys.argv[1:] or EPOCHS:
        print(f"Disk: {disk}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            try:
                soak(Path(scratch), disk)
            except BaseException:
                for log in sorted(Path(scratch).glob("host-*.log")):
                    print(log.name, log.read_text(), sep="\n")
                raise
