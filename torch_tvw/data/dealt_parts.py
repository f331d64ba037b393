"""A folder's parts, dealt whole to the nodes, so that each process reads only its own."""

import zlib

import numpy as np

from .._support.store import Store
from .headers import head_from_json, head_to_json
from .loading import training_expectation
from .options import ReadOptions, Recipe, Share
from .readers.parts import Part
from .readers.sources import SomeParts, read_first_part

_LEAST_BYTES = 16 << 10  # For a node. Less may be an empty part's header, and is soon read by all.
_LEAST_SHARE = 0.25  # Of the mean.


def deal(parts: list[Part], nodes: int) -> list[list[Part]] | None:
    """Return a run of parts for each node, of about equal bytes, or None if there is no such."""
    if nodes < 2 or len(parts) < nodes:
        return None
    sizes = np.array([part.size for part in parts])
    owners = (sizes.cumsum() - sizes / 2) * nodes // sizes.sum()
    least = max(_LEAST_BYTES, _LEAST_SHARE * sizes.sum() / nodes)
    if np.bincount(owners.astype(int), sizes, nodes).min() < least:
        return None
    starts = np.searchsorted(owners, range(nodes + 1)).tolist()
    return [parts[starts[node] : starts[node + 1]] for node in range(nodes)]


def own_parts(
    path: str,
    hands: list[list[Part]],
    own: range,
    options: ReadOptions,
    recipe: Recipe,
    share: Share,
    store: Store,
) -> list[SomeParts] | None:
    """Return what the `own` nodes read. Node 0 tells the others what its first part is like."""
    first = None
    if 0 in own:
        first = read_first_part(path, hands[0], options, training_expectation(recipe, path), store)
    if (head := share([first and head_to_json(first)])[0]) is None:
        return None
    return [SomeParts(path, hands[node], head_from_json(head)) for node in own]


def listing_checksum(parts: list[Part]) -> int:
    """Return a number that is the same on hosts that have the same parts."""
    return zlib.crc32(ascii([(part.name, part.size) for part in parts]).encode())
