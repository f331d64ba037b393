"""Graphs on the command line: a name, or a file that lists edges."""

import codecs
import re
from pathlib import Path

from .._support.choices import ALL_TOPOLOGIES, TOPOLOGIES
from ..errors import InputError, require_count
from .graph import Topology, named_topology, require_few_nodes, require_fixed

DEFAULT_NODES = 4
_MAX_BYTES = 2**28
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # #N/A and #REF! are a spreadsheet's errors.
_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")


def topology_from(
    source: str, nodes: int | None, default_nodes: int = DEFAULT_NODES, *, fixed: bool = True
) -> Topology:
    """Return the graph that `source` names or lists. A file can give the number of `nodes`."""
    if fixed:
        require_fixed(source)
    if nodes is not None:
        require_count("--nodes", nodes)
    if source in ALL_TOPOLOGIES:
        return named_topology(source, nodes or default_nodes)
    path = Path(source)
    if not path.is_file():
        names = ", ".join(TOPOLOGIES if fixed else ALL_TOPOLOGIES)
        raise InputError(f"The topology {source!r} is no file of edges, nor one of {names}.")
    edges = _read_edges(path)
    named = {node for edge in edges for node in edge}
    size = nodes or max(named) + 1
    if max(named) >= size:
        raise InputError(
            f"{source} names node {max(named)}, but there are {size} nodes, numbered from 0. "
            "Renumber the file, or leave out --nodes."
        )
    if len(named) < size:
        absent = next(node for node in range(size) if node not in named)
        raise InputError(
            f"{source}: the graph is disconnected, as node {absent} of {size} has no edge. "
            "Nodes are numbered from 0."
        )
    require_few_nodes(size)
    try:
        return Topology.from_edges(size, edges)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _read_edges(path: Path) -> list[tuple[int, int]]:
    """Read two node numbers a line. `#` starts a comment, and lines of words may come first."""
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is over {_MAX_BYTES >> 20} MiB, too large for a list of edges.")
    content = path.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    edges: list[tuple[int, int]] = []
    lines = content.decode("utf-16" if wide else "utf-8-sig", "replace").splitlines()
    for number, line in enumerate(lines, start=1):
        # networkx ends each line with the edge's attributes, {}.
        cells = re.findall(r'[^\s,;"]+', _COMMENT.sub("", line).strip().removesuffix("{}"))
        values = [float(cell) for cell in cells if _NUMBER.fullmatch(cell)]
        if len(cells) == len(values) == 2 and all(0 <= v < 2**31 and v % 1 == 0 for v in values):
            edges.append((int(values[0]), int(values[1])))
        elif cells and (edges or values):
            raise InputError(
                f"{path}, line {number}: an edge is two node numbers from 0 up, such as `0 1`, "
                f"not {line[:60]!r}."
            )
    if not edges:
        raise InputError(f"{path} lists no edge. Write two node numbers a line, such as `0 1`.")
    return edges
