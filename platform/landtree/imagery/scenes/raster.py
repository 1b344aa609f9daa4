"""A scene in one raster file: a GeoTIFF stack, or a JPEG or PNG."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags

from landtree.bands import RGB, normalise_band_name, placeholder_names
from landtree.errors import UserError
from landtree.imagery.formats.gdal import RasterFile, require_whole, with_raster
from landtree.imagery.geo.grid import PixelGrid, Window
from landtree.imagery.geo.warp import read_pixels
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.dates import day_in
from landtree.storage.paths import Location

MOST_BANDS = 4096
_PHOTO_DRIVERS = ("JPEG", "PNG", "BMP")
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)
_DATE_TAGS = ("datetime", "acquisition_date", "sensing_time", "product_start_time", "date")


@dataclass(frozen=True, kw_only=True)
class RasterScene(Scene):
    file: RasterFile
    indexes: tuple[int, ...]
    """The file's band for each of the scene's."""
    masked: bool
    palette: bool
    zero_is_empty: bool = False
    """Whether a pixel that is 0 in every band read has no data, though the file does not say so."""
    tags: dict[str, str]
    rpc: dict[str, Any] | None

    def read_source(self, positions: Sequence[int], window: Window) -> tuple[np.ndarray, np.ndarray]:
        indexes = [self.indexes[position] for position in positions]

        def read(dataset: Any) -> tuple[np.ndarray, np.ndarray]:
            covered = None
            if self.grid.sensor is not None:
                values, covered = read_pixels(dataset, indexes, *self.grid.sensor.pixels_under(self.grid.part(window)))
            else:
                values = dataset.read(indexes, window=window.ranges)
                if self.masked:
                    covered = dataset.read_masks(indexes[0], window=window.ranges) > 0
            valid = valid_mask(values, [dataset.nodatavals[index - 1] for index in indexes])
            if covered is not None:
                valid &= covered
            if self.palette:
                palette = np.zeros((4, 256), dtype=np.uint8)
                for index, colour in dataset.colormap(1).items():
                    palette[:, index] = colour
                values = palette[list(positions)][:, values[0]]
            return values, valid & values.any(0) if self.zero_is_empty else valid

        return with_raster(self.file, read)


def valid_mask(values: np.ndarray, nodata: Sequence[float | None]) -> np.ndarray:
    floating = values.dtype.kind == "f"
    if not floating and len(set(nodata)) == 1 and nodata[0] is not None:
        return differs(values, nodata[0])
    # The ends of float32's range are a common nodata that files forget to declare.
    valid = np.abs(values) < _LARGEST_FLOAT32 * 0.99 if floating else np.ones(values.shape, dtype=bool)
    for band, of_band, value in zip(values, valid, nodata, strict=True):
        if value is not None:
            of_band &= differs(band, value)
    return valid


def differs(values: np.ndarray, nodata: float) -> np.ndarray:
    """GDAL gives nodata as a float, against which whole numbers would each be converted."""
    return values != (int(nodata) if values.dtype.kind in "iu" and float(nodata).is_integer() else nodata)


def open_raster_scene(file: RasterFile, path: Location, name: str) -> RasterScene:
    def describe(dataset: Any) -> RasterScene:
        require_whole(dataset, file)
        if not 1 <= dataset.count <= MOST_BANDS:
            raise UserError(f"{file} has {dataset.count} bands. An image has 1 to {MOST_BANDS}.")
        dtype = dataset.dtypes[0]
        if dtype.startswith("complex") or len(set(dataset.dtypes)) > 1:
            raise UserError(f"{file} holds complex or mixed types. Convert it to one real type.")
        picture = dataset.driver in _PHOTO_DRIVERS
        photo = picture and dtype == "uint8"  # Grey, palette or colour, it gets red, green and blue.
        # In a TIFF, "alpha" is nearly always the near infrared, mislabelled by the software that wrote it.
        alpha = picture and dataset.colorinterp[-1] == ColorInterp.alpha
        flags = dataset.mask_flag_enums[0]
        masked = alpha or (MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags)
        count = 3 if photo else dataset.count - alpha
        names = tuple((description or "").strip() for description in dataset.descriptions[:count])
        named = len(names) == count and all(names) and len(set(map(normalise_band_name, names))) == count
        if not named:
            coloured = count == 3 and dataset.colorinterp[0] == ColorInterp.red
            names = RGB if photo or coloured else placeholder_names(count)
        grid, tags = PixelGrid.of(dataset), {key.casefold(): value for key, value in dataset.tags().items()}
        return RasterScene(
            path=path,
            name=name,
            grid=grid,
            bands=names,
            named=named,
            dtype=dtype,
            scale=(dataset.scales * 3)[:count],
            offset=(dataset.offsets * 3)[:count],
            nodata=dataset.nodata,
            block=dataset.block_shapes[0],
            gaps=masked or dtype.startswith("float") or any(value is not None for value in dataset.nodatavals),
            day=day_in(name, *map(tags.get, _DATE_TAGS), path.parent.name),
            file=file,
            indexes=(1, 1, 1) if photo and dataset.count < 3 else tuple(range(1, count + 1)),
            masked=masked,
            palette=photo and dataset.colorinterp[0] == ColorInterp.palette,
            tags=tags,
            rpc=dataset.rpcs.to_dict() if not picture and not grid.is_georeferenced and dataset.rpcs else None,
        )

    return with_raster(file, describe)
