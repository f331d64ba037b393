"""One process's state, out of the checkpoints of the processes that held its nodes before."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.payloads import Arrays
from ..errors import InputError
from ..solvers.plan import Plan
from ..solvers.polish.objective import kept_for_rows
from .checkpoint_file import POLISH, ROW_NODES, CheckpointFile

_BLOCK = 2**16  # Rows.
_FOR_LINKS = "drift_to_rank_"

Parts = list[tuple[CheckpointFile, Arrays]]
"""The files of one set that cover this process's nodes, in order, each with its arrays."""


def overlap(first: range, second: range) -> range:
    """Return the nodes that are in both."""
    return range(max(first.start, second.start), min(first.stop, second.stop))


def gossip_state(plan: Plan, parts: Parts) -> Arrays:
    """Return the engine's arrays. After a resize, the links' shares of the drift are left out."""
    (file, arrays), partition = parts[0], plan.partition
    names = [name for name in arrays if not name.startswith((POLISH, ROW_NODES))]
    if file.processes == partition.size:
        return {name: arrays[name] for name in names}
    return {
        name: _deal_nodes(name, partition.nodes, parts)
        for name in names
        if not name.startswith(_FOR_LINKS)
    }


def polish_state(plan: Plan, parts: Parts) -> Arrays:
    """Return the polish's arrays: those that all ranks hold alike, and those of its own rows."""
    file, arrays = parts[0]
    saved = {k.removeprefix(POLISH): v for k, v in arrays.items() if k.startswith(POLISH)}
    if not saved:
        return {}
    of_rows = kept_for_rows(plan.problem.loss)
    state = {name: array if name in of_rows else array.copy() for name, array in saved.items()}
    if file.processes == plan.partition.size:
        return state
    return state | _deal_rows(of_rows, plan, parts)


def _deal_nodes(name: str, nodes: range, parts: Parts) -> NDArray[Any]:
    pieces = [
        arrays[name][max(nodes.start - file.nodes.start, 0) : nodes.stop - file.nodes.start]
        for file, arrays in parts
    ]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _deal_rows(names: tuple[str, ...], plan: Plan, parts: Parts) -> Arrays:
    """Rows keep their order on any processes, so some nodes' k-th row is the k-th there too."""
    row_nodes, store = plan.row_nodes(), plan.problem.store.sparing()
    shape = plan.problem.outputs, len(row_nodes)
    dealt = {name: store.zeros(shape, parts[0][1][POLISH + name].dtype) for name in names}
    for file, arrays in parts:
        nodes = overlap(file.nodes, plan.partition.nodes)
        before = arrays.get(ROW_NODES, row_nodes[:0])
        for old, new in zip(_places(before, nodes), _places(row_nodes, nodes), strict=False):
            if not np.array_equal(before[old], row_nodes[new]):
                raise InputError(
                    f"{file.path} does not hold its rows in the order that they have now. Resume "
                    f"on as many processes as wrote it, {file.processes}."
                )
            for name, array in dealt.items():
                for output, saved in zip(array, arrays[POLISH + name], strict=True):
                    output[new] = saved[old]
    return dealt


def _places(row_nodes: NDArray[Any], nodes: range) -> Iterator[NDArray[np.intp]]:
    """Yield the places of the rows of `nodes`, in whole blocks and then one that is shorter."""
    found = np.zeros(0, np.intp)
    for start in range(0, len(row_nodes), _BLOCK):
        block = row_nodes[start : start + _BLOCK]
        chosen = (block >= nodes.start) & (block <= nodes[-1])
        found = np.append(found, start + np.flatnonzero(chosen))
        if len(found) >= _BLOCK:
            yield found[:_BLOCK]
            found = found[_BLOCK:]
    yield found
