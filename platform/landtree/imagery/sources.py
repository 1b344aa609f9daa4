"""From what the user points at to scenes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from landtree.errors import UserError
from landtree.imagery.gdal import RASTER_SUFFIXES
from landtree.imagery.raster import open_raster_scene
from landtree.imagery.scene import Scene
from landtree.runtime.files import find_files, local_path


def find_images(locations: Iterable[str | Path]) -> dict[Path, Path]:
    """Each image, with the folder it was found under."""
    return find_files(locations, RASTER_SUFFIXES, "images")


def open_scene(path: str | Path, band_names: Sequence[str] | None = None) -> Scene:
    """Opens an image without reading its pixels. `band_names` names the bands of a file that carries none."""
    scene = open_raster_scene(local_path(path))
    if band_names is None or scene.named:
        return scene
    if len(band_names) != len(scene.bands):
        raise UserError(f"{len(band_names)} band names are given, but {scene.path} has {len(scene.bands)} bands.")
    return replace(scene, bands=tuple(band_names), named=True)
