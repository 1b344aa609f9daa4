"""Several labels at once, as a row with an entry per node."""

import numpy as np

from landtree.taxonomy.tree import UNLABELLED, Taxonomy


def label_sets(taxonomy: Taxonomy, stated: np.ndarray) -> np.ndarray:
    """Whether each node is stated (N, nodes), to 1 for it and its ancestors and 0 for the rest.

    Below a stated coarse class with no stated class under it, the nodes are UNLABELLED: some are there.
    """
    present, parents = stated.copy(), taxonomy.parents
    for node in reversed(np.flatnonzero(parents >= 0)):
        present[:, parents[node]] |= present[:, node]
    sets, open_ended = present.astype(np.int16), deepest_nodes(taxonomy, present)
    for node in np.flatnonzero(parents >= 0):
        open_ended[:, node] |= open_ended[:, parents[node]]
        sets[open_ended[:, parents[node]], node] = UNLABELLED
    return sets


def deepest_nodes(taxonomy: Taxonomy, sets: np.ndarray) -> np.ndarray:
    """(N, nodes): whether a node is present and none of its children is."""
    ends = sets > 0
    rows, nodes = np.nonzero(ends & (taxonomy.parents >= 0))
    ends[rows, taxonomy.parents[nodes]] = False
    return ends


def presence_per_level(taxonomy: Taxonomy, leaves: np.ndarray) -> list[np.ndarray]:
    """(leaves, ...) to (classes, ...) per level. A coarse class is present when one of its leaves is."""
    starts = (
        np.flatnonzero(np.diff(taxonomy.ancestors(taxonomy.depth - 1, level), prepend=UNLABELLED))
        for level in range(taxonomy.depth)
    )
    return [np.maximum.reduceat(leaves, own) for own in starts]
