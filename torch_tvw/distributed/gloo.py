"""Connections over gloo, and every workaround for it.

A connection is a gloo group of two, because a timeout closes all connections of its group. gloo
can't poll a receive, but it fills a posted buffer without Python's help, so small notices from the
peer are found by looking at their buffers.
"""

import os
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import torch.distributed as dist

from ..errors import InputError, PeerLostError
from .connection import Buffer, Connection, Tag, Transfer

if TYPE_CHECKING:
    from .rendezvous import Rendezvous

_CLOSE_NOTICE_BYTES = 2048


class _Failed:
    """A transfer that could not be posted. The peer may simply be done, so only a wait fails."""

    def wait(self, timeout: timedelta) -> None:
        raise RuntimeError("the connection closed")


class GlooConnection:
    """A `Connection`. On macOS, a send that is shorter than its receive would hang."""

    def __init__(self, group: Any, peer: int) -> None:
        self.peer = peer
        self._group, self._other = group, 1 - group.rank()
        self._notices = deque[Transfer](maxlen=256)  # gloo needs a send kept until it is done.
        self._heartbeat = torch.zeros(1, dtype=torch.int64)
        self._close_notice = torch.zeros(_CLOSE_NOTICE_BYTES, dtype=torch.uint8)
        self._heartbeat_arrival = self.receive(self._heartbeat, Tag.HEARTBEAT)
        # Nothing waits for this one, but it must be kept.
        self._close_notice_arrival = self.receive(self._close_notice, Tag.CLOSE_NOTICE)

    def send(self, buffer: Buffer, tag: int) -> Transfer:
        try:
            return self._group.send([_as_tensor(buffer)], self._other, tag)
        except RuntimeError:
            return _Failed()

    def receive(self, buffer: Buffer, tag: int) -> Transfer:
        try:
            return self._group.recv([_as_tensor(buffer)], self._other, tag)
        except RuntimeError:
            return _Failed()

    def send_heartbeat(self, position: int) -> None:
        self._notices.append(self.send(torch.tensor([position], device="cpu"), Tag.HEARTBEAT))

    def take_heartbeat(self) -> int:
        heartbeat = self._heartbeat.numpy()
        if not heartbeat[0]:
            return 0
        with suppress(RuntimeError):
            self._heartbeat_arrival.wait(timedelta(seconds=1))
        position, heartbeat[0] = int(heartbeat[0]), 0
        self._heartbeat_arrival = self.receive(self._heartbeat, Tag.HEARTBEAT)
        return position

    def send_close_notice(self, cause: str) -> None:
        text = (b"\1" + cause.encode(errors="replace"))[:_CLOSE_NOTICE_BYTES]
        padded = np.frombuffer(bytearray(text.ljust(_CLOSE_NOTICE_BYTES, b"\0")), np.uint8)
        self._notices.append(self.send(padded, Tag.CLOSE_NOTICE))

    def close_notice(self) -> str | None:
        text = self._close_notice.numpy().tobytes().rstrip(b"\0")
        return text[1:].decode(errors="replace") if text else None

    def is_open(self) -> bool:
        # Only on an open connection can a receive be posted.
        return not isinstance(self.receive(torch.zeros(1, device="cpu"), Tag.NEVER), _Failed)

    def cut(self) -> None:
        # A timeout is gloo's only way to close one.
        with suppress(RuntimeError):
            self.receive(torch.zeros(1, device="cpu"), Tag.NEVER).wait(timedelta(milliseconds=1))


def _as_tensor(buffer: Buffer) -> torch.Tensor:
    return buffer if isinstance(buffer, torch.Tensor) else torch.from_numpy(buffer)


def connect(rendezvous: "Rendezvous", peers: list[int]) -> dict[int, Connection]:
    """Return a connection to each of `peers`, who must ask for one in turn."""
    if not peers:
        return {}
    # One at a time, as a wait on the store blocks its other users. All ranks take their peers in
    # ascending order, so none waits in a circle.
    with ThreadPoolExecutor(1, initializer=_stop_preempting) as pool:
        device = pool.submit(gloo_device, rendezvous).result()
        connections = pool.map(lambda peer: _connect(rendezvous, peer, device), sorted(peers))
        return dict(zip(sorted(peers), connections, strict=True))


def _connect(rendezvous: "Rendezvous", peer: int, device: Any) -> Connection:
    low, high = sorted((rendezvous.rank, peer))
    store = dist.PrefixStore(f"connection/{low}/{high}", rendezvous.store)
    try:
        side = int(rendezvous.rank == high)
        return GlooConnection(gloo_backend(store, side, 2, rendezvous.timeout, device), peer)
    except RuntimeError as error:
        raise PeerLostError(
            f"Rank {rendezvous.rank} could not connect to its neighbour, rank {peer}. If that rank "
            "is running, set GLOO_SOCKET_IFNAME to the network interface that joins the hosts, and "
            f"open the firewall between them. gloo said: {str(error).splitlines()[0]}"
        ) from None


def _stop_preempting() -> None:
    """Put this thread, and so gloo's threads that it starts, under SCHED_BATCH.

    With more ranks than free cores, gloo's I/O thread otherwise pre-empts the sender, and then
    spins on the lock that the sender holds.
    """
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def gloo_backend(store: dist.Store, rank: int, size: int, timeout: timedelta, device: Any) -> Any:
    """Return a bare gloo group that listens at the end point `device`."""
    gloo: Any = dist.ProcessGroupGloo
    options = gloo._Options()
    options._devices, options._threads, options._timeout = [device], 1, timeout
    return gloo(store, rank, size, options)


def gloo_device(rendezvous: "Rendezvous") -> Any:
    """Return gloo's end point on the network interface that leads to the other ranks."""
    gloo: Any = dist.ProcessGroupGloo
    interface = os.environ.get("GLOO_SOCKET_IFNAME", "").split(",")[0]
    named = interface and not rendezvous.local
    try:
        if named:
            return gloo.create_device(interface=interface, lazy_init=False)
        return gloo.create_device(hostname=rendezvous.address, lazy_init=False)
    except RuntimeError:
        problem = (
            f"GLOO_SOCKET_IFNAME is {interface!r}, but no such interface has an address here."
            if named
            else f"gloo can't listen on {rendezvous.address}. Set GLOO_SOCKET_IFNAME."
        )
        raise InputError(f"{problem} `ip address` lists the interfaces.") from None
