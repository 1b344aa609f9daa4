"""The class tree, and the index tables that derive from it."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from landtree.errors import UserError, format_list
from landtree.taxonomy.entries import ClassPath, Code, Colour, Entry, colour_text, parse_code, path_text
from landtree.taxonomy.files import read_entries

UNLABELLED = -1
MOST_NODES = 10_000
MOST_LEVELS = 32
_NO_CLASS = "(unlabelled)"


@dataclass(frozen=True)
class Node:
    path: ClassPath
    codes: tuple[Code, ...] = ()
    colours: tuple[Colour, ...] = ()
    """Several codes or colours merge that many classes of the label files. Maps take the first."""

    @property
    def colour(self) -> Colour | None:
        return self.colours[0] if self.colours else None

    @property
    def name(self) -> str:
        return self.path[-1]

    @property
    def code(self) -> Code | None:
        return self.codes[0] if self.codes else None


class Taxonomy:
    """A tree of classes. A label is the index of one node, or UNLABELLED.

    Nodes are numbered depth first, in the order of the file. The classes of a level are the nodes of
    that depth together with the leaves above it, so a leaf stands at every level from its own down.
    Levels are numbered from 0 here, and from 1 wherever a user sees them.
    """

    def __init__(self, entries: Iterable[Entry]) -> None:
        grown = _grow(entries)
        self.nodes = tuple(node for node in grown if node.path[0] != _NO_CLASS)
        self.unlabelled = next((node for node in grown if node.path == (_NO_CLASS,)), Node((_NO_CLASS,)))
        """The codes and colours that mean no label."""
        if not self.nodes:
            raise UserError("The taxonomy has no classes.")
        self.depth = max(len(node.path) for node in self.nodes)
        self._by_path = {node.path: index for index, node in enumerate(self.nodes)}
        self._by_code = {code: index for index, node in enumerate(self.nodes) for code in node.codes}
        inner = {node.path[:-1] for node in self.nodes}
        self.leaves = [index for index, node in enumerate(self.nodes) if node.path not in inner]
        self.levels = [
            sorted({self._by_path[self.nodes[leaf].path[:depth]] for leaf in self.leaves})
            for depth in range(1, self.depth + 1)
        ]
        self.sizes = [len(level) for level in self.levels]

    @classmethod
    def load(cls, name_or_file: str | Path) -> "Taxonomy":
        """Reads a built-in legend, or a CSV or YAML file."""
        entries = read_entries(name_or_file)
        if not entries:
            raise UserError(f"The taxonomy {name_or_file} has no classes.")
        return cls(entries)

    @classmethod
    def from_paths(cls, paths: Iterable[Sequence[str]]) -> "Taxonomy":
        """A tree without codes, from each class's names from the top level down."""
        return cls(Entry(tuple(path)) for path in paths)

    @classmethod
    def from_json(cls, nodes: list[dict[str, Any]]) -> "Taxonomy":
        return cls(
            Entry(tuple(node["path"]), code, colour and tuple(colour))
            for node in nodes
            for code, colour in zip_longest(node["codes"] or [None], node["colours"])
        )

    def to_json(self) -> list[dict[str, Any]]:
        unlabelled = [self.unlabelled] if self.unlabelled.codes or self.unlabelled.colours else []
        return [
            {"path": list(node.path), "codes": list(node.codes), "colours": list(map(list, node.colours))}
            for node in (*self.nodes, *unlabelled)
        ]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Taxonomy) and self.nodes == other.nodes

    def __hash__(self) -> int:
        return hash(self.nodes)

    def __repr__(self) -> str:
        return f"Taxonomy({'/'.join(map(str, self.sizes))} classes)"

    @cached_property
    def classes_of_label(self) -> np.ndarray:
        """(nodes + 1, levels): a label's class at each level, or UNLABELLED below where it stops.

        The last row is all UNLABELLED, so that label can index the table too.
        """
        table = np.full((len(self.nodes) + 1, self.depth), UNLABELLED, dtype=np.int64)
        for level, members in enumerate(self.levels):
            position = {self.nodes[node].path: index for index, node in enumerate(members)}
            table[:-1, level] = [position.get(node.path[: level + 1], UNLABELLED) for node in self.nodes]
        return table

    @cached_property
    def parents(self) -> np.ndarray:
        """Each node's parent, or UNLABELLED."""
        return np.array([self._by_path.get(node.path[:-1], UNLABELLED) for node in self.nodes])

    def ancestors(self, level: int, above: int) -> np.ndarray:
        """For each class of `level`, its class at the coarser level `above`."""
        return self.classes_of_label[self.levels[level], above]

    def class_totals(self, label_counts: Sequence[int] | np.ndarray) -> list[np.ndarray]:
        """Counts per node, summed into counts per class of each level."""
        counts = np.asarray(label_counts)
        return [
            np.bincount(classes[classes >= 0], counts[classes >= 0], size).astype(np.int64)
            for classes, size in zip(self.classes_of_label[:-1].T, self.sizes, strict=True)
        ]

    def find(self, value: object) -> int | None:
        """The node that a label value means: a code, a name, or the end of a path such as `forest/mixed`."""
        code = parse_code(value)
        if code is None:
            return None
        if code in self._by_code:
            return self._by_code[code]
        text = str(value).strip() if isinstance(value, str) else str(code)
        return self.find_named([text] if self._ends([text]) else text.split("/"))

    def find_coloured(self, colour: Colour) -> int | None:
        """The node that a colour in a mask means. A coarse class that shares a leaf's colour gives way to it."""
        matches = [index for index, node in enumerate(self.nodes) if colour in node.colours]
        matches = [index for index in matches if index in self.leaves] or matches
        if len({tuple(self._leaves_under(node)) for node in matches}) > 1:
            options = format_list(self.nodes[node].name for node in matches)
            raise UserError(f"The colour {colour_text(colour)} could mean any of: {options}. Give each its own.")
        return max(matches, default=None)

    def find_named(self, names: Sequence[str]) -> int | None:
        """The node whose path ends in `names`. Case, spaces and underscores count only to break a tie."""
        matches = self._ends(names)
        exact = [node for node in matches if self.nodes[node].path[-len(names) :] == tuple(names)]
        matches = exact or matches
        # An only child that repeats its parent's name, as CORINE's Pastures does, is the same class.
        if len({tuple(self._leaves_under(node)) for node in matches}) > 1:
            whole = [node for node in matches if len(self.nodes[node].path) == len(names) > 1]
            if len(whole) == 1:
                return whole[0]
            options = format_list("/".join(self.nodes[node].path) for node in matches)
            raise UserError(f"The label '{'/'.join(names)}' could mean any of: {options}. Use codes, or the path.")
        return max(matches, default=None)

    def _ends(self, names: Sequence[str]) -> list[int]:
        return self._by_ending.get(tuple(map(_loose, names)), [])

    def _leaves_under(self, node: int) -> list[int]:
        path = self.nodes[node].path
        return [leaf for leaf in self.leaves if self.nodes[leaf].path[: len(path)] == path]

    @cached_property
    def _by_ending(self) -> dict[ClassPath, list[int]]:
        endings = defaultdict(list)
        for index, node in enumerate(self.nodes):
            loose = tuple(map(_loose, node.path))
            for start in range(len(loose)):
                endings[loose[start:]].append(index)
        return dict(endings)


