"""Polygons as objects: the image that shows each, and the windows that cover it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from landtree.errors import UserError
from landtree.imagery.geo.footprints import grid_extent, intersecting_extents
from landtree.imagery.geo.grid import PixelGrid, Window, apply_transform, reproject_geometry, same_crs
from landtree.imagery.labels.vector import PolygonLayer
from landtree.imagery.scenes.base import Scene

NO_GEOMETRY, NO_AREA, OFF_IMAGE = "it has no geometry", "it encloses no area", "it lies outside the images"
NO_DATA = "the images have no data under it"
_LEAST_SEEN = 0.5


@dataclass(frozen=True)
class ObjectLocations:
    """For each feature: its scene, or −1; its visible part in that scene's pixels; and why it has none, or a caveat."""

    scenes: np.ndarray
    shapes: np.ndarray
    notes: np.ndarray


def repaired(geometry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Valid polygons, empty where nothing is left, and a note for each that was not one."""
    notes, shapes = np.full(len(geometry), "", dtype=object), shapely.force_2d(geometry)
    missing = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    invalid = ~missing & ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    for index in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        shapes[index] = shapely.union_all([part for part in shapely.get_parts(shapes[index]) if part.area])
    flat = ~(shapely.area(shapes) > 0)
    notes[invalid], notes[flat], notes[missing] = "its outline was repaired", NO_AREA, NO_GEOMETRY
    shapes[flat] = shapely.Polygon()
    return shapes, notes


def locate_objects(layer: PolygonLayer, geometry: np.ndarray, scenes: Sequence[Scene]) -> ObjectLocations:
    """An object is seen in the one image that shows most of it."""
    if layer.extent is None and any(scene.grid.is_georeferenced for scene in scenes):
        raise UserError(f"{layer.path} states no CRS. Give it in data.labels.crs.")
    if layer.extent and (loose := next((scene for scene in scenes if not scene.grid.is_georeferenced), None)):
        raise UserError(f"{loose.path} is not georeferenced, so the polygons of {layer.path} cannot be placed.")
    shapes, notes = repaired(geometry)
    tree, areas = shapely.STRtree(shapes), shapely.area(shapes)
    owners, seen, visible = np.full(len(shapes), -1), np.zeros(len(shapes)), np.full(len(shapes), None)
    extents = [grid_extent(scene.grid) for scene in scenes]
    for number in intersecting_extents([layer.extent], extents)[0] if layer.extent else range(len(scenes)):
        outline = shapely.make_valid(scenes[number].grid.outline(layer.crs))
        near = tree.query(outline, predicate="intersects")
        parts, cut = shapes[near], ~shapely.contains(outline, shapes[near])
        parts[cut] = shapely.intersection(parts[cut], outline)
        shares = shapely.area(parts) / areas[near]
        better = shares > seen[near] + 1e-9
        chosen = near[better]
        owners[chosen], seen[chosen] = number, shares[better]
        visible[chosen] = _in_pixels(parts[better], layer.crs, scenes[number].grid, outline.length / 256)
    notes[(owners < 0) & (areas > 0)] = OFF_IMAGE
    notes[(owners >= 0) & (seen < _LEAST_SEEN)] = "less than half of it lies in one image"
    return ObjectLocations(owners, visible, notes)


def _in_pixels(shapes: np.ndarray, crs: str | None, grid: PixelGrid, longest: float) -> np.ndarray:
    if not same_crs(crs, grid.crs):  # Long straight edges bend.
        shapes = reproject_geometry(shapely.segmentize(shapes, longest), crs, grid.crs)
    return repaired(shapely.transform(shapes, lambda x, y: apply_transform(~grid.transform, x, y), interleaved=False))[
        0
    ]


def object_windows(shape: shapely.Geometry, side: int, min_overlap: float, most: int | None) -> list[Window]:
    """One window on the centre of gravity, as far as the object stays inside it, or else tiles of its bounding box."""
    bounds = np.round(shape.bounds, 2)
    first = np.floor(bounds[:2]).astype(int)
    end = np.maximum(np.ceil(bounds[2:]).astype(int), first + 1)
    counts = -((first - end) // side)
    if (counts == 1).all():
        left, top = np.round(np.array(shape.centroid.coords[0]) - side / 2).astype(int).clip(end - side, first).tolist()
        return [Window(top, left, side, side)]
    start = first - (counts * side - (end - first)) // 2
    lefts, tops = (
        own.ravel() for own in np.meshgrid(*(start[axis] + side * np.arange(counts[axis]) for axis in (0, 1)))
    )
    boxes = shapely.box(lefts, tops, lefts + side, tops + side)
    shapely.prepare(shape)
    areas = np.where(shapely.contains(shape, boxes), float(side**2), 0)
    partial = (areas == 0) & shapely.intersects(shape, boxes)
    areas[partial] = shapely.area(shapely.intersection(boxes[partial], shape))
    kept = np.flatnonzero((areas > 0) & (areas >= min_overlap * areas.max()))
    if most and len(kept) > most:
        kept = kept[((np.arange(most) + 0.5) * len(kept) / most).astype(int)]
    return [Window(top, left, side, side) for top, left in zip(tops[kept].tolist(), lefts[kept].tolist(), strict=True)]


def object_mask(shape: shapely.Geometry, window: Window) -> np.ndarray:
    """The pixels whose centres the object holds or, if it holds none, those that it touches."""
    parts = [part for part in shapely.get_parts(shape) if part.area]
    options = {"out_shape": window.shape, "transform": Affine.translation(window.left, window.top), "dtype": "uint8"}
    mask = rasterize(parts, **options)
    return (mask if mask.any() else rasterize(parts, all_touched=True, **options)).view(bool)
