"""What a transport must offer to carry the ranks' messages. `gloo` is torch's."""

from datetime import timedelta
from enum import IntEnum
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from numpy.typing import NDArray

if TYPE_CHECKING:
    from torch import Tensor

Buffer: TypeAlias = "NDArray[Any] | Tensor"
"""Contiguous numbers in the CPU's memory. A send has exactly the size of its receive."""


class Tag(IntEnum):
    """The kinds of message. Each has its own queue, as sizes that don't match abort the process."""

    ROUND = 1
    PAYLOAD = 2
    HEARTBEAT = 3
    CLOSE_NOTICE = 4
    NEVER = 5
    PAYLOAD_TAIL = 6


class Transfer(Protocol):
    """A send or a receive that has begun."""

    def wait(self, timeout: timedelta) -> object:
        """Return once it is done, or raise `RuntimeError` if the connection ends first."""


class Connection(Protocol):
    """Sends to and receives from one `peer`. Messages with one tag arrive in order."""

    peer: int

    def send(self, buffer: Buffer, tag: int) -> Transfer:
        """Start sending."""

    def receive(self, buffer: Buffer, tag: int) -> Transfer:
        """Start receiving."""

    def send_heartbeat(self, position: int) -> None:
        """Tell the peer that this rank lives, and is waiting in its exchange number `position`."""

    def take_heartbeat(self) -> int:
        """Return the position in the peer's next heartbeat, or 0 if none has come."""

    def send_close_notice(self, cause: str) -> None:
        """Tell the peer that this rank leaves, and why. An empty `cause` means that it is done."""

    def close_notice(self) -> str | None:
        """Return the cause that the peer gave for leaving, or None if it has said nothing."""

    def is_open(self) -> bool:
        """Return whether the peer is still there."""

    def cut(self) -> None:
        """Close the connection, which ends every wait on it."""


class Group(Protocol):
    """One rank among `size` that have found each other."""

    rank: int
    size: int
    timeout: timedelta

    def connect(self, peers: list[int]) -> dict[int, Connection]:
        """Return a connection to each of `peers`, who must ask for one in turn."""
