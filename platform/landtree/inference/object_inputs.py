"""`landtree predict` for an object model: finding its polygons and its further bands."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from landtree.chips.object_crops import ExtraBands
from landtree.chips.planning.inventory import find_layers
from landtree.distributed.executor import Executor
from landtree.errors import UnreadableFileError, UserError, did_you_mean, format_list
from landtree.imagery.labels.vector import VECTOR_SUFFIXES, PolygonLayer, layer_names
from landtree.imagery.scenes.base import Scene
from landtree.inference.objects import classify_objects
from landtree.models.model import Model
from landtree.registry.files import load_pinned
from landtree.storage.listing import find_files
from landtree.storage.paths import Location


def predict_objects(
    model: Model,
    scenes: Sequence[Scene],
    objects: Sequence[str | Path],
    options: Mapping[str, Any],
    folder: Location,
    workspace: str | Path | None,
    executor: Executor,
) -> tuple[list[Location], dict[str, Any], list[str]]:
    """`options` has `layer`, `field` and `layers`. What is not given is the training job's."""
    trained = model.description.job["data"]["labels"]
    additions = _additions(model, scenes, options["layers"] or {}, workspace)
    try:
        files = list(find_files(objects or trained["path"], VECTOR_SUFFIXES, "polygons"))
    except UnreadableFileError as error:
        raise UserError(f"{error} Give the polygons to classify with --objects.") from None
    if twice := [stem for stem, count in Counter(file.stem for file in files).items() if count > 1]:
        raise UserError(f"Several polygon files are named {format_list(twice)}. Classify them apart.")
    outputs, counts, warnings = [folder / f"{file.stem}-predicted.gpkg" for file in files], {}, []
    for file, output in zip(files, outputs, strict=True):
        usual_layer = trained["layer"] if trained["layer"] in layer_names(file) else None
        layer = PolygonLayer.open(file, options["layer"] or usual_layer, trained["crs"])
        field = options["field"] or trained["field"] or (layer.fields[0] if len(layer.fields) == 1 else None)
        if options["field"] and field not in layer.fields:
            raise UserError(f"{file} has no field '{field}'. {did_you_mean(options['field'], layer.fields)}")
        field = field if field in layer.fields else None
        counts[str(output)], own = classify_objects(model, layer, field, scenes, additions, output, executor)
        warnings += own
    return outputs, counts, warnings


def _additions(
    model: Model, scenes: Sequence[Scene], given: Mapping[str, Any], workspace: str | Path | None
) -> ExtraBands:
    inputs, layers = model.description.inputs, model.description.job["data"]["objects"]["layers"]
    if unknown := next((name for name in given if name not in layers), None):
        raise UserError(f"The model has no layer '{unknown}'. {did_you_mean(unknown, layers)}")
    scores = load_pinned(inputs.scores[0], workspace) if inputs.scores else None
    if scores and inputs.scores and scores.checksum != inputs.scores[1]:
        raise UserError(f"{scores.uri} is no longer the model whose class scores this one was trained with.")
    try:
        additions = ExtraBands.open(
            find_layers(layers | {name: [str(own)] for name, own in given.items()}), scores, scenes
        )
    except UserError as error:
        raise UserError(
            f"{error} A layer's files are given as in --layers NAME=PATH." if layers else str(error)
        ) from None
    if list(additions.bands) != inputs.bands[-inputs.added :]:
        raise UserError(
            f"The model needs {format_list(inputs.bands[-inputs.added :])}, and has {format_list(additions.bands)}."
        )
    return additions
