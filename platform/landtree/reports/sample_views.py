"""A run's test samples beside their labels and predictions, from the arrays that training stored."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from landtree.reports.charts import Picture, encode_png
from landtree.tasks import Task
from landtree.taxonomy import Taxonomy
from landtree.taxonomy.entries import ClassPath, format_colour
from landtree.taxonomy.legend import Legend
from landtree.taxonomy.sets import deepest_nodes
from landtree.utils.formatting import class_labels

_WHITE = (255, 255, 255)


class LegendEntry(NamedTuple):
    label: str
    colour: str


@dataclass(frozen=True)
class SceneView:
    """A chip that has one answer. Several classes are written as a path of one name, which lists them."""

    uri: str
    label: ClassPath
    prediction: ClassPath

    @property
    def is_right(self) -> bool:
        """A label that stops at a coarse class accepts any leaf below it."""
        return self.prediction[: len(self.label)] == self.label


@dataclass(frozen=True)
class SamplesView:
    """It has either maps with a legend for each level, or scenes."""

    maps: list[list[Picture]] = field(default_factory=list)
    legends: list[list[LegendEntry]] = field(default_factory=list)
    scenes: list[SceneView] = field(default_factory=list)


class _Sample(NamedTuple):
    """One area of a map, or a batch of scenes."""

    picture: np.ndarray
    labels: np.ndarray
    """Nodes of the taxonomy. With several labels a chip, a flag for each node."""
    classes: np.ndarray
    """The predicted class of each level, on the last axis. With several labels a chip, a flag for each leaf."""


def build_samples_view(arrays: Mapping[str, np.ndarray], taxonomy: Taxonomy, task: Task) -> SamplesView:
    samples = list(_read_samples(arrays))
    if task.dense:
        return _view_maps(samples, taxonomy)
    describe = partial(_SCENE_DESCRIBERS[task.label], taxonomy)
    scenes = []
    for sample in samples:
        for picture, label, classes in zip(sample.picture, sample.labels, sample.classes, strict=True):
            scenes.append(SceneView(encode_png(picture), *describe(label, classes)))
    return SamplesView(scenes=scenes)


def _read_samples(arrays: Mapping[str, np.ndarray]) -> Iterator[_Sample]:
    for index in range(sum(name.startswith("picture-") for name in arrays)):
        yield _Sample(arrays[f"picture-{index}"], arrays[f"labels-{index}"], arrays[f"classes-{index}"])


def _view_maps(samples: list[_Sample], taxonomy: Taxonomy) -> SamplesView:
    colours = Legend(taxonomy).colours
    maps = []
    shown_nodes: list[set[int]] = [set() for _ in taxonomy.levels]
    for sample in samples:
        panels = [Picture("Image", encode_png(sample.picture))]
        for level, nodes in enumerate(taxonomy.levels):
            # An unlabelled pixel has the class -1, and so takes the last colour.
            palette = np.array([*(colours[node] for node in nodes), _WHITE], dtype=np.uint8)
            planes = {"Labels": taxonomy.classes_of_label[sample.labels, level], "Map": sample.classes[..., level]}
            for name, classes in planes.items():
                panels.append(Picture(f"{name}, level {level + 1}", encode_png(palette[classes])))
                shown_nodes[level] |= {nodes[index] for index in np.unique(classes) if index >= 0}
        maps.append(panels)

    legends = []
    for level_nodes in map(sorted, shown_nodes):
        labels = class_labels([taxonomy.nodes[node].path for node in level_nodes])
        entries = zip(labels, level_nodes, strict=True)
        legends.append([LegendEntry(label, format_colour(colours[node])) for label, node in entries])
    return SamplesView(maps, legends)


def _describe_single_label(taxonomy: Taxonomy, label: np.ndarray, classes: np.ndarray) -> tuple[ClassPath, ClassPath]:
    """Returns the paths of the label and of the predicted leaf."""
    predicted_leaf = taxonomy.leaves[classes[-1]]
    return taxonomy.nodes[int(label)].path, taxonomy.nodes[predicted_leaf].path


def _describe_multilabel(taxonomy: Taxonomy, label: np.ndarray, classes: np.ndarray) -> tuple[ClassPath, ClassPath]:
    """Returns the names of the labels and of the predicted leaves, each joined into one."""

    def join_names(nodes: np.ndarray) -> ClassPath:
        return ("; ".join(taxonomy.nodes[node].name for node in nodes) or "nothing",)

    labelled_nodes = np.flatnonzero(deepest_nodes(taxonomy, label[None]))
    predicted_leaves = np.compress(classes > 0, taxonomy.leaves)
    return join_names(labelled_nodes), join_names(predicted_leaves)


_SCENE_DESCRIBERS: dict[str, Callable[[Taxonomy, np.ndarray, np.ndarray], tuple[ClassPath, ClassPath]]] = {
    "single": _describe_single_label,
    "multiple": _describe_multilabel,
}