def _loose(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").rstrip(".").split())


def _grow(entries: Iterable[Entry]) -> tuple[Node, ...]:
    nodes: dict[ClassPath, Node] = {}
    owners: dict[Code, ClassPath] = {}
    spellings: dict[ClassPath, ClassPath] = {}
    for entry in entries:
        entry = replace(entry, path=tuple(unicodedata.normalize("NFC", name) for name in entry.path))
        if len(entry.path) > MOST_LEVELS:
            raise UserError(f"{entry.origin}: a tree has at most {MOST_LEVELS} levels.")
        for depth in range(1, len(entry.path) + 1):
            path = entry.path[:depth]
            first = spellings.setdefault((*path[:-1], _loose(path[-1])), path)
            # Siblings with codes of their own may differ in case alone, as `a` and `A` do in some legends.
            if first != path and not (path == entry.path and entry.code is not None) and path not in nodes:
                raise UserError(
                    f"{entry.origin}: '{path[-1]}' and '{first[-1]}' look like one class. Spell them alike."
                )
            nodes.setdefault(path, Node(path))
        if len(nodes) > MOST_NODES:
            raise UserError(f"{entry.origin}: a tree has at most {MOST_NODES:,} classes.")
        node = nodes[entry.path]
        if entry.code is not None and entry.code not in node.codes:
            if owners.setdefault(entry.code, entry.path) != entry.path:
                raise UserError(
                    f"{entry.origin}: code {entry.code} is given to both '{path_text(owners[entry.code])}' "
                    f"and '{path_text(entry.path)}'."
                )
            node = replace(node, codes=(*node.codes, entry.code))
        if entry.colour is not None and entry.colour not in node.colours:
            node = replace(node, colours=(*node.colours, entry.colour))
        nodes[entry.path] = node
    order = {path: position for position, path in enumerate(nodes)}
    depth_first = sorted(nodes, key=lambda path: [order[path[: end + 1]] for end in range(len(path))])
    return tuple(nodes[path] for path in depth_first)
