"""Class maps as strata, with each pixel's true area on the ellipsoid."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from landtree.chips.splits.spatial_blocks import overlapping
from landtree.chips.tiling import tiles
from landtree.errors import UserError
from landtree.imagery.formats.gdal import with_raster
from landtree.imagery.geo.grid import PixelGrid, Window, apply_transform, transformer
from landtree.imagery.labels.readers import LabelMapping, LabelRaster
from landtree.storage.listing import find_files
from landtree.storage.paths import Location
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.legend import Legend
from landtree.utils import progress

_WINDOW = 1024
# Over this many metres, a pixel's area changes as good as linearly.
_LATTICE = 5000
_EQUATOR, _FLATTENING = 6_378_137.0, 1 / 298.257223563


def pixel_areas(grid: PixelGrid) -> np.ndarray:
    """(H, W) in hectares, whatever the CRS. They are exact on a lattice, and interpolated between."""
    step = max(1, int(_LATTICE / (grid.resolution or 1)))
    rows, columns = (np.unique([*range(0, length, step), length - 1]) for length in (grid.height, grid.width))
    corners = []
    for down, across in ((0, 0), (0, 1), (1, 1), (1, 0)):
        x, y = apply_transform(grid.transform, columns + across, rows[:, None] + down)
        corners.append(_on_ellipsoid(*transformer(grid.crs, "EPSG:4326").transform(x, y)))
    with np.errstate(invalid="ignore"):  # A projection may have pixels beside the globe.
        areas = np.nan_to_num(np.linalg.norm(np.cross(corners[2] - corners[0], corners[3] - corners[1]), axis=-1) / 2e4)
    if step == 1:
        return areas
    of_rows, of_columns = (
        np.stack([np.interp(np.arange(length), known, unit) for unit in np.eye(len(known))], 1)
        for length, known in ((grid.height, rows), (grid.width, columns))
    )
    return of_rows @ areas @ of_columns.T


def _on_ellipsoid(longitudes: np.ndarray, latitudes: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        east, north, squared = np.radians(longitudes), np.radians(latitudes), _FLATTENING * (2 - _FLATTENING)
        radius = _EQUATOR / np.sqrt(1 - squared * np.sin(north) ** 2)
        ring = radius * np.cos(north)
        return np.stack([ring * np.cos(east), ring * np.sin(east), radius * (1 - squared) * np.sin(north)], -1)


@dataclass(frozen=True)
class Maps:
    """Where maps overlap, the ground is the first's that has a class there."""

    rasters: list[LabelRaster]
    meaning: LabelMapping

    @classmethod
    def open(cls, place: str | Path, taxonomy: str | Path | None) -> "Maps":
        rasters = [LabelRaster.open(file) for file in _finest(list(find_files([place], (".tif", ".tiff"), "maps")))]
        if loose := next((raster for raster in rasters if not raster.grid.is_georeferenced), None):
            raise UserError(f"{loose.path} is not georeferenced, so it has no area.")
        if taxonomy:
            return cls(rasters, LabelMapping(Taxonomy.load(taxonomy)))
        trees = {with_raster(own.path, lambda dataset: dataset.tags().get("LANDTREE_TAXONOMY")) for own in rasters}
        if len(trees) > 1 or None in trees:
            raise UserError(f"The maps at {place} do not state one taxonomy. Give it with --taxonomy.")
        nodes = json.loads(trees.pop())
        # Classes without a code of their own got one for the map.
        for node, code in zip(nodes, Legend(Taxonomy.from_json(nodes)).codes, strict=False):
            node["codes"] += [] if code in node["codes"] else [code]
        return cls(rasters, LabelMapping(Taxonomy.from_json(nodes), palettes="codes"))

    @property
    def taxonomy(self) -> Taxonomy:
        return self.meaning.taxonomy

    def pixels(self) -> Iterator[tuple[PixelGrid, np.ndarray, np.ndarray, np.ndarray]]:
        """By window: its grid, and its mapped pixels' flat positions, nodes and areas."""
        grids = [raster.grid for raster in self.rasters]
        for number, (raster, near) in enumerate(zip(self.rasters, overlapping(grids, grids), strict=True)):
            progress.show("Measuring", number, len(grids))
            for window in tiles(raster.grid.whole, _WINDOW, _WINDOW):
                nodes, part = raster.read(raster.grid, window, self.meaning), raster.grid.part(window)
                for earlier in (self.rasters[other] for other in near if other < number):
                    nodes[earlier.read(raster.grid, window, self.meaning) != UNLABELLED] = UNLABELLED
                if len(places := np.flatnonzero(nodes != UNLABELLED)):
                    yield part, places, nodes.ravel()[places], pixel_areas(part).ravel()[places]

    def nodes_at(self, x: np.ndarray, y: np.ndarray, crs: str) -> np.ndarray:
        nodes = np.full(len(x), UNLABELLED)
        for raster in self.rasters:
            grid, read = raster.grid, partial(raster.read, raster.grid, meaning=self.meaning)
            columns, rows = apply_transform(~grid.transform, *transformer(crs, grid.crs).transform(x, y))
            inside = (rows >= 0) & (rows < grid.height) & (columns >= 0) & (columns < grid.width)
            for point in np.flatnonzero(inside & (nodes == UNLABELLED)):
                nodes[point] = read(Window(int(rows[point]), int(columns[point]), 1, 1)).item()
        return nodes


def _finest(files: list[Location]) -> list[Location]:
    """Of each folder that `predict` wrote, its finest level."""
    levels: dict[Location, dict[int, Location]] = defaultdict(dict)
    for file in files:
        if parts := re.fullmatch(r"level(\d+)\.tif", file.name):
            levels[file.parent][int(parts[1])] = file
    return [own[max(own)] for own in levels.values()] or files
