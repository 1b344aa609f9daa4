"""Planning and cutting chips with a label per pixel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from landtree.chips.base import Chip, ChipPlan, Mapper, OpenedImages, must_read
from landtree.chips.planning.inventory import Inventory
from landtree.chips.splits import spatial_blocks
from landtree.chips.splits.assign import NO_SPLIT, SPLITS, TRAIN, assign_blocks, by_dominant_class
from landtree.chips.tiling import REGION_PIXELS, chip_count, default_chip, group_by_size, region_pixels, regions, tiles
from landtree.config.data import DataConfig
from landtree.errors import UserError, format_list
from landtree.imagery.geo.footprints import format_extent, grid_extent
from landtree.imagery.geo.grid import PixelGrid, Window
from landtree.imagery.labels.pairing import pair_labels
from landtree.imagery.labels.readers import LabelFile, LabelMapping, LabelRaster, merge_labels, open_labels
from landtree.imagery.labels.run_length import run_length_encode
from landtree.imagery.labels.vector import PolygonLayer
from landtree.imagery.scenes.base import Scene
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.utils import progress

_FEWEST_BLOCKS = 12
_PLENTY_OF_BLOCKS = 200
_MOST_CHIPS_AT_ONCE = 20_000
_FEW_BYTES = 2**29


@dataclass(frozen=True)
class Context:
    taxonomy: Taxonomy
    meanings: Sequence[LabelMapping]
    """For each source of labels."""
    areas: spatial_blocks.Areas
    chip: int
    stride: int
    pixels: str
    cell_splits: np.ndarray
    cell_blocks: np.ndarray
    given_blocks: dict[int, spatial_blocks.Cells]
    """By scene, for those of the given validation and test splits."""


@dataclass(frozen=True)
class Region:
    number: int
    scene: Scene
    positions: Sequence[int]
    labels: Sequence[tuple[int, LabelFile]]
    owners: Sequence[spatial_blocks.Cells]
    given: int
    window: Window

    @property
    def nbytes(self) -> int:
        return self.window.height * self.window.width * (len(self.positions) * np.dtype(self.scene.dtype).itemsize + 3)

    def read_labels(self, window: Window, context: Context) -> tuple[np.ndarray, np.ndarray]:
        read = [file.read(self.scene.grid, window, context.meanings[source]) for source, file in self.labels]
        return merge_labels(context.taxonomy, read)

    def survey(self, context: Context) -> tuple[np.ndarray, int]:
        """Rows of (place, node, labelled pixels with data), and conflicts. Places are cells, or −1 − a given split."""
        nodes, conflicts = self.read_labels(self.window, context)
        counted = nodes != UNLABELLED
        if counted.any() and must_read(self.scene, context.pixels):
            counted &= self.scene.read_stored(self.positions, self.window)[1].all(0)
        if not counted.any():
            return np.empty((0, 3), dtype=np.int64), int(conflicts.sum())
        (nodes, counted, given, cells), lengths = run_length_encode(nodes, counted, *self._ground(self.window, context))
        counted &= given != NO_SPLIT
        places = np.where(given == TRAIN, cells, -1 - given)[counted].astype(np.int64) + len(SPLITS)
        size = len(context.taxonomy.nodes)
        keys, pixels = _sums(places * size + nodes[counted], lengths[counted])
        return np.column_stack([keys // size - len(SPLITS), keys % size, pixels]), int(conflicts.sum())

    def chips(self, context: Context) -> Iterator[Chip]:
        """A chip for each split that has labels in a window. A training chip shows no other split's pixels."""
        side, grid = context.chip, self.scene.grid
        top, left, height, width = self.window
        overhang = side - context.stride
        area = Window(top, left, height + overhang, width + overhang).clipped(grid.height, grid.width)
        nodes, _ = self.read_labels(area, context)
        values, valid = self.scene.read_stored(self.positions, area)
        valid = np.logical_and.reduce(valid)
        splits, cells = self.splits(area, context)
        units = self.scene.scale_offset(self.positions)
        for start in tiles(self.window, context.stride, context.stride):
            window = Window(start.top, start.left, side, side).clipped(grid.height, grid.width)
            here = window.within(area)
            labelled = (nodes[here] != UNLABELLED) & valid[here]
            on_lattice = window.top % side == 0 and window.left % side == 0
            for split in range(len(SPLITS)) if on_lattice else [TRAIN]:
                own = splits[here] == split
                if (wanted := own & labelled).any():
                    shown = valid[here] & own if split == TRAIN else valid[here]
                    yield Chip(
                        split,
                        _filled(values[:, here[0], here[1]], shown, side, 0),
                        _filled(shown, shown, side, False),
                        _filled(nodes[here], wanted, side, UNLABELLED),
                        units,
                        (self.number, window.top, window.left),
                        int(self.block_ids(cells[here].flat[wanted.argmax()], window.top, window.left, context)),
                        counted=on_lattice,
                    )

    def splits(self, window: Window, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's split and cell."""
        given, cells = self._ground(window, context)
        if self.given == TRAIN:
            drawn = spatial_blocks.cell_numbers(self.scene.grid.part(window), self.owners, context.cell_splits)
            given = np.where(given == TRAIN, drawn, given) if context.areas else drawn
        return given, cells

    def block_ids(self, cells: Any, tops: Any, lefts: Any, context: Context) -> Any:
        """The blocks of the chips at these places. Those of given splits are negative."""
        if self.given == TRAIN:
            return context.cell_blocks[cells]
        blocks = context.given_blocks[self.number]
        return -1 - blocks.first - tops // blocks.side * blocks.shape[1] - lefts // blocks.side

    def _ground(self, window: Window, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's given split, which is TRAIN where the blocks decide, and its cell."""
        if self.given != TRAIN:
            return np.full(window.shape, self.given, dtype=np.int8), np.zeros(window.shape, dtype=np.int32)
        part = self.scene.grid.part(window)
        return spatial_blocks.area_splits(part, context.areas), spatial_blocks.cell_numbers(part, self.owners)


def _sums(keys: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(keys) and np.ptp(keys) < REGION_PIXELS:  # A table is faster than sorting.
        sums = np.bincount(keys - keys.min(), amounts).astype(np.int64)
        return np.flatnonzero(sums) + keys.min(), sums[sums > 0]
    distinct, owners = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(owners, amounts).astype(np.int64)


def _filled(values: np.ndarray, keep: np.ndarray, side: int, fill: int) -> np.ndarray:
    if keep.shape == (side, side) and keep.all():
        return values
    chip = np.full((*values.shape[:-2], side, side), fill, dtype=values.dtype)
    np.copyto(chip[..., : keep.shape[0], : keep.shape[1]], values, where=True if keep.all() else keep)
    return chip


def _survey(context: Context, group: Sequence[Region]) -> list[tuple[np.ndarray, int]]:
    return [region.survey(context) for region in group]


def _tally(regions: Sequence[Region], context: Context, mapper: Mapper) -> tuple[list[np.ndarray], int]:
    groups = group_by_size(regions, lambda region: region.window.height * region.window.width, 4 * REGION_PIXELS)
    tallies, conflicts = list[np.ndarray](), 0
    for of_group in mapper(partial(_survey, context), groups):
        tallies += [tally for tally, _ in of_group]
        conflicts += sum(count for _, count in of_group)
        progress.show("Reading labels", len(tallies), len(regions))
    return tallies, conflicts


def plan_segmentation(
    data: DataConfig, taxonomy: Taxonomy, inventory: Inventory, images: OpenedImages, mapper: Mapper, pixels: str
) -> ChipPlan:
    assert data.labels is not None
    scenes, labels = images.scenes, data.labels
    files: list[LabelFile] = []
    paired: list[list[tuple[int, LabelFile]]] = [[] for _ in scenes]
    for number, (source, paths) in enumerate(inventory.labels):
        files += (opened := [open_labels(path, source.layer, source.field, source.crs) for path in paths])
        of_source = pair_labels(scenes, opened, source.pair)
        if not any(of_source):
            raise UserError(_why_unlabelled(scenes, opened, source.pair, any_paired=False))
        for own, found in zip(paired, of_source, strict=True):
            own += [(number, file) for file in found]
    areas = {
        split: [PolygonLayer.open(path, crs=labels.crs) for path in paths] for split, paths in inventory.areas.items()
    }
    chip = data.chip or default_chip([scene.grid for scene in scenes])
    pool = [number for number, scene in enumerate(scenes) if inventory.given[scene.path] == TRAIN]
    grids = [scenes[number].grid for number in pool]
    by_class = data.split.by == "dominant-class"
    side = chip if by_class else data.split.block or _cell_side(grids, chip)
    cells = spatial_blocks.lay_cells(grids, side)
    owners = dict(zip(pool, spatial_blocks.owners_of(cells), strict=True))
    stride = data.stride or chip
    per_region = region_pixels((len(images.bands) * np.dtype(images.dtype).itemsize + 3) * (chip // stride) ** 2)
    per_region = min(per_region, _MOST_CHIPS_AT_ONCE * stride**2)
    all_regions = [
        Region(
            number, scene, images.positions[number], own, owners.get(number, ()), inventory.given[scene.path], window
        )
        for number, (scene, own) in enumerate(zip(scenes, paired, strict=True))
        for window in (regions(scene.grid, chip, per_region, scene.block) if own else [])
    ]

    meanings = [LabelMapping(taxonomy, own.ignore, own.values, own.classes) for own, _ in inventory.labels]
    context = Context(taxonomy, meanings, areas, chip, stride, pixels, np.empty(0), np.empty(0), {})
    tallies, conflicts = _tally(all_regions, replace(context, pixels="all" if pixels == "all" else "none"), mapper)
    labelled = [region for region, tally in zip(all_regions, tallies, strict=True) if len(tally)]
    # Where that would decode much of the imagery twice, the splits are drawn from the labels alone.
    unsure = sum(region.nbytes for region in labelled if region.scene.may_have_gaps) * (pixels != "all")
    few, counted = unsure <= _FEW_BYTES, tallies
    if exact := bool(unsure) and (pixels == "gaps" or (pixels == "few" and few)):
        counted = _tally(labelled, replace(context, pixels="gaps"), mapper)[0]
        labelled = [region for region, tally in zip(labelled, counted, strict=True) if len(tally)]
        tallies = counted if few else tallies
    if not labelled:
        raise UserError(_why_unlabelled(scenes, files, labels.pair, any_paired=True))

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
    places, nodes, amounts = np.concatenate(counted).T
    np.add.at(counts, (np.where(places >= 0, cell_splits[places.clip(0)], -1 - places), nodes), amounts)
    warnings = _warnings(scenes, {region.number for region in labelled}, files, taxonomy)
    given = {number: scene.grid for number, scene in enumerate(scenes) if number not in owners}
    # Images of the same ground share their blocks.
    laid = (own[-1] for own in spatial_blocks.owners_of(spatial_blocks.lay_cells(list(given.values()), side * factor)))
    given_blocks = dict(zip(given, laid, strict=True))
    context = replace(context, cell_splits=cell_splits, cell_blocks=blocks, given_blocks=given_blocks)
    return ChipPlan(images, chip, counts, labelled, context, side * factor, warnings, exact or not unsure, conflicts)


def _cell_side(grids: Sequence[PixelGrid], chip: int) -> int:
    """A chip, or less if the ground is too small to be divided by chips."""
    distinct = [
        *{grid for grid in grids if grid.is_georeferenced},
        *(grid for grid in grids if not grid.is_georeferenced),
    ]
    side = chip
    while side >= 8 and chip_count(distinct, side) < _FEWEST_BLOCKS:
        side //= 2
    return side


def _blocks(cells: Sequence[spatial_blocks.Cells], labelled: np.ndarray, merge: bool) -> tuple[int, np.ndarray]:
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
    if pair == "name" or not (scene.grid.is_georeferenced and file.extent):
        return (
            f"No label file pairs with an image. Files such as {scene.path} and {file.path} need the same "
            "name, or georeferencing on both and data.labels.pair left out."
        )
    return (
        f"The labels do not overlap the images: {file.path} covers {format_extent(file.extent)}, and {scene.path} "
        f"covers {format_extent(grid_extent(scene.grid))}. Check the files and their CRSs."
    )


def _warnings(scenes: Sequence[Scene], labelled: set[int], files: Sequence[LabelFile], taxonomy: Taxonomy) -> list[str]:
    warnings = []
    if bare := [scene.name for number, scene in enumerate(scenes) if number not in labelled]:
        warnings.append(
            f"{len(bare)} of {len(scenes)} images have no labelled pixel and are not used: {format_list(bare)}."
        )
    for file in files:
        if isinstance(file, LabelRaster) and file.nodata is not None and taxonomy.find(file.nodata) is not None:
            warnings.append(
                f"The nodata of {file.path}, {file.nodata:g}, is also a class code. It counts as unlabelled."
            )
            break
    return warnings
