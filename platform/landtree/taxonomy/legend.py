"""What each class looks like on a map: a pixel value and a colour."""

import colorsys
from itertools import count

import numpy as np

from landtree.taxonomy.entries import Colour
from landtree.taxonomy.tree import Taxonomy

_GOLDEN_TURN = 0.381966


class Legend:
    """`codes` and `colours` have an entry per node. A class without a whole-number code gets an unused one."""

    def __init__(self, taxonomy: Taxonomy) -> None:
        self.taxonomy = taxonomy
        taken = {
            code for node in (*taxonomy.nodes, taxonomy.unlabelled) for code in node.codes if isinstance(code, int)
        }
        unused = (code for code in count(1) if code not in taken and code != 255)
        leaves = set(taxonomy.leaves)
        codes = {}
        for index in sorted(range(len(taxonomy.nodes)), key=lambda index: index not in leaves):
            code = taxonomy.nodes[index].code
            codes[index] = code if isinstance(code, int) else next(unused)
        self.codes = [codes[index] for index in range(len(codes))]
        taken = {code for node in taxonomy.nodes for code in node.codes if isinstance(code, int)} | {*self.codes}
        self.dtype = next(
            np.dtype(name)
            for name in ("uint8", "uint16", "int32", "int64")
            if np.iinfo(name).min <= min(taken) and max(taken) < np.iinfo(name).max
        )
        self.nodata = int(np.iinfo(self.dtype).max) if self.dtype.kind == "u" else min(min(taken), 0) - 1
        self.colours = _colours(taxonomy)

    def encode(self, level: int, classes: np.ndarray) -> np.ndarray:
        """Class indices of a level as pixel values, with nodata for UNLABELLED."""
        codes = [self.codes[node] for node in self.taxonomy.levels[level]]
        return np.array([*codes, self.nodata], dtype=self.dtype).take(classes)

    def encode_nodes(self, nodes: np.ndarray) -> np.ndarray:
        return np.array([*self.codes, self.nodata], dtype=self.dtype)[nodes]


def _colours(taxonomy: Taxonomy) -> list[Colour]:
    """A leaf without a colour gets its own hue; a coarse class without one gets its leaves' mean."""
    colours: dict[int, Colour] = {}
    for number, leaf in enumerate(taxonomy.leaves):
        hue = colorsys.hsv_to_rgb(number * _GOLDEN_TURN % 1, 0.65, 0.95 - 0.2 * (number % 3))
        colours[leaf] = taxonomy.nodes[leaf].colour or _whole(np.multiply(hue, 255))
    of_leaves = np.array([colours[leaf] for leaf in taxonomy.leaves])
    for level, nodes in enumerate(taxonomy.levels):
        above = taxonomy.ancestors(taxonomy.depth - 1, level)
        for index, node in enumerate(nodes):
            if node not in colours:
                colours[node] = taxonomy.nodes[node].colour or _whole(of_leaves[above == index].mean(0))
    return [colours[node] for node in range(len(colours))]


def _whole(colour: np.ndarray) -> Colour:
    return round(colour[0]), round(colour[1]), round(colour[2])
