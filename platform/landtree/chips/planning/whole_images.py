"""Planning and cutting chips that are whole images, labelled by their folders or by a table."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from landtree.chips.base import Chip, ChipPlan, Mapper, OpenedImages, must_read
from landtree.chips.planning.inventory import SPLIT_FOLDERS, Inventory, folders_of
from landtree.chips.planning.label_table import Stated
from landtree.chips.splits.assign import NO_SPLIT, SPLITS, TRAIN, stratify
from landtree.chips.splits.spatial_blocks import area_splits
from landtree.chips.tiling import group_by_size
from landtree.config.data import DataConfig
from landtree.config.job import Job
from landtree.errors import UserError, did_you_mean
from landtree.imagery.geo.grid import Window
from landtree.imagery.labels.readers import merge_labels
from landtree.imagery.labels.vector import PolygonLayer
from landtree.imagery.scenes.base import Scene
from landtree.storage.paths import Location
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.sets import deepest_nodes, label_sets
from landtree.utils import progress
from landtree.utils.resize import resize

_LARGEST_DEFAULT_CHIP = 256
_IMAGES_PER_TASK = 500


@dataclass(frozen=True)
class Picture:
    number: int
    scene: Scene
    positions: Sequence[int]
    label: np.ndarray
    split: int
    side: int

    @property
    def nbytes(self) -> int:
        # Opening a file costs as much as reading this many bytes.
        return 2**16 + self.side**2 * len(self.positions) * np.dtype(self.scene.dtype).itemsize

    def chips(self, context: None) -> Iterator[Chip]:
        values, valid = self.scene.read_stored(self.positions, self.scene.grid.whole)
        values, valid = resize(values, np.logical_and.reduce(valid), self.side)
        units, origin = self.scene.scale_offset(self.positions), (self.number, 0, 0)
        yield Chip(self.split, np.where(valid, values, 0), valid, self.label, units, origin, self.number)


def folder_labels(data: DataConfig, taxonomy: Taxonomy, inventory: Inventory) -> Stated:
    """Each image's node, from the folders that it lies in. Images in ignored folders are left out."""
    ignored = {str(value) for value in data.labels.ignore} if data.labels else set()
    by_folder: dict[Location, int] = {}
    nodes = {}
    for source in inventory.images:
        image, folders = source.path, folders_of(source.path, source.root)
        if ignored.isdisjoint(folders):
            if image.parent not in by_folder:
                by_folder[image.parent] = _folder_node(image.parent, folders, taxonomy)
            nodes[image] = [by_folder[image.parent]]
    if not nodes:
        raise UserError("data.labels.ignore leaves no image.")
    return nodes


def _folder_node(folder: Location, names: list[str], taxonomy: Taxonomy) -> int:
    """The longest run of innermost folders that ends a class's path, so `forest/mixed` is told from `crops/mixed`."""
    while len(names) > 1 and names[-1].casefold() in SPLIT_FOLDERS and taxonomy.find(names[-1]) is None:
        names = names[:-1]
    for start in range(len(names) - 1):
        if (node := taxonomy.find_named(names[start:])) is not None:
            return node
    if (node := taxonomy.find(names[-1])) is not None:
        return node
    raise UserError(
        f"The folder {folder} names no class of the taxonomy. "
        f"{did_you_mean(names[-1], (node.name for node in taxonomy.nodes))} "
        "To leave it out, list it in data.labels.ignore."
    )


def _without_data(images: Sequence[tuple[int, Scene, Sequence[int]]]) -> list[int]:
    return [number for number, scene, bands in images if not scene.read_stored(bands, scene.grid.whole)[1].all(0).any()]


def plan_scenes(
    job: Job,
    taxonomy: Taxonomy,
    inventory: Inventory,
    images: OpenedImages,
    labels: Stated,
    mapper: Mapper,
    pixels: str,
) -> ChipPlan:
    data, scenes, several = job.data, images.scenes, job.task == "multilabel"
    stated, conflicts = [labels[scene.path] for scene in scenes], 0
    if not several:
        verdicts = [merge_labels(taxonomy, list(np.array(own)[:, None])) for own in stated]
        stated, conflicts = [node.tolist() for node, _ in verdicts], sum(int(own[0]) for _, own in verdicts)
    # Images are dealt out by their rarest class, so that each split gets it.
    frequency = Counter(node for own in stated for node in own)
    nodes = np.array([min(own, key=frequency.__getitem__) for own in stated])
    splits = np.array([inventory.given[scene.path] for scene in scenes], dtype=np.int8)
    splits[nodes == UNLABELLED] = NO_SPLIT
    areas = {split: [PolygonLayer.open(path) for path in paths] for split, paths in inventory.areas.items()}
    for number, scene in enumerate(scenes):
        if areas and splits[number] == TRAIN:
            if not scene.grid.is_georeferenced:
                raise UserError(f"{scene.path} is not georeferenced, so it cannot be split by area.")
            centre = Window(scene.grid.height // 2, scene.grid.width // 2, 1, 1)
            splits[number] = area_splits(scene.grid.part(centre), areas).item()
    to_read = [
        (number, scene, images.positions[number]) for number, scene in enumerate(scenes) if must_read(scene, pixels)
    ]
    groups, empty = group_by_size(to_read, lambda _: 1, _IMAGES_PER_TASK), []
    for done, of_group in enumerate(mapper(_without_data, groups), 1):
        progress.show("Reading images", done, len(groups))
        empty += of_group
    splits[empty] = NO_SPLIT
    drawn = splits == TRAIN
    splits[drawn] = stratify(nodes[drawn], inventory.shares, data.split.seed)
    used = np.flatnonzero(splits != NO_SPLIT)
    counts = np.zeros((len(SPLITS), len(taxonomy.nodes)), dtype=np.int64)
    usual = Counter(max(scene.grid.height, scene.grid.width) for scene in scenes).most_common(1)[0][0]
    chip = data.chip or min(usual, _LARGEST_DEFAULT_CHIP)
    pictures = []
    for number, split in zip(used.tolist(), splits[used].tolist(), strict=True):
        label = np.array(nodes[number], dtype=np.int16)
        if several:
            label = label_sets(taxonomy, np.isin(np.arange(len(taxonomy.nodes)), stated[number])[None])[0]
        counts[split, deepest_nodes(taxonomy, label[None])[0] if several else label] += 1
        pictures.append(Picture(number, scenes[number], images.positions[number], label, split, chip))
    warnings = [f"{len(empty)} images have no data at all and are not used."] if empty else []
    if bare := len(inventory.images) - len(labels) if inventory.labels else 0:
        warnings.append(f"{bare} images have no label in the table and are not used.")
    return ChipPlan(images, chip, counts, pictures, warnings=warnings, conflicts=conflicts)
