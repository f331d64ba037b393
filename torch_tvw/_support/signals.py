"""How a process ends: its outcome, and signals, which a run holds back until a checkpoint."""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import compress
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
def handling(handler: Any, numbers: Iterable[int] = STOP_SIGNALS) -> Iterator[None]:
    """Let `handler` take these signals during the block. Only the main thread gets signals."""
    if not _on_main_thread():
        yield
        return
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)


@contextmanager
def deferring() -> Iterator[Callable[[], None]]:
    """Hold back what the signals' handlers raise, until the block ends or calls what it gets."""
    handlers = {n: each for n in STOP_SIGNALS if callable(each := signal.getsignal(n))}
    held: list[BaseException] = []

    def hold(number: int, frame: FrameType | None) -> None:
        try:
            handlers[signal.Signals(number)](number, frame)
        except BaseException as stop:
            held.append(stop)

    def raise_held() -> None:
        if held and _on_main_thread():
            raise held[0]

    try:
        with handling(hold, handlers):
            yield raise_held
    finally:
        raise_held()


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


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

    def flags(self) -> list[bool]:
        """Return a flag for each stop signal, to ride on a sum over the ranks."""
        return [self.signal == number for number in STOP_SIGNALS]


def voted_signal(sums: Iterable[float]) -> int:
    """Return the signal that any rank has had, or 0, from the sums of their `flags`."""
    return max(compress(STOP_SIGNALS, sums), default=0)
