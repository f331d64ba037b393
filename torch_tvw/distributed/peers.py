"""A rank's connections, and how a dead or silent peer is noticed.

A silent peer is lost after the timeout. But a peer that is held up by a third rank is silent too,
so a rank that waits sends heartbeats, and one from a peer that is behind restarts its clock. The
rank furthest behind gets no such heartbeat, so no wait is endless; where ranks wait for each other
on different `PeerLinks`, a timeout for each rank ends it. A rank that stops says why before it
closes its connections, and so the first cause reaches everyone.
"""

import os
import threading
import time
import weakref
from collections.abc import Iterable

from ..errors import PeerLostError
from .connection import Connection, Group, Transfer

# A thread that waits on any of its PeerLinks is held up, and says so on all of them.
_BY_THREAD = threading.local()
_DIAGNOSIS_SECONDS = 1.0


class PeerLinks:
    """Connections to `peers`. If `tolerant`, a lost one is noted in `lost` and not raised."""

    def __init__(self, group: Group, peers: Iterable[int], *, tolerant: bool = False) -> None:
        self.rank, self.tolerant = group.rank, tolerant
        self.connections = group.connect(list(peers))
        self.lost: dict[int, str] = {}
        self._patience = group.timeout.total_seconds()
        self._last_resort = group.timeout * (group.size + 1)
        self._position = 1
        self._waiting: tuple[Connection, float] | None = None
        self._siblings = vars(_BY_THREAD).setdefault("links", [])
        self._siblings[:] = [*(each for each in self._siblings if each()), weakref.ref(self)]
        self._heard: dict[int, float] = {}
        self._silent: set[int] = set()
        self._cause: list[str] = []
        closing = threading.Event()
        self._leave = weakref.finalize(
            self, _leave, self.connections, self._cause, closing, os.getpid()
        )
        if self.connections:
            arguments = (weakref.ref(self), closing, min(self._patience / 8, 1.0))
            threading.Thread(target=_watch, args=arguments, name="tvw-watch", daemon=True).start()

    def wait(self, transfers: Iterable[tuple[int, Transfer]], when: str) -> None:
        """Wait for one exchange's (peer, transfer) pairs. All ranks make the same exchanges."""
        if not self._leave.alive:
            raise PeerLostError("".join(self._cause) or "This rank has closed its connections.")
        self._position += 1
        since = time.monotonic()
        try:
            for peer, transfer in transfers:
                if (connection := self.connections.get(peer)) is not None:
                    self._waiting = connection, since
                    try:
                        transfer.wait(self._last_resort)
                    except RuntimeError:
                        if time.monotonic() - since >= self._last_resort.total_seconds():
                            self._silent.add(peer)
                        self._lose(connection, when)
        finally:
            self._waiting = None

    def diagnose_failure(self) -> str | None:
        """Return which neighbour broke a collective, as gloo's own error gives only an address."""
        deadline = time.monotonic() + _DIAGNOSIS_SECONDS
        while time.monotonic() < deadline:
            for connection in self.connections.values():
                if cause := connection.close_notice():
                    return cause
            for peer, connection in self.connections.items():
                if not connection.is_open():
                    return (
                        f"Rank {self.rank} lost its neighbour, rank {peer}: the connection closed."
                    )
            time.sleep(0.05)
        return None

    def close(self, cause: str = "") -> None:
        """Leave, and if a fault is the `cause`, pass it on. Closing again does nothing."""
        if self._leave.alive:
            self._cause.append(cause)
            self._leave()

    def _lose(self, connection: Connection, when: str) -> None:
        peer, close_notice = connection.peer, connection.close_notice()
        if close_notice:
            reason = close_notice
        elif peer in self._silent:
            reason = f"it was silent for {self._patience:g} s"
        elif close_notice is None:
            reason = "the connection closed"
        else:
            reason = "it had already finished, or ended with an error of its own"
        self.lost[peer] = reason
        self.connections.pop(peer).cut()
        if self.tolerant:
            return
        if close_notice:
            self.close(close_notice)
            raise PeerLostError(
                f"Rank {self.rank} stops because another did. {close_notice}"
            ) from None
        cure = f"See rank {peer}'s output and its machine."
        if peer in self._silent:
            cure = f"If rank {peer} was only slow, allow a longer timeout."
        cause = f"Rank {self.rank} lost its neighbour, rank {peer}, {when}: {reason}. {cure}"
        self.close(cause)
        raise PeerLostError(cause) from None

    def _tick(self) -> None:
        now, waiting = time.monotonic(), self._waiting
        held_up = any(getattr(each(), "_waiting", None) for each in list(self._siblings))
        for connection in list(self.connections.values()):
            while position := connection.take_heartbeat():
                if position < self._position:
                    self._heard[connection.peer] = now
            if held_up:
                connection.send_heartbeat(self._position)
        if waiting and waiting is self._waiting:
            connection, since = waiting
            if now - max(since, self._heard.get(connection.peer, since)) > self._patience:
                self._silent.add(connection.peer)
                connection.cut()


def _watch(links: "weakref.ref[PeerLinks]", closing: threading.Event, interval: float) -> None:
    while not closing.wait(interval) and (alive := links()) is not None:
        alive._tick()
        del alive  # Or this thread would keep abandoned links open.


def _leave(
    connections: dict[int, Connection], causes: list[str], closing: threading.Event, pid: int
) -> None:
    if os.getpid() != pid:  # A forked child shares the sockets, and must not speak on them.
        return
    closing.set()
    cause = "".join(causes)
    for connection in connections.values():
        connection.send_close_notice(cause)
    # gloo resets a connection that it closes, which drops whatever is still on its way.
    deadline = time.monotonic() + (0.1 if cause else 1.0)
    peers = connections.values()
    while time.monotonic() < deadline and any(each.close_notice() is None for each in peers):
        time.sleep(0.002)
    while connections:
        connections.popitem()[1].cut()
