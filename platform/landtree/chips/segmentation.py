"""Planning and cutting chips with a label per pixel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import coo_array

from landtree.chips import ground
from landtree.chips.inventory import Inventory
from landtree.chips.plan import Chip, Images, Mapper, Plan, must_read
from landtree.chips.splits import NO_SPLIT, SPLITS, TRAIN, assign_blocks, by_dominant_class
from landtree.chips.windows import REGION_PIXELS, chip_count, default_chip, grouped, region_pixels, regions, tiles
from landtree.config.data import Data
from landtree.errors import UserError, listing
from landtree.imagery.footprints import describe, extent_of
from landtree.imagery.grid import Grid, Window
from landtree.imagery.labels import LabelFile, LabelRaster, LabelValues, open_labels, read_labels
from landtree.imagery.pairing import pair_labels
from landtree.imagery.polygons import PolygonLayer
from landtree.imagery.scene import Scene
from landtree.runtime import progress
from landtree.taxonomy import UNLABELLED, Taxonomy

_FEWEST_BLOCKS = 12
_PLENTY_OF_BLOCKS = 200


@dataclass(frozen=True)
class Context:
    meaning: LabelValues
    areas: ground.Areas
    chip: int
    stride: int
    pixels: str
    cell_splits: np.ndarray


@dataclass(frozen=True)
class Region:
    number: int
    scene: Scene
    positions: Sequence[int]
    labels: Sequence[LabelFile]
    owners: Sequence[ground.Cells]
    given: int
    window: Window

    @property
    def nbytes(self) -> int:
        return self.window.height * self.window.width * (len(self.positions) * np.dtype(self.scene.dtype).itemsize + 3)

    def survey(self, context: Context) -> np.ndarray:
        """Rows of (place, node, labelled pixels with data). Places are cells, and given splits s as −1 − s."""
        nodes = read_labels(self.labels, self.scene.grid, self.window, context.meaning)
        counted = nodes != UNLABELLED
        if counted.any() and must_read(self.scene, context.pixels):
            counted &= self.scene.read_stored(self.positions, self.window)[1].all(0)
        if not counted.any():
            return np.empty((0, 3), dtype=np.int64)
        given, cells = self._ground(self.window, context)
        counted &= given != NO_SPLIT
        places = np.where(given == TRAIN, cells, -1 - given)[counted] + len(SPLITS)
        size = len(context.meaning.taxonomy.nodes)
        keys, pixels = np.unique(places * size + nodes[counted], return_counts=True)
        return np.column_stack([keys // size - len(SPLITS), keys % size, pixels])

    def chips(self, context: Context) -> Iterator[Chip]:
        """A chip for each split that has labels in a window. A training chip shows no other split's pixels."""
        side, grid = context.chip, self.scene.grid
        top, left, height, width = self.window
        overhang = side - context.stride
        area = Window(top, left, height + overhang, width + overhang).clipped(grid.height, grid.width)
        nodes = read_labels(self.labels, grid, area, context.meaning)
        values, valid = self.scene.read_stored(self.positions, area)
        valid = np.logical_and.reduce(valid)
        given, cells = self._ground(area, context)
        splits = np.where(given == TRAIN, context.cell_splits[cells], given)
        units = self.scene.units(self.positions)
        for start in tiles(self.window, context.stride, context.stride):
            window = Window(start.top, start.left, side, side).clipped(grid.height, grid.width)
            here = window.within(area)
            labelled = (nodes[here] != UNLABELLED) & valid[here]
            on_lattice = window.top % side == 0 and window.left % side == 0
            for split in range(len(SPLITS)) if on_lattice else [TRAIN]:
                own = splits[here] == split
                if (own & labelled).any():
                    shown = valid[here] & own if split == TRAIN else valid[here]
                    yield Chip(
                        split,
                        _filled(values[:, here[0], here[1]], shown, side, 0),
                        _filled(shown, shown, side, False),
                        _filled(nodes[here], own & labelled, side, UNLABELLED),
                        units,
                        (self.number, window.top, window.left),
                        counted=on_lattice,
                    )

    def _ground(self, window: Window, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's given split, which is TRAIN where the blocks decide, and its cell."""
        if self.given != TRAIN:
            return np.full(window.shape, self.given, dtype=np.int8), np.zeros(window.shape, dtype=np.int64)
        part = self.scene.grid.part(window)
        return ground.area_splits(part, context.areas), ground.cell_numbers(part, self.owners)


def _filled(values: np.ndarray, keep: np.ndarray, side: int, fill: int) -> np.ndarray:
    chip = np.full((*values.shape[:-2], side, side), fill, dtype=values.dtype)
    np.copyto(chip[..., : keep.shape[0], : keep.shape[1]], values, where=True if keep.all() else keep)
    return chip


def _survey(context: Context, group: Sequence[Region]) -> list[np.ndarray]:
    return [region.survey(context) for region in group]


def plan_segmentation(
    data: Data, taxonomy: Taxonomy, inventory: Inventory, images: Images, mapper: Mapper, pixels: str
) -> Plan:
    assert data.labels is not None
    scenes, labels = images.scenes, data.labels
    files = [open_labels(path, labels.layer, labels.field, labels.crs) for path in inventory.label_files]
    paired = pair_labels(scenes, files, labels.pair)
    areas = {
        split: [PolygonLayer.open(path, crs=labels.crs) for path in paths] for split, paths in inventory.areas.items()
    }
    chip = data.chip or default_chip([scene.grid for scene in scenes])
    pool = [number for number, scene in enumerate(scenes) if inventory.given[scene.path] == TRAIN]
    grids = [scenes[number].grid for number in pool]
    by_class = data.split.by == "dominant-class"
    side = chip if by_class else data.split.block or _cell_side(grids, chip)
    cells = ground.lay_cells(grids, side)
    owners = dict(zip(pool, ground.owners_of(cells), strict=True))
    stride = data.stride or chip
    per_region = region_pixels((len(images.bands) * np.dtype(images.dtype).itemsize + 3) * (chip // stride) ** 2)
    all_regions = [
        Region(
            number, scene, images.positions[number], own, owners.get(number, ()), inventory.given[scene.path], window
        )
        for number, (scene, own) in enumerate(zip(scenes, paired, strict=True))
        for window in (regions(scene.grid, chip, per_region, scene.block) if own else [])
    ]

    context = Context(LabelValues(taxonomy, labels.ignore, labels.values), areas, chip, stride, pixels, np.empty(0))
    groups = grouped(all_regions, lambda region: region.window.height * region.window.width, REGION_PIXELS)
    tallies: list[np.ndarray] = []
    for of_group in mapper(partial(_survey, context), groups):
        tallies += of_group
        progress.show("Reading labels", len(tallies), len(all_regions))
    labelled = [region for region, tally in zip(all_regions, tallies, strict=True) if len(tally)]
    if not labelled:
        raise UserError(_why_unlabelled(scenes, files, labels.pair, any(paired)))

    places, nodes, amounts = np.concatenate(tallies).T
    drawn = places >= 0
    factor, blocks = _blocks(cells, places[drawn], merge=not by_class and not data.split.block and side == chip)
    cell_splits = np.full(max(1, len(blocks)), TRAIN, dtype=np.int8)
    if drawn.any():
        used, rows = np.unique(blocks[places[drawn]], return_inverse=True)
        table = coo_array((amounts[drawn], (rows, nodes[drawn])), shape=(len(used), len(taxonomy.nodes))).tocsr()
        if by_class:
            cell_splits[used] = by_dominant_class(table, data.split.per_class, data.split.seed)
        else:
            cell_splits[used] = assign_blocks(table, inventory.shares, data.split.seed)
        cell_splits = cell_splits[blocks]
    counts = np.zeros((len(SPLITS), len(taxonomy.nodes)), dtype=np.int64)
    np.add.at(counts, (np.where(drawn, cell_splits[places.clip(0)], -1 - places), nodes), amounts)
    warnings = _warnings(scenes, {region.number for region in labelled}, files, taxonomy)
    return Plan(images, chip, counts, labelled, replace(context, cell_splits=cell_splits), side * factor, warnings)


def _cell_side(grids: Sequence[Grid], chip: int) -> int:
    """A chip, or less if the ground is too small to be divided by chips."""
    distinct = [*{grid for grid in grids if grid.placed}, *(grid for grid in grids if not grid.placed)]
    side = chip
    while side >= 8 and chip_count(distinct, side) < _FEWEST_BLOCKS:
        side //= 2
    return side


def _blocks(cells: Sequence[ground.Cells], labelled: np.ndarray, merge: bool) -> tuple[int, np.ndarray]:
    """The cells to a block's side, and each cell's block. Larger blocks keep the splits further apart."""
    for factor in (4, 2, 1) if merge else (1,):
        blocks = np.concatenate([np.empty(0, dtype=int), *(own.merged(factor) for own in cells)])
        if len(np.unique(blocks[labelled])) >= _PLENTY_OF_BLOCKS:
            break
    return factor, blocks


def _why_unlabelled(scenes: Sequence[Scene], files: Sequence[LabelFile], pair: str, any_paired: bool) -> str:
    scene, file = scenes[0], files[0]
    if any_paired:
        return (
            f"No pixel of {scene.path} or any other image has both a label and data. The labels miss the "
            "images, lie where they have no data, or hold only ignored values and nodata."
        )
    if pair == "name" or not (scene.grid.placed and file.extent):
        return (
            f"No label file pairs with an image. Files such as {scene.path} and {file.path} need the same "
            "name, or georeferencing on both and data.labels.pair left out."
        )
    return (
        f"The labels do not overlap the images: {file.path} covers {describe(file.extent)}, and {scene.path} "
        f"covers {describe(extent_of(scene.grid))}. Check the files and their CRSs."
    )


def _warnings(scenes: Sequence[Scene], labelled: set[int], files: Sequence[LabelFile], taxonomy: Taxonomy) -> list[str]:
    warnings = []
    if bare := [scene.name for number, scene in enumerate(scenes) if number not in labelled]:
        warnings.append(
            f"{len(bare)} of {len(scenes)} images have no labelled pixel and are not used: {listing(bare)}."
        )
    for file in files:
        if isinstance(file, LabelRaster) and file.nodata is not None and taxonomy.find(file.nodata) is not None:
            warnings.append(
                f"The nodata of {file.path}, {file.nodata:g}, is also a class code. It counts as unlabelled."
            )
            break
    return warnings
