"""`landtree predict`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from landtree.commands.load import load_model
from landtree.distributed.choice import choose_executor
from landtree.errors import UserError, format_list, redact_urls
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.time_series import TimeSeries
from landtree.imagery.sources.base import ReadOptions
from landtree.imagery.sources.discovery import find_scenes
from landtree.imagery.sources.open import find_cloud_files
from landtree.inference.inputs import open_for_model, resolution_warning, sensor_warning
from landtree.inference.object_inputs import predict_objects
from landtree.inference.raster.predictor import map_scenes
from landtree.inference.raster.writer import MapRequest
from landtree.inference.scenes import classify_scenes
from landtree.models.config import Decoding, Precision
from landtree.models.model import DEFAULT_OVERLAP, Model
from landtree.storage.files import make_folder
from landtree.storage.listing import file_stamp
from landtree.storage.paths import relative_parts, to_location
from landtree.utils import progress

_MOST_WARNINGS = 10
_POLYGONS = (".gpkg", ".shp", ".fgb")


def predict(
    model: Model | str | Path,
    images: str | Path | Sequence[str | Path | dict[str, Any]],
    output: str | Path,
    *,
    workspace: str | Path | None = None,
    window: int | None = None,
    overlap: float = DEFAULT_OVERLAP,
    decode: Decoding | None = None,
    band_names: Sequence[str] | None = None,
    offset: float | None = None,
    clouds: str | Path | None = None,
    dem: str | Path | None = None,
    skip_unreadable: bool = False,
    device: str = "auto",
    accelerator: str | None = None,
    precision: Precision | None = None,
    fresh: bool = False,
    min_accuracy: float | None = None,
    expanded: bool = False,
    flips: bool | None = None,
    objects: str | Path | Sequence[str | Path] = (),
    layer: str | None = None,
    field: str | None = None,
    layers: Mapping[str, str | Path] | None = None,
    local: bool | None = None,
) -> dict[str, Any]:
    """Writes `output/<image stem>/level1.tif` … and `confidence.tif`, or for scenes `output/predictions.csv`.

    `window` is the side of what the network sees at once, by default its training chip. Neighbouring windows
    share the fraction `overlap` of it. The options from `band_names` on to `skip_unreadable` are those of a job's
    `data` section. `min_accuracy` adds `trusted.tif`, and `expanded` a TransLU model's `expanded.tif`.

    An object model writes `output/<polygons>-predicted.gpkg`. Its `objects`, with their `layer` and their labels'
    `field`, and the files of its further `layers`, are by default those of its training.
    """
    if not 0 <= overlap <= 0.9 or (window is not None and not 4 <= window <= 4096):
        raise UserError("The overlap is a fraction from 0 to 0.9, and the window is 4 to 4096 pixels.")
    if device not in ("auto", "cpu", "gpu"):
        raise UserError(f"The device is auto, cpu or gpu, not '{device}'.")
    target, executor = to_location(output), choose_executor(local, device, accelerator)
    loaded = model if isinstance(model, Model) else load_model(model, workspace=workspace)
    asked: dict[str, Any] = {"decoding": decode, "flips": flips, "precision": precision}
    asked |= {"min_accuracy": min_accuracy, "expanded": expanded or None}
    loaded = loaded.asking(**{name: value for name, value in asked.items() if value is not None})
    description, data = loaded.description, loaded.description.job["data"]
    if window not in (None, description.chip) and loaded.network.fixed_size:
        raise UserError(f"This model takes windows of {description.chip} pixels alone. Leave --window out.")

    masks = [] if clouds in (None, "auto", "none") else find_cloud_files([clouds or ""])
    others, skipped = [*masks, *([to_location(dem)] if dem else [])], list[str]()
    tolerated = skipped if skip_unreadable else None
    places = [images] if isinstance(images, str | Path) else images
    polygons = [objects] if isinstance(objects, str | Path) else list(objects)
    if description.task == "object":
        polygons += [own for own in places if isinstance(own, str | Path) and str(own).lower().endswith(_POLYGONS)]
        places = [own for own in places if own not in polygons]
    elif polygons or layer or field or layers:
        raise UserError(f"Polygons and layers are for object models, and this one is for '{description.task}'.")
    found = find_scenes(places, plain=data["sensor"] == "plain", leave_out=set(others), skipped=tolerated)
    # An output folder inside the input folder holds earlier maps, which are not images.
    sources = [
        own for own in found.values() if not (relative_parts(target, own.root) and relative_parts(own.path, target))
    ]
    named_offsets, general_offset = _offsets_of_training(data["offset"])
    reading = ReadOptions(
        data["sensor"], band_names, named_offsets if offset is None else offset, to_location(dem) if dem else None
    )
    scenes = open_for_model(sources, description, reading, masks or (str(clouds) if clouds else None), tolerated)
    if not scenes:
        raise UserError(f"There is no image to predict. {' '.join(skipped[:1])}")

    doubts = [doubt for scene in scenes for doubt in (*scene.warnings, resolution_warning(scene, description.inputs))]
    doubts += [sensor_warning(scene, description.inputs) for scene in scenes]
    if offset is None and general_offset:
        doubts.append(
            f"The model was trained with data.offset {general_offset:g}. If these images need it, give --offset."
        )
    if loaded.asked.min_accuracy and description.calibration:
        doubts.insert(0, description.calibration.accuracy_warning(loaded.asked.min_accuracy))
    early = [*(f"Skipped: {cause}" for cause in skipped), *dict.fromkeys(filter(None, doubts))]
    progress.warn(*early[: len(skipped) + _MOST_WARNINGS])
    if isinstance(target, Path):
        make_folder(target)
    settings = [band_names, offset, str(clouds) if not masks else None, list(map(file_stamp, others))]
    versions = [[settings, [found[path].stamp() for path in _paths(scene)]] for scene in scenes]
    more: dict[str, Any] = {}
    if description.task == "object":
        options = {"layer": layer, "field": field, "layers": layers}
        outputs, more["objects"], late = predict_objects(loaded, scenes, polygons, options, target, workspace, executor)
    elif description.dense or description.patches:
        orders = [
            MapRequest(scene, target / name, version)
            for scene, name, version in zip(scenes, _folder_names(scenes), versions, strict=True)
        ]
        uri = description.job["name"] if isinstance(model, Model) else redact_urls(str(model))
        outputs, late = map_scenes(loaded, uri, orders, window or description.chip, overlap, fresh, executor)
    else:
        outputs, late = classify_scenes(loaded, scenes, versions, target, fresh, executor)
    progress.warn(*late[:_MOST_WARNINGS])
    return {"outputs": [str(path) for path in outputs], **more, "skipped": skipped, "warnings": early + late}


def _offsets_of_training(given: float | dict[str, float] | None) -> tuple[dict[str, float] | None, float]:
    """What the job said of named scenes holds for them again. What it said of all need not hold for new ones."""
    if not isinstance(given, dict):
        return None if given is None else {}, given or 0
    named = {pattern: offset for pattern, offset in given.items() if pattern.strip("*")}
    return named, next((offset for pattern, offset in given.items() if pattern not in named), 0)


def _paths(scene: Scene) -> list[Any]:
    return [own.scene.path for own in scene.acquisitions] if isinstance(scene, TimeSeries) else [scene.path]


def _shared_parts(paths: Sequence[tuple[str, ...]]) -> int:
    return next((depth for depth, parts in enumerate(zip_longest(*paths)) if len(set(parts)) > 1), len(paths[0]))


def _folder_names(scenes: Sequence[Scene]) -> list[str]:
    """The scene's name, below as many of its folders as tell it from scenes of the same name."""
    counts = Counter(scene.name for scene in scenes)
    shared = {
        name: _shared_parts([scene.path.parent.parts for scene in scenes if scene.name == name])
        for name in counts
        if counts[name] > 1
    }
    names = [
        "/".join([*scene.path.parent.parts[shared[scene.name] :], scene.name]) if scene.name in shared else scene.name
        for scene in scenes
    ]
    if clashing := [name for name, count in Counter(names).items() if count > 1]:
        raise UserError(f"Several images would be mapped into {format_list(clashing)}. Rename them, or map them apart.")
    return names
