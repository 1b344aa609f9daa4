"""Counting the labelled pixels of regions, by node and by cell. The splits are drawn from these counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from landtree.chips.base import Mapper
from landtree.chips.planning.base import NodataScan
from landtree.chips.planning.regions import LabelContext, Region
from landtree.chips.splits.assign import NO_SPLIT, SPLITS, TRAIN
from landtree.chips.tiling import REGION_PIXELS, group_by_size
from landtree.imagery.labels.run_length import run_length_encode
from landtree.taxonomy import UNLABELLED
from landtree.utils import progress

_PIXELS_PER_TASK = 4 * REGION_PIXELS
# Up to this much imagery, it costs little to decode it twice: for the counts, and again for the chips.
_MAX_CHEAP_SCAN_BYTES = 2**29


class PixelCounts(NamedTuple):
    """A table in three columns: so many pixels of this zone are labelled with this node."""

    zones: np.ndarray
    """A cell's number, or −1 − split for pixels that the user gave to the validation or test split."""
    nodes: np.ndarray
    pixels: np.ndarray

    def in_cells(self) -> "PixelCounts":
        """Selects the entries whose zone is a cell, and whose split is still to be drawn."""
        is_cell = self.zones >= 0
        return PixelCounts(self.zones[is_cell], self.nodes[is_cell], self.pixels[is_cell])

    def find_splits(self, cell_splits: np.ndarray) -> np.ndarray:
        """Returns the split of each entry, given that of each cell."""
        return np.where(self.zones >= 0, cell_splits[self.zones.clip(0)], -1 - self.zones)


@dataclass(frozen=True)
class LabelCensus:
    """What counting the labels of all regions has shown."""

    regions: list[Region]
    """Those that have a counted pixel."""
    counts: PixelCounts
    counts_for_splits: PixelCounts
    """What the splits are drawn from. For large data that is the labels alone, even where `counts` is exact."""
    conflicts: int
    exact: bool = True
    """Whether `counts` leaves out the pixels where an image has no data."""


class _RegionCounts(NamedTuple):
    table: np.ndarray
    """(entries, 3): the columns of `PixelCounts`."""
    conflicts: int


def count_labels(regions: Sequence[Region], context: LabelContext, mapper: Mapper, scan: NodataScan) -> LabelCensus:
    """Counts the labelled pixels. Unless `scan` is ALL, only images that prove to have labels are read."""
    if scan is NodataScan.ALL:
        return _take_census(regions, context, mapper, scan)
    labels_only = _take_census(regions, context, mapper, NodataScan.NONE)
    scan_bytes = sum(region.nbytes for region in labels_only.regions if region.scene.may_have_gaps)
    if not scan_bytes:
        return labels_only
    is_cheap = scan_bytes <= _MAX_CHEAP_SCAN_BYTES
    if scan is NodataScan.NONE or (scan is NodataScan.GAPS_IF_CHEAP and not is_cheap):
        return replace(labels_only, exact=False)
    scanned = _take_census(labels_only.regions, context, mapper, NodataScan.GAPS)
    # `check --exact` must show the splits that `prepare` will draw, which makes no costly scan.
    counts_for_splits = scanned.counts if is_cheap else labels_only.counts
    return replace(scanned, counts_for_splits=counts_for_splits, conflicts=labels_only.conflicts)


def _take_census(regions: Sequence[Region], context: LabelContext, mapper: Mapper, scan: NodataScan) -> LabelCensus:
    tasks = group_by_size(regions, lambda region: region.pixels, _PIXELS_PER_TASK)
    results: list[_RegionCounts] = []
    for task_results in mapper(partial(_count_regions, context, scan), tasks):
        results += task_results
        progress.show("Reading labels", len(results), len(regions))
    labelled_regions = [region for region, result in zip(regions, results, strict=True) if len(result.table)]
    table = np.concatenate([_empty_table(), *(result.table for result in results)])
    counts = PixelCounts(*table.T)
    conflicts = sum(result.conflicts for result in results)
    return LabelCensus(labelled_regions, counts, counts, conflicts)


def _count_regions(context: LabelContext, scan: NodataScan, regions: Sequence[Region]) -> list[_RegionCounts]:
    return [_count_region(region, context, scan) for region in regions]


def _count_region(region: Region, context: LabelContext, scan: NodataScan) -> _RegionCounts:
    nodes, is_conflict = region.read_labels(region.window, context)
    conflicts = int(is_conflict.sum())
    is_counted = nodes != UNLABELLED
    if is_counted.any() and scan.reads(region.scene):
        _, valid = region.read_image(region.window)
        is_counted &= valid
    if not is_counted.any():
        return _RegionCounts(_empty_table(), conflicts)
    given_splits, cells = region.read_given_splits(region.window, context)
    # From here on, each array has an entry for each run of equal pixels.
    (nodes, is_counted, given_splits, cells), lengths = run_length_encode(nodes, is_counted, given_splits, cells)
    is_counted &= given_splits != NO_SPLIT
    zones = np.where(given_splits == TRAIN, cells, -1 - given_splits)
    table = _tabulate(zones[is_counted], nodes[is_counted], lengths[is_counted], len(context.taxonomy.nodes))
    return _RegionCounts(table, conflicts)


def _tabulate(zones: np.ndarray, nodes: np.ndarray, pixels: np.ndarray, node_count: int) -> np.ndarray:
    """Adds up the pixels of each pair of a zone and a node."""
    zone_shift = len(SPLITS)  # This makes every zone positive.
    keys = (zones.astype(np.int64) + zone_shift) * node_count + nodes
    keys, sums = _sum_by_key(keys, pixels)
    return np.column_stack([keys // node_count - zone_shift, keys % node_count, sums])


def _sum_by_key(keys: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the distinct keys in ascending order, and the sum of each one's amounts."""
    if len(keys) and np.ptp(keys) < REGION_PIXELS:  # A dense table is faster than sorting.
        lowest = keys.min()
        sums = np.bincount(keys - lowest, amounts).astype(np.int64)
        return np.flatnonzero(sums) + lowest, sums[sums > 0]
    distinct, inverse = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(inverse, amounts).astype(np.int64)


def _empty_table() -> np.ndarray:
    return np.empty((0, 3), dtype=np.int64)
