"""Graphs as the experiments and `tvw topology` describe them."""

import math

from ..topology.graph import Topology, cycle_length, links_of, node_count


def edges(topology: Topology) -> list[tuple[int, int]]:
    """Return each edge once."""
    return [(i, j) for i in range(node_count(topology)) for j in topology.neighbors(i) if i < j]


def sigma(topology: Topology) -> float:
    """Return σ without the solver's last bits, so that a complete graph has 0."""
    return round(topology.sigma, 12)


def rounds_to_mix(topology: Topology, shrink: float) -> int:
    """Return the rounds that are sure to shrink any disagreement by the factor `shrink`."""
    if sigma(topology) == 0:
        return cycle_length(topology) if node_count(topology) > 1 else 0
    return cycle_length(topology) * math.ceil(math.log(shrink) / -math.log(sigma(topology)))


def describe(topology: Topology) -> dict[str, str]:
    """Return a graph's figures, by name."""
    degrees = [len(topology.neighbors(i)) for i in range(node_count(topology))]
    mean = sum(degrees) / len(degrees)
    figures = {
        "nodes": f"{len(degrees):,}",
        "edges": f"{sum(degrees) // 2:,}",
        "degrees": f"least {min(degrees)}, mean {mean:.4g}, most {max(degrees)}",
        "σ": f"{sigma(topology):.{max(4, 2 - int(math.log10(1 - sigma(topology))))}f}",
        "rounds to mix": f"{rounds_to_mix(topology, 100):,} (to 1% of any disagreement)",
    }
    if (rounds := cycle_length(topology)) > 1:
        most = max(len(each.taken) for i in range(len(degrees)) for each in links_of(topology, i))
        figures["cycle"] = f"{rounds} rounds, with at most {most} of a node's links in each"
        figures["σ"] += " (of a whole cycle)"
    return figures
