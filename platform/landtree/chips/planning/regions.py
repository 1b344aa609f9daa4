"""A region: a window of a scene that is read at once, with its labels and its pixels' splits.

Segmentation chips and patches are both cut from regions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from landtree.chips.planning.label_files import PairedFile
from landtree.chips.splits.assign import TRAIN
from landtree.chips.splits.spatial_blocks import CellGrid, SplitAreas, rasterize_areas, rasterize_cells
from landtree.chips.tiling import pixel_bytes
from landtree.imagery.geo.grid import Window
from landtree.imagery.labels.mapping import LabelMapping
from landtree.imagery.labels.merge import merge_labels
from landtree.imagery.scenes.base import Scene
from landtree.taxonomy import Taxonomy


@dataclass(frozen=True)
class LabelContext:
    """What all regions need in order to read their labels and the splits that the user gave."""

    taxonomy: Taxonomy
    mappings: Sequence[LabelMapping]
    """For each source of labels, what its values mean."""
    areas: SplitAreas


@dataclass(frozen=True)
class RegionContext(LabelContext):
    """What all regions need in order to be cut into chips, once the splits are drawn."""

    chip: int
    stride: int
    cell_splits: np.ndarray
    cell_blocks: np.ndarray
    """The split and the block of each cell."""
    held_out_blocks: dict[int, CellGrid]
    """By scene, the blocks of the scenes that the user gave for validation or the test."""


@dataclass(frozen=True)
class Region:
    scene_number: int
    scene: Scene
    positions: Sequence[int]
    """The indices of the job's bands among the scene's."""
    label_files: Sequence[PairedFile]
    owners: Sequence[CellGrid]
    """The cells that decide its pixels' splits. There are none unless `given_split` is TRAIN."""
    given_split: int
    """VAL or TEST if the user gave the whole scene to that split. TRAIN if splits are drawn from it."""
    window: Window

    @property
    def pixels(self) -> int:
        return self.window.height * self.window.width

    @property
    def nbytes(self) -> int:
        return self.pixels * pixel_bytes(len(self.positions), self.scene.dtype)

    def read_image(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Returns the stored values (bands, H, W), and where all bands have data (H, W)."""
        values, valid = self.scene.read_stored(self.positions, window)
        return values, np.logical_and.reduce(valid)

    def read_labels(self, window: Window, context: LabelContext) -> tuple[np.ndarray, np.ndarray]:
        """Returns each pixel's node, and where the sources of labels conflict."""
        labels = [file.read(self.scene.grid, window, context.mappings[source]) for source, file in self.label_files]
        return merge_labels(context.taxonomy, labels)

    def read_given_splits(self, window: Window, context: LabelContext) -> tuple[np.ndarray, np.ndarray]:
        """Returns each pixel's split as the user gave it, which is TRAIN where the blocks decide, and its cell."""
        if self.given_split != TRAIN:
            return np.full(window.shape, self.given_split, dtype=np.int8), np.zeros(window.shape, dtype=np.int32)
        part = self.scene.grid.part(window)
        return rasterize_areas(part, context.areas), rasterize_cells(part, self.owners)

    def read_splits(self, window: Window, context: RegionContext) -> tuple[np.ndarray, np.ndarray]:
        """Returns each pixel's final split, and its cell."""
        given, cells = self.read_given_splits(window, context)
        if self.given_split != TRAIN:
            return given, cells
        drawn = rasterize_cells(self.scene.grid.part(window), self.owners, context.cell_splits)
        if not context.areas:
            return drawn, cells
        return np.where(given == TRAIN, drawn, given), cells

    def find_blocks(self, cells: Any, tops: Any, lefts: Any, context: RegionContext) -> Any:
        """Returns the block of one chip, or the blocks of arrays of chips. Those of held-out scenes are negative."""
        if self.given_split == TRAIN:
            return context.cell_blocks[cells]
        blocks = context.held_out_blocks[self.scene_number]
        return -1 - blocks.cell_number(tops // blocks.side, lefts // blocks.side)
