"""Files that are seen as memory, of which only a little stays in the process at a time.

The kernel would leave every page that was touched in the process until memory ran short, and a
scheduler that watches the resident size would end the job. So a thread releases the pages. They
stay in the kernel's cache while there is room, and return when they are next touched.
"""

import mmap
import os
import threading
import time
from contextlib import suppress
from weakref import WeakSet

MAX_RESIDENT, _MIN_RESIDENT = 64 << 20, 32 << 20
_PAUSE = 0.004


class _Pager:
    """Runs while any mapping lives."""

    def __init__(self) -> None:
        self.resident = MAX_RESIDENT
        self._mappings: WeakSet[mmap.mmap] = WeakSet()
        self._lock, self._thread = threading.Lock(), threading.Thread()

    def watch(self, mapping: mmap.mmap) -> None:
        with self._lock:
            self._mappings.add(mapping)
            if not self._thread.is_alive() and os.path.exists("/proc/self/statm"):
                self._thread = threading.Thread(target=self._run, name="tvw-pager", daemon=True)
                self._thread.start()

    def _run(self) -> None:
        with open("/proc/self/statm", "rb", buffering=0) as sizes:

            def from_files() -> int:
                return int(os.pread(sizes.fileno(), 200, 0).split()[2]) * mmap.PAGESIZE

            others = from_files()  # The libraries'.
            while self._goes_on():
                if from_files() - others > self.resident:
                    began = time.thread_time()
                    self.release()
                    others = from_files()
                    time.sleep(time.thread_time() - began)  # Huge mappings take long to go through.
                time.sleep(_PAUSE)

    def _goes_on(self) -> bool:
        with self._lock:
            if not self._mappings:
                self._thread = threading.Thread()
            return bool(self._mappings)

    def release(self) -> None:
        with self._lock:
            mappings = list(self._mappings)
        for mapping in mappings:
            with suppress(OSError):  # Locked pages stay.
                mapping.madvise(mmap.MADV_DONTNEED)


_PAGER = _Pager()


def keep_resident(nbytes: int) -> None:
    """Set about how much of all mapped files may stay in the process."""
    _PAGER.resident = min(max(nbytes, _MIN_RESIDENT), MAX_RESIDENT)


def release_mapped() -> None:
    """Release all mapped files' pages now."""
    _PAGER.release()


def mapped(descriptor: int, start: int, size: int, *, writable: bool = False) -> mmap.mmap:
    """Return a part of a file. It outlives the descriptor, and the file's name."""
    access = mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ
    _PAGER.watch(mapping := mmap.mmap(descriptor, size, access=access, offset=start))
    return mapping


def reserved(descriptor: int, start: int, size: int) -> mmap.mmap:
    """Return new zeros in a file. A full disk shows now, as it could only crash a later write."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(descriptor, start, size)
    else:
        for at in range(0, size, 1 << 20):
            write_at(descriptor, bytes(min(1 << 20, size - at)), start + at)
    return mapped(descriptor, start, size, writable=True)


def write_at(descriptor: int, content: bytes | memoryview, start: int) -> None:
    """Write all of `content`."""
    rest = memoryview(content)
    while rest:
        count = os.pwrite(descriptor, rest, start)
        rest, start = rest[count:], start + count
