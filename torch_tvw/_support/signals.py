"""How a process ends: its outcome, and signals, which a run holds back until a checkpoint."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, NamedTuple

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Outcome(NamedTuple):
    """How a process ended: its exit status, what it had to say, and the ranks that it gave up."""

    status: int
    message: str = ""
    lost: tuple[int, ...] = ()


class Interrupted(BaseException):
    """The run stopped on a signal."""

    def __init__(self, signal_number: int, message: str = "Stopped.") -> None:
        super().__init__(message)
        self.status = 128 + signal_number


@contextmanager
def handling(handler: Any) -> Iterator[None]:
    """Let `handler` take both signals during the block. Only the main thread gets signals."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = {number: signal.signal(number, handler) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)


def stop_now(number: int, frame: FrameType | None) -> None:
    """Handle a signal by raising `Interrupted`."""
    raise Interrupted(number)


class Interrupts:
    """A handler that only notes the signal, unless someone loses patience and sends another."""

    signal = 0
    _first_at = 0.0

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if not self.signal:
            self.signal, self._first_at = number, time.monotonic()
        # A child gets one Ctrl-C twice: from the terminal, and from its parent.
        elif time.monotonic() > self._first_at + 1:
            stop_now(number, frame)
