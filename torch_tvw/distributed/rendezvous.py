"""Start-up: the ranks find each other through a key-value store, and check that they agree."""

import json
import os
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import timedelta
from ipaddress import ip_address
from typing import Any, Self

import torch
import torch.distributed as dist

from ..errors import InputError, PeerLostError
from . import gloo
from .connection import Connection

DEFAULT_TIMEOUT = timedelta(minutes=5)
LOOPBACK = "127.0.0.1"


class Rendezvous:
    """One rank's place at a start-up. Unlike a collective, a store can tell who is missing.

    The constructor needs a store of its own. `of_group` and `of_launcher` wait for all ranks, and
    take a store that others have used.
    """

    def __init__(
        self, store: dist.Store, rank: int, size: int, timeout: timedelta, *, local: bool = False
    ) -> None:
        self.rank, self.size, self.timeout = rank, size, timeout
        self.local = local  # All ranks are on this machine, so they talk over loopback.
        self.address = LOOPBACK  # Where the other ranks can reach this one.
        self.store: dist.Store = dist.PrefixStore("tvw", store)
        self._turn, self._saw_session = 0, False

    @classmethod
    def alone(cls, timeout: timedelta) -> Self:
        """Return the rendezvous of this process with nobody."""
        return cls(dist.HashStore(), 0, 1, timeout, local=True)

    @classmethod
    def of_group(cls, group: Any, timeout: timedelta) -> Self:
        """Meet the ranks of `group`; None is the default group, or this process alone."""
        if group is None and not dist.is_initialized():
            return cls.alone(timeout)
        group = dist.group.WORLD if group is None else group
        if group == dist.GroupMember.NON_GROUP_MEMBER:
            raise InputError(
                f"Rank {dist.get_rank()} is not a member of the given process group. "
                "Give each rank the group that it belongs to."
            )
        if isinstance(group, dist.ProcessGroup):
            return cls(group.get_group_store(), group.rank(), group.size(), timeout)._handshake()
        store, local = _store_beside(group, timeout)
        return cls(store, group.rank(), group.size(), timeout, local=local)._handshake()

    @classmethod
    def of_launcher(cls, rank: int, size: int, timeout: timedelta) -> Self:
        """Meet at MASTER_ADDR and MASTER_PORT, which torchrun and job scripts set."""
        host = os.environ.get("MASTER_ADDR", "").strip("[]")
        port = os.environ.get("MASTER_PORT", "")
        if not host or not port.isdigit():
            raise InputError(
                "RANK and WORLD_SIZE are set, but MASTER_ADDR and MASTER_PORT don't name a host "
                "and a port. Set them to rank 0's, or start the job with torchrun."
            )
        deadline = time.monotonic() + timeout.total_seconds()
        while True:
            rendezvous = cls(_launcher_store(host, int(port), rank, timeout), rank, size, timeout)
            try:
                return rendezvous._handshake()
            except PeerLostError:
                # A store that ends before it opens a session was that of the job before this one.
                if rank == 0 or rendezvous._saw_session or time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def share(self, value: Any) -> list[Any]:
        """Return every rank's JSON `value`, in the order of the ranks."""
        self._turn += 1
        keys = [f"{self._turn}/{rank}" for rank in range(self.size)]
        with self._needing_the_store():
            self.store.set(keys[self.rank], json.dumps(value))
            self._await(keys)
            if not self.store.check(keys):
                raise self._absence(keys)
            return [json.loads(self.store.get(key)) for key in keys]

    def agree(self, facts: Mapping[str, Any]) -> None:
        """Raise `InputError` on every rank unless all give the same `facts`."""
        first, *others = self.share(dict(facts))
        for rank, theirs in enumerate(others, start=1):
            for key in first | theirs:
                if first.get(key) != theirs.get(key):
                    # Rank 0 takes the store with it, so it stays until all have read.
                    with suppress(PeerLostError):
                        self.share(None)
                    raise InputError(
                        f"The ranks disagree on {key}: rank 0 has {_brief(first.get(key))}, but "
                        f"rank {rank} has {_brief(theirs.get(key))}. Give every rank the same."
                    )

    def connect(self, peers: list[int]) -> dict[int, Connection]:
        """Return a gloo connection to each of `peers`, who must ask for one in turn."""
        return gloo.connect(self, peers)

    def polls(self) -> Iterator[None]:
        """Yield after growing pauses until the timeout. The store's own wait would block Ctrl-C."""
        deadline, pause = time.monotonic() + self.timeout.total_seconds(), 1e-3
        yield
        while time.monotonic() <= deadline:
            time.sleep(pause := min(1.3 * pause, 0.05))
            yield

    def _handshake(self) -> Self:
        """Move to keys that nobody has used, and find the address that the others can reach.

        Under torchrun the store outlives a restart, and nothing tells one attempt from the last:
        ranks may change, and each host counts restarts by itself. So rank 0 opens a session with a
        random name, and a rank trusts it only once rank 0 has answered its own random token.
        """
        root, token = self.store, os.urandom(8).hex()
        keys = [f"joined/{rank}" for rank in range(self.size)]
        with self._needing_the_store():
            if self.rank == 0:
                self._open_session(root, token, keys)
            attempts = (self._join_session(root, token, keys) for _ in self.polls())
            admitted = self.rank == 0 or any(attempts)
            if not (admitted and self.store.check(keys)):
                raise self._absence(keys)
        if not self.local:
            own = address_towards(_host_of(root)) or LOOPBACK
            self.address = reachable_address(own, self.share(own))
        return self

    def _open_session(self, root: dist.Store, session: str, keys: list[str]) -> None:
        """Open a session, and answer those who join. If some never do, the rest then see who."""
        self.store = dist.PrefixStore(session, root)
        self.store.set(keys[0], session)
        root.set("session", session)
        self._await(keys)
        for key in keys:
            if self.store.check([key]):
                self.store.set(f"admitted/{self.store.get(key).decode()}", "")
        root.set("session", "none")

    def _join_session(self, root: dist.Store, token: str, keys: list[str]) -> bool:
        """Return whether rank 0 has answered, and if not, join the newest session."""
        # Read first: once it has answered, rank 0 may go on to open the next one.
        session = root.get("session").decode() if root.check(["session"]) else "none"
        if self.store.check([f"admitted/{token}"]):
            return True
        self._saw_session |= session != "none"
        self.store = dist.PrefixStore(session, root)
        self.store.set(keys[self.rank], token)
        return False

    def _await(self, keys: list[str]) -> None:
        """Wait until `keys` are set, or this rank or another gives up."""
        for _ in self.polls():
            if self.store.check(keys) or self.store.check(["absent"]):
                return

    @contextmanager
    def _needing_the_store(self) -> Iterator[None]:
        try:
            yield
        except dist.DistError:
            raise PeerLostError(
                f"Rank {self.rank} lost rank 0, which holds the start-up store, before training "
                "began. See rank 0's output, and start the job again."
            ) from None

    def _absence(self, keys: list[str]) -> PeerLostError:
        absent = [f"rank {rank}" for rank, key in enumerate(keys) if not self.store.check([key])]
        self.store.set("absent", "")
        if self.rank == 0:
            time.sleep(0.5)  # The others learn who is missing before the store goes.
        return PeerLostError(
            f"Rank {self.rank} waited {self.timeout.total_seconds():g} s for "
            f"{' and '.join(absent) or 'a rank'}, which never joined. Check that every rank "
            "starts and gets this far, or allow a longer timeout."
        )


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 200 else f"{text[:200]}…"


