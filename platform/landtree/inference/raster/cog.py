"""A scene's maps, written piece by piece and then published as Cloud-Optimised GeoTIFFs."""

import json
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.session import DummySession

from landtree.imagery.formats.gdal import gdal_settings
from landtree.imagery.formats.tiff_writer import checksum, require_intact, writing_to
from landtree.imagery.geo.grid import PixelGrid, Window
from landtree.inference.raster.outputs import OutputRaster
from landtree.inference.raster.staging import scratch_for
from landtree.storage.files import move_file
from landtree.storage.listing import list_files
from landtree.storage.paths import Location
from landtree.taxonomy.entries import path_text
from landtree.taxonomy.legend import Legend

_LONGEST_CATEGORY_LIST = 2**16
_OURS = re.compile(r"(level\d+|confidence|trusted|expanded)\.tif(\.aux\.xml|\.ovr)?")


class MapWriter:
    """The maps appear in `folder` only through `publish`. Closing it discards whatever is not published.

    Several may be open, and end in any order, so none keeps GDAL's settings entered.
    """

    def __init__(self, folder: Location, grid: PixelGrid, layers: Sequence[OutputRaster], model_uri: str) -> None:
        self._folder, self._layers, self._files = folder, layers, list[Any]()
        self._sums = dict.fromkeys((layer.name for layer in layers), 0)
        with ExitStack() as stack, gdal_settings(), writing_to(folder):
            self._scratch = stack.enter_context(scratch_for(folder))
            for layer in layers:
                self._files.append(file := _create(self._scratch / f"raw-{layer.file}", grid, layer))
                stack.callback(file.close)
                _describe(file, layer, model_uri)
            self.close = stack.pop_all().close

    def write(self, area: Window, pixels: Sequence[np.ndarray]) -> None:
        """A window of each layer."""
        with gdal_settings(), writing_to(self._folder):
            for layer, file, own in zip(self._layers, self._files, pixels, strict=True):
                file.write(own, window=area.ranges)
                self._sums[layer.name] += checksum(own)

    def publish(self, threads: int | None = None) -> None:
        largest_first = sorted(self._layers, key=lambda layer: -len(layer.bands))
        # GDAL compresses on all cores, but reads and makes overviews on one.
        with gdal_settings(), writing_to(self._folder), ThreadPoolExecutor(2) as pool:
            for file in self._files:
                file.close()
            # A new thread opens the database of CRSs anew, which a single core gains nothing for.
            list((map if threads == 1 else pool.map)(partial(_compress, self._scratch, threads), largest_first))
            for layer in self._layers:
                require_intact(self._scratch / layer.file, self._sums[layer.name], threads)
        for earlier in list_files(self._folder):
            if earlier.parent == self._folder and _OURS.fullmatch(earlier.name):
                earlier.unlink()
        for made in self._scratch.iterdir():
            move_file(made, self._folder / made.name)


def _create(path: Path, grid: PixelGrid, layer: OutputRaster) -> Any:
    layout = {"driver": "GTiff", "height": grid.height, "width": grid.width, "tiled": True, "bigtiff": "if_safer"}
    layout |= {"count": len(layer.bands), "dtype": layer.dtype, "nodata": layer.nodata, "interleave": "band"}
    if not layer.legend:
        layout["photometric"] = "minisblack"
    if grid.crs or not grid.transform.is_identity:
        layout |= {"crs": grid.crs, "transform": grid.transform}
    return rasterio.open(path, "w", **layout)


def _compress(scratch: Path, threads: int | None, layer: OutputRaster) -> None:
    options = {"predictor": "yes", "level": 1} if layer.dtype == "float32" else {}
    # With the nearest pixel, an overview's confidence is that of the class which the same overview shows.
    options |= {"driver": "COG", "compress": "deflate", "resampling": "nearest"}
    raw = scratch / f"raw-{layer.file}"
    # Compressing the overviews' scratch file would take as long as all the rest.
    # This runs in several threads, which `gdal_settings` is not made for.
    with rasterio.Env(session=DummySession(), COG_TMP_COMPRESSION="NONE"):
        rasterio.shutil.copy(
            raw, scratch / layer.file, bigtiff="if_safer", num_threads=threads or "all_cpus", **options
        )
    raw.unlink()
    if layer.legend:
        _write_category_names(scratch / f"{layer.file}.aux.xml", layer.legend, layer.nodes)


def _describe(dataset: Any, layer: OutputRaster, model_uri: str) -> None:
    dataset.update_tags(LANDTREE_MODEL=model_uri)
    dataset.descriptions = layer.bands
    legend, nodes = layer.legend, layer.nodes
    if legend is None:
        return
    dataset.update_tags(**{f"CLASS_{legend.codes[n]}": path_text(legend.taxonomy.nodes[n].path) for n in nodes})
    dataset.update_tags(LANDTREE_TAXONOMY=json.dumps(legend.taxonomy.to_json()))
    if legend.dtype.kind == "u":  # A TIFF's colour table ends at 16 bits.
        colours = {legend.codes[node]: (*legend.colours[node], 255) for node in nodes}
        dataset.write_colormap(1, colours | {legend.nodata: (0, 0, 0, 0)})


def _write_category_names(path: Path, legend: Legend, nodes: Sequence[int]) -> None:
    """GIS programs take a legend's names from this sidecar, since a TIFF has no field for them."""
    names = {legend.codes[node]: legend.taxonomy.nodes[node].name for node in nodes}
    if min(names) < 0 or max(names) >= _LONGEST_CATEGORY_LIST:
        return
    root = ElementTree.Element("PAMDataset")
    categories = ElementTree.SubElement(ElementTree.SubElement(root, "PAMRasterBand", band="1"), "CategoryNames")
    for code in range(max(names) + 1):
        ElementTree.SubElement(categories, "Category").text = names.get(code, "")
    ElementTree.ElementTree(root).write(path, encoding="utf-8")
