"""The compiled engine: one process's nodes, driven through the kernels."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..._support.matrices import Floats
from ..._support.payloads import Arrays
from ...distributed.partition import Partition
from ...kernels import sgd, state
from ...kernels.compiler.threads import for_each, on_workers
from ...kernels.state import Feed, Graph, Rule, aligned_zeros, kernel_rows, read_only, unpadded
from ...objective.rows import Rows
from ...topology.graph import mixing_weights
from .shards import Shards

if TYPE_CHECKING:
    from .halo import Halo

# Below these counts of numbers, between rounds and in one call, threads cost more than they win.
_MIN_ROUND, _MIN_CALL = 2**13, 2**20
# One call does about this much at most, so that Ctrl-C is soon heard.
_MAX_CALL = 2**29
# Rows are drawn an epoch at a time, and at least this many. From blocks, at most this many.
_MIN_WINDOW, _MAX_WINDOW = 2**16, 2**21


class CompiledEngine:
    """Nodes that start at zero and take one row a step."""

    def __init__(
        self, rows: Rows, rule: Rule, partition: Partition, shards: Shards, threads: int = 1
    ) -> None:
        self.done = 0
        self._rule, self._shards, self._threads, self._width = rule, shards, threads, rows.width
        self._graph, ghosts = _local_graph(partition)
        nodes = len(partition.nodes)
        self._state = state.zero_state(nodes, len(ghosts), rows.width, rule.outputs)
        self._halo: Halo | None = None
        if ghosts:
            from . import halo

            self._halo = halo.Halo(partition, ghosts, self._state, self._graph, rule, self._width)

        window = max(-(-sum(shards.sizes) // len(shards.sizes)), _MIN_WINDOW // nodes, 1)
        if shards.blocks:
            of_blocks = shards.blocks.rows * shards.blocks.window
            window = min(window, max(_MAX_WINDOW // nodes, of_blocks))
        targets = rows.targets
        self._feed = Feed(
            kernel_rows(rows.features),
            read_only(targets if targets.dtype == float else rows.allocator.copy(targets, float)),
            read_only(np.empty(0) if rows.weights is None else rows.weights),
            shards.weights(),
            np.empty((nodes, window), np.int32),
            skipped=-window,
        )
        self._step_work = nodes * (rows.features.size // len(rows) + 32) * rule.outputs

    @property
    def bytes_sent(self) -> int:
        """The bytes that this process's rounds have sent to other processes."""
        return self._halo.bytes_sent if self._halo else 0

    def run(self, stop: int) -> None:
        """Take steps until `stop` are done."""
        while self.done < stop:
            if self.done >= self._feed.skipped + self._feed.order.shape[1]:
                self._draw_rows()
            self._advance(stop)

    def finish(self) -> None:
        """Let go of the rows. The nodes can still be read and saved."""
        del self._feed

    def _draw_rows(self) -> None:
        self._feed = feed = self._feed._replace(skipped=self.done)
        threads = self._threads if feed.order.size > _MIN_WINDOW else 1
        for_each(lambda i: self._shards.draw(i, self.done, feed.order[i]), len(feed.order), threads)

    def _advance(self, stop: int) -> None:
        """Take the steps that one call can: those in the window, and before a remote round."""
        rule, feed, done = self._rule, self._feed, self.done
        exchange = sgd.next_round(done, rule.gossip_every, rule.consensus)
        window_end = feed.skipped + feed.order.shape[1]
        stop = min(stop, window_end, done + _MAX_CALL // self._step_work + 1)
        stop = min(stop, exchange) if self._halo else stop
        a_round, a_call = self._step_work * rule.gossip_every, self._step_work * (stop - done)
        worthwhile = a_round >= _MIN_ROUND and a_call >= _MIN_CALL
        work = partial(sgd.advance, self._state, feed, rule, self._graph, done, stop)
        on_workers(work, len(feed.order), self._threads if worthwhile else 1)
        self.done = stop
        if self._halo and stop == exchange:
            self._halo.exchange(stop)
            sgd.mix(self._state, rule, self._graph)

    def iterates(self) -> Floats:
        """Return each node's w, shaped (nodes, outputs, features + 1)."""
        return self._read(averaged=False)

    def averages(self) -> Floats:
        """Return what each node predicts with, shaped (nodes, outputs, features + 1)."""
        return self._read(averaged=self._rule.averaging != state.LAST)

    def _read(self, averaged: bool) -> Floats:
        out = aligned_zeros(*self._state.u.shape)
        sgd.read(self._state, self._rule, self.done, averaged, out)
        return unpadded(out, self._width, self._rule.outputs).transpose(0, 2, 1)

    def errors(self) -> Floats:
        """Return each node's sum over steps of its prediction's mean squared error."""
        return self._state.scalars[:, state.ERRORS].copy()

    def regroup(self, survivors: Sequence[int]) -> None:
        """Aim at the optimum of the surviving nodes' rows, with a new average."""
        self._feed.node_weights[:] = self._shards.weights(survivors)
        self._state.u[:] = 0
        self._state.scalars[:, [state.SCALE_SUM, state.PUSH_SUM, state.MASS]] = 0

    def adopt(self, model: Floats) -> None:
        """Make `model` every node's iterate and average, with no drift."""
        v, u, c, pull, scalars, _ = self._state
        unpadded(v, self._width, self._rule.outputs)[:] = model.T
        u[:], c[:], pull[:] = scalars[:, [state.MASS]] * v, 0, 0
        scalars[:, [state.PUSH, state.SCALE_SUM, state.PUSH_SUM, state.VC, state.CC]] = 0
        scalars[:, state.SCALE], scalars[:, state.VV] = 1, np.square(model).sum()

    def state_dict(self) -> Arrays:
        """Return views of all that the later steps depend on."""
        v, u, c, pull, scalars, _ = self._state
        arrays = {"v": v[: len(u)], "u": u, "scalars": scalars}
        if self._rule.drift_gain:
            arrays["c"] = c
        if self._rule.consensus:
            arrays["pull"] = pull
        return arrays | (self._halo.state_dict() if self._halo else {})

    def load_state_dict(self, done: int, arrays: Arrays) -> None:
        """Go on from what `state_dict` returned after `done` steps."""
        for name, array in self.state_dict().items():
            array[...] = arrays[name]
        self.done = done
        self._feed = self._feed._replace(skipped=-self._feed.order.shape[1])


def _local_graph(partition: Partition) -> tuple[Graph, list[int]]:
    """Return the edges into this process's nodes, and the outside nodes that they touch."""
    topology, nodes = partition.topology, partition.nodes
    ghosts = sorted({j for i in nodes for j in topology.neighbors(i) if j not in nodes})
    place = {node: row for row, node in enumerate([*nodes, *ghosts])}
    incoming = [[(j, w) for j, w in mixing_weights(topology, i).items() if j != i] for i in nodes]
    graph = Graph(
        np.cumsum([0, *map(len, incoming)], dtype=np.int64),
        np.array([place[j] for edges in incoming for j, _ in edges], np.int64),
        np.array([weight for edges in incoming for _, weight in edges], np.float64),
    )
    return graph, ghosts
