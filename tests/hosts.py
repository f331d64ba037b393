"""Hosts in network namespaces of their own, joined by a switch in another. It needs root."""

import ctypes
import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager

_CLONE_NEWNS, _CLONE_NEWNET = 0x20000, 0x40000000
_MS_BIND, _MS_REC, _MS_PRIVATE = 0x1000, 0x4000, 0x40000


class Hosts(ExitStack):
    """Host i has the address 10.77.0.(i + 1) on its `eth0`, and no route to anywhere else.

    With `ipv6`, its only address there is fd77::(i + 1).
    """

    def __init__(self, count, ipv6=False):
        super().__init__()
        tag = f"tvw-{os.getpid()}-{os.urandom(2).hex()}"
        self.switch, self.names = f"{tag}-switch", [f"{tag}-{i}" for i in range(count)]
        self.addresses = [f"fd77::{i + 1}" if ipv6 else f"10.77.0.{i + 1}" for i in range(count)]
        self._network = "64 nodad" if ipv6 else "24"

    def __enter__(self):
        try:
            self._build()
        except BaseException:
            self.close()
            raise
        return self

    def _build(self):
        if shutil.which("ip") is None:
            raise OSError("the `ip` command is not installed")
        for name in (self.switch, *self.names):
            ip("netns", "add", name)
            self.callback(ip, "netns", "delete", name)
        self.at_switch("link add name bridge0 up type bridge")
        for i, (name, address) in enumerate(zip(self.names, self.addresses, strict=True)):
            self.at_switch(f"link add port{i} up master bridge0 type veth peer eth0 netns {name}")
            for words in (
                f"address add {address}/{self._network} dev eth0",
                "link set eth0 up",
                "link set lo up",
            ):
                ip("-n", name, *words.split())

    def at_switch(self, words):
        ip("-n", self.switch, *words.split())

    def prefix(self, host):
        """The words that make a command run on a host."""
        return ["ip", "netns", "exec", self.names[host]]

    def enter(self, host, names=None):
        """Move the calling process to a host for good. `names` is a file to be its /etc/hosts."""
        libc = ctypes.CDLL(None, use_errno=True)
        with open(f"/run/netns/{self.names[host]}") as namespace:
            _check(libc.setns(namespace.fileno(), _CLONE_NEWNET))
        if names:
            _check(libc.unshare(_CLONE_NEWNS))
            # Only once the mounts are private, so that the machine's own file stays as it is.
            _check(libc.mount(None, b"/", None, _MS_REC | _MS_PRIVATE, None))
            _check(libc.mount(bytes(names), b"/etc/hosts", None, _MS_BIND, None))

    def __getstate__(self):
        """A rank's copy knows the hosts, and does not remove them."""
        return {"names": self.names, "addresses": self.addresses}

    def cut_off(self, host):
        """Drop a host's packets, without telling anyone."""
        self.at_switch(f"link set port{host} nomaster")


@contextmanager
def hosts_for_test(count, ipv6=False):
    """Give `Hosts`. If they can't be made, skip the test, or fail it in CI, where nobody looks."""
    import pytest  # The benchmarks use this module without it.

    with ExitStack() as stack:
        try:
            hosts = stack.enter_context(Hosts(count, ipv6))
        except OSError as error:
            give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            give_up(f"network namespaces can't be made here: {error}")
        yield hosts


def _check(status):
    if status:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def ip(*words):
    result = subprocess.run(["ip", *words], capture_output=True, text=True, timeout=30)
    if result.returncode:
        raise OSError(result.stderr.strip())
