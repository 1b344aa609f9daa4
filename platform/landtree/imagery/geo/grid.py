"""A raster's pixel grid, and how it lies on another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely
from affine import Affine


class Window(NamedTuple):
    top: int
    left: int
    height: int
    width: int

    @classmethod
    def spanning(cls, tops: Sequence[int], lefts: Sequence[int], side: int) -> "Window":
        """The least that holds the squares at these places."""
        return cls(min(tops), min(lefts), max(tops) + side - min(tops), max(lefts) + side - min(lefts))

    @property
    def ranges(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The form that rasterio takes."""
        return (self.top, self.top + self.height), (self.left, self.left + self.width)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    def clipped(self, height: int, width: int) -> "Window":
        """The part that lies inside a raster of this size."""
        return self.shared_with(Window(0, 0, height, width))

    def shared_with(self, other: "Window") -> "Window":
        top, left = max(other.top, self.top), max(other.left, self.left)
        bottom = min(other.top + other.height, self.top + self.height)
        right = min(other.left + other.width, self.left + self.width)
        return Window(top, left, max(0, bottom - top), max(0, right - left))

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Where this window lies in an array that holds `outer`."""
        top, left = self.top - outer.top, self.left - outer.left
        return slice(top, top + self.height), slice(left, left + self.width)


@lru_cache(maxsize=256)
def transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


@lru_cache(maxsize=256)
def same_crs(one: str | None, other: str | None) -> bool:
    if one is None or other is None or one == other:
        return one == other
    return pyproj.CRS(one).equals(other, ignore_axis_order=True)


def apply_transform(transform: Affine, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return x * transform.a + y * transform.b + transform.c, x * transform.d + y * transform.e + transform.f


def reproject_geometry(geometry: Any, source: str | None, target: str | None) -> Any:
    if source is None or target is None or same_crs(source, target):
        return geometry
    return shapely.transform(geometry, transformer(source, target).transform, interleaved=False)


@dataclass(frozen=True)
class PixelGrid:
    height: int
    width: int
    transform: Affine
    crs: str | None
    sensor: Any = field(default=None, compare=False, repr=False)
    """The SensorModel, if the image's file is in sensor geometry and is read onto this grid."""

    @classmethod
    def of(cls, dataset: Any) -> "PixelGrid":
        return cls(dataset.height, dataset.width, dataset.transform, dataset.crs.to_wkt() if dataset.crs else None)

    @property
    def whole(self) -> Window:
        return Window(0, 0, self.height, self.width)

    @property
    def source_shape(self) -> tuple[int, int]:
        """The size of the image's file, which labels without georeferencing must have."""
        return (self.sensor.height, self.sensor.width) if self.sensor else (self.height, self.width)

    @property
    def is_georeferenced(self) -> bool:
        return self.crs is not None and not self.transform.is_identity

    @property
    def pixel_size(self) -> float:
        """In the CRS's units."""
        return math.sqrt(abs(self.transform.determinant))

    @property
    def resolution(self) -> float | None:
        """About how many metres a pixel is wide."""
        return self.pixel_size * _metres_per_unit(self.crs) if self.is_georeferenced else None

    def part(self, window: Window) -> "PixelGrid":
        return PixelGrid(
            window.height, window.width, self.transform @ Affine.translation(window.left, window.top), self.crs
        )

    def outline(self, crs: str | None) -> shapely.Polygon:
        """The area covered, in `crs`. Empty if that CRS cannot express it."""
        box = shapely.box(0, 0, self.width, self.height).segmentize(max(self.width, self.height) / 16)
        own = shapely.transform(box, lambda x, y: apply_transform(self.transform, x, y), interleaved=False)
        outline = reproject_geometry(own, self.crs, crs)
        return outline if np.isfinite(shapely.get_coordinates(outline)).all() else shapely.Polygon()

    def shift_in(self, other: "PixelGrid") -> tuple[int, int] | None:
        """The row and column of `other` where this grid starts, if their pixels coincide."""
        if not same_crs(self.crs, other.crs):
            return None
        relative = ~other.transform @ self.transform
        column, row = round(relative.c), round(relative.f)
        corners = [(0, 0), (self.width, 0), (0, self.height)]
        drift = max(math.dist(relative @ (x, y), (x + column, y + row)) for x, y in corners)
        return (row, column) if drift < 0.01 else None

    def locate_in(self, other: "PixelGrid") -> tuple[np.ndarray, np.ndarray]:
        """The row and column of `other` under each pixel's centre. They broadcast to (height, width)."""
        rows, columns = np.arange(self.height)[:, None], np.arange(self.width)[None]
        if (shift := self.shift_in(other)) is not None:
            return rows + shift[0], columns + shift[1]
        x, y = apply_transform(self.transform, columns + 0.5, rows + 0.5)
        if not same_crs(self.crs, other.crs):
            x, y = transformer(self.crs, other.crs).transform(x, y)
        with np.errstate(invalid="ignore"):
            there = np.nan_to_num(apply_transform(~other.transform, x, y), nan=-1, posinf=-1, neginf=-1)
        found = np.floor(there).astype(np.int64)
        return found[1], found[0]


@lru_cache(maxsize=256)
def _metres_per_unit(crs: str) -> float:
    parsed = pyproj.CRS(crs)
    return 111_000.0 if parsed.is_geographic else parsed.axis_info[0].unit_conversion_factor


_SIDE = 128
_SMALL = 1024**2


def sample_windows(grid: PixelGrid, count: int) -> list[Window]:
    """A small scene whole, and of a large one about `count` windows spread evenly over it."""
    if grid.height * grid.width <= _SMALL:
        return [grid.whole]
    centres = (np.arange(per_axis := math.isqrt(count)) + 0.5) / per_axis
    return [
        Window(int(row * grid.height), int(column * grid.width), _SIDE, _SIDE).clipped(grid.height, grid.width)
        for row in centres
        for column in centres
    ]
