"""A graph as one node sees it, round by round."""

from dataclasses import dataclass

from .graph import Topology


@dataclass
class Links:
    """Node i's weights in one round: H[i, i], and H[j, i] and H[i, j] for each partner j."""

    kept: float
    taken: dict[int, float]
    given: dict[int, float]


def cycle_length(topology: Topology) -> int:
    """Return τ, the number of rounds after which the graph repeats."""
    return len(topology._cycle)


def links_of(topology: Topology, i: int) -> list[Links]:
    """Return node i's links in each round of the cycle."""
    cycle = []
    for weights in topology._cycle:
        partners = [j for j in topology._adjacent[i] if j in weights[i] or i in weights[j]]
        taken = {j: weights[i].get(j, 0.0) for j in partners}
        cycle.append(Links(weights[i][i], taken, {j: weights[j].get(i, 0.0) for j in partners}))
    return cycle
