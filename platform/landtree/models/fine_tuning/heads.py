"""Carrying the rows of a method's linear heads over to another class tree, or to another method."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from landtree.models.methods.base import Method
from landtree.models.network import Network
from landtree.taxonomy import Taxonomy
from landtree.taxonomy.nodes import Node, normalise_name


class _Head(NamedTuple):
    name: str
    layer: nn.Linear
    nodes: list[int]
    """The class of each row."""


def inherited_head_rows(network: Network, parent: Network) -> dict[str, Tensor]:
    """Returns the weights of the network's heads: the parent's row for each class that it has, and NaN for the rest."""
    parent_nodes = match_classes(network.method.taxonomy, parent.method.taxonomy)
    is_same_method = network.architecture.method.name == parent.architecture.method.name
    weights = {}
    for head in _find_heads(network.method):
        width = head.layer.in_features
        if not is_same_method and width != network.trunk.width:
            continue  # It reads hidden layers that the parent lacks.
        candidates = [other for other in _find_heads(parent.method) if other.layer.in_features == width]
        # A class may have a row in several heads. Prefer the head of the same name, and then the finest.
        candidates = sorted(candidates, key=lambda other: (other.name != head.name, -len(other.nodes)))
        for name, values in _gather_rows(head, candidates, parent_nodes).items():
            weights[f"method.{head.name}.{name}"] = values
    return weights


def match_classes(taxonomy: Taxonomy, parent: Taxonomy) -> list[int | None]:
    """Finds each node among the parent's: by its path, or else by its name if one class alone in each tree has that."""
    paths = [_normalise_path(node) for node in taxonomy.nodes]
    parent_paths = [_normalise_path(node) for node in parent.nodes]
    # A class that stayed in its place is not also the one that moved.
    new_names = [path[-1] for path in paths if path not in parent_paths]
    lost_paths = [path for path in parent_paths if path not in paths]

    matches: list[int | None] = []
    for path in paths:
        namesakes = [lost for lost in lost_paths if lost[-1] == path[-1]]
        if path in parent_paths:
            matches.append(parent_paths.index(path))
        elif len(namesakes) == 1 and new_names.count(path[-1]) == 1:
            matches.append(parent_paths.index(namesakes[0]))
        else:
            matches.append(None)
    return matches


def _normalise_path(node: Node) -> tuple[str, ...]:
    return tuple(normalise_name(name) for name in node.path)


def _gather_rows(head: _Head, candidates: list[_Head], parent_nodes: list[int | None]) -> dict[str, Tensor]:
    tensors = {name: torch.full_like(tensor, torch.nan) for name, tensor in head.layer.state_dict().items()}
    for row, node in enumerate(head.nodes):
        parent_node = parent_nodes[node]
        origin = next((other for other in candidates if parent_node in other.nodes), None)
        if parent_node is None or origin is None:
            continue
        for name, values in origin.layer.state_dict().items():
            if name in tensors:
                tensors[name][row] = values[origin.nodes.index(parent_node)]
    return tensors


def _find_heads(method: Method) -> Iterator[_Head]:
    """Finds the linear layers that have a row for each class of a level, by the names that methods give them."""
    levels = method.taxonomy.levels
    finest = len(levels) - 1
    level_by_name = {"coarse_head": finest - 1, "fine_head": finest, "head": finest}
    level_by_name |= {f"heads.{level}": level for level in range(len(levels))}
    level_by_name[f"heads.{len(levels)}"] = finest  # HRN has a second head for the leaves.
    for name, layer in method.named_modules():
        if name not in level_by_name or not isinstance(layer, nn.Linear):
            continue
        nodes = [int(node) for node in levels[level_by_name[name]]]
        if layer.out_features == len(nodes):
            yield _Head(name, layer, nodes)
