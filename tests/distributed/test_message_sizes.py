"""On macOS, gloo never completes a send that is shorter than its receive."""

from collections import defaultdict

import numpy as np

from tests.distributed.threads import Broadcast, on_ring, on_threads
from torch_tvw.distributed.communicator import Purpose
from torch_tvw.distributed.connection import Tag
from torch_tvw.distributed.gloo import GlooConnection


def test_every_send_has_the_size_of_its_receive(monkeypatch):
    sizes = {"send": defaultdict(list), "receive": defaultdict(list)}  # By sender and tag.

    def recording(name, original):
        def method(connection, tensor, tag):
            sender = connection.peer if name == "receive" else 1 - connection.peer
            sizes[name][sender, tag].append(tensor.nbytes)
            return original(connection, tensor, tag)

        return method

    for name in sizes:
        monkeypatch.setattr(GlooConnection, name, recording(name, getattr(GlooConnection, name)))

    def work(rendezvous):
        communicator = on_ring(rendezvous)
        for length in (1, 100_000):
            communicator.all_gather(np.ones(length * rendezvous.rank), Purpose.SETUP)
            communicator.sum(np.ones(length), Purpose.POLISH)
        links = communicator.links
        channel = Broadcast(links, 3)
        (connection,) = links.connections.values()
        connection.send_heartbeat(1)
        channel.start(1)
        channel.finish()
        links.close(["", "é" * 5000][rendezvous.rank])

    assert on_threads(work, 2) == [None, None]
    assert {tag for _, tag in sizes["send"]} == set(Tag) - {Tag.NEVER}
    for key, sent in sizes["send"].items():
        assert sent == sizes["receive"][key][: len(sent)], key
