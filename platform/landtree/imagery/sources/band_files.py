"""Folders with a file per band, such as `B02.tif` and `B03.tif`, and no metadata of a product."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from landtree.bands import are_sentinel2, sentinel2_name
from landtree.imagery.scenes import sentinel2
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.layers import LAYER_FILE, SCL, UNUSED_LAYERS, open_layers, spectral_bands
from landtree.imagery.sources.base import Claim, Listing, SceneRef, Source
from landtree.imagery.sources.options import ReadOptions
from landtree.plugins.registry import register_source
from landtree.storage.paths import Location

_MIN_BANDS = 2
_RESOLUTION_FOLDER = re.compile(r"R(?P<metres>[126]0)m")
_SENTINEL2_NAME = re.compile(r"(^|[_/])(S2[A-D]?_|T\d\d[A-Z]{3}_)")
_UNUSED_LAYERS = {layer.lower() for layer in UNUSED_LAYERS}


class _Product(NamedTuple):
    folder: Location
    prefix: str
    """What the names of its files have in common. It may be empty."""


class _LayerFile(NamedTuple):
    layer: str
    metres: int
    """The resolution in the name of the file or of its folder, or 0."""
    file: Location


@register_source("band-files")
class BandFilesSource(Source):
    order = 90
    sensors = (sentinel2.SENSOR,)

    def claim(self, listing: Listing) -> Claim:
        products = {}
        claimed = []
        for product, layer_files in _group_by_product(listing.files).items():
            layers = _choose_finest(layer_files)
            if len(spectral_bands(layers)) >= _MIN_BANDS:
                products[product] = layers
                claimed += [layer_file.file for layer_file in layer_files]
        products_per_folder = Counter(product.folder for product in products)
        refs = []
        for (folder, prefix), layers in products.items():
            path = folder / prefix if prefix and products_per_folder[folder] > 1 else folder
            refs.append(SceneRef(self, path, prefix or folder.name, listing.root, [*layers.values()], details=layers))
        return Claim(refs, claimed)

    def open(self, ref: SceneRef, options: ReadOptions) -> Scene:
        if not _is_sentinel2(ref, options):
            return open_layers(ref.details, ref.path, ref.name, sentinel2=False)
        scene = open_layers(ref.details, ref.path, ref.name, sentinel2=True)
        return sentinel2.infer_reflectance(scene, options.offset_of(ref.name))


def _group_by_product(files: Iterable[Location]) -> dict[_Product, list[_LayerFile]]:
    products = defaultdict(list)
    for file in files:
        match = LAYER_FILE.fullmatch(file.name)
        if not match:
            continue
        folder = file.parent
        metres = match["metres"]
        resolution_folder = _RESOLUTION_FOLDER.fullmatch(folder.name)
        if resolution_folder:
            folder = folder.parent
            metres = metres or resolution_folder["metres"]
        # Landsat names the reflectance and the temperature of one scene `_SR` and `_ST`.
        prefix = re.sub(r"_(SR|ST)$", "", match["scene"] or "")
        products[_Product(folder, prefix)].append(_LayerFile(_spell_layer(match["layer"]), int(metres or 0), file))
    return products


def _spell_layer(layer: str) -> str:
    """Spells `B04` and `SCL` in capitals, and words such as `red` in lower case."""
    return layer.upper() if re.fullmatch(r"(?i)B\d.?|SCL", layer) else layer.lower()


def _choose_finest(layer_files: list[_LayerFile]) -> dict[str, Location]:
    """Products repeat their fine bands at the coarser resolutions."""
    layers: dict[str, Location] = {}
    for layer, _, file in sorted(layer_files, key=lambda layer_file: layer_file.metres):
        if layer not in _UNUSED_LAYERS:
            layers.setdefault(layer, file)
    return layers


def _is_sentinel2(ref: SceneRef, options: ReadOptions) -> bool:
    if ref.name.startswith("HLS"):
        return False  # Harmonized Landsat Sentinel-2 borrows the names, but not the values.
    if options.sensor == "sentinel-2" or options.offset is not None:
        return True
    bands = [layer for layer in ref.details if sentinel2_name(layer)]
    return (
        SCL in ref.details
        or are_sentinel2(bands)
        or any(re.fullmatch(r"B0\d", band) for band in bands)
        or _SENTINEL2_NAME.search(ref.name) is not None
    )
