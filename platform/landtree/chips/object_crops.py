"""Objects' windows with their further bands and their mask, the same way in training and in prediction."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from landtree.bands import are_placeholder_names
from landtree.errors import UserError, format_list
from landtree.imagery.formats.gdal import with_raster
from landtree.imagery.geo.footprints import grid_extent, intersecting_extents
from landtree.imagery.geo.grid import Window
from landtree.imagery.geo.warp import read_aligned
from landtree.imagery.labels.object_geometry import ObjectLocations, object_mask, object_windows
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.raster import RasterScene, open_raster_scene, valid_mask
from landtree.models.transfer_learning import PinnedModel
from landtree.storage.paths import Location

if TYPE_CHECKING:
    from landtree.models.model import Model

MASK = "object"
_REGION, _MOST_TILE_PIXELS = 512, 2**21


@dataclass(frozen=True)
class ObjectTile:
    object: int
    window: Window
    shape: Any
    """In the scene's pixels."""
    compound: bool


@dataclass(frozen=True)
class ExtraBands:
    """The bands between the image's and the mask."""

    layers: dict[str, list[RasterScene]]
    model: "Model | None"

    @classmethod
    def open(
        cls, layers: Mapping[str, Sequence[Location]], scores: PinnedModel | None, scenes: Sequence[Scene]
    ) -> "ExtraBands":
        opened = {name: [open_raster_scene(file, file, file.stem) for file in files] for name, files in layers.items()}
        for name, rasters in opened.items():
            if len({len(raster.bands) for raster in rasters}) > 1:
                raise UserError(f"The files of the layer '{name}' differ in their number of bands.")
            if not any(_over(scene, rasters) for scene in scenes):
                raise UserError(f"The layer '{name}' ({rasters[0].path}) covers none of the images.")
        if scores and not scores.model.description.dense:
            raise UserError(f"data.objects.scores: {scores.uri} is no segmentation model.")
        for scene in {scene.bands: scene for scene in scenes}.values() if scores else ():
            assert scores is not None
            needed, trained = scores.model.bands, scores.model.description.inputs.source_bands
            try:
                scene.positions(needed)
                if (
                    are_placeholder_names(needed)
                    and not scores.model.description.inputs.time
                    and len(trained) != len(scene.bands)
                ):
                    raise UserError(f"{scene.path} has {len(scene.bands)} bands.")
            except UserError as error:
                raise UserError(f"The model {scores.uri} needs the bands {format_list(needed, 16)}. {error}") from None
        return cls(opened, scores.model if scores else None)

    @property
    def bands(self) -> tuple[str, ...]:
        """With the mask."""
        counts = {name: len(rasters[0].bands) for name, rasters in self.layers.items()}
        names = [name if count == 1 else f"{name}.{n + 1}" for name, count in counts.items() for n in range(count)]
        leaves = self.model.taxonomy.leaves if self.model else []
        return *names, *(f"score.{number + 1}" for number in range(len(leaves))), MASK

    def read(self, scene: Scene, window: Window, scored: bool = True) -> list[np.ndarray]:
        """Each is (bands, H, W) of float32, with NaN for no data."""
        planes = []
        for rasters in self.layers.values():
            plane = np.full((len(rasters[0].bands), *window.shape), np.nan, dtype=np.float32)
            for raster in _over(scene, rasters):
                read = partial(read_aligned, indexes=raster.indexes, image=scene.grid, window=window)
                values, covered = with_raster(raster.file, read)
                scale, offset = raster.scale_offset(range(len(values)))[..., None, None]
                known = covered & valid_mask(values, [raster.nodata] * len(values)) & np.isnan(plane)
                with np.errstate(over="ignore", invalid="ignore"):
                    np.copyto(plane, values * scale + offset, "unsafe", known)
            planes.append(plane)
        return [*planes, _scores(self.model, scene, window)] if self.model and scored else planes


def _over(scene: Scene, rasters: Sequence[RasterScene]) -> list[RasterScene]:
    if scene.grid.is_georeferenced and rasters[0].grid.is_georeferenced:
        return [
            rasters[own]
            for own in intersecting_extents([grid_extent(scene.grid)], [grid_extent(r.grid) for r in rasters])[0]
        ]
    alike = [raster for raster in rasters if raster.grid.source_shape == scene.grid.source_shape]
    return alike if len(rasters) == 1 else [raster for raster in alike if raster.name == scene.name]


