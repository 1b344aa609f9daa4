"""A scene's maps, written block by block and then published as Cloud-Optimised GeoTIFFs."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil

from landtree.imagery.gdal import gdal_settings
from landtree.imagery.grid import Grid, Window
from landtree.models.saved import Prediction
from landtree.runtime.files import make_folder, move_file
from landtree.runtime.finding import files_under
from landtree.runtime.locations import Location, Url
from landtree.taxonomy.entries import path_text
from landtree.taxonomy.legend import Legend

CONFIDENCE = "confidence.tif"
_LONGEST_CATEGORY_LIST = 2**16


def map_names(levels: int) -> list[str]:
    return [*(f"level{number}.tif" for number in range(1, levels + 1)), CONFIDENCE]


class MapWriter:
    def __init__(self, files: list[Any], legend: Legend) -> None:
        self._files, self._legend = files, legend

    def write(self, area: Window, prediction: Prediction) -> None:
        for level, classes in enumerate(prediction.classes):
            self._files[level].write(self._legend.encode(level, classes), 1, window=area.ranges)
        self._files[-1].write(prediction.confidence, window=area.ranges)


@contextmanager
def writing_maps(folder: Location, grid: Grid, legend: Legend, model_uri: str) -> Iterator[MapWriter]:
    """The maps appear in `folder` only once all are whole."""
    levels = legend.taxonomy.depth
    names, scratch = map_names(levels), _scratch_for(folder)
    layout = {"driver": "GTiff", "height": grid.height, "width": grid.width, "tiled": True, "bigtiff": "if_safer"}
    if grid.crs or not grid.transform.is_identity:
        layout |= {"crs": grid.crs, "transform": grid.transform}
    try:
        with gdal_settings():
            with ExitStack() as stack:
                files = []
                for level, name in enumerate(names):
                    is_map = level < levels
                    kind = (1, legend.dtype, legend.nodata) if is_map else (levels, "float32", np.nan)
                    bands = dict(zip(("count", "dtype", "nodata"), kind, strict=True))
                    files.append(stack.enter_context(rasterio.open(scratch / f"raw-{name}", "w", **layout, **bands)))
                    files[-1].update_tags(LANDTREE_MODEL=model_uri)
                    if is_map:
                        _describe_classes(files[-1], legend, level)
                files[-1].descriptions = [f"level{number}" for number in range(1, levels + 1)]
                yield MapWriter(files, legend)
            for name in names:
                options = {"resampling": "average", "predictor": "yes", "level": 1} if name == CONFIDENCE else {}
                options = {"driver": "COG", "compress": "deflate", "resampling": "nearest"} | options
                raw = scratch / f"raw-{name}"
                rasterio.shutil.copy(raw, scratch / name, bigtiff="if_safer", num_threads="all_cpus", **options)
                raw.unlink()
        for level in range(levels):
            _write_category_names(scratch / f"{names[level]}.aux.xml", legend, level)
        for earlier in files_under(folder):
            if earlier.parent == folder and re.fullmatch(
                r"(level\d+|confidence)\.tif(\.aux\.xml|\.ovr)?", earlier.name
            ):
                earlier.unlink()
        for file in scratch.iterdir():
            move_file(file, folder / file.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _scratch_for(folder: Location) -> Path:
    """Beside a local folder, so that the finished maps only need renaming."""
    if isinstance(folder, Url):
        return Path(tempfile.mkdtemp(prefix="landtree-"))
    scratch = folder.with_name(f".{folder.name}.partial")
    shutil.rmtree(scratch, ignore_errors=True)
    return make_folder(scratch)


def _describe_classes(dataset: Any, legend: Legend, level: int) -> None:
    nodes = legend.taxonomy.levels[level]
    dataset.set_band_description(1, f"level{level + 1}")
    dataset.update_tags(**{f"CLASS_{legend.codes[n]}": path_text(legend.taxonomy.nodes[n].path) for n in nodes})
    if legend.dtype.kind == "u":  # A TIFF's colour table ends at 16 bits.
        colours = {legend.codes[node]: (*legend.colours[node], 255) for node in nodes}
        dataset.write_colormap(1, colours | {legend.nodata: (0, 0, 0, 0)})


def _write_category_names(path: Path, legend: Legend, level: int) -> None:
    """GIS programs take a legend's names from this sidecar, since a TIFF has no field for them."""
    names = {legend.codes[node]: legend.taxonomy.nodes[node].name for node in legend.taxonomy.levels[level]}
    if min(names) < 0 or max(names) >= _LONGEST_CATEGORY_LIST:
        return
    root = ElementTree.Element("PAMDataset")
    categories = ElementTree.SubElement(ElementTree.SubElement(root, "PAMRasterBand", band="1"), "CategoryNames")
    for code in range(max(names) + 1):
        ElementTree.SubElement(categories, "Category").text = names.get(code, "")
    ElementTree.ElementTree(root).write(path, encoding="utf-8")
