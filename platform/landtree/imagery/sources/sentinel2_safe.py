"""Sentinel-2 as ESA delivers it: a SAFE folder, or its zip."""

import re
from collections.abc import Sequence

from landtree.errors import UnreadableFileError
from landtree.imagery.formats.archives import read_metadata, read_zip
from landtree.imagery.formats.gdal import Member, RasterFile
from landtree.imagery.scenes.band_files import layers_in, open_band_scene
from landtree.imagery.scenes.base import Scene
from landtree.imagery.sources.base import ReadOptions, SceneRef
from landtree.imagery.sources.sentinel2 import from_safe_metadata
from landtree.storage.paths import Location

METADATA = r"MTD_MSIL(1C|2A)\.xml"


def _product_name(name: str) -> str:
    return re.sub(r"(\.SAFE)?(\.zip)?$", "", name, flags=re.IGNORECASE)


def folder_source(metadata: Location, files: Sequence[Location], root: Location) -> SceneRef:
    by_name = {str(file): file for file in files if "IMG_DATA" in file.parts}
    layers = {band: by_name[name] for band, name in layers_in(by_name).items()}
    folder = metadata.parent
    return SceneRef(folder, _product_name(folder.name), root, [metadata, *layers.values()], _open_folder, layers)


def zip_source(archive: Location, root: Location) -> SceneRef:
    return SceneRef(archive, _product_name(archive.name), root, [archive], _open_zip)


def _open_folder(source: SceneRef, reading: ReadOptions) -> Scene:
    return _open(source, reading, source.details, read_metadata(source.files[0]), source.files[0])


def _open_zip(source: SceneRef, reading: ReadOptions) -> Scene:
    names, found = read_zip(source.path, rf"([^/]+/)?{METADATA}")
    if len(found) != 1:
        raise UnreadableFileError(f"{source.path} does not hold one Sentinel-2 product. Unpack it first.")
    ((name, content),) = found.items()
    images = layers_in(member for member in names if "IMG_DATA/" in member and not member.startswith("__MACOSX"))
    layers = {band: Member(source.path, member) for band, member in images.items()}
    return _open(source, reading, dict(layers), content, Member(source.path, name))


def _open(
    source: SceneRef, reading: ReadOptions, layers: dict[str, RasterFile], metadata: bytes, origin: object
) -> Scene:
    if not layers.keys() - {"SCL"}:
        raise UnreadableFileError(f"{source.path} has no band files under IMG_DATA. Fetch it again.")
    scene = open_band_scene(layers, source.path, source.name, sentinel2=True)
    return from_safe_metadata(scene, metadata, origin, reading.offset_of(source.name))
