"""Which areas on the globe may meet, whatever their CRSs."""

from collections.abc import Sequence

import numpy as np
import pyproj
import shapely

from landtree.imagery.geo.grid import PixelGrid, apply_transform, transformer

Extent = tuple[str, tuple[float, float, float, float]]
"""A CRS, and left, bottom, right and top in it."""


def grid_extent(grid: PixelGrid) -> Extent | None:
    if grid.crs is None or not grid.is_georeferenced:
        return None
    xs, ys = apply_transform(grid.transform, np.array([0, grid.width]), np.array([[0], [grid.height]]))
    return grid.crs, (xs.min(), ys.min(), xs.max(), ys.max())


def in_degrees(extent: Extent | None) -> shapely.Geometry:
    if extent is None:
        return shapely.Polygon()
    try:
        west, south, east, north = transformer(extent[0], "EPSG:4326").transform_bounds(*extent[1])
    except pyproj.exceptions.ProjError:
        west = south = east = north = np.inf
    if not np.isfinite([west, south, east, north]).all():
        return shapely.box(-180, -90, 180, 90)  # It may meet anything.
    if west > east:  # It crosses the antimeridian.
        return shapely.MultiPolygon([shapely.box(west, south, 180, north), shapely.box(-180, south, east, north)])
    return shapely.box(west, south, east, north)


def intersecting_extents(these: Sequence[Extent | None], those: Sequence[Extent | None]) -> list[list[int]]:
    """For each of `these`, the positions of `those` whose bounding boxes meet its own."""
    tree = shapely.STRtree([in_degrees(extent) for extent in those])
    return [sorted(tree.query(in_degrees(extent), predicate="intersects").tolist()) for extent in these]


def overlap_fraction(grid: PixelGrid, other: PixelGrid) -> float:
    """How much of `grid` lies on `other`."""
    outline = shapely.make_valid(grid.outline(other.crs))
    return outline.intersection(other.outline(other.crs)).area / outline.area if outline.area else 0.0


def format_extent(extent: Extent | None) -> str:
    if extent is None:
        return "no known place"
    west, south, east, north = in_degrees(extent).bounds
    return f"longitude {west:.3f} to {east:.3f}, latitude {south:.3f} to {north:.3f}"
