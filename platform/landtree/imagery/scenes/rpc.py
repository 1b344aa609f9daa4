"""Placing an image in sensor geometry on the ground, through its rational polynomial coefficients."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from affine import Affine
from pyproj import CRS
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

from landtree.errors import UnreadableFileError, UserError
from landtree.imagery.formats.gdal import gdal_name, gdal_settings, remote_options, with_raster
from landtree.imagery.geo.footprints import overlap_fraction
from landtree.imagery.geo.grid import PixelGrid, apply_transform, transformer
from landtree.storage.paths import Location

# Positions are exact at every this-many pixels and interpolated between, which is finer than a DEM.
_LATTICE = 8


def parse_rpb(text: str, source: object) -> RPC:
    fields = {key.casefold(): value for key, value in re.findall(r"(\w+)\s*=\s*(\([^)]*\)|[^;\n]*)", text)}
    try:
        values: dict[str, Any] = {}
        for name in ("line", "samp", "lat", "long", "height"):
            values |= {f"{name}_off": float(fields[f"{name}offset"]), f"{name}_scale": float(fields[f"{name}scale"])}
        for name in ("line_num", "line_den", "samp_num", "samp_den"):
            terms = [float(term) for term in fields[name.replace("_", "") + "coef"].strip("()").split(",")]
            if len(terms) != 20:
                raise ValueError(f"{len(terms)} terms in {name}")
            values[f"{name}_coeff"] = terms
    except (KeyError, ValueError) as error:
        raise UnreadableFileError(f"{source} is not a whole RPC model ({error}). Fetch it again.") from None
    return RPC(**values)


@dataclass(frozen=True)
class SensorModel:
    """Without a DEM, the ground is taken to lie at the model's own mean height."""

    coefficients: dict[str, Any]
    height: int
    width: int
    dem: Location | None = None

    @contextmanager
    def _transformer(self) -> Iterator[Any]:
        rpc = RPC(**self.coefficients)
        options: dict[str, Any] = {"RPC_HEIGHT": rpc.height_off}
        if self.dem is not None:
            options = {"RPC_DEM": gdal_name(self.dem), "RPC_DEM_MISSING_VALUE": rpc.height_off}
        with gdal_settings(remote_options(self.dem) if self.dem else None), RPCTransformer(rpc, **options) as opened:
            yield opened

    def ground(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Longitudes and latitudes. Whole rows and columns are pixels' top left corners."""
        with self._transformer() as opened:
            longitudes, latitudes = opened.xy(rows, columns, offset="ul")
        return np.asarray(longitudes), np.asarray(latitudes)

    def grid(self, source: object) -> PixelGrid:
        """The north-up UTM grid, at the sensor's own resolution, that holds the whole image."""
        along = np.linspace(0, 1, 17)
        rows = np.concatenate([along * 0, along, along * 0 + 1, along]) * self.height
        columns = np.concatenate([along, along * 0 + 1, along, along * 0]) * self.width
        if self.dem is not None and not with_raster(self.dem, PixelGrid.of).is_georeferenced:
            raise UserError(f"The DEM {self.dem} is not georeferenced.")
        longitudes, latitudes = self.ground(rows, columns)
        found = np.isfinite(longitudes) & np.isfinite(latitudes)
        if not found[[0, 16, 34]].all():
            raise UnreadableFileError(f"The RPC model of {source} does not place its corners.")
        zone = int((self.coefficients["long_off"] + 180) // 6) % 60 + 1
        crs = CRS.from_epsg((32600 if self.coefficients["lat_off"] >= 0 else 32700) + zone).to_wkt()
        x, y = transformer("EPSG:4326", crs).transform(longitudes, latitudes)
        across, down = (math.dist((x[0], y[0]), (x[corner], y[corner])) for corner in (16, 34))
        size = float(f"{math.sqrt(across / self.width * down / self.height):.2g}")
        left, top = math.floor(x[found].min() / size) * size, math.ceil(y[found].max() / size) * size
        height, width = math.ceil((top - y[found].min()) / size), math.ceil((x[found].max() - left) / size)
        grid = PixelGrid(height, width, Affine(size, 0, left, 0, -size, top), crs, self)
        if self.dem is not None:
            _require_cover(self.dem, grid, source)
        return grid

    def pixels_under(self, part: PixelGrid) -> tuple[np.ndarray, np.ndarray]:
        """(H, W): the sensor's row and column at the centre of each pixel of a part of its grid."""
        down, across = (np.arange(length // _LATTICE + 2) * _LATTICE + 0.5 for length in (part.height, part.width))
        x, y = apply_transform(part.transform, across[None], down[:, None])
        longitudes, latitudes = transformer(part.crs, "EPSG:4326").transform(x.ravel(), y.ravel())
        with self._transformer() as opened:
            found = np.asarray(opened.rowcol(longitudes, latitudes, op=np.positive), dtype=float).reshape(2, *x.shape)
        for axis, length in ((1, part.height), (2, part.width)):
            before, share = np.divmod(np.arange(length), _LATTICE)
            weight = (share / _LATTICE).reshape((-1, 1) if axis == 1 else -1)
            found = found.take(before, axis) * (1 - weight) + found.take(before + 1, axis) * weight
        rows, columns = np.floor(np.nan_to_num(found, nan=-1, posinf=-1, neginf=-1)).astype(int)
        return rows, columns


def _require_cover(dem: Location, grid: PixelGrid, source: object) -> None:
    if overlap_fraction(grid, with_raster(dem, PixelGrid.of)) < 0.6:
        raise UserError(f"The DEM {dem} does not cover {source}.")
