"""A layer of polygons, read by area and burnt onto any grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from threading import Lock
from typing import Any

import numpy as np
import pyogrio
import pyproj
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.features import rasterize

from landtree.errors import UserError, did_you_mean, format_list
from landtree.imagery.formats.gdal import gdal_name, remote_options, require_present
from landtree.imagery.geo.footprints import Extent
from landtree.imagery.geo.grid import PixelGrid, reproject_geometry, same_crs
from landtree.storage.listing import file_stamp
from landtree.storage.paths import Location

VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb")
_SETTINGS_IN_USE = Lock()


@dataclass(frozen=True)
class PolygonLayer:
    path: Location
    layer: str
    fields: tuple[str, ...]
    crs: str | None
    bounds: tuple[float, float, float, float]
    indexed: bool

    @classmethod
    def open(cls, path: Location, layer: str | None = None, crs: str | None = None) -> "PolygonLayer":
        try:
            layers = layer_names(path)
            if layer is None and len(layers) != 1:
                raise UserError(
                    f"{path} has {len(layers)} layers with geometry ({format_list(layers)}). "
                    "Choose one with data.labels.layer."
                )
            if layer is not None and layer not in layers:
                raise UserError(f"{path} has no layer '{layer}'. {did_you_mean(layer, layers)}")
            info = _ogr(pyogrio.read_info, path, layer=layer or layers[0], force_total_bounds=True)
            stated = info["crs"] if info["crs"] and "Undefined" not in info["crs"] else crs
            crs = pyproj.CRS(stated).to_wkt() if stated else None
        except pyproj.exceptions.CRSError:
            raise UserError(f"data.labels.crs: '{crs}' is not a CRS. Write it as EPSG:32633.") from None
        if not info["features"] or info["total_bounds"] is None:
            raise UserError(f"{path} has no polygons.")
        indexed = info["capabilities"]["fast_spatial_filter"]
        return cls(path, info["layer_name"], tuple(info["fields"]), crs, tuple(info["total_bounds"]), indexed)

    @property
    def extent(self) -> Extent | None:
        return (self.crs, self.bounds) if self.crs else None

    def read(self, grid: PixelGrid, field: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The polygons that meet the grid, in its CRS and the file's order, and their values of `field`."""
        reach = self._reach(grid)
        if reach.is_empty:
            return np.empty(0, dtype=object), np.empty(0, dtype=object)
        if self.indexed:
            shapes, values = _features(self, field, reach.bounds)
        else:
            tree, values = _all_features(self, field, str(file_stamp(self.path)))
            near = np.sort(tree.query(reach))
            shapes, values = tree.geometries[near], values[near]
        shapely.prepare(reach)
        meets = shapely.intersects(reach, shapes)
        shapes, values = shapes[meets], values[meets]
        if (shapely.get_dimensions(shapes) < 2).any():
            raise UserError(f"{self.path} holds points or lines. Buffer them into polygons, or remove them.")
        invalid = ~shapely.is_valid(shapes)
        shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
        if not same_crs(self.crs, grid.crs):
            # Far parts may lie outside the grid's CRS, and long straight edges bend in it.
            shapes = shapely.intersection(shapes, reach)
            shapes = shapely.segmentize(shapes, reach.length / 256)
            shapes = reproject_geometry(shapes, self.crs, grid.crs)
        return shapes, values

    def values(self, field: str) -> list[Any]:
        return _ogr(pyogrio.raw.read, self.path, layer=self.layer, columns=[field], read_geometry=False)[3][0].tolist()

    def features(self, field: str | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every feature's id, geometry and value of `field`, as they are. A missing geometry is None."""
        columns = [field] if field else []
        _, ids, geometry, values = _ogr(
            pyogrio.raw.read, self.path, layer=self.layer, columns=columns, return_fids=True
        )
        return ids, shapely.from_wkb(geometry, on_invalid="fix"), values[0] if field else np.full(len(ids), None)

    def attributes(self) -> Any:
        """An Arrow table, which keeps the fields' types and nulls."""
        return _ogr(pyogrio.read_arrow, self.path, layer=self.layer, read_geometry=False, return_fids=True)[1]

    def _reach(self, grid: PixelGrid) -> shapely.Geometry:
        """The grid's area and a margin, in the layer's CRS."""
        outline = grid.outline(self.crs)
        if outline.is_empty:
            return outline
        x, y = shapely.get_coordinates(outline).T
        if self.crs and np.ptp(x) > 180 and not same_crs(self.crs, grid.crs) and pyproj.CRS(self.crs).is_geographic:
            # It crosses the antimeridian.
            east = shapely.Polygon(np.column_stack([x % 360, y]))
            east = east.buffer(east.length / 200)
            return shapely.union(east, shapely.transform(east, lambda points: points - (360, 0)))
        return outline.buffer(outline.length / 200)


def layer_names(path: Location) -> list[str]:
    return [str(name) for name, geometry in _ogr(pyogrio.list_layers, path) if geometry]


def rasterize_shapes(shapes: np.ndarray, values: np.ndarray, grid: PixelGrid, fill: int) -> np.ndarray:
    """int16 (H, W): the value of the last polygon that holds each pixel's centre."""
    burnt = np.full((grid.height, grid.width), fill, dtype=np.int16)
    parts, owners = shapely.get_parts(shapes, return_index=True)
    areas = shapely.area(parts) > 0
    if areas.any():
        pairs = zip(parts[areas], values[owners[areas]].tolist(), strict=True)
        rasterize(pairs, out=burnt, transform=grid.transform)
    return burnt


def _ogr(function: Callable[..., Any], path: Location, **arguments: Any) -> Any:
    """pyogrio has a GDAL of its own, whose settings hold for the whole process."""
    for _ in range(3 if remote_options(path) else 1):
        options = remote_options(path)
        with _SETTINGS_IN_USE:
            pyogrio.set_gdal_config_options(options)
            try:
                return function(gdal_name(path), **arguments)
            except (DataSourceError, DataLayerError) as error:
                cause = str(error).partition("<")[0]
            finally:
                pyogrio.set_gdal_config_options(dict.fromkeys(options))
        require_present(path)
    raise UserError(f"Cannot read the polygons in {path}: {cause}")


def _features(layer: PolygonLayer, field: str | None, box: Any = None) -> tuple[np.ndarray, np.ndarray]:
    try:
        _, _, geometry, columns = _ogr(
            pyogrio.raw.read, layer.path, layer=layer.layer, columns=[field] if field else [], bbox=box, force_2d=True
        )
        shapes = shapely.from_wkb(geometry, on_invalid="fix")
    except shapely.errors.GEOSException as error:
        raise UserError(f"Cannot read the polygons in {layer.path}: {error}") from None
    return shapes, columns[0] if field else np.zeros(len(shapes))


@lru_cache(maxsize=4)
def _all_features(layer: PolygonLayer, field: str | None, version: str) -> tuple[shapely.STRtree, np.ndarray]:
    """A file without a spatial index is parsed once per process and `version`, not once per window."""
    shapes, values = _features(layer, field)
    return shapely.STRtree(shapes), values
