"""Cropping objects from images with their extra bands, in the same way for training and for prediction."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from landtree.chips.extra_bands import ExtraBands
from landtree.imagery.geo.grid import Window
from landtree.imagery.labels.object_geometry import ObjectLocations, object_mask, object_windows
from landtree.imagery.scenes.base import Scene

# Tiles that start in the same square of this side are read together.
_NEIGHBOURHOOD_SIDE = 512
_MAX_GROUP_PIXELS = 2**21


@dataclass(frozen=True)
class ObjectTile:
    """A square window on an object. A large object has several."""

    object: int
    """The object's number."""
    window: Window
    shape: shapely.Geometry
    """The part of the object that the window shows, in the scene's pixels."""
    compound: bool
    """Whether the object has other tiles too."""


class Crop(NamedTuple):
    tile: ObjectTile
    values: np.ndarray
    """(bands, side, side): the image's stored values, the layers and scores, and last the object's mask."""
    valid: np.ndarray


@dataclass(frozen=True)
class CropGroup:
    """Tiles that lie close together in one scene, and are read at once."""

    scene_number: int
    scene: Scene
    positions: Sequence[int]
    """The indices of the wanted bands among the scene's."""
    tiles: Sequence[ObjectTile]

    @property
    def nbytes(self) -> int:
        """About how much its crops take as float32, with the object's mask and `valid`."""
        side = self.tiles[0].window.height
        return len(self.tiles) * side**2 * 4 * (len(self.positions) + 2)

    def read(self, extra_bands: ExtraBands, with_scores: bool = True) -> Iterator[Crop]:
        """Yields a crop for each tile that has data under its object."""
        tops = [tile.window.top for tile in self.tiles]
        lefts = [tile.window.left for tile in self.tiles]
        area = Window.spanning(tops, lefts, self.tiles[0].window.height)
        in_scene = area.clipped(self.scene.grid.height, self.scene.grid.width)
        if not in_scene.height or not in_scene.width:
            return
        values, valid = self._read_padded(area, in_scene, extra_bands, with_scores)
        for tile in self.tiles:
            rows, columns = tile.window.within(area)
            mask = object_mask(tile.shape, tile.window) & valid[rows, columns]
            if mask.any():
                tile_values = values[:, rows, columns].copy()
                tile_values[-1] = mask
                yield Crop(tile, tile_values, valid[rows, columns])

    def scale_offset(self, bands: int) -> np.ndarray:
        """Returns (2, bands) for crops with so many bands. The extra bands hold physical values already."""
        identity = np.array([[1], [0]], dtype=np.float32)
        extra = np.repeat(identity, bands - len(self.positions), axis=1)
        return np.hstack([self.scene.scale_offset(self.positions), extra])

    def _read_padded(
        self, area: Window, in_scene: Window, extra_bands: ExtraBands, with_scores: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the values of `area`, with an empty last band for the mask, and where it has data. The rest is 0."""
        values, valid = self.scene.read_stored(self.positions, in_scene)
        valid = np.logical_and.reduce(valid)
        extra_values = extra_bands.read(self.scene, in_scene, with_scores)
        if extra_values:
            values = np.concatenate([values, *extra_values], dtype=np.float32)
            valid &= np.isfinite(values).all(0)
        rows, columns = in_scene.within(area)
        padded_values = np.zeros((len(values) + 1, *area.shape), values.dtype)
        np.copyto(padded_values[:-1, rows, columns], values, where=valid)
        padded_valid = np.zeros(area.shape, dtype=bool)
        padded_valid[rows, columns] = valid
        return padded_values, padded_valid


def plan_crops(
    locations: ObjectLocations,
    scenes: Sequence[Scene],
    positions: Sequence[Sequence[int]],
    side: int,
    min_overlap: float,
    max_tiles: int | None,
) -> list[CropGroup]:
    """Covers each object that lies in a scene with tiles of this side, and groups the tiles by their place."""
    tiles_by_neighbourhood: dict[tuple[int, int, int], list[ObjectTile]] = defaultdict(list)
    is_visible = (locations.scenes >= 0) & (shapely.area(locations.shapes) > 0)
    for number in np.flatnonzero(is_visible).tolist():
        scene_number = int(locations.scenes[number])
        for tile in _tile_object(number, locations.shapes[number], side, min_overlap, max_tiles):
            row = max(0, tile.window.top) // _NEIGHBOURHOOD_SIDE
            column = max(0, tile.window.left) // _NEIGHBOURHOOD_SIDE
            tiles_by_neighbourhood[scene_number, row, column].append(tile)

    group_size = max(1, _MAX_GROUP_PIXELS // side**2)
    groups = []
    for (scene_number, _, _), tiles in sorted(tiles_by_neighbourhood.items()):
        for start in range(0, len(tiles), group_size):
            group_tiles = tiles[start : start + group_size]
            groups.append(CropGroup(scene_number, scenes[scene_number], positions[scene_number], group_tiles))
    return groups


def _tile_object(
    number: int, shape: shapely.Geometry, side: int, min_overlap: float, max_tiles: int | None
) -> list[ObjectTile]:
    windows = object_windows(shape, side, min_overlap, max_tiles)
    if len(windows) == 1:
        return [ObjectTile(number, windows[0], shape, compound=False)]
    tiles = []
    for window in windows:
        outline = shapely.box(window.left, window.top, window.left + side, window.top + side)
        tiles.append(ObjectTile(number, window, shape.intersection(outline), compound=True))
    return tiles
