"""Single files and folders of band files, with what their names tell of their sensor."""

import re
from dataclasses import replace

from landtree.bands import SENTINEL2, are_sentinel2, sentinel2_name
from landtree.errors import UserError
from landtree.imagery.scenes.band_files import SCL, open_band_scene
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.raster import RasterScene, open_raster_scene
from landtree.imagery.sources import gaofen
from landtree.imagery.sources.base import ReadOptions, SceneRef
from landtree.imagery.sources.sentinel2 import without_metadata

_EUROSAT_FILE = re.compile(
    r"(AnnualCrop|Forest|HerbaceousVegetation|Highway|Industrial|Pasture|PermanentCrop|Residential|River|SeaLake)_\d+"
)
_EUROSAT_BANDS = (*(band for band in SENTINEL2 if band != "B8A"), "B8A")
_SENTINEL2_LAYOUTS = {
    13: SENTINEL2,
    12: tuple(band for band in SENTINEL2 if band != "B10"),
    10: tuple(band for band in SENTINEL2 if band not in ("B01", "B09", "B10")),
}
_SENTINEL2_NAME = re.compile(r"(^|[_/])(S2[A-D]?_|T\d\d[A-Z]{3}_)")


def open_stack(source: SceneRef, reading: ReadOptions) -> Scene:
    scene = open_raster_scene(source.files[0], source.path, source.name)
    if not scene.named and (names := reading.band_names or _published_bands(scene, reading)):
        if len(names) != len(scene.bands):
            raise UserError(f"{len(names)} band names are given, but {scene.path} has {len(scene.bands)} bands.")
        scene = replace(scene, bands=tuple(names), named=True)
    return apply_sensor_conventions(scene if reading.sensor == "plain" else gaofen.rectified(scene, reading), reading)


def apply_sensor_conventions(scene: RasterScene, reading: ReadOptions) -> RasterScene:
    """In reflectance, if the settings, the names or the tags show it to be Sentinel-2."""
    if reading.sensor == "plain":
        return scene
    given = reading.offset_of(scene.name)
    stated = "processing_baseline" in scene.tags or re.search(r"MSIL(1C|2A)_\d{8}T\d{6}_N\d{4}", scene.name)
    if reading.sensor == "sentinel-2" or reading.offset is not None or stated or are_sentinel2(scene.bands):
        return without_metadata(scene, given)
    return scene


def _published_bands(scene: RasterScene, reading: ReadOptions) -> tuple[str, ...] | None:
    """The band orders of data sets whose files name none."""
    count, folders = len(scene.bands), "/".join(scene.path.parts[-4:-1]).casefold()
    if reading.sensor == "plain":
        return None
    if count == 4 and "nirrgb" in folders:
        return ("nir", "red", "green", "blue")
    if count == 4 and ("bgrnir" in folders or (scene.name.startswith("GF") and scene.dtype == "uint16")):
        return gaofen.BANDS
    if count == 13 and _EUROSAT_FILE.fullmatch(scene.name):
        return _EUROSAT_BANDS
    return _SENTINEL2_LAYOUTS.get(count) if reading.sensor == "sentinel-2" else None


def open_band_folder(source: SceneRef, reading: ReadOptions) -> Scene:
    layers, given = source.details, reading.offset_of(source.name)
    bands = [band for band in layers if sentinel2_name(band)]
    sentinel2 = bool(
        reading.sensor == "sentinel-2"
        or reading.offset is not None
        or SCL in layers
        or are_sentinel2(bands)
        or any(re.fullmatch(r"B0\d", band) for band in bands)
        or _SENTINEL2_NAME.search(source.name)
    ) and not source.name.startswith("HLS")
    scene = open_band_scene(layers, source.path, source.name, sentinel2)
    return without_metadata(scene, given) if sentinel2 else scene
