"""Hosts in network namespaces of their own, joined by a switch in another. It needs root."""

import os
import shutil
import subprocess
from contextlib import ExitStack


class Hosts(ExitStack):
    """Host i has the address 10.77.0.(i + 1) on its `eth0`, and no route to anywhere else."""

    def __init__(self, count):
        super().__init__()
        tag = f"tvw-{os.getpid()}-{os.urandom(2).hex()}"
        self.switch, self.names = f"{tag}-switch", [f"{tag}-{i}" for i in range(count)]
        self.addresses = [f"10.77.0.{i + 1}" for i in range(count)]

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
                f"address add {address}/24 dev eth0",
                "link set eth0 up",
                "link set lo up",
            ):
                ip("-n", name, *words.split())

    def at_switch(self, words):
        ip("-n", self.switch, *words.split())

    def prefix(self, host):
        """The words that make a command run on a host."""
        return ["ip", "netns", "exec", self.names[host]]

    def cut_off(self, host):
        """Drop a host's packets, without telling anyone."""
        self.at_switch(f"link set port{host} nomaster")


def ip(*words):
    result = subprocess.run(["ip", *words], capture_output=True, text=True, timeout=30)
    if result.returncode:
        raise OSError(result.stderr.strip())
