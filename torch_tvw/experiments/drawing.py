"""The look that all figures share, and the drawing of a graph."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from .._support.files import write_atomically
from ..errors import InputError, require_choice
from ..topology.graph import Topology, node_count
from .graphs import edges, sigma

# Okabe and Ito's colours, which the colour-blind can tell apart, with dashes for print in grey.
COLORS = ("#D55E00", "#0072B2", "#009E73", "#56B4E9", "#E69F00", "#CC79A7", "#777777", "#000000")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 1)))
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 3.5,
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.wspace": 0.05,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
}
_MAX_LABELS, _MAX_FOR_FORCES = 50, 300


@contextmanager
def paper_style() -> Iterator[None]:
    """Make and render figures inside this block, so that a user's matplotlibrc has no say."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def line_style(place: int) -> dict[str, Any]:
    """Return the colour and dashes of a figure's line. Earlier lines lie on top."""
    return {
        "color": COLORS[place % len(COLORS)],
        "linestyle": _DASHES[place % len(_DASHES)],
        "zorder": 2 + 1 / (place + 1),
    }


def add_legend(figure: Figure, lines: Sequence[Any], names: Sequence[str]) -> None:
    """Name lines below the figure, letter for letter: no mathtext, and no hiding of `_name`."""
    columns = max(1, min(len(names), int(figure.get_figwidth() * 12 / (max(map(len, names)) + 7))))
    rows = -(-len(names) // columns)
    legend = figure.legend(
        lines, ["x"] * len(names), loc="outside lower center", ncols=-(-len(names) // rows),
        handlelength=2.8,
    )  # fmt: skip
    figure.set_figheight(figure.get_figheight() + 0.2 * rows)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def render(figure: Figure, form: str) -> bytes:
    """Return a figure as a png, pdf or svg file."""
    file = io.BytesIO()
    figure.savefig(file, format=form)
    return file.getvalue()


def draw_graph(axes: Axes, topology: Topology, *, numbered: bool = False) -> None:
    """Draw the nodes and edges."""
    nodes, links = node_count(topology), edges(topology)
    places = _layout(nodes, links)
    labelled = numbered and nodes <= _MAX_LABELS
    segments = [_edge(places, i, j) for i, j in links]
    width = min(0.8, 8 / (len(links) + 1) ** 0.5)
    axes.add_collection(LineCollection(segments, colors="#999999", linewidths=width, zorder=1))
    size = 260 if labelled else min(30, 12_000 / nodes**2 + 2)
    axes.scatter(places[:, 0], places[:, 1], size, COLORS[1], zorder=2)
    for node, (x, y) in enumerate(places if labelled else ()):
        axes.text(x, y, str(node), color="white", ha="center", va="center_baseline", size=8)
    axes.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    axes.set_title(f"N = {nodes:,}\nσ = {sigma(topology):.4f}")
    axes.set_axis_off()


def save_graph(topology: Topology, path: Path) -> None:
    """Draw a graph in the format that the file's ending names."""
    form = require_choice("The ending of --plot", path.suffix[1:].lower(), ("png", "pdf", "svg"))
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path} can't be written. Give --plot a file in a folder that exists.")
    with paper_style():
        figure = Figure((5.5, 5.5))
        draw_graph(figure.subplots(), topology, numbered=True)
        write_atomically(path, render(figure, form))


def _edge(places: Any, i: int, j: int) -> Any:
    """Return a line from node i to node j, bent if it would seem to pass through a third."""
    ends = places[[i, j]]
    if len(places) > _MAX_LABELS:
        return ends
    shares = np.linspace(0, 1, 21)[:, None]
    line, others = ends[0] + shares * (ends[1] - ends[0]), np.delete(places, [i, j], axis=0)
    across = (ends[1] - ends[0])[::-1] * [1, -1] / np.linalg.norm(ends[1] - ends[0])
    paths = [line + bend * 4 * shares * (1 - shares) * across for bend in (0, 0.12, -0.12)]
    room = [np.linalg.norm(path[:, None] - others, axis=2).min(initial=0.07) for path in paths]
    return paths[np.argmax(room)]


def _layout(nodes: int, links: list[tuple[int, int]]) -> Any:
    graph = nx.empty_graph(nodes)
    graph.add_edges_from(links)
    if nx.is_regular(graph) or nodes > _MAX_FOR_FORCES:
        places = nx.circular_layout(graph)
    elif graph.degree[0] == len(links):
        places = {0: (0, 0)} | nx.circular_layout(range(1, nodes))
    else:
        places = nx.kamada_kawai_layout(graph)
    return np.array([places[node] for node in range(nodes)], np.float64)
