"""From what the user points at to the scenes in it. No raster is opened."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from landtree.errors import UnreadableFileError
from landtree.imagery.formats.archives import is_tar
from landtree.imagery.formats.arrays import envi_data
from landtree.imagery.formats.gdal import RASTER_SUFFIXES
from landtree.imagery.scenes.band_files import group_band_files
from landtree.imagery.sources import gaofen, sentinel2_safe, stac
from landtree.imagery.sources.base import SceneRef
from landtree.imagery.sources.generic import open_band_folder, open_stack
from landtree.storage.listing import expand_path, list_files, not_found_error
from landtree.storage.paths import Location, Url, to_location

ImageSpec = str | Location | Mapping[str, Any]
"""A file, folder, glob or URL, or a STAC search: `stac`, `max_items` and the API's own parameters."""


def find_scenes(
    places: Iterable[ImageSpec],
    *,
    sensor: str = "auto",
    plain: bool = False,
    leave_out: Collection[Location] = (),
    skipped: list[str] | None = None,
) -> dict[Location, SceneRef]:
    """With `plain`, every raster is an image of its own. With `skipped`, what is missing is listed there."""
    plain = plain or sensor == "plain"
    found: dict[Location, SceneRef] = {}
    for place in places:
        try:
            for source in _sources_at(place, plain, leave_out, skipped):
                found.setdefault(source.path, source)
        except UnreadableFileError as error:
            if skipped is None:
                raise
            skipped.append(str(error))
    return found


def _sources_at(
    place: ImageSpec, plain: bool, leave_out: Collection[Location], skipped: list[str] | None
) -> list[SceneRef]:
    if isinstance(place, Mapping):
        parameters = {key: value for key, value in place.items() if key not in ("stac", "max_items")}
        return stac.search(place["stac"], parameters, place.get("max_items"))
    location = envi_data(to_location(place))
    files, root = expand_path(location)
    named = files == [location]
    if named and isinstance(location, Url) and location.scheme != "s3" and location.suffix in ("", ".SAFE"):
        return _from_stac(location, root, must=True)  # A search or a collection's items.
    if named and location.suffix.lower() in (".json", ".geojson"):
        return _from_stac(location, root, must=True)
    sources = _recognise([file for file in files if file not in leave_out], root, plain, named, skipped)
    if not sources and not (named and location in leave_out):
        raise not_found_error(
            place, "images", "no raster, Sentinel-2 product, STAC item or GaoFen delivery", bool(files)
        )
    return sources


def _from_stac(file: Location, root: Location, must: bool) -> list[SceneRef]:
    document = stac.read_document(file)
    if document is None and must:
        raise UnreadableFileError(f"{file} is neither a raster nor a STAC item, item collection or catalogue.")
    # In a folder, a catalogue's items are found by themselves, and other sensors' rasters speak for themselves.
    wanted = document and (must or any(map(stac.is_sentinel2, document.get("features", [document]))))
    return stac.sources_in(document, file, root) if document and wanted else []


def _recognise(
    files: list[Location], root: Location, plain: bool, named: bool, skipped: list[str] | None
) -> list[SceneRef]:
    """Products claim their files first, so that no band, mask or quick look is taken for an image."""
    sources: list[SceneRef] = []
    if not plain:
        files = _claim_safe_folders(files, root, sources)
        files = _claim_stac_items(files, root, sources, skipped)
        groups = group_band_files(files)
        per_folder = Counter(folder for folder, _ in groups)
        for (folder, common), (layers, _) in groups.items():
            path = folder / common if per_folder[folder] > 1 and common else folder
            sources.append(SceneRef(path, common or folder.name, root, [*layers.values()], open_band_folder, layers))
        claimed = {file for _, members in groups.values() for file in members}
        files = [file for file in files if file not in claimed]
    for file in files:
        if file.suffix.lower() == ".zip" and (named or file.name.startswith("S2")):
            sources.append(sentinel2_safe.zip_source(file, root))
        elif is_tar(file.name) and (named or file.name.startswith("GF")):
            sources.append(gaofen.archive_source(file, root))
        elif gaofen.IMAGE.fullmatch(file.name) and not plain:
            sources.append(gaofen.image_source(file, root))
        elif named or (
            file.suffix.lower() in RASTER_SUFFIXES and (plain or not gaofen.BY_PRODUCT.fullmatch(file.name))
        ):
            sources.append(SceneRef(file, file.stem, root, [file], open_stack))
    # An archive beside its own unpacked content is the same scene.
    unpacked = {source.name.partition("-M")[0] for source in sources if not _is_archive(source.path)}
    kept = [source for source in sources if not (_is_archive(source.path) and source.name in unpacked)]
    return sorted(kept, key=lambda source: source.path.parts)


def _is_archive(path: Location) -> bool:
    return path.suffix.lower() == ".zip" or is_tar(path.name)


def _claim_safe_folders(files: list[Location], root: Location, sources: list[SceneRef]) -> list[Location]:
    products = {file.parent.parts: file for file in files if re.fullmatch(sentinel2_safe.METADATA, file.name)}
    if not products:
        return files
    inside: dict[tuple[str, ...], list[Location]] = defaultdict(list)
    rest: list[Location] = []
    for file in files:
        parts = file.parts
        owner = next((parts[:end] for end in range(1, len(parts)) if parts[:end] in products), None)
        (rest if owner is None else inside[owner]).append(file)
    for owner, metadata in products.items():
        own = inside[owner] if len(inside[owner]) > 1 else list_files(metadata.parent)
        sources.append(sentinel2_safe.folder_source(metadata, own, root))
    return rest


def _claim_stac_items(
    files: list[Location], root: Location, sources: list[SceneRef], skipped: list[str] | None
) -> list[Location]:
    items: dict[str, SceneRef] = {}
    for file in files:
        if file.suffix.lower() == ".json" and file.name != "tileinfo_metadata.json":
            try:
                items = {item.name: item for item in _from_stac(file, root, must=False)} | items
            except UnreadableFileError as error:
                if skipped is None:
                    raise
                skipped.append(str(error))
    sources += items.values()
    assets = {file for item in items.values() for file in item.files}
    # The folder of an item's bands also holds its other assets.
    folders = {file.parent for file in assets}
    return [file for file in files if file.parent not in folders]
