"""Pictures of maps and of chips, beside their labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from landtree.bands import visible_bands
from landtree.chips.base import Chip, ChipPlan
from landtree.chips.splits.assign import SPLITS
from landtree.storage.files import atomic_write
from landtree.storage.paths import Location
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.entries import colour_text
from landtree.taxonomy.legend import Legend
from landtree.taxonomy.sets import deepest_nodes

_SAMPLES = 6
# A class name with dollar signs is no formula.
_AS_TEXT: Any = {"text.parse_math": False}


@rc_context(_AS_TEXT)
def draw_maps(
    path: Location, legend: Legend, labels: np.ndarray, maps: Sequence[np.ndarray], titles: Sequence[str], credit: str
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
        patches = [Patch(color=colour_text(legend.colours[node]), label=taxonomy.nodes[node].name) for node in nodes]
        panels[2, level].axis("off")
        panels[2, level].legend(
            handles=patches, loc="upper center", ncols=1 + len(nodes) // 9, frameon=False, fontsize=8
        )
    figure.supxlabel(credit, fontsize=8)
    with atomic_write(path) as partial:
        figure.savefig(partial, format="png", dpi=90)


@rc_context(_AS_TEXT)
def draw_chips(path: Location, plan: ChipPlan, taxonomy: Taxonomy) -> None:
    """A few chips as the network will get them. No data is magenta, and unlabelled is white."""
    legend, chips = Legend(taxonomy), _sample_chips(plan)
    bands, labels = visible_bands(plan.images.bands), [_label_plane(chip, plan, taxonomy) for chip in chips]
    pictures = [
        (chip.image[bands] * chip.scale_offset[0, bands, None, None] + chip.scale_offset[1, bands, None, None])
        for chip in chips
    ]
    low, high = np.percentile(
        np.concatenate([own[:, chip.valid] for own, chip in zip(pictures, chips, strict=True)], 1), [1, 99]
    )
    colours = np.array([*legend.colours, (255, 255, 255)], dtype=np.uint8)
    figure = Figure(figsize=(2.1 * _SAMPLES, 6), layout="constrained")
    panels = figure.subplots(2, len(chips), squeeze=False)
    for column, (chip, values) in enumerate(zip(chips, pictures, strict=True)):
        picture = np.moveaxis(((values - low) / max(high - low, 1e-12)).clip(0, 1) ** 0.5, 0, -1)
        picture[~chip.valid] = (1, 0, 1)
        panels[0, column].imshow(picture, interpolation="nearest")
        panels[1, column].imshow(colours[labels[column]], interpolation="nearest")
        panels[0, column].set_title(f"{plan.images.scenes[chip.origin[0]].name[:24]}\n{SPLITS[chip.split]}", fontsize=8)
    for panel in panels.flat:
        panel.set(xticks=[], yticks=[])
    shown = sorted({node for plane in labels for node in np.unique(plane).tolist() if node >= 0})
    patches = [Patch(color=colour_text(legend.colours[node]), label=taxonomy.nodes[node].name[:40]) for node in shown]
    figure.legend(handles=patches, loc="outside lower center", ncols=4, frameon=False, fontsize=8)
    with atomic_write(path) as partial:
        figure.savefig(partial, format="png", dpi=90)


def _label_plane(chip: Chip, plan: ChipPlan, taxonomy: Taxonomy) -> np.ndarray:
    """Several labels are stripes, and an object's covers its mask."""
    if chip.label.ndim == 1:
        nodes = np.flatnonzero(deepest_nodes(taxonomy, chip.label[None]))
        return np.broadcast_to(nodes, (len(nodes), len(nodes)))
    return np.where(chip.image[-1] > 0 if plan.images.added else np.ones_like(chip.valid), chip.label, UNLABELLED)


def _sample_chips(plan: ChipPlan) -> list[Chip]:
    generator, chips = np.random.default_rng(0), []
    chosen = generator.permutation(len(plan.readers))[:_SAMPLES].tolist()
    for number in chosen:
        cut = list(plan.readers[number].chips(plan.context))
        chips += [cut[index] for index in generator.permutation(len(cut))[: -(-_SAMPLES // len(chosen))]]
    return chips[:_SAMPLES]
