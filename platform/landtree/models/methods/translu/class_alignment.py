"""Matches the classes of a target taxonomy with those of a source taxonomy, and joins the two trees."""

from collections.abc import Mapping, Sequence

import numpy as np

from landtree.errors import ConfigError, UserError, did_you_mean
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.entries import Entry

SharedNodes = dict[int, list[int]]
"""For each node of the target that the source knows, the source's nodes that it stands for."""


def find_shared_nodes(target: Taxonomy, source: Taxonomy, names: Mapping[str, Sequence[str]] | None) -> SharedNodes:
    """Resolves the class names of the option `shared`. Without those, it matches classes of equal name."""
    if names is None:
        return _match_by_name(target, source)
    shared = {}
    for target_name, source_names in names.items():
        target_node = _require_node(target, target_name, "job")
        source_nodes = [_require_node(source, name, "source") for name in source_names]
        for node in _with_namesake_ancestors(target, target_node):
            shared[node] = source_nodes
    return shared


def _match_by_name(target: Taxonomy, source: Taxonomy) -> SharedNodes:
    shared = {}
    for index, node in enumerate(target.nodes):
        match = _find_unambiguous(source, node.path)
        if match is None:
            match = _find_unambiguous(source, node.path[-1:])
        if match is not None:
            shared[index] = [match]
    return shared


def _find_unambiguous(taxonomy: Taxonomy, path: tuple[str, ...]) -> int | None:
    try:
        return taxonomy.find_named(path)
    except UserError:  # It could mean more than one class.
        return None


def _require_node(taxonomy: Taxonomy, name: str, owner: str) -> int:
    index = taxonomy.find(name)
    if index is None:
        hint = did_you_mean(name, (node.name for node in taxonomy.nodes))
        raise ConfigError(f"model.method.shared: the {owner}'s taxonomy has no class '{name}'. {hint}")
    return index


def _with_namesake_ancestors(taxonomy: Taxonomy, index: int) -> list[int]:
    """Lists a node and its ancestors of the same name. A name finds only the deepest of those, but means them all."""
    path = taxonomy.nodes[index].path
    return [
        other for other, node in enumerate(taxonomy.nodes) if node.name == path[-1] and _starts_with(path, node.path)
    ]


def _starts_with(path: tuple[str, ...], prefix: tuple[str, ...]) -> bool:
    return path[: len(prefix)] == prefix


def leaves_under(taxonomy: Taxonomy, nodes: Sequence[int]) -> np.ndarray:
    """Marks the leaves that lie under any of these nodes."""
    prefixes = [taxonomy.nodes[node].path for node in nodes]
    leaf_paths = [taxonomy.nodes[leaf].path for leaf in taxonomy.leaves]
    return np.array([any(_starts_with(path, prefix) for prefix in prefixes) for path in leaf_paths])


def expanded_tree(target: Taxonomy, source: Taxonomy, shared: SharedNodes) -> tuple[Taxonomy, np.ndarray]:
    """Adds the target's new classes to the source's tree, below the source's classes that they refine.

    Returns:
        The joined taxonomy, and a table (source leaves + 1, target leaves + 1) of its node for each pair of
        predictions, with UNLABELLED in the last row and column. A new class holds only where the source predicts the
        class that it refines.
    """
    shared_by_path = {target.nodes[node].path: source_nodes for node, source_nodes in shared.items()}
    entries = [Entry(node.path, node.code, node.colour) for node in source.nodes]
    path_table = [[source.nodes[leaf].path] * len(target.leaves) for leaf in source.leaves]
    for column, leaf in enumerate(target.leaves):
        node = target.nodes[leaf]
        shared_depth = max((len(path) for path in shared_by_path if _starts_with(node.path, path)), default=0)
        if shared_depth in (0, len(node.path)):  # It refines no class of the source, or is one.
            continue
        for refined in shared_by_path[node.path[:shared_depth]]:
            new_path = source.nodes[refined].path + node.path[shared_depth:]
            entries.append(Entry(new_path, colour=node.colour))
            for row in np.flatnonzero(leaves_under(source, [refined])):
                path_table[row][column] = new_path

    joined = Taxonomy(entries)
    node_by_path = {node.path: index for index, node in enumerate(joined.nodes)}
    table = np.array([[node_by_path[path] for path in row] for row in path_table], dtype=np.int16)
    return joined, np.pad(table, (0, 1), constant_values=UNLABELLED)
