"""A scene's maps, written block by block and then published as Cloud-Optimised GeoTIFFs."""

import json
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import rasterio
import rasterio.shutil

from landtree.imagery.gdal import gdal_settings
from landtree.imagery.grid import Grid, Window
from landtree.mapping.layers import Layer
from landtree.models.deciding import Prediction
from landtree.runtime.files import make_folder, move_file
from landtree.runtime.finding import files_under
from landtree.runtime.locations import Location, Url
from landtree.taxonomy.entries import path_text
from landtree.taxonomy.legend import Legend

_LONGEST_CATEGORY_LIST = 2**16
_OURS = re.compile(r"(level\d+|confidence|trusted|expanded)\.tif(\.aux\.xml|\.ovr)?")


@contextmanager
def writing_maps(
    folder: Location, grid: Grid, layers: Sequence[Layer], model_uri: str
) -> Iterator[Callable[[Window, Prediction], None]]:
    """Gives the function that writes a block. The maps appear in `folder` only once all are whole."""
    scratch = _scratch_for(folder)
    layout = {"driver": "GTiff", "height": grid.height, "width": grid.width, "tiled": True, "bigtiff": "if_safer"}
    layout |= {"interleave": "band", "photometric": "minisblack"}
    if grid.crs or not grid.transform.is_identity:
        layout |= {"crs": grid.crs, "transform": grid.transform}
    files: list[Any] = []

    def write(area: Window, prediction: Prediction) -> None:
        for file, layer in zip(files, layers, strict=True):
            file.write(layer.values(prediction), window=area.ranges)

    try:
        # Compressing the overviews' scratch file would take as long as all the rest.
        with gdal_settings({"COG_TMP_COMPRESSION": "NONE"}):
            with ExitStack() as stack:
                for layer in layers:
                    kind = {"count": len(layer.bands), "dtype": layer.dtype, "nodata": layer.nodata}
                    own = {key: value for key, value in layout.items() if key != "photometric" or not layer.legend}
                    files.append(stack.enter_context(rasterio.open(scratch / f"raw-{layer.file}", "w", **own, **kind)))
                    files[-1].update_tags(LANDTREE_MODEL=model_uri)
                    files[-1].descriptions = layer.bands
                    if layer.legend:
                        _describe_classes(files[-1], layer.legend, layer.nodes)
                yield write
            for layer in layers:
                _publish(scratch, layer)
        for earlier in files_under(folder):
            if earlier.parent == folder and _OURS.fullmatch(earlier.name):
                earlier.unlink()
        for file in scratch.iterdir():
            move_file(file, folder / file.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _publish(scratch: Path, layer: Layer) -> None:
    options = {"resampling": "average", "predictor": "yes", "level": 1} if layer.dtype == "float32" else {}
    options = {"driver": "COG", "compress": "deflate", "resampling": "nearest"} | options
    raw = scratch / f"raw-{layer.file}"
    rasterio.shutil.copy(raw, scratch / layer.file, bigtiff="if_safer", num_threads="all_cpus", **options)
    raw.unlink()
    if layer.legend:
        _write_category_names(scratch / f"{layer.file}.aux.xml", layer.legend, layer.nodes)


def _scratch_for(folder: Location) -> Path:
    """Beside a local folder, so that the finished maps only need renaming."""
    if isinstance(folder, Url):
        return Path(tempfile.mkdtemp(prefix="landtree-"))
    scratch = folder.with_name(f".{folder.name}.partial")
    shutil.rmtree(scratch, ignore_errors=True)
    return make_folder(scratch)


def _describe_classes(dataset: Any, legend: Legend, nodes: Sequence[int]) -> None:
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
