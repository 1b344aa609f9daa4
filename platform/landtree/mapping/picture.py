"""A picture of maps beside their labels."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from landtree.runtime.files import written_whole
from landtree.taxonomy.legend import Legend


def draw_maps(
    path: Path, legend: Legend, labels: np.ndarray, maps: Sequence[np.ndarray], titles: Sequence[str], credit: str
) -> None:
    """`labels` holds nodes, and `maps` class codes per level. Labels are drawn above, maps below."""
    taxonomy = legend.taxonomy
    figure = Figure(figsize=(3.6 * taxonomy.depth, 9), layout="constrained")
    panels = figure.subplots(3, taxonomy.depth, squeeze=False, height_ratios=[3, 3, 1.6])
    for level, (nodes, predicted) in enumerate(zip(taxonomy.levels, maps, strict=True)):
        true = legend.encode(level, taxonomy.classes_of_label[labels, level])
        for row, (codes, title) in enumerate([(true, f"Labels, level {level + 1}"), (predicted, titles[level])]):
            picture = np.full((*codes.shape, 3), 255, dtype=np.uint8)
            for node in nodes:
                picture[codes == legend.codes[node]] = legend.colours[node]
            panels[row, level].imshow(picture, interpolation="nearest")
            panels[row, level].set(title=title, xticks=[], yticks=[])
        patches = [
            Patch(color="#" + bytes(legend.colours[node]).hex(), label=taxonomy.nodes[node].name) for node in nodes
        ]
        panels[2, level].axis("off")
        panels[2, level].legend(
            handles=patches, loc="upper center", ncols=1 + len(nodes) // 9, frameon=False, fontsize=8
        )
    figure.supxlabel(credit, fontsize=8)
    with written_whole(path) as partial:
        figure.savefig(partial, format="png", dpi=90)