def _scores(model: "Model", scene: Scene, area: Window) -> np.ndarray:
    """The leaves' probabilities, from the windows that the model's own map of the scene has."""
    from landtree.models.model import DEFAULT_OVERLAP
    from landtree.models.postprocess.sliding_window import overlapping_starts, window_starts

    side, grid = model.description.chip, scene.grid
    tops = overlapping_starts(area.top, area.height, window_starts(grid.height, side, DEFAULT_OVERLAP), side)
    lefts = overlapping_starts(area.left, area.width, window_starts(grid.width, side, DEFAULT_OVERLAP), side)
    seen = Window.spanning(tops, lefts, side).clipped(grid.height, grid.width)
    starts = [top - seen.top for top in tops], [left - seen.left for left in lefts]
    scores, valid = model.score_area(scene.read(model.bands, seen), side, starts)
    return scores[-1][0].exp().masked_fill(~valid, np.nan).cpu().numpy()[(slice(None), *area.within(seen))]


@dataclass(frozen=True)
class CropGroup:
    """Tiles that lie close together in one scene, and are read at once."""

    number: int
    scene: Scene
    positions: Sequence[int]
    tiles: Sequence[ObjectTile]

    @property
    def nbytes(self) -> int:
        return len(self.tiles) * self.tiles[0].window.height ** 2 * 4 * (len(self.positions) + 2)

    def read(self, additions: ExtraBands, scored: bool = True) -> Iterator[tuple[ObjectTile, np.ndarray, np.ndarray]]:
        """Each tile that has data under its object, with its stored values and where they are valid."""
        grid, (tops, lefts, sides, _) = self.scene.grid, zip(*(tile.window for tile in self.tiles), strict=True)
        whole = Window.spanning(tops, lefts, sides[0])
        inside = whole.clipped(grid.height, grid.width)
        if not inside.height or not inside.width:
            return
        stored, valid = self.scene.read_stored(self.positions, inside)
        valid = np.logical_and.reduce(valid)
        if added := additions.read(self.scene, inside, scored):
            stored = np.concatenate([stored, *added], dtype=np.float32)
            valid &= np.isfinite(stored).all(0)
        values, known = np.zeros((len(stored) + 1, *whole.shape), stored.dtype), np.zeros(whole.shape, dtype=bool)
        np.copyto(values[(slice(-1), *inside.within(whole))], stored, where=valid)
        known[inside.within(whole)] = valid
        for tile in self.tiles:
            here = tile.window.within(whole)
            if (mask := object_mask(tile.shape, tile.window) & known[here]).any():
                chip = values[(slice(None), *here)].copy()
                chip[-1] = mask
                yield tile, chip, known[here]

    def scale_offset(self, bands: int) -> np.ndarray:
        added = np.repeat(np.array([[1], [0]], dtype=np.float32), bands - len(self.positions), 1)
        return np.hstack([self.scene.scale_offset(self.positions), added])


def plan_crops(
    placed: ObjectLocations,
    scenes: Sequence[Scene],
    positions: Sequence[Sequence[int]],
    side: int,
    min_overlap: float,
    most: int | None,
) -> list[CropGroup]:
    near: dict[tuple[int, int, int], list[ObjectTile]] = defaultdict(list)
    for index in np.flatnonzero((placed.scenes >= 0) & (shapely.area(placed.shapes) > 0)).tolist():
        shape = placed.shapes[index]
        windows = object_windows(shape, side, min_overlap, most)
        for window in windows:
            top, left = window.top, window.left
            part = shape if len(windows) == 1 else shape.intersection(shapely.box(left, top, left + side, top + side))
            key = int(placed.scenes[index]), max(0, top) // _REGION, max(0, left) // _REGION
            near[key].append(ObjectTile(index, window, part, len(windows) > 1))
    size = max(1, _MOST_TILE_PIXELS // side**2)
    return [
        CropGroup(number, scenes[number], positions[number], tiles[first : first + size])
        for (number, _, _), tiles in sorted(near.items())
        for first in range(0, len(tiles), size)
    ]
