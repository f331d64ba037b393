"""Starting a run's processes on this machine, and leaving none behind.

They meet through a file and talk over loopback, so nothing listens on the network.
"""

import ctypes
import json
import math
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
_CRASH_SIGNALS = (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE, signal.SIGILL)
Work = Callable[[Rendezvous], Outcome]


def run_locally(work: Work, size: int, timeout: timedelta, tolerant: bool) -> Outcome:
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
        self._outcomes: dict[int, Outcome] = {}  # In the order in which the ranks ended.
        self._killed: set[int] = set()  # From outside, and not by a fault of their own.
        self._deadline = math.inf
        self._signal = 0

    def watch(self) -> Outcome:
        patience = math.inf  # With stragglers. Unlike the deadline, it is lifted if they thaw.
        with handling(self._pass_on):
            while self._reports and time.monotonic() < min(self._deadline, patience):
                for reader in wait(list(self._reports), 0.1):
                    rank = self._reports.pop(reader)
                    outcome = self._outcomes[rank] = self._hear(reader, rank)
                    if outcome.status and not (self._tolerant and outcome.status < 0):
                        self._end_within(_FAILURE_GRACE)
                soon = min(patience, time.monotonic() + _FAILURE_GRACE)
                patience = soon if self._only_stragglers_remain() else math.inf
        return self._overall_outcome()

    @property
    def _finished(self) -> list[int]:
        return [rank for rank, outcome in self._outcomes.items() if not outcome.status]

    @property
    def _given_up(self) -> set[int]:
        return {rank for outcome in self._outcomes.values() for rank in outcome.lost}

    def _only_stragglers_remain(self) -> bool:
        """Return whether some ranks have ended, and the rest are frozen or an outvoted few."""
        remaining = set(self._reports.values())
        if remaining <= self._given_up and len(remaining) < len(self._finished):
            return True
        return bool(self._outcomes) and all(_is_stopped(self._processes[r]) for r in remaining)

    def _hear(self, reader: Any, rank: int) -> Outcome:
        try:
            return Outcome(*json.loads(reader.recv_bytes()))
        except EOFError:
            self._processes[rank].join(5)
            code = self._processes[rank].exitcode or 1
            if code < 0 and -code not in _CRASH_SIGNALS:
                self._killed.add(rank)
            how = f"was killed by {_signal_name(-code)}" if code < 0 else "crashed"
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
        survived = self._tolerant and bool(self._finished)
        excused = self._outlived() if survived else set()
        failures = [each for r, each in self._outcomes.items() if each.status and r not in excused]
        if not failures and (not self._reports or (survived and not self._signal)):
            return Outcome(0)
        if self._signal:
            stops = (outcome for outcome in failures if outcome.status == 128 + self._signal)
            return next(stops, Outcome(128 + self._signal, "Stopped."))
        if not failures:
            return Outcome(1, f"tvw: The run lost rank {min(self._reports.values())}: it froze.")
        first = min(failures, key=lambda each: (each.status == 1, "another did" in each.message))
        note = f"\nOnly ranks {sorted(self._finished)} finished." if survived else ""
        return Outcome(abs(first.status), first.message + note)

    def _outlived(self) -> set[int]:
        """Return the killed ranks, but for those that took a part's unwritten results with them."""
        if not self._given_up:  # The graph stayed whole, so any rank's results are everyone's.
            return self._killed
        order = list(self._outcomes)
        return self._killed & {*order[: order.index(self._finished[-1])], *self._given_up}


def _signal_name(number: int) -> str:
    with suppress(ValueError):  # Most real-time signals have none.
        return signal.Signals(number).name
    return f"signal {number}"


def _is_stopped(process: BaseProcess) -> bool:
    with suppress(AttributeError, ChildProcessError):
        flags = os.WSTOPPED | os.WNOHANG | os.WNOWAIT
        return os.waitid(os.P_PID, process.pid or 0, flags) is not None
    return False


def _serve(work: Work, place: tuple[str, int, int, timedelta], report: Connection) -> None:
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
