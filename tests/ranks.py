"""Real gloo ranks that start in a fraction of a second, forked from a server that holds torch."""

import contextlib
import faulthandler
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import time
import traceback
from dataclasses import dataclass
from datetime import timedelta
from multiprocessing.connection import wait
from pathlib import Path


@dataclass
class Died:
    """The outcome of a rank that ended without returning or raising."""

    exitcode: int


class Ranks:
    """Calls `function(rank, *args, **kwargs)` in `size` processes that form the default group.

    The function must stand at the top level of a module. `limit` is in seconds, for the whole
    launch. With `init=False` only torchrun's variables are set, and no group is made. With
    `init=None` not even those are, as in processes that a user has started.

    With `gpus=N` the machine has N pretend GPUs (see `tests/gpu`). Unless `init=False`, rank r's
    current device is then GPU r, and the default group is NCCL's.
    """

    def __init__(self):
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(["tests.preloaded"])

    def run(self, size, function, *args, **kwargs):
        """Return each rank's result. Fails if any rank raises or dies."""
        reports = self._launch(size, function, *args, **kwargs)
        failures = [f"rank {rank}: {trace}" for rank, (_, trace) in enumerate(reports) if trace]
        assert not failures, "\n".join(failures)
        return [outcome for outcome, _ in reports]

    def outcomes(self, size, function, *args, **kwargs):
        """Return, for each rank, its result, the exception that it raised, or `Died`."""
        return [outcome for outcome, _ in self._launch(size, function, *args, **kwargs)]

    def _launch(self, size, function, *args, limit=120, init=True, gpus=0, **kwargs):
        from torch.distributed import TCPStore

        # The store lives here, as it does in torchrun's agent, so that it outlives any rank.
        store = TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        job, setup = pickle.dumps((function, args, kwargs)), (size, store.port, init, gpus)
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder, str(rank)) for rank in range(size)]
            processes = [
                self._context.Process(target=_serve, args=(rank, *setup, job, file))
                for rank, file in enumerate(files)
            ]
            late = _run_to_end(processes, limit)
            reports = [
                pickle.loads(file.read_bytes())
                if file.exists()
                else (Died(process.exitcode), f"died with status {process.exitcode}")
                for file, process in zip(files, processes, strict=True)
            ]
        traces = "\n".join(trace for _, trace in reports if trace)
        assert not late, f"Ranks {late} were still running after {limit} s.\n{traces}"
        return reports


def _run_to_end(processes, limit):
    """Return the ranks that had to be killed."""
    try:
        for process in processes:
            process.start()
        deadline = time.monotonic() + limit
        for process in processes:
            if wait([process.sentinel], max(0, deadline - time.monotonic())):
                process.join()
        late = [rank for rank, process in enumerate(processes) if process.is_alive()]
        for rank in late:
            os.kill(processes[rank].pid, signal.SIGUSR2)  # It prints where it is stuck.
            time.sleep(0.2)
        return late
    finally:
        for process in processes:
            if process.is_alive():
                process.kill()
                process.join()


def _serve(rank, size, port, init, gpus, job, file):
    import torch
    import torch.distributed as dist

    variables = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": size, "LOCAL_WORLD_SIZE": size}
    variables |= {"GROUP_RANK": 0, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    variables |= {"TORCHELASTIC_RUN_ID": "tests", "TORCHELASTIC_USE_AGENT_STORE": True}
    if sys.platform == "linux":
        variables["GLOO_SOCKET_IFNAME"] = "lo"
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    if init is not None:
        os.environ.update({name: str(value) for name, value in variables.items()})
    faulthandler.register(signal.SIGUSR2)
    torch.set_num_threads(1)
    try:
        function, args, kwargs = pickle.loads(job)
        if gpus:
            from tests.gpu import machine

            machine.install(gpus, current=rank if init else 0)
        if init:
            dist.init_process_group("nccl" if gpus else "gloo", timeout=timedelta(seconds=60))
        report = pickle.dumps((function(rank, *args, **kwargs), ""))
    except BaseException as error:
        report = pickle.dumps((error, traceback.format_exc()))
    file.write_bytes(report)
