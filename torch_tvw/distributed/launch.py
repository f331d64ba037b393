"""Starting a run's processes on this machine, and leaving none behind.

They meet through a file and talk over loopback, so nothing listens on the network.
"""

import ctypes
import json
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from types import FrameType
from typing import Any

import torch.distributed as dist

from .._support.signals import Outcome, handling, stop_now
from .rendezvous import Rendezvous

# How long the others get to end by themselves after a failure, and after a signal.
_FAILURE_GRACE, _SIGNAL_GRACE = 2.0, 15.0
_PR_SET_PDEATHSIG = 1


def run_locally(
    work: Callable[[Rendezvous], Outcome], size: int, timeout: timedelta, tolerant: bool
) -> Outcome:
    """Run `work` on `size` processes, and return the outcome that best explains the run."""
    # A fork spares each process the seconds that importing torch takes. No thread runs yet.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    processes: dict[int, BaseProcess] = {}
    reports: dict[Any, int] = {}
    with tempfile.TemporaryDirectory(prefix="tvw-") as folder:
        try:
            for rank in range(size):
                reader, writer = context.Pipe(duplex=False)
                place = (str(Path(folder, "store")), rank, size, timeout)
                process = context.Process(target=_serve, args=(work, place, writer))
                process.start()
                processes[rank], reports[reader] = process, rank
                writer.close()
            return _Supervisor(processes, reports, tolerant).watch()
        finally:
            for process in processes.values():
                process.kill()
            for process in processes.values():
                process.join(10)


class _Supervisor:
    """Waits for the processes. Each bounds its own waits, so this only has to end frozen ones."""

    def __init__(
        self, processes: dict[int, BaseProcess], reports: dict[Any, int], tolerant: bool
    ) -> None:
        self._processes, self._reports, self._tolerant = processes, reports, tolerant
        self._outcomes: list[Outcome] = []
        self._deadline = float("inf")
        self._signal = 0

    def watch(self) -> Outcome:
        with handling(self._pass_on):
            while self._reports and time.monotonic() < self._deadline:
                for reader in wait(list(self._reports), 0.1):
                    outcome = self._hear(reader, self._reports.pop(reader))
                    self._outcomes.append(outcome)
                    if outcome.status and not (self._tolerant and outcome.status < 0):
                        self._end_within(_FAILURE_GRACE)
                if self._only_stragglers_remain():
                    self._end_within(_FAILURE_GRACE)
        return self._overall_outcome()

    def _only_stragglers_remain(self) -> bool:
        """Return whether a part has finished, and the rest are frozen or an outvoted few."""
        finished = [outcome for outcome in self._outcomes if not outcome.status]
        remaining = set(self._reports.values())
        given_up = {rank for outcome in finished for rank in outcome.lost}
        if remaining <= given_up and len(remaining) < len(finished):
            return True
        return bool(finished) and all(_is_stopped(self._processes[rank]) for rank in remaining)

    def _hear(self, reader: Any, rank: int) -> Outcome:
        try:
            return Outcome(*json.loads(reader.recv_bytes()))
        except EOFError:
            self._processes[rank].join(5)
            code = self._processes[rank].exitcode or 1
            how = f"was killed by {signal.Signals(-code).name}" if code < 0 else "crashed"
            hint = " The kernel does that when memory runs out." if code == -signal.SIGKILL else ""
            return Outcome(-1, f"tvw: The run lost rank {rank}: its process {how}.{hint}")

    def _pass_on(self, number: int, frame: FrameType | None) -> None:
        self._end_within(0 if self._signal else _SIGNAL_GRACE)
        self._signal = number
        for rank in self._reports.values():
            os.kill(self._processes[rank].pid or 0, number)

    def _end_within(self, seconds: float) -> None:
        self._deadline = min(self._deadline, time.monotonic() + seconds)

    def _overall_outcome(self) -> Outcome:
        """Return a success that counts, or else the first cause, not an echo of it."""
        failures = [outcome for outcome in self._outcomes if outcome.status]
        finished = len(self._outcomes) - len(failures)
        if finished == len(self._processes) or (finished and self._tolerant):
            return Outcome(0)
        if self._signal:
            stops = (outcome for outcome in failures if outcome.status == 128 + self._signal)
            return next(stops, Outcome(128 + self._signal, "Stopped."))
        if not failures:
            return Outcome(1, "tvw: Every process was killed.")
        first = min(failures, key=lambda each: (each.status == 1, "another did" in each.message))
        return first._replace(status=abs(first.status))


def _is_stopped(process: BaseProcess) -> bool:
    with suppress(AttributeError, ChildProcessError):
        flags = os.WSTOPPED | os.WNOHANG | os.WNOWAIT
        return os.waitid(os.P_PID, process.pid or 0, flags) is not None
    return False


def _serve(
    work: Callable[[Rendezvous], Outcome],
    place: tuple[str, int, int, timedelta],
    report: Connection,
) -> None:
    path, rank, size, timeout = place
    _die_with_parent()
    os.environ.update(LOCAL_RANK=str(rank), LOCAL_WORLD_SIZE=str(size))
    with handling(stop_now):
        outcome = work(Rendezvous(dist.FileStore(path, -1), rank, size, timeout, local=True))
    sys.stdout.flush()
    sys.stderr.flush()
    report.send_bytes(json.dumps(outcome).encode())


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    if sys.platform == "linux":  # This ends even a process that is stopped.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent.pid:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, name="tvw-orphan", daemon=True).start()
