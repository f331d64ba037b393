"""Parsing once: for the processes on a host, and in a named `--cache` for later runs too.

Whoever first locks an input's file fills it, and the others wait for as long as that one works.
"""

import fcntl
import hashlib
import os
import socket
import stat
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from .._support.allocator import Allocator
from ..data.cache_file import CacheFile
from ..data.readers.parts import find_parts
from ..distributed.communicator import Communicator, Purpose
from ..errors import PeerLostError

_BEAT_SECONDS, _MIN_LOAD = 0.25, 0.05


def stamp(path: str) -> list[Any] | None:
    """Return what changes whenever the data at `path` does, or None for a pipe or a sample."""
    try:
        parts = None if path.startswith("sample:") else find_parts(path)
        files = [part.source for part in parts] if parts else [os.path.expanduser(path)]
        states = [os.stat(file) for file in files]
    except OSError:
        return None
    if not all(stat.S_ISREG(state.st_mode) for state in states):
        return None
    return [
        [file, state.st_ino, state.st_size, state.st_mtime_ns, state.st_ctime_ns]
        for file, state in zip(files, states, strict=True)
    ]


def digest(*facts: Any) -> str:
    """Return a short name for these facts."""
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


@contextmanager
def kept_file(allocator: Allocator, what: str, version: str, timeout: float) -> Iterator[CacheFile]:
    """Lock the file of an input in the user's folder, and drop those of its other versions."""
    path = Path(allocator.place, f"{what}-{version}.rows")
    with ExitStack() as stack:
        with allocator.writing():
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        stack.callback(os.close, descriptor)
        stack.enter_context(_locked(descriptor, timeout))
        for other in set(path.parent.glob(f"{what}-*.rows")) - {path}:
            other.unlink(missing_ok=True)
        try:
            yield (file := CacheFile(descriptor))
        finally:
            if file.read() is None:
                path.unlink(missing_ok=True)


@contextmanager
def in_turn(
    opening: AbstractContextManager[CacheFile | None], communicator: Communicator
) -> Iterator[CacheFile | None]:
    """Let the ranks lock their own files one by one, so that no two jobs wait for each other."""
    with ExitStack() as stack:
        for rank in range(communicator.size):
            if rank == communicator.rank:
                file = stack.enter_context(opening)
            communicator.barrier(Purpose.SETUP)
        yield file


@contextmanager
def shared_file(
    allocator: Allocator, what: str, communicator: Communicator, timeout: float
) -> Iterator[CacheFile | None]:
    """Lock a file that the ranks on this host share, if one can be made. All must call this.

    It has a name only until all have opened it, so it goes with them, however they end.
    """
    token = communicator.all_gather(os.urandom(16).hex(), Purpose.SETUP)[0]
    path = Path(allocator.place, f"tvw-{digest(token, socket.gethostname(), what)}.rows")
    descriptor = None
    with ExitStack() as stack:
        try:
            with suppress(OSError):
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
                stack.callback(os.close, descriptor)
            communicator.barrier(Purpose.SETUP)
        finally:
            with suppress(OSError):
                path.unlink()
        if descriptor is not None:
            stack.enter_context(_locked(descriptor, timeout))
        yield None if descriptor is None else CacheFile(descriptor)


@contextmanager
def _locked(descriptor: int, timeout: float) -> Iterator[None]:
    """Hold the file's lock, and keep touching the file while this process is busy."""
    touched, since = 0, time.monotonic()
    while not _try_lock(descriptor):
        latest = os.fstat(descriptor).st_mtime_ns
        if latest != touched:
            touched, since = latest, time.monotonic()
        if time.monotonic() - since > timeout + _BEAT_SECONDS:
            raise PeerLostError(
                f"The process that reads the data for this one has stood still for {timeout:g} s. "
                "See its output and its input, or allow a longer --timeout."
            )
        time.sleep(0.01)
    done = threading.Event()

    def beat() -> None:
        worked = time.process_time()
        while not done.wait(_BEAT_SECONDS):
            before, worked = worked, time.process_time()
            if worked - before > _MIN_LOAD * _BEAT_SECONDS:
                with suppress(OSError):
                    os.utime(descriptor)

    (heart := threading.Thread(target=beat, name="tvw-cache", daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        heart.join(10)
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # A mapping would keep the lock.


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
