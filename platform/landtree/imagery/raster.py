"""A scene in one raster file: a GeoTIFF stack, or a JPEG or PNG."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags

from landtree.bands import RGB, placeholder_names, spelling
from landtree.errors import UserError
from landtree.imagery.gdal import open_raster, require_whole
from landtree.imagery.grid import Grid, Window
from landtree.imagery.scene import Scene

MOST_BANDS = 4096
_PHOTO_DRIVERS = ("JPEG", "PNG", "BMP")
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class RasterScene(Scene):
    masked: bool
    photo: bool
    """An 8-bit grey, palette or colour picture. It always has the bands red, green and blue."""

    def read_stored(self, positions: Sequence[int], window: Window) -> tuple[np.ndarray, np.ndarray]:
        with open_raster(self.path) as dataset:
            indexes = [1 if self.photo and dataset.count < 3 else position + 1 for position in positions]
            values = dataset.read(indexes, window=window.ranges)
            valid = has_data(values, [dataset.nodatavals[index - 1] for index in indexes])
            if self.masked:
                valid &= dataset.read_masks(indexes[0], window=window.ranges) > 0
            if self.photo and dataset.colorinterp[0] == ColorInterp.palette:
                palette = np.zeros((4, 256), dtype=np.uint8)
                for index, colour in dataset.colormap(1).items():
                    palette[:, index] = colour
                values = palette[list(positions)][:, values[0]]
        return values, valid


def has_data(values: np.ndarray, nodata: Sequence[float | None]) -> np.ndarray:
    floating = values.dtype.kind == "f"
    # The ends of float32's range are a common nodata that files forget to declare.
    valid = np.abs(values) < _LARGEST_FLOAT32 * 0.99 if floating else np.ones(values.shape, dtype=bool)
    for band, of_band, value in zip(values, valid, nodata, strict=True):
        if value is not None:
            of_band &= band != value
    return valid


def open_raster_scene(path: Path) -> RasterScene:
    with open_raster(path) as dataset:
        require_whole(dataset, path)
        if not 1 <= dataset.count <= MOST_BANDS:
            raise UserError(f"{path} has {dataset.count} bands. An image has 1 to {MOST_BANDS}.")
        dtype = dataset.dtypes[0]
        if dtype.startswith("complex") or len(set(dataset.dtypes)) > 1:
            raise UserError(f"{path} holds complex or mixed types. Convert it to one real type.")
        picture = dataset.driver in _PHOTO_DRIVERS
        photo = picture and dtype == "uint8"
        # In a TIFF, "alpha" is nearly always the near infrared, mislabelled by the software that wrote it.
        alpha = picture and dataset.colorinterp[-1] == ColorInterp.alpha
        flags = dataset.mask_flag_enums[0]
        masked = alpha or (MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags)
        count = 3 if photo else dataset.count - alpha
        names = tuple((name or "").strip() for name in dataset.descriptions[:count])
        named = len(names) == count and all(names) and len(set(map(spelling, names))) == count
        if not named:
            coloured = count == 3 and dataset.colorinterp[0] == ColorInterp.red
            names = RGB if photo or coloured else placeholder_names(count)
        return RasterScene(
            path=path,
            grid=Grid.of(dataset),
            bands=names,
            named=named,
            dtype=dtype,
            scale=(dataset.scales * 3)[:count],
            offset=(dataset.offsets * 3)[:count],
            nodata=dataset.nodata,
            may_have_gaps=masked or dtype.startswith("float") or any(v is not None for v in dataset.nodatavals),
            block=dataset.block_shapes[0],
            masked=masked,
            photo=photo,
        )
