"""Patches of labelled ground, each with all its classes or with that of its centre."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from landtree.chips.base import Chip, ChipPlan, Mapper, OpenedImages, must_read
from landtree.chips.planning.inventory import Inventory
from landtree.chips.planning.segmentation import Context, Region, plan_segmentation
from landtree.chips.splits.assign import NO_SPLIT, SPLITS
from landtree.chips.tiling import REGION_BYTES, group_by_size
from landtree.config.job import Job
from landtree.imagery.geo.grid import Window
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.sets import deepest_nodes, label_sets

PATCH = 3


def _cut(planes: np.ndarray, side: int) -> np.ndarray:
    """(..., H, W) to (patches, ..., side, side), row by row."""
    *lead, height, width = planes.shape
    parts = np.moveaxis(planes.reshape(*lead, height // side, side, width // side, side), (-4, -2), (0, 1))
    return parts.reshape(-1, *lead, side, side)


@dataclass(frozen=True)
class Patches:
    """Whole patches from the image's top left corner. The ragged edge is dropped."""

    region: Region
    area: Window
    several: bool
    background: bool

    @property
    def nbytes(self) -> int:
        return self.region.nbytes

    def counts(self, context: Context) -> np.ndarray:
        region, counts = self.region, np.zeros((len(SPLITS), len(context.taxonomy.nodes)), dtype=np.int64)
        valid = np.ones(self.area.shape, dtype=bool)
        if must_read(region.scene, context.pixels):
            valid = np.logical_and.reduce(region.scene.read_stored(region.positions, self.area)[1])
        _, labels, splits, _, _ = self._label(valid, context)
        rows, nodes = np.nonzero(deepest_nodes(context.taxonomy, labels)) if self.several else (slice(None), labels)
        np.add.at(counts, (splits[rows], nodes), 1)
        return counts

    def chips(self, context: Context) -> Iterator[Chip]:
        region, side = self.region, context.chip
        values, valid = region.scene.read_stored(region.positions, self.area)
        valid = np.logical_and.reduce(valid)
        kept, labels, splits, cells, mixed = self._label(valid, context)
        tops, lefts = np.multiply(np.divmod(kept, self.area.width // side), side) + np.array(self.area[:2])[:, None]
        images, masks = _cut(np.where(valid, values, 0), side)[kept], _cut(valid, side)[kept]
        scales, blocks = region.scene.scale_offset(region.positions), region.block_ids(cells, tops, lefts, context)
        for at, split in enumerate(splits.tolist()):
            origin = region.number, tops[at], lefts[at]
            yield Chip(split, images[at], masks[at], labels[at], scales, origin, blocks[at], mixed[at])

    def _label(self, valid: np.ndarray, context: Context) -> tuple[np.ndarray, ...]:
        """Which patches are kept, and their labels, splits, cells and whether they hold several classes."""
        side, taxonomy = context.chip, context.taxonomy
        nodes = _cut(np.where(valid, self.region.read_labels(self.area, context)[0], UNLABELLED), side)
        nodes, seen = nodes.reshape(len(nodes), -1), _cut(valid, side).reshape(len(nodes), -1)
        middle = slice(side // 2, None, side)
        splits, cells = (own[middle, middle].ravel() for own in self.region.splits(self.area, context))
        labels = nodes[:, side // 2 * (side + 1)]
        kept = np.flatnonzero(((nodes.max(1) if self.several else labels) != UNLABELLED) & (splits != NO_SPLIT))
        nodes, seen, labels = nodes[kept], seen[kept], labels[kept]
        if self.several:
            stated = np.zeros((len(kept), len(taxonomy.nodes) + 1), dtype=bool)
            stated[np.arange(len(kept))[:, None], nodes] = True
            if self.background:
                stated[:, -2] = ((nodes == UNLABELLED) & seen).any(1)
            labels = label_sets(taxonomy, stated[:, :-1])
        mixed = ((nodes != nodes.max(1, keepdims=True)) & seen).any(1)
        return kept, labels, splits[kept], cells[kept], mixed


def _count(context: Context, group: Sequence[Patches]) -> np.ndarray:
    return np.sum([own.counts(context) for own in group], 0)


def plan_patches(
    job: Job, taxonomy: Taxonomy, inventory: Inventory, images: OpenedImages, mapper: Mapper, pixels: str
) -> ChipPlan:
    """The ground is split as for segmentation, so both ways of labelling patches have the same test ground."""
    side, background = job.data.chip or PATCH, bool(job.data.labels and job.data.labels.background)
    plan = plan_segmentation(job.data.model_copy(update={"chip": side}), taxonomy, inventory, images, mapper, pixels)
    regions: Any = plan.readers
    areas = (
        own.window._replace(height=own.window.height // side * side, width=own.window.width // side * side)
        for own in regions
    )
    cutters = [
        Patches(region, area, job.task == "multilabel", background)
        for region, area in zip(regions, areas, strict=True)
        if area.height and area.width
    ]
    groups = group_by_size(cutters, lambda own: own.nbytes, REGION_BYTES)
    counts = sum(mapper(partial(_count, plan.context), groups), np.zeros_like(plan.counts))
    return replace(plan, counts=counts, readers=cutters)