def _host_of(store: dist.Store) -> str:
    """Return the host that serves `store`, or for a store in a file, one that is in the job."""
    while isinstance(store, dist.PrefixStore):
        store = store.underlying_store
    if isinstance(store, dist.TCPStore):
        return store.host
    return os.environ.get("MASTER_ADDR") or socket.gethostname()


def _launcher_store(host: str, port: int, rank: int, timeout: timedelta) -> dist.Store:
    """Return the store at a launcher's address, which rank 0 serves unless torchrun does."""
    serves = rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
    try:
        if not serves:
            _await_listener(host, port, timeout)
        return dist.TCPStore(host, port, None, serves, timeout, wait_for_workers=False)
    except (RuntimeError, OSError) as error:
        if serves:
            raise InputError(
                f"Rank 0 can't listen on port {port}: {str(error).splitlines()[0]}\n"
                "Set MASTER_PORT to a free port on every host."
            ) from None
        raise PeerLostError(
            f"Rank {rank} could not reach rank 0 at {host}:{port} within "
            f"{timeout.total_seconds():g} s. Check that rank 0 started, and that MASTER_ADDR "
            "and MASTER_PORT are right and open."
        ) from None


def _await_listener(host: str, port: int, timeout: timedelta) -> None:
    """Wait for the store's port to open. TCPStore would overrun the limit and print C++ stacks."""
    deadline = time.monotonic() + timeout.total_seconds()
    while True:
        try:
            socket.create_connection((host, port), max(deadline - time.monotonic(), 0.1)).close()
            return
        except OSError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


def _store_beside(backend: Any, timeout: timedelta) -> tuple[dist.Store, bool]:
    """Return a new store for a bare gloo backend, which hides its own, and whether it is local."""

    def gather(text: str) -> list[str]:
        mine = torch.tensor(list(text.encode().ljust(256)), dtype=torch.uint8)
        everyone = [torch.empty_like(mine) for _ in range(backend.size())]
        backend.allgather([everyone], [mine]).wait(timeout)
        return [bytes(each.tolist()).decode().strip() for each in everyone]

    hosts = gather(socket.gethostname())
    local = len(set(hosts)) == 1
    host = LOOPBACK if local else hosts[0]
    if backend.rank() > 0:
        return dist.TCPStore(host, int(gather("")[0]), timeout=timeout), local
    # Left to itself, a store listens on every address, of IPv4 and IPv6.
    listener = socket.create_server((host, 0)) if local else None
    port, descriptor = (listener.getsockname()[1], listener.detach()) if listener else (0, None)
    store = dist.TCPStore(
        host, port, None, True, timeout, wait_for_workers=False, master_listen_fd=descriptor
    )
    gather(str(store.port))
    return store, local


def address_towards(host: str) -> str | None:
    """Return the address from which this host sends to `host`, or None if no route leads there."""
    with suppress(OSError, UnicodeError):
        for family, kind, _, _, target in socket.getaddrinfo(host, 1, type=socket.SOCK_DGRAM):
            with suppress(OSError), socket.socket(family, kind) as probe:
                probe.connect(target)  # Picks a route, and sends nothing.
                return probe.getsockname()[0]
    return None


def reachable_address(own: str, everyone: list[str]) -> str:
    """Return `own`, unless the addresses that all ranks found show that it would not do.

    Debian maps a host's own name to 127.0.1.1, so the ranks on rank 0's host find loopback where
    the others find the network. And gloo can't join IPv4 to IPv6, which a name may offer both of.
    """
    outside = [each for each in map(ip_address, everyone) if not each.is_loopback]
    other = min(outside or map(ip_address, everyone), key=lambda each: each.version)
    mine = ip_address(own)
    if (mine.is_loopback, mine.version) == (other.is_loopback, other.version):
        return own
    return address_towards(str(other)) or own
