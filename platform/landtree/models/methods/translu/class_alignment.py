"""Which classes of a target tree stand for which of a source tree, and the tree that joins both."""

from collections.abc import Mapping, Sequence

import numpy as np

from landtree.errors import UserError, did_you_mean
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.entries import Entry

Shared = dict[int, list[int]]
"""The source's nodes, by the target's."""


def shared_nodes(target: Taxonomy, source: Taxonomy, given: Mapping[str, Sequence[str]] | None) -> Shared:
    """By default, the classes whose names are equal and can mean one class of the source alone."""
    if given is not None:
        return {
            node: [_named(source, name, "source") for name in names]
            for key, names in given.items()
            for node in _with_equal_parents(target, _named(target, key, "job"))
        }
    shared = {}
    for index, node in enumerate(target.nodes):
        for names in (node.path, node.path[-1:]):
            try:
                found = source.find_named(names)
            except UserError:
                continue
            if found is not None:
                shared[index] = [found]
                break
    return shared


def _named(taxonomy: Taxonomy, name: str, whose: str) -> int:
    if (node := taxonomy.find(name)) is None:
        hint = did_you_mean(name, (own.name for own in taxonomy.nodes))
        raise UserError(f"model.method.shared: the {whose}'s taxonomy has no class '{name}'. {hint}")
    return node


def _with_equal_parents(taxonomy: Taxonomy, node: int) -> list[int]:
    """A name finds the deepest of a line of only children that repeat it, and means them all."""
    path = taxonomy.nodes[node].path
    return [i for i, own in enumerate(taxonomy.nodes) if own.path == path[: len(own.path)] and own.name == path[-1]]


def leaves_under(taxonomy: Taxonomy, nodes: Sequence[int]) -> np.ndarray:
    paths = [taxonomy.nodes[node].path for node in nodes]
    return np.array([any(taxonomy.nodes[leaf].path[: len(path)] == path for path in paths) for leaf in taxonomy.leaves])


def expanded_tree(target: Taxonomy, source: Taxonomy, shared: Shared) -> tuple[Taxonomy, np.ndarray]:
    """The source's tree with the target's new classes below their source classes, and its node for each pair of leaves.

    The table is (source leaves + 1, target leaves + 1), with UNLABELLED last. A new class holds only where the
    source gives the class that it refines.
    """
    by_path = {node.path: index for index, node in enumerate(target.nodes)}
    paths = [[source.nodes[leaf].path] * len(target.leaves) for leaf in source.leaves]
    added = []
    for column, leaf in enumerate(target.leaves):
        node = target.nodes[leaf]
        depth = next((end for end in range(len(node.path), 0, -1) if by_path[node.path[:end]] in shared), None)
        if depth is None or depth == len(node.path):
            continue
        for anchor in shared[by_path[node.path[:depth]]]:
            added.append(Entry((*source.nodes[anchor].path, *node.path[depth:]), colour=node.colour))
            for row in np.flatnonzero(leaves_under(source, [anchor])):
                paths[row][column] = added[-1].path
    tree = Taxonomy([*(Entry(node.path, node.code, node.colour) for node in source.nodes), *added])
    nodes = {node.path: index for index, node in enumerate(tree.nodes)}
    table = np.array([[nodes[path] for path in row] for row in paths], dtype=np.int16)
    return tree, np.pad(table, (0, 1), constant_values=UNLABELLED)
