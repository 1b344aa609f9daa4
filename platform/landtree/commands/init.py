"""`landtree init`."""

import csv
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from landtree.chips.planning.inventory import SPLIT_FOLDERS, folders_of
from landtree.errors import UserError, format_list
from landtree.imagery.labels.infer_classes import classes_in_polygons, classes_in_rasters
from landtree.imagery.labels.readers import LABEL_SUFFIXES, LabelRaster
from landtree.imagery.labels.vector import VECTOR_SUFFIXES, PolygonLayer, layer_names
from landtree.imagery.sources.base import SceneRef
from landtree.imagery.sources.discovery import find_scenes
from landtree.models.config import MethodConfig
from landtree.storage.files import write_bytes
from landtree.storage.listing import find_files
from landtree.storage.paths import Location, Url, local_path, to_location
from landtree.storage.text import dump_yaml, escape_formula
from landtree.taxonomy import Taxonomy
from landtree.taxonomy.entries import Entry, colour_text
from landtree.taxonomy.files import built_in_names
from landtree.utils import progress

# Small whole numbers are the codes of many legends, so only these are told by their codes.
_TOLD_BY_CODES = ("corine", "worldcover")
_FEWEST_TO_TELL = 3


def init(
    images: str | Path,
    labels: str | Path | None = None,
    *,
    output: str | Path = ".",
    layer: str | None = None,
    field: str | None = None,
) -> dict[str, Any]:
    """Writes `job.yaml` and, unless a built-in legend fits, `taxonomy.csv`. Without labels, the task is `scene`."""
    folder = local_path(output)
    job_file, taxonomy_file = folder / "job.yaml", folder / "taxonomy.csv"
    if labels is not None and to_location(labels) == to_location(images):
        labels = None
    progress.show("Reading the labels")
    files = list(find_files([labels], LABEL_SUFFIXES, "labels")) if labels is not None else []
    sources = list(find_scenes([images], leave_out=set(files)).values())
    data: dict[str, Any] = {"images": _as_seen_from(folder, images)}
    if labels is None:
        entries = _classes_in_folders(sources)
    else:
        entries, settings = _classes_in_files(files, layer, field)
        data["labels"] = {"path": _as_seen_from(folder, labels), **settings}
    if not entries:
        raise UserError(f"{labels} holds no class: only 0, 255 and nodata.")
    legend = _fitting_legend(entries)
    for file in (job_file, *([] if legend else [taxonomy_file])):
        if file.exists():
            raise UserError(f"{file} exists already. Move it, or give another folder with --output.")
    if legend is None:
        write_bytes(taxonomy_file, _as_csv(entries).encode())
    name = re.sub(r"[^\w.+-]+", "-", sources[0].root.name if len(sources) > 1 else sources[0].name)[:100]
    job = {
        "name": name.strip(".+-") or "land-cover",
        "task": "segmentation" if files else "scene",
        "taxonomy": legend or taxonomy_file.name,
        "data": data,
        "model": {"backbone": "resnet18", **({"decoder": "unet"} if files else {}), "method": MethodConfig().name},
        "train": {"epochs": 20, "batch_size": 32, "lr": 0.001},
    }
    write_bytes(job_file, dump_yaml(job).encode())
    return {
        "job": str(job_file),
        "taxonomy": legend or str(taxonomy_file),
        "built_in": bool(legend),
        "classes": len(entries),
        "images": len(sources),
    }


def _as_seen_from(folder: Path, where: str | Path) -> str:
    location = to_location(where)
    if isinstance(location, Url):
        return str(where)
    relative = os.path.relpath(location, folder)
    return str(location) if relative.startswith("../..") or folder != folder.resolve() else relative


def _classes_in_folders(sources: Sequence[SceneRef]) -> list[Entry]:
    paths = {
        tuple(name for name in folders_of(source.path, source.root)[1:] if name.casefold() not in SPLIT_FOLDERS)
        for source in sources
    }
    if () in paths:
        raise UserError("Give LABELS too. Without them, every image must lie in a folder that is named for its class.")
    # A folder that holds all the classes is none itself.
    while len({path[0] for path in paths}) == 1 and all(len(path) > 1 for path in paths):
        paths = {path[1:] for path in paths}
    return [Entry(path) for path in sorted(paths)]


def _classes_in_files(files: Sequence[Location], layer: str | None, field: str | None) -> tuple[list[Entry], dict]:
    vectors = [file for file in files if file.suffix.lower() in VECTOR_SUFFIXES]
    if not vectors:
        return classes_in_rasters([LabelRaster.open(file) for file in files]), {}
    if len(vectors) < len(files):
        raise UserError(f"The labels mix rasters and polygons ({format_list(files, 4)}). Name one kind.")
    names = layer_names(vectors[0])
    layer = layer or (vectors[0].stem if len(names) > 1 and vectors[0].stem in names else None)
    if layer is None and len(names) > 1:
        raise UserError(f"{vectors[0]} has the layers {format_list(names)}. Choose one with --layer.")
    field, entries = classes_in_polygons([PolygonLayer.open(file, layer) for file in vectors], field)
    return entries, ({"layer": layer} if layer else {}) | {"field": field}


def _fitting_legend(entries: Sequence[Entry]) -> str | None:
    """The one built-in legend that has every class as a leaf, by code, by colour or by folder name."""

    def fits(name: str) -> bool:
        tree = Taxonomy.load(name)
        leaves = [tree.nodes[leaf] for leaf in tree.leaves]
        if entries[0].code is not None:
            return name in _TOLD_BY_CODES and all(any(own.code in leaf.codes for leaf in leaves) for own in entries)
        if entries[0].colour is not None:
            return all(any(own.colour in leaf.colours for leaf in leaves) for own in entries)
        return {own.path for own in entries} == {(leaf.name,) for leaf in leaves}

    fitting = [name for name in built_in_names() if fits(name)] if len(entries) >= _FEWEST_TO_TELL else []
    if fitting == ["worldcover"] and len(entries) < 6:
        return None  # Tens are common codes too.
    return fitting[0] if len(fitting) == 1 else None


def _as_csv(entries: Sequence[Entry]) -> str:
    depth, text = max(len(entry.path) for entry in entries), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*(f"level{number}" for number in range(1, depth + 1)), "code", "colour"])
    for entry in entries:
        names = [*map(escape_formula, entry.path), *[""] * (depth - len(entry.path))]
        code = escape_formula(entry.code) if isinstance(entry.code, str) else entry.code
        writer.writerow([*names, code, entry.colour and colour_text(entry.colour)])
    return text.getvalue()
