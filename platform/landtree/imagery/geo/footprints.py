"""Which areas on the globe may meet, whatever their CRSs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyproj
import shapely

from landtree.imagery.geo.grid import WGS84, PixelGrid, apply_transform, transformer


class Extent(NamedTuple):
    """A bounding box. Where a file is not georeferenced, None stands in its place."""

    crs: str
    bounds: tuple[float, float, float, float]
    """Left, bottom, right and top."""


def grid_extent(grid: PixelGrid) -> Extent | None:
    if grid.crs is None or not grid.is_georeferenced:
        return None
    corner_x, corner_y = apply_transform(grid.transform, np.array([0, grid.width]), np.array([[0], [grid.height]]))
    return Extent(grid.crs, (corner_x.min(), corner_y.min(), corner_x.max(), corner_y.max()))


def _box_in_degrees(extent: Extent | None) -> shapely.Geometry:
    if extent is None:
        return shapely.Polygon()
    try:
        west, south, east, north = transformer(extent.crs, WGS84).transform_bounds(*extent.bounds)
    except pyproj.exceptions.ProjError:
        west = south = east = north = np.inf
    if not np.isfinite([west, south, east, north]).all():
        return shapely.box(-180, -90, 180, 90)  # It may meet anything.
    if west > east:  # It crosses the antimeridian.
        return shapely.MultiPolygon([shapely.box(west, south, 180, north), shapely.box(-180, south, east, north)])
    return shapely.box(west, south, east, north)


def intersecting_extents(extents: Sequence[Extent | None], candidates: Sequence[Extent | None]) -> list[list[int]]:
    """Returns, for each extent, the indices of the candidates that meet it in longitude and latitude."""
    index = shapely.STRtree([_box_in_degrees(candidate) for candidate in candidates])
    return [sorted(index.query(_box_in_degrees(extent), predicate="intersects").tolist()) for extent in extents]


def overlap_fraction(grid: PixelGrid, other: PixelGrid) -> float:
    """Returns the fraction of `grid`'s area that lies on `other`."""
    outline = shapely.make_valid(grid.outline(other.crs))
    if not outline.area:
        return 0.0
    return outline.intersection(other.outline(other.crs)).area / outline.area


def format_extent(extent: Extent | None) -> str:
    if extent is None:
        return "no known place"
    west, south, east, north = _box_in_degrees(extent).bounds
    return f"longitude {west:.3f} to {east:.3f}, latitude {south:.3f} to {north:.3f}"
