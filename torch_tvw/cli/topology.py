"""`tvw topology`: a graph's degrees, its σ and the rounds that it needs to mix."""

from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser

from .._support.choices import ALL_TOPOLOGIES
from .config import add_option


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.epilog = "Example: tvw topology ring --nodes 20 --plot ring.png"
    about = f"{', '.join(ALL_TOPOLOGIES)}, or a file of edges"
    parser.add_argument("graph", metavar="NAME_OR_FILE", help=about)
    add_option(parser, "--nodes", "N", "nodes of the graph (4, or those of the file)", type=int)
    add_option(parser, "--plot", "FILE", "draw the graph in a .png, .pdf or .svg file")


def run(args: Any) -> None:
    """Print the graph's figures, and draw it if asked."""
    from ..experiments.graphs import describe
    from ..topology.edge_list import topology_from

    topology = topology_from(args.graph, args.nodes, fixed=False)
    if args.plot is not None:
        from ..experiments.drawing import save_graph

        save_graph(topology, Path(args.plot))
    for name, value in describe(topology).items():
        print(f"{name:<15}{value}")
