"""A scene with a file per band, each at its own resolution."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from landtree.bands import SENTINEL2, sentinel2_name
from landtree.errors import UserError
from landtree.imagery.formats.gdal import RasterFile, require_whole, with_raster
from landtree.imagery.geo.grid import Window
from landtree.imagery.geo.warp import read_on_grid
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.cloud_mask import SCL_HIDDEN, CloudMask
from landtree.imagery.scenes.dates import day_in
from landtree.imagery.scenes.raster import open_raster_scene, valid_mask
from landtree.storage.paths import Location

SCL, CLOUD_MASK = "SCL", "cloud_mask"
_WORDS = "coastal|blue|green|red|rededge[123]|nir|nir0[89]|cirrus|swir16|swir22"
_OTHER_LAYERS = "TCI|AOT|WVP|PVI|visual|preview|thumbnail|QA_PIXEL|QA_RADSAT"
_LAYER = re.compile(
    rf"(?:(?P<scene>.*?)[_.-])?(?P<layer>B\d\d?|B8A|{_WORDS}|{SCL}|{CLOUD_MASK}|{_OTHER_LAYERS})"
    r"(?:[_-](?P<metres>[126]0)m)?\.(?:tiff?|jp2)",
    re.IGNORECASE,
)
_FINEST_FIRST = ("B02", "B03", "B04", "B08", "B05", "B06", "B07", "B8A", "B11", "B12")


@dataclass(frozen=True, kw_only=True)
class BandScene(Scene):
    """Coarser bands are brought to the finest one's grid by nearest neighbour, as in the SAHC paper."""

    files: tuple[RasterFile, ...]
    empty_values: tuple[int, ...] = ()
    tags: dict[str, str]

    def read(self, bands: Sequence[str | int] | None = None, window: Sequence[int] | None = None) -> np.ndarray:
        return super().read(self.default_bands if bands is None else bands, window)

    def read_source(self, positions: Sequence[int], window: Window) -> tuple[np.ndarray, np.ndarray]:
        values = np.empty((len(positions), *window.shape), dtype=self.dtype)
        valid = np.empty(values.shape, dtype=bool)
        for place, position in enumerate(positions):
            file = self.files[position]
            values[place], valid[place] = with_raster(file, partial(self._read_band, file, window))
        return values, valid

    def _read_band(self, file: RasterFile, window: Window, dataset: Any) -> tuple[np.ndarray, np.ndarray]:
        require_whole(dataset, file)
        if not np.can_cast(dataset.dtypes[0], self.dtype):
            raise UserError(f"{file} holds {dataset.dtypes[0]}, and the other bands of {self.name} {self.dtype}.")
        values, covered = read_on_grid(dataset, [1], self.grid.part(window))
        for empty in self.empty_values:
            covered &= values[0] != empty
        return values[0], valid_mask(values, [dataset.nodata])[0] & covered


def group_band_files(
    files: Iterable[Location],
) -> dict[tuple[Location, str], tuple[dict[str, Location], list[Location]]]:
    """By folder and common name: the finest file of each layer, and all files that belong to the scene."""
    groups = defaultdict(list)
    for file in files:
        if found := _LAYER.fullmatch(file.name):
            folder = file.parent.parent if re.fullmatch(r"R[126]0m", file.parent.name) else file.parent
            metres = int(found["metres"] or 0) or (int(file.parent.name[1:3]) if folder != file.parent else 0)
            groups[folder, re.sub(r"_(SR|ST)$", "", found["scene"] or "")].append((metres, found["layer"], file))
    scenes = {}
    for key, members in groups.items():
        layers: dict[str, Location] = {}
        for _, layer, file in sorted(members, key=lambda member: member[0]):
            if not re.fullmatch(_OTHER_LAYERS, layer, re.IGNORECASE):
                layers.setdefault(layer.upper() if re.fullmatch(r"(?i)B\d.?|SCL", layer) else layer.lower(), file)
        if len(layers.keys() - {SCL, CLOUD_MASK}) >= 2:
            scenes[key] = layers, [file for *_, file in members]
    return scenes


def layers_in(names: Iterable[str]) -> dict[str, str]:
    """The same for the member names of one product."""
    found = [(match, name) for name in names if (match := _LAYER.fullmatch(name.rpartition("/")[2]))]
    layers: dict[str, str] = {}
    for match, name in sorted(found, key=lambda pair: int(pair[0]["metres"] or 0)):
        if match["layer"] in (*SENTINEL2, SCL):
            layers.setdefault(match["layer"], name)
    return layers


def open_band_scene(layers: Mapping[str, RasterFile], path: Location, name: str, sentinel2: bool) -> BandScene:
    """Opens one band alone, for its grid. With `sentinel2`, the bands take that sensor's names and order."""
    files = {band: file for band, file in layers.items() if band not in (SCL, CLOUD_MASK)}
    if sentinel2:
        renamed = {sentinel2_name(band): file for band, file in files.items()}
        files = {band: renamed[band] for band in SENTINEL2 if band in renamed}
    else:
        words = _WORDS.split("|")
        order = {band: words.index(band) if band in words else int("0" + re.sub(r"\D", "", band)) for band in files}
        files = dict(sorted(files.items(), key=lambda pair: order[pair[0]]))
    if not files:
        raise UserError(f"{path} has no spectral band that landtree knows.")
    finest = next((band for band in _FINEST_FIRST if band in files), next(iter(files)))
    first = open_raster_scene(files[finest], path, name)
    if len(first.bands) > 1:
        raise UserError(
            f"{files[finest]} is named like one band of a scene, but holds {len(first.bands)}. "
            "Set data.sensor to `plain` to take each file as an image."
        )
    clouds = None
    if SCL in layers or CLOUD_MASK in layers:
        clouds = CloudMask(layers[SCL], SCL_HIDDEN) if SCL in layers else CloudMask(layers[CLOUD_MASK])
    return BandScene(
        path=path,
        name=name,
        grid=first.grid,
        bands=tuple(files),
        named=True,
        dtype=first.dtype,
        scale=first.scale * len(files),
        offset=first.offset * len(files),
        nodata=first.nodata,
        block=first.block,
        gaps=True,
        clouds=clouds,
        day=first.day or day_in(str(files[finest]).rpartition("/")[2]),
        files=tuple(files.values()),
        tags=first.tags,
    )
