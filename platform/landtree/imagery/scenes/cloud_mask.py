"""Cloud masks: Sentinel-2's scene classification, or the user's own rasters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from landtree.errors import UserError
from landtree.imagery.formats.gdal import RasterFile, with_raster
from landtree.imagery.geo.grid import PixelGrid, Window
from landtree.imagery.geo.warp import read_aligned

# No data, defective, cloud shadow, cloud of medium and high probability, and cirrus.
SCL_HIDDEN = (0, 1, 3, 8, 9, 10)


@dataclass(frozen=True)
class CloudMask:
    file: RasterFile
    values: tuple[int, ...] | None = None
    """The values that hide the ground. None for all but 0."""
    index: int = 1

    def hidden(self, image: PixelGrid, window: Window) -> np.ndarray:
        """(H, W). Ground that the mask does not cover counts as hidden, since nothing says it is clear."""
        ((values, covered),) = self._read(image, [window])
        return self._hides(values) | ~covered

    def cover(self, image: PixelGrid, windows: Sequence[Window]) -> float | None:
        """The hidden share of these windows. SCL's 0 lies outside the swath, and is neither cloud nor clear."""
        seen = np.concatenate([values[covered] for values, covered in self._read(image, windows)])
        seen = seen[seen != 0] if self.values and 0 in self.values and len(self.values) > 1 else seen
        return float(self._hides(seen).mean()) if seen.size else None

    def _hides(self, values: np.ndarray) -> np.ndarray:
        return values != 0 if self.values is None else np.isin(values, self.values)

    def _read(self, image: PixelGrid, windows: Sequence[Window]) -> list[tuple[np.ndarray, np.ndarray]]:
        def read(dataset: Any) -> list[tuple[np.ndarray, np.ndarray]]:
            if (
                not (image.is_georeferenced and PixelGrid.of(dataset).is_georeferenced)
                and dataset.shape != image.source_shape
            ):
                raise UserError(f"The cloud mask {self.file} is neither georeferenced nor of its image's size.")
            return [read_aligned(dataset, [self.index], image, window) for window in windows]

        return [(values[0], covered) for values, covered in with_raster(self.file, read)]
