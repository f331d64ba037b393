"""A rank's edges, and the judgement of which peer is lost.

A silent peer is lost after the timeout. But a peer that is held up by a third rank is silent too,
so a rank that waits sends beats, and a beat from a peer that is behind restarts its clock. The rank
furthest behind gets no such beat, so no wait is endless; where ranks wait for each other on
different Links, a timeout for each rank ends it. A rank that stops says why before it closes its
edges, and so the first cause reaches everyone.
"""

import os
import threading
import time
import weakref
from collections.abc import Iterable
from typing import Any

from ..errors import PeerLostError
from .edge import Edge, connect
from .meeting import Meeting

# A thread that waits on any of its Links is held up, and says so on all of them.
_BY_THREAD = threading.local()


class Links:
    """Connections to `peers`. If `tolerant`, a lost one is noted in `lost` and not raised."""

    def __init__(self, meeting: Meeting, peers: Iterable[int], *, tolerant: bool = False) -> None:
        self.rank, self.size, self.tolerant = meeting.rank, meeting.size, tolerant
        self.edges = connect(meeting, list(peers))
        self.lost: dict[int, str] = {}
        self._patience = meeting.timeout.total_seconds()
        self._last_resort = meeting.timeout * (meeting.size + 1)
        self._position = 1
        self._waiting: tuple[Edge, float] | None = None
        self._siblings = vars(_BY_THREAD).setdefault("links", [])
        self._siblings[:] = [*(each for each in self._siblings if each()), weakref.ref(self)]
        self._heard: dict[int, float] = {}
        self._silent: set[int] = set()
        self._cause: list[str] = []
        closing = threading.Event()
        self._leave = weakref.finalize(self, _leave, self.edges, self._cause, closing, os.getpid())
        if self.edges:
            arguments = (weakref.ref(self), closing, min(self._patience / 8, 1.0))
            threading.Thread(target=_watch, args=arguments, name="tvw-watch", daemon=True).start()

    def wait(self, transfers: Iterable[tuple[int, Any]], when: str) -> None:
        """Wait for one exchange's (peer, transfer) pairs. All ranks make the same exchanges."""
        if not self._leave.alive:
            raise PeerLostError("".join(self._cause) or "This rank has closed its connections.")
        self._position += 1
        since = time.monotonic()
        try:
            for peer, transfer in transfers:
                if (edge := self.edges.get(peer)) is not None:
                    self._waiting = edge, since
                    try:
                        transfer.wait(self._last_resort)
                    except RuntimeError:
                        if time.monotonic() - since >= self._last_resort.total_seconds():
                            self._silent.add(peer)
                        self._lose(edge, when)
        finally:
            self._waiting = None

    def close(self, cause: str = "") -> None:
        """Leave, and if a fault is the `cause`, pass it on. Closing again does nothing."""
        if self._leave.alive:
            self._cause.append(cause)
            self._leave()

    def _lose(self, edge: Edge, when: str) -> None:
        farewell = edge.farewell()
        if farewell:
            reason = farewell
        elif edge.peer in self._silent:
            reason = f"it was silent for {self._patience:g} s"
        elif farewell is None:
            reason = "the connection closed"
        else:
            reason = "it had already finished, or ended with an error of its own"
        self.lost[edge.peer] = reason
        self.edges.pop(edge.peer).cut()
        if self.tolerant:
            return
        if farewell:
            self.close(farewell)
            raise PeerLostError(f"Rank {self.rank} stops because another did. {farewell}") from None
        cause = f"Rank {self.rank} lost its neighbour, rank {edge.peer}, {when}: {reason}. " + (
            f"If rank {edge.peer} was only slow, allow a longer timeout."
            if edge.peer in self._silent
            else f"See rank {edge.peer}'s output and its machine."
        )
        self.close(cause)
        raise PeerLostError(cause) from None

    def _tick(self) -> None:
        now, waiting = time.monotonic(), self._waiting
        held_up = any(getattr(each(), "_waiting", None) for each in list(self._siblings))
        for edge in list(self.edges.values()):
            while position := edge.take_beat():
                if position < self._position:
                    self._heard[edge.peer] = now
            if held_up:
                edge.send_beat(self._position)
        if waiting and waiting is self._waiting:
            edge, since = waiting
            if now - max(since, self._heard.get(edge.peer, since)) > self._patience:
                self._silent.add(edge.peer)
                edge.cut()


def _watch(links: "weakref.ref[Links]", closing: threading.Event, interval: float) -> None:
    while not closing.wait(interval) and (alive := links()) is not None:
        alive._tick()
        del alive  # Or this thread would keep abandoned links open.


def _leave(edges: dict[int, Edge], causes: list[str], closing: threading.Event, pid: int) -> None:
    if os.getpid() != pid:  # A forked child shares the sockets, and must not speak on them.
        return
    closing.set()
    cause = "".join(causes)
    for edge in edges.values():
        edge.send_farewell(cause)
    # gloo resets a connection that it closes, which drops whatever is still on its way.
    deadline = time.monotonic() + (0.1 if cause else 1.0)
    while time.monotonic() < deadline and any(e.farewell() is None for e in edges.values()):
        time.sleep(0.002)
    while edges:
        edges.popitem()[1].cut()
