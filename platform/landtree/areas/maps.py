"""Class maps, read as the strata of a sample."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from landtree.areas.ellipsoid import pixel_areas
from landtree.chips.splits.spatial_blocks import find_overlaps
from landtree.chips.tiling import iter_tiles
from landtree.errors import DataError
from landtree.imagery.formats.gdal import with_raster
from landtree.imagery.geo.grid import PixelGrid, Window, apply_transform, transformer
from landtree.imagery.labels.mapping import LabelMapping
from landtree.imagery.labels.raster import LabelRaster
from landtree.storage.listing import find_files
from landtree.storage.paths import Location
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.legend import Legend
from landtree.utils import progress

_WINDOW_SIDE = 1024


class MappedPixels(NamedTuple):
    """The pixels of one window that have a class, with an entry for each in every array."""

    grid: PixelGrid
    flat_indices: np.ndarray
    nodes: np.ndarray
    hectares: np.ndarray


@dataclass(frozen=True)
class ClassMaps:
    """One or more maps with the same classes. Where they overlap, the first that has a class counts."""

    path: str | Path
    """As the user gave it."""
    rasters: list[LabelRaster]
    mapping: LabelMapping

    @classmethod
    def open(cls, path: str | Path, taxonomy: str | Path | None) -> "ClassMaps":
        """Opens the maps in a file, folder or glob. Without `taxonomy`, the maps' tags must state one."""
        files = _keep_finest_levels(list(find_files([path], (".tif", ".tiff"), "maps")))
        rasters = [LabelRaster.open(file) for file in files]
        for raster in rasters:
            if not raster.grid.is_georeferenced:
                raise DataError(f"{raster.path} is not georeferenced, so it has no area.")
        if taxonomy:
            return cls(path, rasters, LabelMapping(Taxonomy.load(taxonomy)))
        return cls(path, rasters, LabelMapping(_read_stated_taxonomy(files, path), palettes="codes"))

    @property
    def taxonomy(self) -> Taxonomy:
        return self.mapping.taxonomy

    def measure_node_areas(self) -> np.ndarray:
        """Returns the hectares that are mapped as each node. These are the strata."""
        areas = np.zeros(len(self.taxonomy.nodes))
        for pixels in self.read_pixels():
            areas += np.bincount(pixels.nodes, pixels.hectares, len(areas))
        if not areas.any():
            raise DataError(f"The maps at {self.path} hold no class.")
        return areas

    def read_pixels(self) -> Iterator[MappedPixels]:
        """Yields all pixels that have a class, window by window and always in the same order."""
        grids = [raster.grid for raster in self.rasters]
        overlaps = find_overlaps(grids, grids)
        for index, raster in enumerate(self.rasters):
            progress.show("Measuring", index, len(grids))
            earlier_rasters = [self.rasters[other] for other in overlaps[index] if other < index]
            for window in iter_tiles(raster.grid.whole, _WINDOW_SIDE, _WINDOW_SIDE):
                nodes = raster.read(raster.grid, window, self.mapping)
                for earlier in earlier_rasters:
                    is_counted = earlier.read(raster.grid, window, self.mapping) != UNLABELLED
                    nodes[is_counted] = UNLABELLED
                indices = np.flatnonzero(nodes != UNLABELLED)
                if len(indices):
                    grid = raster.grid.part(window)
                    yield MappedPixels(grid, indices, nodes.ravel()[indices], pixel_areas(grid).ravel()[indices])

    def read_nodes_at(self, x: np.ndarray, y: np.ndarray, crs: str) -> np.ndarray:
        """Returns the mapped node at each point, or UNLABELLED."""
        nodes = np.full(len(x), UNLABELLED)
        for raster in self.rasters:
            grid = raster.grid
            columns, rows = apply_transform(~grid.transform, *transformer(crs, grid.crs).transform(x, y))
            is_inside = (rows >= 0) & (rows < grid.height) & (columns >= 0) & (columns < grid.width)
            for point in np.flatnonzero(is_inside & (nodes == UNLABELLED)):
                pixel = Window(int(rows[point]), int(columns[point]), 1, 1)
                nodes[point] = raster.read(grid, pixel, self.mapping).item()
        return nodes


def sum_areas_by_class(taxonomy: Taxonomy, level: int, node_areas: np.ndarray) -> np.ndarray:
    """Sums the nodes' areas into those of a level's classes. Area that is mapped more coarsely is left out."""
    classes = taxonomy.classes_of_label[:-1, level]
    has_class = classes != UNLABELLED
    return np.bincount(classes[has_class], node_areas[has_class], taxonomy.sizes[level])


def _keep_finest_levels(files: list[Location]) -> list[Location]:
    """Keeps the finest level of each folder that `predict` wrote. If there is no such folder, keeps all files."""
    levels_by_folder: dict[Location, dict[int, Location]] = defaultdict(dict)
    for file in files:
        match = re.fullmatch(r"level(\d+)\.tif", file.name)
        if match:
            levels_by_folder[file.parent][int(match[1])] = file
    if not levels_by_folder:
        return files
    return [levels[max(levels)] for levels in levels_by_folder.values()]


def _read_stated_taxonomy(files: list[Location], path: str | Path) -> Taxonomy:
    def read_tag(dataset: Any) -> str:
        return dataset.tags().get("LANDTREE_TAXONOMY", "")

    tags = {with_raster(file, read_tag) for file in files}
    if len(tags) > 1 or "" in tags:
        raise DataError(f"The maps at {path} do not state one taxonomy. Give it with --taxonomy.")
    nodes = json.loads(tags.pop())
    # Classes without an integer code got one for the map.
    map_codes = Legend(Taxonomy.from_json(nodes)).codes
    for node, code in zip(nodes, map_codes, strict=False):
        if code not in node["codes"]:
            node["codes"].append(code)
    return Taxonomy.from_json(nodes)
