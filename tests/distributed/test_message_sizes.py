"""On macOS, gloo never completes a send that is shorter than its receive."""

from collections import defaultdict

from tests.distributed.test_peers import on_threads, ring_channel
from torch_tvw.distributed.connection import Connection, Tag


def test_every_send_has_the_size_of_its_receive(monkeypatch):
    sizes = {"send": defaultdict(list), "receive": defaultdict(list)}  # By sender and tag.

    def recording(name, original):
        def method(connection, tensor, tag):
            sender = connection.peer if name == "receive" else 1 - connection.peer
            sizes[name][sender, tag].append(tensor.nbytes)
            return original(connection, tensor, tag)

        return method

    for name in sizes:
        monkeypatch.setattr(Connection, name, recording(name, getattr(Connection, name)))

    def work(rendezvous):
        links, channel = ring_channel(rendezvous)
        (connection,) = links.connections.values()
        connection.send_heartbeat(1)
        channel.start(1)
        channel.finish()
        links.close(["", "é" * 5000][rendezvous.rank])

    on_threads(work, 2)
    assert {tag for _, tag in sizes["send"]} >= {Tag.ROUND, Tag.HEARTBEAT, Tag.CLOSE_NOTICE}
    for key, sent in sizes["send"].items():
        assert sent == sizes["receive"][key][: len(sent)], key
